// Requests for small pictures. They go one at a time, and only while the main picture is not waiting for anything,
// since the service decodes one frame of a video at a time.
import { $ } from "../core/dom.js";
import { state, watch } from "../core/state.js";

const QUIET_MS = 120; // after a seek, in case another follows
const POLL_MS = 30;
let queue = Promise.resolve();
let quietAt = 0;

function isPictureBusy() {
  if (state.step === "library") return false;
  return state.loadingFrame || !$("busy").hidden || performance.now() < quietAt;
}

/** Resolves to what `work` gives, once its turn has come. By then it may no longer be needed, so it should check. */
export function inBackground(work) {
  const result = queue.then(async () => {
    if (state.playing) quietAt = performance.now() + QUIET_MS;
    while (isPictureBusy()) await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    return work();
  });
  queue = result.catch(() => null);
  return result;
}

watch(["frame"], () => state.playing || (quietAt = performance.now() + QUIET_MS));
