// Asks for the bench's state, again and again, and hands it to each part of the page.

import { disableActions, listSaved, updateActions } from "./actions.js";
import { showLost, updateAlerts } from "./alerts.js";
import { call, pause } from "./api.js";
import { byId, note } from "./dom.js";
import { readForEver, stopLive, updateLive } from "./live.js";
import { ratiosInUse, updateMirror, updateTabs } from "./mirrors.js";
import { updateRecovery } from "./recovery.js";
import { dropMoves, presentRatio, slidersRevision, updateSliders } from "./sliders.js";

const PAUSE_MS = 100;
const PAUSE_WHEN_LOST_MS = 1000;
const STATES_PER_LISTING = 30;

function show(state, revision) {
  const { status } = state;
  const bench = `${state.simulated ? "Simulated bench" : "Bench"} at ${state.address}`;
  note("bench", `${bench} · ${status.wavelength_nm} nm`);
  updateAlerts(status);
  updateLive(state);
  const name = updateTabs(status.mirrors);
  updateActions(name, status);
  if (name === undefined) return;

  const mirror = status.mirrors[name];
  updateSliders(name, mirror, revision);
  const ratios = ratiosInUse(mirror, presentRatio());
  updateMirror(name, mirror, ratios, status.wavelength_nm);
  updateRecovery(name, mirror, ratios, status.job?.state === "running");
}

function showConnection(isUp) {
  document.body.classList.toggle("lost", !isUp);
  byId("connection").textContent = isUp ? "Connected" : "Not connected";
  byId("connection").dataset.state = isUp ? "active" : "fault";
}

async function followForEver() {
  let lastReading = 0;
  for (let round = 0; ; round++) {
    const revision = slidersRevision();
    try {
      const state = await call("state", { after: lastReading });
      lastReading = state.readings.at(-1)?.number ?? lastReading;
      if (round % STATES_PER_LISTING === 0) listSaved(); // other clients save too
      show(state, revision);
      showConnection(true);
      await pause(PAUSE_MS);
    } catch (failure) {
      stopLive();
      dropMoves();
      disableActions();
      showLost(failure);
      showConnection(false);
      await pause(PAUSE_WHEN_LOST_MS);
    }
  }
}

// A new run's address on the same port differs only in its fragment, which loads nothing.
window.onhashchange = () => location.reload();
followForEver();
readForEver();
