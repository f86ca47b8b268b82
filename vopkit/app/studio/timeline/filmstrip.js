// The timeline's ruler, thumbnails, shots and playhead.
import { report } from "../core/alerts.js";
import * as api from "../core/api.js";
import { inBackground } from "../picture/background.js";
import { $, element } from "../core/dom.js";
import { seek } from "../picture/player.js";
import { clamp, frameRange, hasVideo, shotAt, state, update, watch } from "../core/state.js";
import { extent, fraction, framesPerPixel, lengthOf, onDrag, percent } from "./timescale.js";
import { positionOf, showShot, watchTimeline } from "./timescale.js";
import { pixelAspect } from "../picture/viewport.js";
import { clock } from "../core/words.js";

const KEPT_THUMBNAILS = 400;
const LABEL_PIXELS = 80; // at least, between two times on the ruler
const LABEL_SECONDS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600];
const SHOT_PIXELS = 5; // shots that are narrower are drawn joined
const context = $("thumbnails").getContext("2d");
const thumbnails = new Map(); // by address; null for one that could not be had
let fetching = false;

const displayAspect = () => (state.video.width * pixelAspect()) / state.video.height;

/** The thumbnails in view. Each stands for a power of two of frames, so that zooming and panning reuse most of them. */
function tiles() {
  const fitting = $("filmstrip").clientHeight * clamp(displayAspect(), 1, 2) * framesPerPixel();
  const length = 2 ** Math.max(0, Math.round(Math.log2(fitting)));
  const [all, { start, end }] = [extent(), state.visible];
  const found = [];
  for (let at = start - ((start - all.start) % length); at < Math.min(end, all.end - 0.5); at += length) {
    found.push({ start: at, length, url: api.thumbnailUrl(state.video, Math.round(at)) });
  }
  return found;
}

const missingTile = () => hasVideo() && state.timelineWidth && tiles().find(({ url }) => !thumbnails.has(url));

function drawThumbnails() {
  const [width, height] = [state.timelineWidth, $("filmstrip").clientHeight].map((side) => side * devicePixelRatio);
  Object.assign(context.canvas, { width, height });
  for (const { start, length, url } of tiles()) {
    const picture = thumbnails.get(url);
    if (!picture) continue;
    const [left, room] = [fraction(start) * width, (length / lengthOf(state.visible)) * width - 1];
    const shape = room / height / displayAspect(); // the picture is cropped to fill its tile
    const [across, down] = [picture.width * Math.min(1, shape), picture.height * Math.min(1, 1 / shape)];
    const [x, y] = [(picture.width - across) / 2, (picture.height - down) / 2];
    context.drawImage(picture, x, y, across, down, left, 0, room, height);
  }
  context.canvas.ariaBusy = Boolean(missingTile());
}

async function fetchThumbnail() {
  const { url } = missingTile() || {};
  if (!url) return;
  thumbnails.set(url, await api.image(url).catch(() => null)); // the main picture reports what is wrong
  if (thumbnails.size > KEPT_THUMBNAILS) thumbnails.delete(thumbnails.keys().next().value);
  if (hasVideo() && state.timelineWidth) drawThumbnails();
}

async function fetchThumbnails() {
  if (fetching) return;
  fetching = true;
  while (missingTile()) await inBackground(fetchThumbnail);
  fetching = false;
}

/** The ruler is labelled with times, or with frame numbers where less than a second lies between two labels. */
function drawRuler() {
  const [rate, least] = [state.video.frame_rate, LABEL_PIXELS * framesPerPixel()];
  const frames = [1, 2, 5, 10].find((step) => step >= least && step < rate);
  const seconds = LABEL_SECONDS.find((step) => step * rate >= least) ?? 3600 * Math.ceil(least / rate / 3600);
  const step = frames ?? seconds * rate;
  const labels = [];
  for (let index = Math.ceil(state.visible.start / step); index * step < state.visible.end; index++) {
    const label = element("span", {}, frames ? String(index * step) : clock(index * seconds).slice(0, -3));
    label.style.left = percent(index * step);
    labels.push(label);
  }
  $("ruler").replaceChildren(...labels);
}

function shotBar(start, end) {
  const [left, right] = [start, end].map((position) => clamp(fraction(position), -1, 2) * state.timelineWidth);
  return `M${left},0h${Math.max(right - left - 2, 2)}v6H${left}z`;
}

function drawShots() {
  const { visible } = state;
  let [bars, from] = ["", null];
  for (const { start, end } of state.shots ?? []) {
    if (end <= visible.start || start >= visible.end) continue;
    from ??= start;
    if (end - from < SHOT_PIXELS * framesPerPixel() && end < visible.end) continue;
    bars += shotBar(from, end);
    from = null;
  }
  $("shots").setAttribute("d", bars);
}

function drawPlayhead() {
  const [[first, last], shot] = [frameRange(), shotAt(state.frame)];
  const several = state.shots?.length > 1;
  $("timeline").style.setProperty("--playhead", percent(state.frame + 0.5));
  Object.assign($("filmstrip"), { ariaValueMin: first, ariaValueMax: last, ariaValueNow: state.frame });
  $("this-shot").setAttribute("d", shot && several ? shotBar(shot.start, shot.end) : "");
  $("shot-number").textContent = shot && several ? `Shot ${shot.number} of ${state.shots.length}` : "Timeline";
  $("previous-shot").hidden = $("next-shot").hidden = !several;
}

/** A drag past the edge stays in view, or the timeline would move under the pointer. */
export function scrub(event) {
  const { start, end } = state.visible;
  seek(Math.floor(clamp(positionOf(event), start, end - 0.001)));
}

watchTimeline([], () => {
  drawRuler();
  drawThumbnails();
  fetchThumbnails();
});
watchTimeline(["shots"], drawShots);
watchTimeline(["shots", "frame"], drawPlayhead);

watch(["video"], async () => {
  const { video } = state;
  update({ shots: null });
  const listing = video && (await api.get(`${video.links.self}/shots`).catch(report));
  if (listing && video === state.video) update({ shots: listing.shots });
});

onDrag($("strip"), scrub);
$("strip").ondblclick = () => state.shots && showShot(shotAt(state.frame));
$("previous-shot").onclick = () => seek(shotAt(Math.max(state.frame - 1, 0)).start);
$("next-shot").onclick = () => seek(shotAt(state.frame).end);
