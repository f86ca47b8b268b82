// Picking an object from its box's regions, as in section II of Yang and Park (2004).
// `regions` holds each pixel's region from 1, and 0 outside the box.
import { drawLine, emptyMask } from "../picture/masks.js";
import { state } from "../core/state.js";

/** Take the region under a pixel out of the mask if that pixel is in it; otherwise put it in. */
export function toggleRegion(mask, regions, pixel) {
  return mask.map((value, at) => (regions[at] === regions[pixel] ? 1 - mask[pixel] : value));
}

function neighbours(at) {
  const { width, height } = state.video;
  const found = [];
  if (at % width) found.push(at - 1);
  if ((at + 1) % width) found.push(at + 1);
  if (at >= width) found.push(at - width);
  if (at < width * (height - 1)) found.push(at + width);
  return found;
}

/** Split each region that a stroke crosses into the parts on either side. */
export function cutRegions(regions, stroke) {
  const wall = emptyMask();
  stroke.slice(1).forEach((point, index) => drawLine(wall, stroke[index], point, [1, 1], 1));
  const crossed = new Set(regions.filter((region, at) => region && wall[at]));
  const parts = regions.map((region) => (crossed.has(region) ? 0 : region));
  let last = regions.reduce((a, b) => Math.max(a, b));

  const spread = (queue, mayEnter) => {
    for (const at of queue) {
      for (const next of neighbours(at)) {
        if (parts[next] || regions[next] !== regions[at] || !mayEnter(next)) continue;
        parts[next] = parts[at];
        queue.push(next);
      }
    }
    return queue;
  };
  const flooded = [];
  regions.forEach((region, at) => {
    if (!region || parts[at] || wall[at]) return;
    parts[at] = ++last;
    flooded.push(spread([at], (next) => !wall[next]));
  });
  spread(flooded.flat(), () => true); // the stroke's own pixels join the nearest part
  return parts.map((part, at) => part || regions[at]);
}
