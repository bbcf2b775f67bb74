// Which mirror is shown, its layers, and its two pictures.

import { showActuators } from "./actuators.js";
import { Latest, call } from "./api.js";
import { byId, element, fill } from "./dom.js";
import { count } from "./format.js";
import { showWavefront } from "./wavefront.js";

const MOST_RATIOS = 3;
const viewing = new Latest();
let chosen = null;
let drawn = null;

/** Returns the name of the mirror to show; undefined on a bench with none. */
export function updateTabs(mirrors) {
  if (!Object.hasOwn(mirrors, chosen)) [chosen] = Object.keys(mirrors);
  const tabs = Object.entries(mirrors).map(([name, { state }]) => [name, state, name === chosen]);
  fill(byId("mirrors"), tabs, ([name, state, ariaPressed]) => {
    const onclick = () => (chosen = name);
    const properties = { className: "lamp", title: mirrors[name].identity, ariaPressed, onclick };
    const tab = element("button", properties, name, element("span", {}, state));
    tab.dataset.state = state;
    return tab;
  });
  return chosen;
}

/** The sliders' ratio, and then any other that a layer has. */
export function ratiosInUse(mirror, present) {
  return [...new Set([present, ...Object.values(mirror.layers).flatMap(ratiosOf)])]
    .slice(0, MOST_RATIOS);
}

export function updateMirror(name, mirror, ratios, wavelengthNm) {
  showLayers(mirror);
  const key = JSON.stringify([name, mirror.command, mirror.beam, ratios]);
  if (key === drawn) return;
  drawn = key;
  viewing.run(async () => {
    const view = await call("view_mirror", { mirror: name }).catch(() => null);
    if (!view) drawn = null;
    else if (name === chosen) {
      showActuators(mirror, view);
      showWavefront(mirror, view, ratios, wavelengthNm);
    }
  });
}

const ratiosOf = ({ modes }) => [...new Set(modes.map(({ ratio }) => ratio))];

function showLayers({ layers, state, probing }) {
  const rows = Object.entries(layers).map(([name, layer]) => {
    const ratios = ratiosOf(layer).map((ratio) => ratio.toFixed(2)).join(", ");
    const modes = `${count(layer.modes.length, "mode")}, R/w ${ratios}`;
    return [name, ratios ? modes : "commands", layer.stroke.toFixed(3)];
  });
  if (probing) rows.push(["probe", "shown by the job, for a moment", ""]);
  if (!rows.length) rows.push(["", state === "rest" ? "None: at rest" : "None", ""]);
  fill(byId("layers"), rows, ([name, what, stroke]) =>
    element("li", {}, name, element("span", { className: "note" }, what), stroke),
  );
}
