// A mask is a Uint8Array with a value for each pixel of the frame, row by row.
import { state } from "../core/state.js";

const scratch = document.createElement("canvas").getContext("2d", { willReadFrequently: true });

export const emptyMask = () => new Uint8Array(state.video.width * state.video.height);

function blankCanvas({ width, height }) {
  const { canvas } = scratch;
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  else scratch.reset();
  return scratch;
}

/** Each pixel as one number: red in the lowest byte, then green, blue and opacity. */
export function pixelsOf(bitmap) {
  blankCanvas(bitmap).drawImage(bitmap, 0, 0);
  const pixels = new Uint32Array(scratch.getImageData(0, 0, bitmap.width, bitmap.height).data.buffer);
  bitmap.close();
  return pixels;
}

export const planeOf = (bitmap) => new Uint8Array(pixelsOf(bitmap));
export const maskOf = (bitmap) => new Uint8Array(pixelsOf(bitmap).map((pixel) => (pixel & 0xffffff ? 1 : 0)));

export function toBase64(mask) {
  const { width, height } = state.video;
  const picture = new ImageData(width, height);
  const pixels = new Uint32Array(picture.data.buffer);
  for (let at = 0; at < mask.length; at++) pixels[at] = mask[at] ? 0xffffffff : 0xff000000;
  blankCanvas(state.video).putImageData(picture, 0, 0);
  return scratch.canvas.toDataURL("image/png").split(",")[1];
}

/** Set the pixels inside a polygon. */
export function fillPolygon(mask, corners) {
  const context = blankCanvas(state.video);
  for (const corner of corners) context.lineTo(...corner);
  context.fill();
  const { data } = context.getImageData(0, 0, state.video.width, state.video.height);
  return mask.map((value, at) => (data[4 * at + 3] > 127 ? 1 : value));
}

/** Draw a line in place with a round tip, whose two radii differ where pixels are not square. */
export function drawLine(mask, [fromX, fromY], [toX, toY], [radiusX, radiusY], value) {
  const { width, height } = state.video;
  const steps = Math.ceil(Math.hypot(toX - fromX, toY - fromY) / Math.max(0.5, radiusY / 4)) || 1;
  for (let step = 0; step <= steps; step++) {
    const x = fromX + ((toX - fromX) * step) / steps;
    const y = fromY + ((toY - fromY) * step) / steps;
    for (let row = Math.max(0, Math.round(y - radiusY)); row < Math.min(height, Math.round(y + radiusY)); row++) {
      const half = Math.max(0.5, radiusX * Math.sqrt(Math.max(0, 1 - ((row + 0.5 - y) / radiusY) ** 2)));
      const [left, right] = [Math.max(0, Math.round(x - half)), Math.min(width, Math.round(x + half))];
      if (left < right) mask.fill(value, row * width + left, row * width + right);
    }
  }
}

/** [x, y, width, height] around a mask with a margin, inside the frame; null if it is empty. */
export function boxAround(mask, margin) {
  const { width, height } = state.video;
  let [left, top, right, bottom] = [width, height, -1, -1];
  mask.forEach((value, at) => {
    if (!value) return;
    bottom = Math.floor(at / width);
    top = Math.min(top, bottom);
    left = Math.min(left, at % width);
    right = Math.max(right, at % width);
  });
  if (right < 0) return null;
  const [x, y] = [Math.max(0, left - margin), Math.max(0, top - margin)];
  return [x, y, Math.min(width, right + 1 + margin) - x, Math.min(height, bottom + 1 + margin) - y];
}

/** The lengths of the runs of 0 and of 1, in turn. */
export function toRuns(mask) {
  const runs = [];
  for (let at = 0; at < mask.length;) {
    const next = mask.indexOf(1 - (runs.length % 2), at);
    runs.push((next < 0 ? mask.length : next) - at);
    at += runs.at(-1);
  }
  return runs;
}

export function fromRuns(runs) {
  const mask = emptyMask();
  let at = 0;
  runs.forEach((length, index) => mask.fill(index % 2, at, (at += length)));
  return mask;
}
