// The contact sheet of what `across_cuts` found in other shots. Rejecting a find drafts an empty mask in its shot.
import * as api from "../core/api.js";
import { inBackground } from "../picture/background.js";
import { $, element } from "../core/dom.js";
import { change } from "../marking/draft.js";
import { boxAround, emptyMask, planeOf } from "../picture/masks.js";
import { sendCorrections } from "../marking/objects.js";
import { seek } from "../picture/player.js";
import { clamp, shotAt, state, update, watch } from "../core/state.js";
import { pixelAspect } from "../picture/viewport.js";
import { count, objectName } from "../core/words.js";

const PICTURE = { width: 288, height: 180 };
const SURROUNDINGS = 1.4; // how much more than the object a picture shows
const SHADE = 0x99000000;
let finds = []; // each a check, with the frame that stands for it and its card
const inView = new Set(); // the canvases

const isWithin = (find) => (edit) => edit.id === find.object && edit.frame >= find.first && edit.frame <= find.last;

function isRejected(find) {
  const edits = state.edits.filter(isWithin(find));
  return edits.length > 0 && edits.every(({ mask }) => !mask.includes(1));
}

function toggle(find) {
  const others = state.edits.filter((edit) => !isWithin(find)(edit));
  change({ edits: isRejected(find) ? others : [...others, { id: find.object, frame: find.frame, mask: emptyMask() }] });
}

/** Draw the part of the frame around the object, with all but the object shaded. */
async function drawFind(canvas, { object, frame }) {
  const { video, job } = state;
  const picture = await api.image(api.frameUrl(video, frame));
  const mask = planeOf(await api.image(`${job.links.self}/planes/${frame}`)).map((id) => id === object);
  if (video !== state.video) return;
  const shade = new ImageData(video.width, video.height);
  new Uint32Array(shade.data.buffer).forEach((_, at, pixels) => (pixels[at] = mask[at] ? 0 : SHADE));
  const [x, y, width, height] = boxAround(mask, 0) ?? [0, 0, video.width, video.height];
  const shape = PICTURE.width / PICTURE.height / pixelAspect();
  const down = Math.min(SURROUNDINGS * Math.max(height, width / shape), Math.max(video.height, video.width / shape));
  const placed = (middle, length, side) =>
    length > side ? (side - length) / 2 : clamp(middle - length / 2, 0, side - length);
  const corner = [placed(x + width / 2, down * shape, video.width), placed(y + height / 2, down, video.height)];
  for (const layer of [picture, await createImageBitmap(shade)]) {
    canvas.getContext("2d").drawImage(layer, ...corner, down * shape, down, 0, 0, PICTURE.width, PICTURE.height);
    layer.close();
  }
  canvas.ariaBusy = false;
}

const observer = new IntersectionObserver((entries) => {
  for (const { target: canvas, isIntersecting } of entries) {
    inView[isIntersecting ? "add" : "delete"](canvas);
    const draw = () => {
      const find = finds.find((find) => find.canvas === canvas);
      return find && inView.has(canvas) && canvas.ariaBusy === "true" && drawFind(canvas, find);
    };
    if (isIntersecting) inBackground(draw).catch(() => null); // it is tried again when it next comes into view
  }
});

function makeFind(check) {
  const { start, objects } = state.timeline;
  const middle = Math.floor((check.first + check.last) / 2);
  const seen = objects.find(({ id }) => id === check.object)?.confidence[middle - start] != null;
  const find = { ...check, frame: seen ? middle : check.first };
  const look = () => {
    seek(find.frame);
    update({ selected: find.object });
  };
  find.canvas = element("canvas", { ...PICTURE, ariaBusy: true });
  find.caption = element("small", { className: "clipped" });
  find.verdict = element("button", { className: "chip", onclick: () => toggle(find) });
  const picture = element("button", { ariaLabel: `Show frame ${find.frame}`, onclick: look }, find.canvas);
  find.card = element("li", {}, picture, element("div", { className: "row" }, find.caption, find.verdict));
  observer.observe(find.canvas);
  return find;
}

watch(["timeline"], () => {
  observer.disconnect();
  inView.clear();
  finds = (state.timeline?.checks ?? []).filter(({ reason }) => reason === "found_in_shot").map(makeFind);
  $("finds").replaceChildren(...finds.map(({ card }) => card));
});

watch(["timeline", "objects", "edits", "shots", "step"], () => {
  let [listed, rejections] = [0, 0];
  for (const find of finds) {
    const object = state.objects.find(({ id }) => id === find.object);
    find.card.hidden = !object;
    if (!object) continue;
    const [rejected, shot] = [isRejected(find), shotAt(find.frame)];
    const place = shot ? `Shot ${shot.number}` : `Frame ${find.frame}`;
    const title = state.objects.length > 1 ? `${place}: ${objectName(object)}` : place;
    const verb = rejected ? "Keep" : "Reject";
    Object.assign(find.caption, { textContent: title, title });
    Object.assign(find.verdict, { textContent: verb, ariaLabel: `${verb} ${title}` });
    find.card.classList.toggle("rejected", rejected);
    listed++;
    rejections += rejected;
  }
  $("contact-sheet").hidden = !listed;
  $("finds-title").textContent = `${count(listed, "find")} in other shots`;
  $("send-rejections").hidden = !rejections;
  $("send-rejections").textContent = `Remove ${count(rejections, "rejected find")}`;
});

$("send-rejections").onclick = sendCorrections;
