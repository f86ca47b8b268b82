// The stretch of the video that the timeline shows: zooming, panning, and where a frame lies on it.
// Frame n takes up the width from n to n + 1.
import { $ } from "../core/dom.js";
import { clamp, frameRange, hasVideo, state, update, watch } from "../core/state.js";

const FEWEST_FRAMES = 10;
const ZOOM_STEP = 2;
let shownFor = null;

/** All the frames that the timeline can show, with the end excluded. */
export function extent() {
  const [first, last] = frameRange();
  return { start: first, end: last + 1 };
}

export const lengthOf = ({ start, end }) => end - start;
export const fraction = (position, span = state.visible) => (position - span.start) / lengthOf(span);
export const percent = (position, span) => `${100 * fraction(position, span)}%`;
export const framesPerPixel = () => lengthOf(state.visible) / state.timelineWidth;

/** A pointer's position in frames, which need be neither whole nor in view. */
export function positionOf({ clientX }) {
  const { left, width } = $("filmstrip").getBoundingClientRect();
  return state.visible.start + ((clientX - left) / width) * lengthOf(state.visible);
}

/** Call `draw` when the visible stretch, its width on screen or one of `keys` changes. */
export function watchTimeline(keys, draw) {
  watch(["visible", "timelineWidth", ...keys], () => hasVideo() && state.visible && state.timelineWidth && draw());
}

function showFrames(from, length) {
  const all = extent();
  const shown = Math.min(Math.max(length, FEWEST_FRAMES), lengthOf(all));
  const start = clamp(from, all.start, all.end - shown);
  update({ visible: { start, end: start + shown } });
}

export const showShot = (shot) => showFrames(shot.start - lengthOf(shot) / 4, 1.5 * lengthOf(shot));

const playhead = () => state.frame + 0.5;
const isInView = (position) => position >= state.visible.start && position <= state.visible.end;

function zoomBy(factor, about = isInView(playhead()) ? playhead() : (state.visible.start + state.visible.end) / 2) {
  const length = Math.max(lengthOf(state.visible) / factor, FEWEST_FRAMES);
  showFrames(about - fraction(about) * length, length);
}

function onWheel(event) {
  const lanes = $("lanes");
  if (lanes.contains(event.target) && lanes.scrollHeight > lanes.clientHeight) return;
  event.preventDefault();
  const [across, down] = [event.deltaX, event.deltaY].map((delta) => delta * (event.deltaMode ? 25 : 1));
  if (event.shiftKey || Math.abs(across) > Math.abs(down)) {
    showFrames(state.visible.start + (across || down) * framesPerPixel(), lengthOf(state.visible));
  } else {
    zoomBy(Math.exp(-down * 0.004), positionOf(event));
  }
}

/** Call `move` as a drag on `node` begins and goes on. Only the first call's event has the type `pointerdown`. */
export function onDrag(node, move) {
  node.onpointerdown = (event) => {
    if (event.button) return;
    event.stopPropagation();
    node.setPointerCapture(event.pointerId);
    move(event);
  };
  node.onpointermove = (event) => node.hasPointerCapture(event.pointerId) && move(event);
}

let grip = 0; // where the scroll bar's thumb is held, in frames from its start
onDrag($("overview"), (event) => {
  const [{ left, width }, all, length] = [$("overview").getBoundingClientRect(), extent(), lengthOf(state.visible)];
  const position = all.start + ((event.clientX - left) / width) * lengthOf(all);
  if (event.type === "pointerdown") grip = event.target === $("thumb") ? position - state.visible.start : length / 2;
  showFrames(position - grip, length);
});

watch(["video", "step", "spec", "frame"], () => {
  if (!hasVideo()) return;
  const all = extent();
  const subject = `${state.video.id} ${all.start} ${all.end}`;
  if (subject !== shownFor) update({ visible: all });
  shownFor = subject;
  // Playing turns the page, and a jump lands in the middle.
  const { start, end } = state.visible;
  if (state.frame + 1 > start && state.frame < end) return;
  showFrames(state.frame - (state.playing ? 0 : (end - start) / 2), end - start);
});

watchTimeline([], () => {
  const [all, length] = [extent(), lengthOf(state.visible)];
  const whole = length > lengthOf(all) - 0.5;
  $("overview").classList.toggle("whole", whole);
  $("thumb").style.setProperty("--from", percent(state.visible.start, all));
  $("thumb").style.setProperty("--length", `${(100 * length) / lengthOf(all)}%`);
  $("timeline-out").disabled = $("timeline-all").disabled = whole;
  $("timeline-in").disabled = length < FEWEST_FRAMES + 0.5;
});

$("timeline").addEventListener("wheel", onWheel, { passive: false });
$("timeline-in").onclick = () => zoomBy(ZOOM_STEP);
$("timeline-out").onclick = () => zoomBy(1 / ZOOM_STEP);
$("timeline-all").onclick = () => update({ visible: extent() });
new ResizeObserver(() => update({ timelineWidth: $("filmstrip").clientWidth })).observe($("filmstrip"));
