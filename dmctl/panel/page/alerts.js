// The banners above the cards: whatever stands between the user and the mirror.

import { call } from "./api.js";
import { byId, element, fill } from "./dom.js";

const LOST = {
  unreachable: "Lost the daemon",
  "no-panel": "Lost the panel's server",
  refused: "This address is out of date",
};
const dismissed = new Set();
let standing = [];
let refusal = null;

/** Show why something that the user asked for failed, until it is dismissed or they try again. */
export function report(title, failure) {
  refusal = failure ? { title, text: failure.message, button: "Dismiss" } : null;
  show();
}

export const clearReport = () => report("", null);

export function showLost(failure) {
  const text = `What you see is old. ${failure.message}`;
  standing = [{ title: LOST[failure.kind] ?? "No status", text, danger: true }];
  show();
}

export function updateAlerts({ mirrors, sensors, lease, warnings }) {
  standing = [];
  for (const [mirror, { fault }] of Object.entries(mirrors)) {
    if (fault === null) continue;
    const title = `Mirror ${mirror} has failed`;
    standing.push({ title, text: fault, danger: true, button: "Reconnect", mirror });
  }
  for (const [sensor, { error }] of Object.entries(sensors)) {
    if (error === null) continue;
    const text = `${error} The next reading opens it again.`;
    standing.push({ title: `Sensor ${sensor} has failed`, text, danger: true });
  }
  if (lease) {
    const text = `${lease.client} holds the lease. You can still watch, cancel and rest.`;
    standing.push({ title: "Another client is in control", text });
  }
  for (const text of dismissed) if (!warnings.includes(text)) dismissed.delete(text);
  standing.push(...warnings.map((text) => ({ title: "Warning", text, button: "Dismiss" })));
  show();
}

function show() {
  const alerts = [...standing.filter(({ text }) => !dismissed.has(text)), refusal].filter(Boolean);
  fill(byId("alerts"), alerts, ({ title, text, danger, button, mirror }) => {
    const onclick = ({ target }) => (mirror ? reconnect(mirror, target) : dismiss(text));
    return element(
      "div",
      { className: danger ? "alert danger" : "alert" },
      element("strong", {}, title),
      element("span", {}, text),
      button ? element("button", { onclick }, button) : "",
    );
  });
}

function dismiss(text) {
  if (refusal?.text === text) refusal = null;
  else dismissed.add(text);
  show();
}

async function reconnect(mirror, button) {
  button.disabled = true;
  await call("reconnect", { mirror }).then(clearReport, (failure) => {
    report("Not reconnected", failure);
  });
  button.disabled = false;
}
