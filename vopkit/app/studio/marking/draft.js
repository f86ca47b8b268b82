// The objects and masks that have not been sent yet: their history, and their copy in the browser's storage.
// A video has one draft, and each job has one for its corrections and for what its objects are now called.
import { emptyMask, fromRuns, toBase64, toRuns } from "../picture/masks.js";
import { jobInView, state, update, watch } from "../core/state.js";
import { readStored, store } from "../core/storage.js";

const COLOURS = ["#ff4fa3", "#22c7e8", "#8bdc3c", "#a78bfa", "#ff8a3d", "#3d8bff", "#2dd4a7", "#f5d90a"];
const UNDO_STEPS = 100;
let key = null;
let past = [];
let future = [];

export const draftKey = () => key;
export const canUndo = () => past.length > 0;
export const canRedo = () => future.length > 0;
export const newObject = (id) => ({ id, label: "", colour: COLOURS[(id - 1) % COLOURS.length] });
export const editAt = (id, frame) => state.edits.find((edit) => edit.id === id && edit.frame === frame);
export const editsWithout = (id, frame) => state.edits.filter((edit) => edit !== editAt(id, frame));
export const hasMarks = () => state.edits.some((edit) => edit.mask.includes(1));
export const isTracked = (id) => Boolean(jobInView()) && jobObjects().some((object) => object.id === id);
const trackedObjects = () => state.objects.filter(({ id }) => isTracked(id));
// A job from ready masks, or one that finds its objects, does not name them in its specification.
const jobObjects = ({ spec, timeline, job } = state) =>
  spec.objects?.length ? spec.objects : (timeline?.objects ?? job.objects);
const snapshot = ({ objects, removed, edits, selected } = state) => ({ objects, removed, edits, selected });

/** What is known of an object on a frame that has been shown: the user's mask, or else what was tracked. */
export function startingEdit(id, { frame, plane }) {
  return editAt(id, frame) ?? { id, frame, mask: plane?.map((value) => value === id) ?? emptyMask() };
}

function apply(changes) {
  update(changes);
  const edits = state.edits.map(({ id, frame, mask }) => ({ id, frame, runs: toRuns(mask) }));
  store(key, { objects: state.objects, removed: state.removed, edits });
}

export function change(changes) {
  past = [...past.slice(1 - UNDO_STEPS), snapshot()];
  future = [];
  apply(changes);
}

function travel(from, to) {
  if (!from.length) return;
  const [now, then] = [snapshot(), from.pop()];
  const differs = (a, b) => a.edits.find((edit) => !b.edits.includes(edit));
  to.push(now);
  apply({ ...then, frame: (differs(now, then) ?? differs(then, now) ?? state).frame });
}

export const undo = () => travel(past, future);
export const redo = () => travel(future, past);

/** The marked objects as a specification has them. Masks are sent as shown, so a job starts from what was seen. */
export function draftObjects() {
  return state.objects
    .map(({ id, label, colour }) => ({
      id,
      ...(label && { label }),
      colour,
      prompts: state.edits.filter((edit) => edit.id === id).map(({ frame, mask }) => ({ frame, mask: toBase64(mask) })),
    }))
    .filter((object) => object.prompts.length);
}

/** The job's objects that the user has not removed, as they are now named and coloured. */
export const keptObjects = () =>
  trackedObjects().map(({ id, label, colour }) => ({ id, label: label || null, colour }));

/** Forget corrections that a job has taken. */
export function discardEdits() {
  [past, future] = [[], []];
  apply({ edits: [] });
}

/** Give the names, colours and removals to a job that follows from the one in view and has the same ids. */
export function handOverObjects(job) {
  if (!jobInView() || job.id === state.job.id || !readStored(key)) return;
  if (state.spec.auto && job.parent_id !== state.job.id) return; // a new search numbers its objects afresh
  store(`draft:${job.id}`, { objects: trackedObjects(), removed: state.removed });
}

const described = ({ id, label, colour }) => ({ id, label: label ?? "", colour: colour ?? newObject(id).colour });

/** The objects of a stored draft, and then those of the job that it does not know. */
function withJobObjects({ objects = [], removed = [] }) {
  const isNew = ({ id }) => ![...objects, ...removed].some((known) => known.id === id);
  return [...objects, ...jobObjects().filter(isNew).map(described)];
}

watch(["step", "video", "spec", "timeline"], () => {
  const job = jobInView();
  const wanted = state.video && `draft:${(job ?? state.video).id}`;
  if (wanted === key && state.objects.length) {
    if (job) update({ objects: withJobObjects(past.length || readStored(key) ? state : {}) });
    return;
  }
  [key, past, future] = [wanted, [], []];
  if (!key) return;
  const stored = readStored(key) ?? {};
  const objects = job ? withJobObjects(stored) : (stored.objects ?? [newObject(1)]);
  const edits = (stored.edits ?? []).map(({ id, frame, runs }) => ({ id, frame, mask: fromRuns(runs) }));
  const selected = job?.question?.objects[0] ?? objects[0]?.id;
  update({ objects, removed: stored.removed ?? [], edits, selected, tool: job ? "include" : "box" });
});
