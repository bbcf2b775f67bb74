// Live reading: the only part of the page that lets light onto the sample, but for Correct.

import { call, pause } from "./api.js";
import { describeFrame, showFrame } from "./camera.js";
import { byId, note, offer } from "./dom.js";
import { addReadings, showTrace } from "./trace.js";

const PAUSE_MS = 150;
const PAUSE_AFTER_FAILURE_MS = 2000;
const CAMERAS = ["camera", "shack_hartmann", "interferometer"];

const [toggle, sensorMenu, cameraMenu] = ["live", "sensor", "camera"].map(byId);
const problems = new Map();
let jobRuns = false;
let firstState = true;

export const chosenSensor = () => sensorMenu.value;

cameraMenu.onchange = () => showFrame(null);

export function updateLive({ status, readings, simulated }) {
  const sensors = Object.entries(status.sensors);
  const ofKinds = (kinds) => sensors.filter(([, { kind }]) => kinds.includes(kind));
  const choices = (entries) => entries.map(([name]) => [name, name]);
  offer(sensorMenu, choices([...ofKinds(["photodiode", "two_photon"]), ...ofKinds(["camera"])]));
  offer(cameraMenu, [...choices(CAMERAS.flatMap((kind) => ofKinds([kind]))), ["", "none"]]);
  toggle.disabled = sensors.length === 0;
  if (firstState) toggle.checked = simulated;
  firstState = false;

  jobRuns = status.job?.state === "running";
  const ofJob = readings.findLast((reading) => reading.in_job);
  if (jobRuns && ofJob && [...sensorMenu.options].some(({ value }) => value === ofJob.sensor)) {
    sensorMenu.value = ofJob.sensor;
  }
  addReadings(readings);

  const paused = whyPaused();
  const problem = (menu) => (paused ? undefined : problems.get(menu.value));
  showTrace(chosenSensor(), jobRuns || !(paused || problem(sensorMenu)));
  const state = jobRuns ? "Following the job; the panel adds no readings" : paused;
  note("trace-note", problem(sensorMenu) ?? state ?? "Live", Boolean(problem(sensorMenu)));
  describeFrame(cameraMenu.value ? paused : "No camera is chosen", problem(cameraMenu));
}

/** After a lost connection, light must not come back unasked. */
export function stopLive() {
  toggle.checked = false;
  toggle.disabled = true;
}

function whyPaused() {
  if (!toggle.checked) return "Live reading is off";
  if (jobRuns) return "Paused during the job";
  return document.hidden ? "Paused while out of sight" : null;
}

export async function readForEver() {
  for (;;) {
    let pauseMs = PAUSE_MS;
    for (const sensor of new Set([sensorMenu.value, cameraMenu.value])) {
      if (!sensor || whyPaused()) continue;
      try {
        const { frame } = await call("view_sensor", { sensor });
        if (sensor === cameraMenu.value) showFrame(frame);
        problems.delete(sensor);
      } catch (failure) {
        if (failure.kind === "busy") continue; // a job began since the last state
        problems.set(sensor, failure.message);
        pauseMs = PAUSE_AFTER_FAILURE_MS;
      }
    }
    await pause(pauseMs);
  }
}
