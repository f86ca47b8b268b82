// All that the page shows. Modules change it with `update` and draw it in `watch`.
export const state = {
  session: null,
  needsKey: false,
  step: null,
  video: null,
  job: null,
  spec: null,
  timeline: null,
  frame: 0, // the frame asked for
  shown: null, // the frame on screen: its number, picture, plane, polygons and vectors
  range: null, // the frames to track, as {start, end} with the end excluded; null for the whole video
  shots: null, // the video's, as the service lists them
  exportRequest: null, // what the Download step asks for, as the exports route takes it; null while a field is invalid
  exports: null, // the job's exports, each as {job, spec, files, manifest}; null until they are listed
  visible: null, // the {start, end} that the timeline shows, in frames that need not be whole
  timelineWidth: 0, // in CSS pixels
  loadingFrame: false,
  playing: false,
  follow: true,
  view: "overlay",
  opacity: 38, // of the overlay, in per cent
  polygons: false,
  vectors: false,
  camera: { zoom: 1, x: 0.5, y: 0.5 }, // the point in the middle of the stage, in fractions of the frame
  tool: "box",
  objects: [],
  removed: [], // a job's objects that the user does not want in its exports
  selected: 1,
  edits: [], // the user's masks: {id, frame, mask}, with the box, points and regions that made them
  stroke: null, // the edit under the brush, until the stroke ends
  regions: null, // those on screen for the regions tool
};

const watchers = [];
const announced = new Set(); // every key that has changed so far
let changed = new Set();

/** Watchers run once for all the changes that are made together. */
export function update(changes) {
  for (const [key, value] of Object.entries(changes)) {
    if (state[key] === value) continue;
    state[key] = value;
    if (!changed.size) queueMicrotask(notify);
    changed.add(key);
  }
}

function notify() {
  const keys = changed;
  changed = new Set();
  for (const key of keys) announced.add(key);
  for (const { interests, react } of watchers) if (interests.some((key) => keys.has(key))) react();
}

/** A module that waits for the service starts late, so its watchers catch up with what has changed meanwhile. */
export function watch(interests, react) {
  watchers.push({ interests, react });
  if (interests.some((key) => announced.has(key))) queueMicrotask(react);
}

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const isEditing = () => ["define", "correct"].includes(state.step);
export const hasVideo = () => Boolean(state.video) && state.step !== "library";
export const isActive = (job) => ["queued", "running"].includes(job?.state);

/** The job, in the steps that are about it. The others are about the video alone. */
export const jobInView = () => (["review", "correct", "download", "rerun"].includes(state.step) ? state.job : null);

/** The first and the last frame that can be shown. */
export function frameRange() {
  const { start = 0, end } = (jobInView() && state.spec) || {};
  return [start, Math.min(end ?? Infinity, state.video.frames) - 1];
}

/** The shot that holds a frame, with its number from 1; null until the shots are known. */
export function shotAt(frame) {
  const index = state.shots?.findLastIndex(({ start }) => start <= frame) ?? -1;
  return index < 0 ? null : { ...state.shots[index], number: index + 1 };
}
