// The banners above the cards: whatever stands between the user and the mirror.

import { call } from "./api.js";
import { byId, element, fill } from "./dom.js";

const LOST = {
  unreachable: "Lost the daemon",
  "no-panel": "Lost the panel's server",
  refused: "This address is out of date",
};
const NOT_RECONNECTED = "Not reconnected";
const dismissed = new Set();
let standing = [];
let refusal = null;

/** Show why something that the user asked for failed, until it is dismissed or a button works. */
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

export function updateAlerts({ mirrors, sensors, lease, job, warnings }) {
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
  if (job?.state === "failed") {
    const text = `${job.error.message} (Job ${job.job}.)`;
    standing.push({ title: `The ${job.kind} job failed`, text, button: "Dismiss" });
  }
  standing.push(...warnings.map((text) => ({ title: "Warning", text, button: "Dismiss" })));
  for (const text of dismissed) {
    if (!standing.some((alert) => alert.text === text)) dismissed.delete(text); // it may come again
  }
  show();
}

/** A refusal that only repeats a mirror's fault is dropped, unless it answers Reconnect. */
function show() {
  const repeats = ({ mirror, text }) => mirror && refusal?.text.includes(text);
  if (refusal?.title !== NOT_RECONNECTED && standing.some(repeats)) refusal = null;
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
    report(NOT_RECONNECTED, failure);
  });
  button.disabled = false;
}
