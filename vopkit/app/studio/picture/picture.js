// Draws the frame with its masks, regions, polygons, vectors and clicks.
import { $, all, dots, line, path } from "../core/dom.js";
import { editAt, newObject } from "../marking/draft.js";
import { hasPolygons } from "./frames.js";
import { emptyMask } from "./masks.js";
import { isEditing, state, update, watch } from "../core/state.js";
import { readStored, store } from "../core/storage.js";

const OPAQUE = 0xff000000;
const REGION_EDGE = 0xb0ffffff;
const frameLayer = $("frame-layer").getContext("2d");
const maskLayer = $("mask-layer").getContext("2d");
const centred = (points) => points.map(([x, y]) => [x + 0.5, y + 0.5]);
const colours = new Uint32Array(256); // by object id, as a canvas holds them
let overlay = null;

const activeView = () => (isEditing() && state.view === "cutout" ? "overlay" : state.view);
const isRemoved = (id) => state.removed.some((object) => object.id === id);

function withoutRemoved(plane) {
  if (!plane || !state.removed.length) return plane;
  const kept = Uint8Array.from({ length: 256 }, (_, id) => (isRemoved(id) ? 0 : id));
  return plane.map((id) => kept[id]);
}

/** Each pixel's object: what was tracked, with the user's masks in place of it. */
function currentPlane() {
  const [{ frame }, plane] = [state.shown, withoutRemoved(state.shown.plane)];
  const edits = state.objects.map(({ id }) => (state.stroke?.id === id ? state.stroke : editAt(id, frame)));
  if (!edits.some(Boolean)) return plane;
  const merged = plane?.slice() ?? emptyMask();
  for (const { id, mask } of edits.filter(Boolean)) {
    for (let at = 0; at < mask.length; at++) {
      if (mask[at]) merged[at] = id;
      else if (merged[at] === id) merged[at] = 0;
    }
  }
  return merged;
}

function fillPalette() {
  const others = Array.from({ length: 255 }, (_, index) => newObject(index + 1));
  for (const { id, colour } of [...others, ...state.objects]) {
    colours[id] = parseInt(colour.slice(5, 7) + colour.slice(3, 5) + colour.slice(1, 3), 16);
  }
}

function tint(pixels, plane, view) {
  const { width, height } = state.video;
  const fill = view === "overlay" ? Math.round(2.55 * state.opacity) << 24 : 0;
  const thickness = state.camera.zoom > 2 ? 2 : 1 + Math.ceil(height / 400);
  const isDeep = (at, id, depth) =>
    plane[at - depth] === id &&
    plane[at + depth] === id &&
    plane[at - depth * width] === id &&
    plane[at + depth * width] === id;
  for (let at = 0; at < plane.length; at++) {
    const id = plane[at];
    if (!id) continue;
    // A dark rim keeps the outline visible on a background of its own colour.
    if (!isDeep(at, id, 1)) pixels[at] = ((colours[id] >> 1) & 0x7f7f7f) | OPAQUE;
    else pixels[at] = colours[id] | (isDeep(at, id, thickness) ? fill : OPAQUE);
  }
}

function outlineRegions(pixels, regions) {
  const { width } = state.video;
  for (let at = 0; at < regions.length - width; at++) {
    if (regions[at] !== regions[at + 1] || regions[at] !== regions[at + width]) pixels[at] = REGION_EDGE;
  }
}

function drawLayers() {
  const { width, height } = state.video;
  if (overlay?.width !== width || overlay.height !== height) {
    overlay = new ImageData(width, height);
    for (const { canvas } of [frameLayer, maskLayer]) Object.assign(canvas, { width, height });
    $("marks").setAttribute("viewBox", `0 0 ${width} ${height}`);
  }
  const view = activeView();
  const plane = view === "source" ? null : currentPlane();
  const pixels = new Uint32Array(overlay.data.buffer).fill(0);
  if (plane && view === "cutout") for (let at = 0; at < plane.length; at++) pixels[at] = plane[at] && OPAQUE;
  else if (plane) tint(pixels, plane, view);
  if (state.regions) outlineRegions(pixels, state.regions);
  maskLayer.putImageData(overlay, 0, 0);

  frameLayer.globalCompositeOperation = "copy";
  frameLayer.drawImage(state.shown.picture, 0, 0);
  // Merged here, so that a browser without a GPU has only one picture to scale.
  frameLayer.globalCompositeOperation = view === "cutout" ? "destination-in" : "source-over";
  frameLayer.drawImage(maskLayer.canvas, 0, 0);
  $("picture").classList.toggle("cutout", view === "cutout");
}

function drawCoded() {
  const polygons = (state.shown.polygons ?? []).filter(({ id }) => !isRemoved(id));
  const vectors = (state.shown.vectors ?? []).filter(({ dx, dy }) => dx || dy);
  const rings = polygons.flatMap((object) =>
    object.polygons.flatMap(({ outer, holes }) => [outer, ...holes].map(centred)),
  );
  const origins = vectors.map(({ x, y, width, height }) => [x + width / 2, y + height / 2]);
  $("coded").replaceChildren(
    path("vectors", vectors.map(({ dx, dy }, index) => `M${origins[index]}l${dx},${dy}`).join("")),
    path("origins", dots(origins)),
    path("polygons", rings.map((ring) => `${line(ring)}z`).join("")),
    path("vertices", dots(rings.flat())),
  );
}

function drawClicks() {
  const { box, include = [], exclude = [] } = (isEditing() && editAt(state.selected, state.shown.frame)?.prompt) || {};
  $("clicks").replaceChildren(
    path("box", box ? `M${box[0]},${box[1]}h${box[2]}v${box[3]}h${-box[2]}z` : ""),
    path("halo", dots(centred([...include, ...exclude]))),
    path("include", dots(centred(include))),
    path("exclude", dots(centred(exclude))),
  );
}

watch(["objects"], fillPalette);
watch(["shown", "step", "view", "opacity", "objects", "selected", "edits", "stroke", "regions", "camera"], () => {
  $("picture").style.visibility = state.shown ? "" : "hidden";
  $("picture").dataset.frame = state.shown?.frame ?? "";
  if (!state.shown) return;
  drawLayers();
  $("no-vectors").hidden = state.shown.vectors?.length !== 0 || state.playing;
  const marked = isEditing() || state.shown.polygons || state.shown.vectors;
  $("marks").toggleAttribute("hidden", !marked);
  if (!marked) return;
  drawCoded();
  drawClicks();
});

watch(["view", "polygons", "vectors", "job", "step"], () => {
  for (const button of all("[data-view]")) button.ariaPressed = button.dataset.view === activeView();
  $("opacity").disabled = activeView() !== "overlay";
  $("polygons").disabled = !hasPolygons();
  $("polygons").parentNode.title = hasPolygons() ? "" : "Needs a finished job with coded outlines";
  for (const layer of ["polygons", "vectors"]) $(layer).checked = state[layer];
});

for (const button of all("[data-view]")) button.onclick = () => update({ view: button.dataset.view });
for (const layer of ["polygons", "vectors"]) $(layer).onchange = () => update({ [layer]: $(layer).checked });

$("opacity").value = state.opacity = readStored("opacity") ?? state.opacity;
$("opacity").oninput = () => update({ opacity: $("opacity").valueAsNumber });
$("opacity").onchange = () => store("opacity", state.opacity);
