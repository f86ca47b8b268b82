// The settings of a job in plain words, and starting it.
import { visitJob } from "./address.js";
import { action } from "./alerts.js";
import * as api from "./api.js";
import { $, all, element } from "./dom.js";
import { draftObjects } from "./draft.js";
import { settled } from "./edits.js";
import { state, watch } from "./state.js";

// The service declares its options once, and its OpenAPI document describes them.
const FIELDS = (await api.get("/openapi.json")).components.schemas.JobSpec.properties;
const option = (key) => FIELDS[key]["x-option"] ?? {};
const LABELLED = Object.keys(FIELDS).filter((key) => option(key).label);
const IN_THE_FORM = ["tracker", "outputs", "start", "end", "on_lost", ...LABELLED];
const form = element(
  "form",
  { id: "settings", className: "body" },
  element("h2", {}, "How should it run?"),
  element("fieldset", { id: "trackers" }, element("legend", {}, "Speed")),
  element("fieldset", { id: "outputs" }, element("legend", {}, "What to make")),
  element(
    "details",
    { id: "fine-settings" },
    element("summary", {}, "Frames and fine settings"),
    element("label", { className: "field" }, "First frame ", element("input", { name: "start", type: "number" })),
    element("label", { className: "field" }, "Last frame ", element("input", { name: "last", type: "number" })),
  ),
  element(
    "label",
    { id: "pause", className: "check" },
    element("input", { name: "pause", type: "checkbox" }),
    "Stop and ask me if an object is lost",
  ),
);
const startButton = element("button", { className: "primary", onclick: () => form.requestSubmit() }, "Start tracking");
$("run-step").append(form, element("footer", {}, startButton));

const choice = (type, name) => (one) =>
  element(
    "label",
    { className: "check" },
    element("input", { type, name, value: one.name }),
    element("span", {}, one.title, element("small", {}, one.description)),
  );

function control(key) {
  const { type, minimum = "", maximum = "" } = FIELDS[key].anyOf?.[0] ?? FIELDS[key];
  const { label, default: inWords } = option(key);
  if (type === "boolean") {
    return element("label", { className: "check" }, element("input", { type: "checkbox", name: key }), label);
  }
  const [placeholder, step] = [inWords ? "Auto" : (FIELDS[key].default ?? ""), type === "integer" ? "1" : "any"];
  const input = element("input", { type: "number", name: key, min: minimum, max: maximum, step, placeholder });
  return element("label", { className: "field" }, `${label} `, input);
}

function fill(spec) {
  form.elements.tracker.value = spec.tracker ?? option("tracker").default;
  for (const box of all("[name=outputs]")) box.checked = spec.outputs.includes(box.value);
  for (const key of ["start", ...LABELLED]) {
    const input = form.elements[key];
    if (input.type === "checkbox") input.checked = Boolean(spec[key]);
    else input.value = spec[key] ?? "";
  }
  form.elements.last.value = spec.end ? spec.end - 1 : "";
  form.elements.pause.checked = spec.on_lost === "pause";
}

function settings(auto) {
  const fields = new FormData(form);
  const chosen = { outputs: fields.getAll("outputs"), on_lost: fields.has("pause") ? "pause" : "continue" };
  if (!chosen.outputs.length) throw new Error("choose at least one thing to make");
  // The default tracker is left unnamed, so that it can fall back where there is no model.
  if (fields.get("tracker") !== option("tracker").default) chosen.tracker = fields.get("tracker");
  if (fields.get("last")) chosen.end = Number(fields.get("last")) + 1;
  for (const key of ["start", ...LABELLED].filter((key) => fields.get(key) && (auto || !option(key).needs_auto))) {
    chosen[key] = form.elements[key].type === "checkbox" || Number(fields.get(key));
  }
  return chosen;
}

/** All of a job's specification that the form has no control for. */
function beyondTheForm(spec) {
  const kept = Object.fromEntries(Object.entries(spec).filter(([key]) => !IN_THE_FORM.includes(key)));
  // A codec that merely followed from the outline error follows from the new one.
  if (spec.shape_codec === (spec.max_error ? "vertex" : "lossless")) delete kept.shape_codec;
  return kept;
}

export const submit = async (what) =>
  visitJob(await api.post("/v1/jobs", { ...what, video_id: state.video.id, ...settings(what.auto) }));

const start = action(async () => {
  await settled();
  return submit(state.step === "rerun" ? beyondTheForm(state.spec) : { objects: draftObjects() });
});

$("trackers").append(...option("tracker").choices.map(choice("radio", "tracker")));
for (const output of option("outputs").choices) {
  $("outputs").append(choice("checkbox", "outputs")(output));
}
$("fine-settings").append(...LABELLED.map(control));
form.onsubmit = (event) => {
  event.preventDefault();
  start();
};
form.addEventListener("invalid", (event) => (event.target.closest("details").open = true), true);

watch(["video"], () => {
  if (!state.video) return;
  fill({ outputs: FIELDS.outputs.default });
  form.elements.last.placeholder = form.elements.last.max = form.elements.start.max = state.video.frames - 1;
});
watch(["step"], () => {
  const auto = state.step === "rerun" && state.spec.auto;
  for (const key of LABELLED) form.elements[key].closest("label").hidden = Boolean(option(key).needs_auto) && !auto;
  $("pause").hidden = auto;
  if (state.step === "rerun") fill(state.spec);
});
