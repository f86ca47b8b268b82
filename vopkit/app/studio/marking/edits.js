// What each tool does to the selected object's mask. Edits take turns, since each builds on the last.
import { dismiss, report } from "../core/alerts.js";
import * as api from "../core/api.js";
import { $ } from "../core/dom.js";
import { change, draftKey, editsWithout, startingEdit } from "./draft.js";
import { boxAround, emptyMask, fillPolygon, maskOf, pixelsOf, toBase64 } from "../picture/masks.js";
import { cutRegions, toggleRegion } from "./regions.js";
import { jobInView, state } from "../core/state.js";
import { sentence } from "../core/words.js";

const REGION_MARGIN = 16;
let queue = Promise.resolve();
let waiting = 0;

export const settled = () => queue;

/** `revise` gets the object's edit on the frame that is on screen now, and gives the next one or nothing. */
function edit(revise) {
  const [{ selected, shown }, key] = [state, draftKey()];
  if (!shown) return queue;
  const work = async () => {
    if (key !== draftKey()) return;
    const revised = await revise(startingEdit(selected, shown));
    if (!revised || key !== draftKey() || !state.objects.some(({ id }) => id === selected)) return;
    change({ edits: [...editsWithout(selected, shown.frame), { ...revised, id: selected, frame: shown.frame }] });
  };
  dismiss();
  waiting++;
  $("busy").hidden = false;
  queue = queue
    .then(work)
    .catch(report)
    .finally(() => ($("busy").hidden = !--waiting));
  return queue;
}

function showWarning(warning) {
  $("preview-warning").hidden = !warning;
  $("preview-warning").textContent = warning && sentence(warning);
}

async function segment(frame, prompt) {
  const tracker = (jobInView() && state.spec.tracker) || undefined;
  return maskOf(await api.image(state.video.links.segment, { frame, tracker, ...prompt }, showWarning));
}

export const drawBox = (box) => edit(async ({ frame }) => ({ prompt: { box }, mask: await segment(frame, { box }) }));

/** `side` is "include" or "exclude". Clicks add up, on top of the box or the mask from which they began. */
export const click = (side, point) =>
  edit(async ({ frame, mask, prompt, regions }) => {
    const marked = mask.includes(1);
    if (side === "exclude" && !marked) throw new Error("nothing is selected here yet; draw a box or include a point");
    const earlier = prompt ?? (marked ? { mask: toBase64(mask) } : {});
    const next = { ...earlier, [side]: [...(earlier[side] ?? []), point.map(Math.floor)] };
    return { prompt: next, regions, mask: await segment(frame, next) };
  });

export const setMask = (mask) => edit(({ regions }) => ({ mask, regions }));
export const markAbsent = () => edit(() => ({ mask: emptyMask() }));
export const addPolygon = (corners) => edit(({ mask, regions }) => ({ mask: fillPolygon(mask, corners), regions }));

export const importMask = (file) =>
  edit(async ({ frame }) => {
    const reader = new FileReader();
    await new Promise((resolve, reject) => {
      Object.assign(reader, { onload: resolve, onerror: () => reject(reader.error) }).readAsDataURL(file);
    });
    return { mask: await segment(frame, { mask: reader.result.split(",")[1] ?? "" }) };
  });

export async function fetchRegions({ frame, mask, prompt }) {
  const box = prompt?.box ?? boxAround(mask, REGION_MARGIN);
  if (!box) return null;
  return pixelsOf(await api.image(`${state.video.links.self}/regions`, { frame, box })).map((pixel) => pixel & 0xffff);
}

export const toggleAt = (shownRegions, [x, y]) =>
  edit(({ mask, regions = shownRegions }) => {
    const pixel = Math.floor(y) * state.video.width + Math.floor(x);
    return regions[pixel] && { mask: toggleRegion(mask, regions, pixel), regions };
  });

export const cutAlong = (shownRegions, stroke) =>
  edit(({ mask, regions = shownRegions }) => ({ mask, regions: cutRegions(regions, stroke) }));
