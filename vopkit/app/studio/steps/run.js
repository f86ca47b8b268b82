// The Run step: how to track, and starting the job. It makes only masks; the Download step makes files of them.
import { visitJob } from "../core/address.js";
import { action } from "../core/alerts.js";
import * as api from "../core/api.js";
import { $, element } from "../core/dom.js";
import { draftObjects } from "../marking/draft.js";
import { settled } from "../marking/edits.js";
import { choice, control, field, group, isInterlaced, option, setValue, valueOf } from "../core/options.js";
import { state, update, watch } from "../core/state.js";
import { clock, count } from "../core/words.js";

const FOR_FINDING = ["max_objects", "min_area"];
const OPTIONS = ["across_cuts", "deinterlace", ...FOR_FINDING];
const IN_THE_FORM = ["tracker", "start", "end", "on_lost", ...OPTIONS];
const DEFAULT_TRACKER = option("tracker").default;

const speed = ({ name, description }) => choice({ type: "radio", name: "tracker", value: name }, name, description);
const frameField = (label, name) => field(label, element("input", { type: "number", name, min: 0 }));
const extent = element("p", { id: "run-extent", className: "muted" });
const form = element(
  "form",
  { id: "run-form", className: "body" },
  element("h2", {}, "How should it be tracked?"),
  element("p", { className: "muted" }, "This makes the masks. You choose formats and edges afterwards, in Download."),
  group("Speed", ...option("tracker").choices.map(speed)),
  group("Frames", frameField("First frame", "start"), frameField("Last frame", "last"), extent),
  element(
    "div",
    {},
    control("across_cuts", "Otherwise tracking ends with the shots that you marked"),
    control("deinterlace", "This video is interlaced. Tick this for a result without combing"),
    choice({ type: "checkbox", name: "pause" }, "Stop and ask me if an object is lost"),
    ...FOR_FINDING.map((key) => control(key)),
  ),
);
const inputs = form.elements;
const isRerun = () => state.step === "rerun";

function rangeInForm() {
  const end = inputs.last.value === "" ? state.video.frames : inputs.last.valueAsNumber + 1;
  return { start: inputs.start.valueAsNumber || 0, end };
}

/** A range as a specification has it: an end that is the video's own is left unsaid. */
const rangeKeys = ({ start, end }) => ({ ...(start && { start }), ...(end < state.video.frames && { end }) });

function fillRange({ start, end }) {
  inputs.start.value = start || 0;
  inputs.last.value = Math.min(end ?? Infinity, state.video.frames) - 1;
}

function fill(spec) {
  inputs.tracker.value = spec.tracker ?? DEFAULT_TRACKER;
  for (const key of OPTIONS) setValue(inputs[key], spec[key]);
  inputs.pause.checked = spec.on_lost === "pause";
}

/** Describe the range, and show only the controls that this video and this range call for. */
function showControls() {
  const { video } = state;
  const { start, end } = rangeInForm();
  const earlier = isRerun() ? state.spec : {};
  const shots = (state.shots ?? []).filter((shot) => shot.start < end && shot.end > start).length;
  inputs.last.setCustomValidity(end > start ? "" : "The last frame must not come before the first.");
  const length = `${count(end - start, "frame")}, ${clock((end - start) / video.frame_rate)}`;
  extent.textContent = end > start ? `${length}${shots > 1 ? `, in ${shots} shots` : ""}` : "";
  const shown = {
    across_cuts: !earlier.auto && (shots > 1 || earlier.across_cuts),
    deinterlace: isInterlaced(video) || earlier.deinterlace,
    pause: !earlier.auto,
    ...Object.fromEntries(FOR_FINDING.map((key) => [key, earlier.auto])),
  };
  for (const [key, wanted] of Object.entries(shown)) inputs[key].closest("label").hidden = !wanted;
}

function settings() {
  const isOffered = (key) => !inputs[key].closest("label").hidden;
  const chosen = { ...rangeKeys(rangeInForm()), on_lost: inputs.pause.checked ? "pause" : "continue" };
  for (const key of OPTIONS.filter(isOffered)) chosen[key] = valueOf(inputs[key]);
  // The default tracker is left unnamed, so that it can fall back where there is no model.
  const named = inputs.tracker.value !== DEFAULT_TRACKER || (isRerun() && state.spec.tracker === DEFAULT_TRACKER);
  return named ? { ...chosen, tracker: inputs.tracker.value } : chosen;
}

const post = async (spec) => visitJob(await api.post(api.path("/v1/jobs"), { ...spec, video_id: state.video.id }));

/** Start a job that makes only masks, over the chosen range unless `what` has its own, and open it. */
export const submit = (what) => post({ outputs: ["alpha"], ...(state.range && rangeKeys(state.range)), ...what });

const start = action(async () => {
  await settled();
  if (!isRerun()) return submit({ objects: draftObjects(), ...settings() });
  const beyondTheForm = Object.entries(state.spec).filter(([key]) => !IN_THE_FORM.includes(key));
  return post({ ...Object.fromEntries(beyondTheForm), ...settings() });
});

const startButton = element("button", { className: "primary", onclick: () => form.requestSubmit() }, "Start tracking");
$("run-step").append(form, element("footer", {}, startButton));
// Enter submits a form only if it has a submit button of its own.
form.append(element("button", { hidden: true }, "Start"));
form.onsubmit = (event) => {
  event.preventDefault();
  start();
};
form.oninput = showControls;
form.onchange = ({ target }) => {
  const ends = [inputs.start, inputs.last];
  if (isRerun() || !ends.includes(target) || !ends.every((input) => input.validity.valid)) return;
  const range = rangeInForm();
  update({ range: range.end - range.start < state.video.frames ? range : null });
};

watch(["video"], () => {
  if (!state.video) return;
  fill({});
  inputs.start.max = inputs.last.max = state.video.frames - 1;
});
watch(["step", "spec"], () => {
  if (!isRerun()) return;
  fill(state.spec);
  fillRange(state.spec);
});
watch(["step", "video", "range"], () => state.step === "run" && fillRange(state.range ?? {}));
watch(["step", "video", "spec", "range", "shots"], () => ["run", "rerun"].includes(state.step) && showControls());
