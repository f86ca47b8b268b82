// The list of objects in Define, Review and Correct, and what can be done to one on this frame.
import { visitJob } from "../core/address.js";
import { action } from "../core/alerts.js";
import * as api from "../core/api.js";
import { $, element, onFile } from "../core/dom.js";
import * as draft from "./draft.js";
import { importMask, markAbsent, settled } from "./edits.js";
import { icon } from "../core/icons.js";
import { seek } from "../picture/player.js";
import { isEditing, jobInView, state, update, watch } from "../core/state.js";
import { count, objectName } from "../core/words.js";

const MAX_OBJECTS = 255;
const allObjects = () => [...state.objects, ...state.removed];

function addObject() {
  let id = 1;
  while (allObjects().some((object) => object.id === id)) id++;
  draft.change({ objects: [...state.objects, draft.newObject(id)], selected: id });
  update({ tool: "box" });
}

/** A job's object is only set aside, since its masks stay in the job. */
function removeObject(id) {
  const [gone, others] = [true, false].map((match) => state.objects.filter((object) => (object.id === id) === match));
  const objects = others.length ? others : [draft.newObject(1)];
  const removed = draft.isTracked(id) ? [...state.removed, ...gone] : state.removed;
  draft.change({ objects, removed, edits: state.edits.filter((edit) => edit.id !== id), selected: objects[0].id });
}

function removedRow(object) {
  const restore = () =>
    draft.change({
      objects: [...state.objects, object].sort((a, b) => a.id - b.id),
      removed: state.removed.filter(({ id }) => id !== object.id),
    });
  const name = objectName(object);
  return element(
    "li",
    { className: "object removed row" },
    element("span", { className: "clipped" }, `Removed: ${name}`),
    element("button", { className: "chip end", ariaLabel: `Restore ${name}`, onclick: restore }, "Restore"),
  );
}

function makeRow(id) {
  const select = () => state.objects.some((object) => object.id === id) && update({ selected: id });
  const setter = (key) => (event) =>
    draft.change({
      objects: state.objects.map((old) => (old.id === id ? { ...old, [key]: event.target.value } : old)),
    });
  const controls = [
    element("input", { type: "radio", name: "selected", ariaLabel: `Work on object ${id}`, onchange: select }),
    element("input", { type: "color", ariaLabel: `Colour of object ${id}`, onchange: setter("colour") }),
    element("input", { type: "text", ariaLabel: `Name of object ${id}`, maxLength: 200, onchange: setter("label") }),
    element(
      "button",
      { className: "quiet", ariaLabel: `Remove object ${id}`, onclick: () => removeObject(id) },
      icon("trash"),
    ),
  ];
  const lines = [element("div", { className: "row" }, ...controls), element("div", { className: "row wrap" })];
  return element("li", { id: `object-${id}`, className: "object", onclick: select }, ...lines);
}

function marksOf(object) {
  const chips = state.edits
    .filter(({ id }) => id === object.id)
    .sort((a, b) => a.frame - b.frame)
    .map(({ frame, mask }) => {
      const text = `Frame ${frame}${mask.includes(1) ? "" : ": not visible"}`;
      return element("button", { className: "chip", onclick: () => seek(frame) }, text);
    });
  const nothing = draft.isTracked(object.id) ? "No corrections yet" : "Not marked yet";
  return chips.length ? chips : [element("small", {}, nothing)];
}

function coverageOf(object) {
  const { confidence } = state.timeline?.objects.find(({ id }) => id === object.id) ?? {};
  if (!confidence) return [];
  const seen = confidence.reduce((sum, value) => sum + (value !== null), 0);
  return [element("small", {}, `in ${seen.toLocaleString("en")} of ${count(confidence.length, "frame")}`)];
}

function fillRow(row, object) {
  const [radio, colour, name, remove] = row.firstChild.children;
  Object.assign(radio, { checked: isEditing() && object.id === state.selected, hidden: !isEditing() });
  colour.value = object.colour;
  if (name !== document.activeElement) name.value = objectName(object);
  // An export needs one object, and a paused job may ask about any.
  remove.hidden = draft.isTracked(object.id) && (state.job.state !== "succeeded" || draft.keptObjects().length === 1);
  row.lastChild.replaceChildren(...(isEditing() ? marksOf(object) : coverageOf(object)));
}

// Rows are kept while the same objects are listed, so that a field does not lose its focus.
watch(["objects", "removed", "edits", "selected", "step", "timeline"], () => {
  const [list, other] = isEditing() ? [$("objects"), $("coverage")] : [$("coverage"), $("objects")];
  const objects = state.objects.filter(({ id }) => isEditing() || draft.isTracked(id));
  const rows = objects.map(({ id }) => $(`object-${id}`) ?? makeRow(id));
  for (const row of list.querySelectorAll(".removed")) row.remove();
  const listed = list.children;
  if (rows.length !== listed.length || rows.some((row, at) => row !== listed[at])) list.replaceChildren(...rows);
  other.replaceChildren();
  rows.forEach((row, at) => fillRow(row, objects[at]));
  list.append(...state.removed.filter(({ id }) => draft.isTracked(id)).map(removedRow));
});

watch(["objects", "edits", "selected", "step", "frame", "job"], () => {
  const question = jobInView()?.question;
  $("undo").disabled = !draft.canUndo();
  $("redo").disabled = !draft.canRedo();
  $("clear").disabled = !draft.editAt(state.selected, state.frame);
  $("add-object").disabled = allObjects().length >= MAX_OBJECTS;
  $("retrack").disabled = !question && !state.edits.length;
  $("retrack").textContent = question ? (state.edits.length ? "Go on" : "Go on unchanged") : "Track again";
  $("question").hidden = !question;
  if (!question) return;
  const names = state.objects.filter(({ id }) => question.objects.includes(id)).map(objectName);
  $("question").textContent =
    `The tracker is unsure of ${names.join(" and ")} on frame ${question.frame}. ` +
    "Mark it there, or say that it is not visible.";
});

export const sendCorrections = action(async () => {
  await settled();
  const job = await api.post(state.job.links.prompts, { objects: draft.draftObjects() });
  draft.discardEdits();
  await visitJob(job);
});

$("add-object").onclick = addObject;
$("undo").onclick = () => settled().then(draft.undo);
$("redo").onclick = () => settled().then(draft.redo);
$("absent").onclick = markAbsent;
$("clear").onclick = () => draft.change({ edits: draft.editsWithout(state.selected, state.frame) });
$("import").onclick = () => $("mask-file").click();
onFile($("mask-file"), importMask);
$("retrack").onclick = sendCorrections;
