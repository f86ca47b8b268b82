// Stepping, scrubbing and playing.
import { report } from "../core/alerts.js";
import { $ } from "../core/dom.js";
import { loadFrame } from "./frames.js";
import { icon } from "../core/icons.js";
import { clamp, frameRange, hasVideo, isActive, jobInView, state, update, watch } from "../core/state.js";
import { clock } from "../core/words.js";

const FRAMES_AHEAD = 8;
const MAX_LAG_MS = 120; // further behind, playback slows down instead of racing to catch up
let outdated = false;
let plays = 0;

export function seek(frame) {
  update({ frame: clamp(Math.round(frame) || 0, ...frameRange()), playing: false, follow: false });
}

/** One request at a time, always for the latest wish, so that scrubbing builds no queue. */
async function show() {
  outdated = true;
  if (state.loadingFrame) return;
  update({ loadingFrame: true });
  while (outdated && hasVideo() && !state.playing) {
    update({ frame: clamp(state.frame, ...frameRange()) });
    await null; // lets that change be announced before it counts as handled
    outdated = false;
    const [{ video }, jobId] = [state, jobInView()?.id];
    const shown = await loadFrame(state.frame).catch(report);
    if (shown && video === state.video && jobId === jobInView()?.id && !state.playing) update({ shown });
  }
  update({ loadingFrame: false });
}

async function play() {
  const turn = ++plays;
  const [first, last] = frameRange();
  const after = (frame) => (frame < last ? frame + 1 : first);
  const coming = [];
  let asked = state.frame;
  let due = performance.now();
  while (state.playing && turn === plays) {
    while (coming.length < FRAMES_AHEAD) coming.push(loadFrame((asked = after(asked))).catch((error) => error));
    const shown = await coming.shift();
    due = Math.max(due + 1000 / state.video.frame_rate, performance.now() - MAX_LAG_MS);
    await new Promise((resolve) => setTimeout(resolve, due - performance.now()));
    if (!state.playing || turn !== plays) return;
    if (shown instanceof Error) {
      report(shown);
      update({ playing: false });
    } else {
      update({ shown, frame: shown.frame });
    }
  }
}

watch(["video", "step", "job", "frame", "playing", "polygons", "vectors"], show);
watch(["timeline"], () => (isActive(state.job) || state.job?.question) && show());

watch(["playing"], () => {
  $("play").replaceChildren(icon(state.playing ? "pause" : "play"));
  $("play").ariaLabel = state.playing ? "Pause" : "Play";
  if (state.playing) play();
});

watch(["video", "step", "spec"], () => {
  if (!hasVideo()) return;
  const [min, max] = frameRange();
  Object.assign($("frame"), { min, max });
  $("extent").textContent = `of ${min}–${max}`;
});

watch(["video", "step", "spec", "frame"], () => {
  if (!hasVideo()) return;
  $("frame").value = state.frame;
  $("time").textContent = clock(state.frame / state.video.frame_rate);
});

$("play").onclick = () => update({ playing: !state.playing, follow: false });
$("back").onclick = () => seek(state.frame - 1);
$("forward").onclick = () => seek(state.frame + 1);
$("frame").onfocus = () => update({ playing: false, follow: false });
$("frame").onchange = () => {
  seek($("frame").valueAsNumber);
  $("frame").value = state.frame;
};
