// Where the frame stands on the stage: its display aspect ratio, zoom and pan.
import { $ } from "../core/dom.js";
import { clamp, state, update, watch } from "../core/state.js";

const MARGIN = 12;
const MAX_ZOOM = 32;

export function pixelAspect() {
  const [wide, high] = state.video.sample_aspect_ratio.split(":");
  return wide / high;
}

/** The frame's place on the stage, in CSS pixels. */
function placement({ zoom, x, y } = state.camera) {
  const { clientWidth, clientHeight } = $("stage");
  const aspect = (state.video.width * pixelAspect()) / state.video.height;
  const height = zoom * Math.min(clientHeight - 2 * MARGIN, (clientWidth - 2 * MARGIN) / aspect);
  const width = height * aspect;
  return { width, height, left: clientWidth / 2 - x * width, top: clientHeight / 2 - y * height };
}

function place() {
  if (!state.video || !$("stage").clientWidth) return;
  const box = placement();
  for (const [side, length] of Object.entries(box)) $("picture").style[side] = `${length}px`;
  $("picture").classList.toggle("magnified", box.height > 4 * state.video.height);
  $("fit").textContent = state.camera.zoom === 1 ? "Fit" : `${state.camera.zoom.toFixed(1)}×`;
}

/** A pointer's position in the frame's stored pixels; it may lie outside. */
export function framePoint({ clientX, clientY }) {
  const { left, top, width, height } = $("picture").getBoundingClientRect();
  return [((clientX - left) / width) * state.video.width, ((clientY - top) / height) * state.video.height];
}

/** How far apart two points of the frame look, in CSS pixels. */
export const screenDistance = (a, b) =>
  (Math.hypot((a[0] - b[0]) * pixelAspect(), a[1] - b[1]) * placement().height) / state.video.height;

function aim(zoom, x, y) {
  update({ camera: zoom === 1 ? { zoom, x: 0.5, y: 0.5 } : { zoom, x: clamp(x, 0, 1), y: clamp(y, 0, 1) } });
}

export function panBy(right, down) {
  const { width, height } = placement();
  aim(state.camera.zoom, state.camera.x - right / width, state.camera.y - down / height);
}

function zoomBy(factor, [aboutX, aboutY] = [state.camera.x, state.camera.y]) {
  const { zoom, x, y } = state.camera;
  const next = clamp(zoom * factor, 1, MAX_ZOOM);
  aim(next, aboutX + ((x - aboutX) * zoom) / next, aboutY + ((y - aboutY) * zoom) / next);
}

function onWheel(event) {
  event.preventDefault();
  const [x, y] = framePoint(event);
  zoomBy(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), [x / state.video.width, y / state.video.height]);
}

$("stage").addEventListener("wheel", onWheel, { passive: false });
$("zoom-in").onclick = () => zoomBy(1.5);
$("zoom-out").onclick = () => zoomBy(1 / 1.5);
$("fit").onclick = () => aim(1);
new ResizeObserver(place).observe($("stage"));
watch(["video", "camera", "step"], place);
