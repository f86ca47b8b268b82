// The settings of a job in plain words, and starting it.
import { visitJob } from "./address.js";
import { action } from "./alerts.js";
import * as api from "./api.js";
import { $, all, element } from "./dom.js";
import { draftObjects } from "./draft.js";
import { settled } from "./edits.js";
import { state, watch } from "./state.js";

// Balanced is the service's default. Left unnamed, it gives way to fast where there is no model.
const TRACKERS = [
  ["fast", "Fast", "For long videos and a first look"],
  ["", "Balanced", "Right for most work"],
  ["best", "Careful", "Slower; for thin parts and quick limbs"],
  ["paper", "Classic", "Yang and Park (2004); rigid objects only"],
];
const OUTPUTS = [
  ["alpha", "Masks", "A PNG for each frame"],
  ["webm", "Cut-out video", "WebM with transparency"],
  ["preview", "Preview video", "MP4 with the objects tinted"],
  ["shapes", "Coded outlines", "All shapes in one small file"],
  ["mpeg4", "MPEG-4 objects", "Shape and texture, a stream for each"],
];
const MORE_OUTPUTS = [
  ["prores", "Cut-out for editing", "ProRes with transparency"],
  ["png", "Cut-out stills", "A transparent PNG for each frame"],
  ["background", "MPEG-4 background", "The scene behind the objects"],
  ["vectors", "Motion vectors", "The stream's own, as CSV"],
  ["coco", "COCO annotations", "For training and labelling tools"],
  ["polygons", "Polygons", "Outlines as JSON lines"],
  ["roi", "Progressive stills", "One for each shot and prompt, objects first"],
];
const DEFAULTS = { outputs: ["alpha", "shapes", "vectors", "mpeg4"] };
const NUMBERS = ["start", "max_error", "feather", "quantiser"];
const AUTO_NUMBERS = ["max_objects", "min_area"];
const form = $("settings");

const choices = (type, name, options) =>
  options.map(([value, title, detail]) =>
    element(
      "label",
      { className: "check" },
      element("input", { type, name, value }),
      element("span", {}, title, element("small", {}, detail)),
    ),
  );

function fill(spec) {
  form.elements.tracker.value = spec.tracker === "balanced" ? "" : (spec.tracker ?? "");
  for (const box of all("[name=outputs]")) box.checked = spec.outputs.includes(box.value);
  for (const key of [...NUMBERS, ...AUTO_NUMBERS]) form.elements[key].value = spec[key] ?? "";
  form.elements.last.value = spec.end ? spec.end - 1 : "";
  form.elements.pause.checked = spec.on_lost === "pause";
}

function settings(auto) {
  const fields = new FormData(form);
  const chosen = { outputs: fields.getAll("outputs"), on_lost: fields.has("pause") ? "pause" : "continue" };
  if (!chosen.outputs.length) throw new Error("choose at least one thing to make");
  if (fields.get("tracker")) chosen.tracker = fields.get("tracker");
  if (fields.get("last")) chosen.end = Number(fields.get("last")) + 1;
  for (const key of auto ? [...NUMBERS, ...AUTO_NUMBERS] : NUMBERS) {
    if (fields.get(key)) chosen[key] = Number(fields.get(key));
  }
  return chosen;
}

const submit = async (what) =>
  visitJob(await api.post("/v1/jobs", { video_id: state.video.id, ...what, ...settings(what.auto) }));

const start = action(async () => {
  await settled();
  if (state.step !== "rerun") return submit({ objects: draftObjects() });
  const { objects, auto, corrections } = state.spec;
  return submit(auto ? { auto, corrections } : { objects });
});

$("find").onclick = action(() => submit({ auto: true }));
$("trackers").append(...choices("radio", "tracker", TRACKERS));
$("outputs").append(...choices("checkbox", "outputs", OUTPUTS));
$("more-outputs").append(...choices("checkbox", "outputs", MORE_OUTPUTS));
form.onsubmit = (event) => {
  event.preventDefault();
  start();
};
form.addEventListener("invalid", (event) => (event.target.closest("details").open = true), true);

watch(["video"], () => {
  if (!state.video) return;
  fill(DEFAULTS);
  form.elements.last.placeholder = form.elements.last.max = form.elements.start.max = state.video.frames - 1;
});
watch(["step"], () => {
  const auto = state.step === "rerun" && state.spec.auto;
  for (const field of all("[data-auto]")) field.hidden = !auto;
  $("pause").hidden = auto;
  if (state.step === "rerun") fill(state.spec);
});
