// The buttons, and the job's progress.

import { clearReport, report } from "./alerts.js";
import { call } from "./api.js";
import { byId, note, offer } from "./dom.js";
import { count, percent, quantity } from "./format.js";
import { chosenSensor } from "./live.js";
import { dropMoves, slidersAreSending } from "./sliders.js";

const WRITES = ["shape", "correct", "flatten", "save", "load"];
let mirror = null;
let job = null;
let savedNames = [];
let lastDeed = null;

/** Resolves to whether the daemon did it. */
async function attempt(failureTitle, method, params, deed = null) {
  try {
    await call(method, params);
  } catch (failure) {
    report(failureTitle, failure);
    return false;
  }
  clearReport();
  lastDeed = deed && { text: deed, afterJob: job?.job };
  return true;
}

async function afterSliders(...request) {
  await dropMoves();
  return attempt(...request);
}

byId("correct").onclick = () => {
  const params = { sensor: chosenSensor(), mirrors: [mirror], ...JSON.parse(byId("search").value) };
  afterSliders("Not started", "correct", params);
};
byId("cancel").onclick = () => attempt("Not cancelled", "cancel", { job: job.job });
byId("flatten").onclick = () => {
  afterSliders("Not flattened", "flatten", { mirror }, `Flattened ${mirror}`);
};
byId("load").onclick = () => {
  const name = byId("saved").value;
  afterSliders("Not loaded", "load", { name }, `Loaded “${name}”`);
};
byId("rest").onclick = async () => {
  // Rest waits for nothing. A move already on its way could overtake it, so then it goes again.
  const request = ["Not rested", "rest", {}, "Told every mirror to rest"];
  const wasMoving = slidersAreSending();
  await Promise.all([dropMoves(), attempt(...request)]);
  if (wasMoving) await attempt(...request);
};
byId("shapes").onsubmit = async (event) => {
  event.preventDefault();
  const name = byId("name").value.trim();
  await listSaved();
  if (savedNames.includes(name) && !confirm(`Replace the saved shape “${name}”?`)) return;
  if (!(await attempt("Not saved", "save", { name }, `Saved “${name}”`))) return;
  await listSaved();
  byId("saved").value = name;
  byId("name").value = "";
};

export async function listSaved() {
  try {
    savedNames = (await call("saved")).names;
  } catch {
    return; // the list stays as it was, and the next state says what is wrong
  }
  const choices = savedNames.map((name) => [name, name]);
  offer(byId("saved"), choices.length ? choices : [["", "nothing saved"]]);
}

/** Rest stays within reach, since it may get through. */
export function disableActions() {
  for (const id of [...WRITES, "cancel"]) byId(id).disabled = true;
}

export function updateActions(name, status) {
  [mirror, job] = [name, status.job];
  const running = job?.state === "running";
  const free = !running && !status.lease;
  const shapeable = free && status.mirrors[name]?.calibrated && !status.mirrors[name].fault;
  const enabled = {
    shape: shapeable,
    flatten: shapeable,
    correct: shapeable && chosenSensor(),
    save: free,
    load: free && savedNames.length,
    cancel: running,
  };
  for (const [id, isEnabled] of Object.entries(enabled)) byId(id).disabled = !isEnabled;
  for (const [id, verb] of [["correct", "Correct"], ["flatten", "Flatten"]]) {
    const label = `${verb} ${name ?? ""}`;
    if (byId(id).textContent !== label) byId(id).textContent = label;
  }

  Object.assign(byId("progress"), { hidden: !running, value: job?.progress ?? 0 });
  if (lastDeed && lastDeed.afterJob === job?.job && !running) note("job", lastDeed.text);
  else note("job", describe(job), job?.state === "failed" || job?.result?.kept === false);
}

function describe(job) {
  if (!job) return "No job has run";
  const { kind, state, progress, result } = job;
  if (state === "running") return [kind, percent(progress), job.note].filter(Boolean).join(" · ");
  if (state === "failed") return `The ${kind} job failed`;
  if (state === "cancelled") return `The ${kind} job was cancelled`;
  if (result?.kept === undefined || !result.unit) return `The ${kind} job is done`;
  const [before, after] = [result.before, result.after].map((each) => quantity(each, result.unit));
  const outcome = result.kept ? `Corrected: ${before} → ${after}` : "Unchanged: no clear gain";
  return [`${outcome}, in ${count(result.readings, "reading")}.`, ...result.notes].join(" ");
}
