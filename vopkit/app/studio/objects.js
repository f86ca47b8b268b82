// The panel for defining and correcting: the objects, and what can be done to one on this frame.
import { visitJob } from "./address.js";
import { action } from "./alerts.js";
import * as api from "./api.js";
import { $, element, onFile } from "./dom.js";
import * as draft from "./draft.js";
import { importMask, markAbsent, settled } from "./edits.js";
import { icon } from "./icons.js";
import { seek } from "./player.js";
import { jobInView, state, update, watch } from "./state.js";
import { objectName } from "./words.js";

const MAX_OBJECTS = 255;
const isTracked = (id) => Boolean(jobInView() && (state.timeline ?? state.spec).objects.some((object) => object.id === id));

function addObject() {
  let id = 1;
  while (state.objects.some((object) => object.id === id)) id++;
  draft.change({ objects: [...state.objects, draft.newObject(id)], selected: id });
  update({ tool: "box" });
}

function removeObject(id) {
  const others = state.objects.filter((object) => object.id !== id);
  const objects = others.length ? others : [draft.newObject(1)];
  draft.change({ objects, edits: state.edits.filter((edit) => edit.id !== id), selected: objects[0].id });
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
  return element("li", { id: `object-${id}`, onclick: select }, ...lines);
}

function fillRow(row, object) {
  const [radio, colour, name, remove] = row.firstChild.children;
  const tracked = isTracked(object.id);
  radio.checked = object.id === state.selected;
  Object.assign(colour, { value: object.colour, disabled: tracked });
  if (name !== document.activeElement) name.value = objectName(object);
  name.readOnly = remove.hidden = tracked;
  const chips = state.edits
    .filter(({ id }) => id === object.id)
    .sort((a, b) => a.frame - b.frame)
    .map(({ frame, mask }) => {
      const text = `Frame ${frame}${mask.includes(1) ? "" : ": not visible"}`;
      return element("button", { className: "chip", onclick: () => seek(frame) }, text);
    });
  const nothing = element("small", {}, tracked ? "No corrections yet" : "Not marked yet");
  row.lastChild.replaceChildren(...(chips.length ? chips : [nothing]));
}

// Rows are kept while the same objects are listed, so that a field does not lose its focus.
watch(["objects", "edits", "selected", "step"], () => {
  const rows = state.objects.map(({ id }) => $(`object-${id}`) ?? makeRow(id));
  const listed = $("objects").children;
  if (rows.length !== listed.length || rows.some((row, at) => row !== listed[at]))
    $("objects").replaceChildren(...rows);
  rows.forEach((row, at) => fillRow(row, state.objects[at]));
});

watch(["objects", "edits", "selected", "step", "frame", "job"], () => {
  const question = jobInView()?.question;
  $("undo").disabled = !draft.canUndo();
  $("redo").disabled = !draft.canRedo();
  $("clear").disabled = !draft.editAt(state.selected, state.frame);
  $("add-object").disabled = state.objects.length >= MAX_OBJECTS;
  $("retrack").disabled = !question && !state.edits.length;
  $("retrack").textContent = question ? (state.edits.length ? "Go on" : "Go on unchanged") : "Track again";
  $("question").hidden = !question;
  if (!question) return;
  const names = state.objects.filter(({ id }) => question.objects.includes(id)).map(objectName);
  $("question").textContent =
    `The tracker is unsure of ${names.join(" and ")} on frame ${question.frame}. ` +
    "Mark it there, or say that it is not visible.";
});

$("add-object").onclick = addObject;
$("undo").onclick = () => settled().then(draft.undo);
$("redo").onclick = () => settled().then(draft.redo);
$("absent").onclick = markAbsent;
$("clear").onclick = () => draft.change({ edits: draft.editsWithout(state.selected, state.frame) });
$("import").onclick = () => $("mask-file").click();
onFile($("mask-file"), importMask);
$("retrack").onclick = action(async () => {
  await settled();
  const job = await api.post(state.job.links.prompts, { objects: draft.draftObjects() });
  draft.discardDraft();
  await visitJob(job);
});
