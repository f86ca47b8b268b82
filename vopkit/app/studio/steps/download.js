// The Download step: what the result is for, which files and edges that takes, and the same job for a script.
import "../picture/cutout.js";
import { action } from "../core/alerts.js";
import * as api from "../core/api.js";
import { $, element } from "../core/dom.js";
import { keptObjects } from "../marking/draft.js";
import { cancelExport, exportFor, fileLinks, makeExport, progressInWords } from "./exports.js";
import * as options from "../core/options.js";
import { isActive, state, update, watch } from "../core/state.js";
import { readStored, store } from "../core/storage.js";
import { JOB_STATES, count, objectName, quoted, sentence } from "../core/words.js";

const { OUTPUTS, choice, control, field, group } = options;
// Each purpose has the outputs that it ticks, and those that it also lists.
const PURPOSES = {
  editing: { title: "Editing", note: "ProRes, mattes", usual: ["prores"], also: ["mattes", "png"] },
  web: { title: "The web", note: "WebM, PNG, MP4", usual: ["webm"], also: ["png", "preview"] },
  annotation: {
    title: "Annotation",
    note: "COCO, YOLO, CVAT",
    usual: ["coco-dataset"],
    also: ["yolo-dataset", "cvat"],
  },
  mpeg4: { title: "MPEG-4 objects", note: "Shape and texture", usual: ["mpeg4", "background"], also: ["shapes"] },
};
const OPTIONS = ["matte", "grow", "feather", "deinterlace", "quantiser", "max_error"];
const ROLES = { description: "audio description", commentary: "commentary", hearing_impaired: "hard of hearing" };

const isBlank = (value) => value === null || value === false;
const withoutBlanks = (key, value) => (isBlank(value) || (value?.length === 0 && key !== "audio") ? undefined : value);
const shortened = (key, value) => (key === "mask" && value ? `${value.slice(0, 16)}…` : withoutBlanks(key, value));
const details = (summary, ...parts) => element("details", {}, element("summary", {}, summary), ...parts);
const muted = (text) => element("p", { className: "muted" }, text);
const stack = (...parts) => element("div", { className: "stack" }, ...parts);
const button = (text, onclick, className = "") => element("button", { type: "button", onclick, className }, text);

const purposeCard = ([value, { title, note }]) => choice({ type: "radio", name: "purpose", value }, title, note);
const outputRows = new Map(
  OUTPUTS.map(({ name, title, description, opens_with }) => [
    name,
    choice({ type: "checkbox", name: "outputs", value: name }, title, `${description}. Opens with ${opens_with}.`),
  ]),
);
const suggested = element("div");
const others = element("div");
const more = details("More formats", others);
const edge = group("Edge", ...["matte", "grow", "feather"].map((key) => control(key)));
const sound = element("select", { name: "audio" });
const kept = muted("");
const untracked = element("p", { className: "note" }, "Your last corrections are left out until you track again.");
const choices = stack(
  group("Files", suggested, more),
  edge,
  element(
    "div",
    {},
    field("Sound", sound),
    control("deinterlace", "For the web, where fields show as combing"),
    control("quantiser"),
    control("max_error"),
  ),
  kept,
);
const earlier = element("ul", { id: "earlier-exports" });
const earlierPart = group("Made so far", earlier);
const masks = element("a", { download: "" });
const curl = element("pre", { id: "curl", tabIndex: 0, ariaLabel: "curl command" });
const exportCurl = element("pre", { id: "export-curl", tabIndex: 0, ariaLabel: "curl command for the export" });
const exportPart = stack(muted("Or export from these masks, with no tracking:"), exportCurl);
const saveSpec = element("a", { className: "button", download: "job.json" }, "Save job.json");
const specText = element("pre", { tabIndex: 0, ariaLabel: "job.json" });
const copy = action(async () => {
  getSelection().selectAllChildren(curl);
  if (!navigator.clipboard) throw new Error("this page may not use the clipboard; the command is selected, so copy it");
  await navigator.clipboard.writeText(curl.textContent);
});
const form = element(
  "form",
  { id: "download-form", className: "body" },
  element("h2", {}, "What is it for?"),
  untracked,
  element("fieldset", { id: "purposes", ariaLabel: "What it is for" }, ...Object.entries(PURPOSES).map(purposeCard)),
  choices,
  earlierPart,
  details(
    "The same from a script",
    stack(
      muted("Save job.json, which holds your marks and settings, and run this beside it."),
      curl,
      element("div", { className: "row" }, button("Copy the command", copy), saveSpec),
      details("What job.json holds", specText),
      exportPart,
    ),
  ),
  masks,
);
const footer = element("footer", { id: "export" });
const inputs = form.elements;
const storageKey = () => `download:${state.job.id}`;
const chosenOutputs = () => OUTPUTS.filter(({ name }) => outputRows.get(name).control.checked);

/** Which settings make a difference to the chosen outputs. Only those are shown, and sent. */
function relevantSettings() {
  const chosen = chosenOutputs();
  const includes = (...names) => chosen.some(({ name }) => names.includes(name));
  const shaped = chosen.some(({ edges }) => edges === "always" || (edges && inputs.matte.checked));
  return {
    matte: chosen.some(({ edges }) => edges),
    grow: shaped,
    feather: shaped,
    deinterlace: options.isInterlaced(state.video) && chosen.some(({ colour }) => colour),
    audio: soundTracks().length > 1 && chosen.some(({ has_sound }) => has_sound),
    quantiser: includes("mpeg4", "background"),
    max_error: includes("shapes", "polygons"),
  };
}

function soundTracks() {
  const { video, spec } = state;
  const own = options.programmeOf(video, spec.stream ?? video.stream)?.audio_streams;
  return (video.audio_streams ?? []).filter(({ stream }) => own?.includes(stream) ?? true);
}

function trackName({ stream, language, role, channels }) {
  let spoken = language;
  try {
    spoken = language && new Intl.DisplayNames(["en"], { type: "language" }).of(language);
  } catch {
    // The file's text is not a language code, so it is shown as it is.
  }
  const layout = ["", "mono", "stereo"][channels] ?? `${channels} channels`;
  const facts = [spoken, ROLES[role], layout].filter(Boolean);
  return `Track ${stream}${facts.length ? `: ${facts.join(", ")}` : ""}`;
}

function fillSound(audio = null) {
  const tracks = soundTracks().map((track) => [[track.stream], trackName(track)]);
  const entries = [[null, "Automatic"], ...tracks, [[], "No sound"]];
  if (audio?.length > 1) entries.push([audio, `Tracks ${audio.join(", ")}`]);
  sound.replaceChildren(...entries.map(([value, text]) => element("option", { value: JSON.stringify(value) }, text)));
  sound.value = JSON.stringify(audio);
  if (!sound.value) sound.selectedIndex = 0;
}

/** List the purpose's outputs first, and the rest under "More formats". */
function arrangeOutputs(outputs) {
  const { usual = [], also = [] } = PURPOSES[inputs.purpose.value] ?? {};
  const first = [...new Set([...usual, ...also, ...outputs])].filter((name) => outputRows.has(name));
  for (const [name, row] of outputRows) row.control.checked = outputs.includes(name);
  others.replaceChildren(...outputRows.values());
  suggested.replaceChildren(...first.map((name) => outputRows.get(name)));
  more.open = false;
}

function purposeOf(outputs) {
  const lists = Object.entries(PURPOSES).map(([name, { usual, also }]) => [name, [...usual, ...also]]);
  return lists.find(([, listed]) => outputs.some((name) => listed.includes(name)))?.[0];
}

/** Set the form to a specification, or to choices that were stored in the same form. */
function fill({ outputs, purpose = purposeOf(outputs), ...settings }) {
  for (const radio of inputs.purpose) radio.checked = radio.value === purpose;
  arrangeOutputs(outputs);
  for (const key of OPTIONS) options.setValue(inputs[key], settings[key]);
  fillSound(settings.audio);
}

function readForm() {
  const outputs = chosenOutputs().map(({ name }) => name);
  const values = Object.fromEntries(OPTIONS.map((key) => [key, options.valueOf(inputs[key])]));
  values.audio = JSON.parse(sound.value);
  const relevant = Object.entries(relevantSettings());
  for (const [key, matters] of relevant) inputs[key].closest("label").hidden = inputs[key].disabled = !matters;
  edge.hidden = inputs.matte.disabled;
  sound.options[0].text = outputs.includes("prores") ? "Every track" : "The first language";
  choices.hidden = !inputs.purpose.value && !outputs.length;
  const objects = keptObjects();
  kept.textContent = `${count(objects.length, "object")}: ${objects.map(objectName).join(", ")}. `;
  kept.append("You can rename or remove objects in Review.");
  untracked.hidden = !state.edits.length;
  if (!form.checkValidity()) return update({ exportRequest: null });
  store(storageKey(), { purpose: inputs.purpose.value, outputs, ...values });
  const settings = Object.fromEntries(relevant.filter(([, matters]) => matters).map(([key]) => [key, values[key]]));
  update({ exportRequest: { outputs, ...settings, objects } });
}

/** Cut-outs are shown as cut-outs, and annotations as tinted masks. */
const suitView = () => chosenOutputs().length && update({ view: edge.hidden ? "overlay" : "cutout" });

function adopt(settings) {
  fill(settings);
  readForm();
  suitView();
}

function whyNot(request) {
  const invalid = form.querySelector("input:invalid");
  if (!request) return invalid ? `${invalid.labels[0].textContent.trim()}: ${invalid.validationMessage}` : "";
  if (!request.outputs.length) return choices.hidden ? "Choose what the result is for." : "Tick at least one file.";
  if (!request.objects.length && state.timeline) return "There is no object to export.";
  return state.exports && request.objects.length ? null : "";
}

const status = element("p", { id: "export-status", role: "status" });
const progress = element("progress", { ariaLabel: "Export" });
const make = button("Make the files", () => makeExport(state.exportRequest), "primary");
const cancel = button("Cancel the export", () => cancelExport(exportFor(state.exportRequest)));
const files = element("ul", { id: "export-files", ariaLabel: "Files to download" });
const warnings = element("ul", { className: "stack" });
let listed = null;

/** The parts stay in place, so that the progress of an export takes neither the focus nor a click. */
function showExport() {
  const obstacle = whyNot(state.exportRequest);
  const made = obstacle === null ? exportFor(state.exportRequest) : null;
  const [active, failed, done] = [isActive(made?.job), made?.job.state === "failed", Boolean(made?.files)];
  if (active) status.textContent = progressInWords(made.job);
  else if (failed) status.textContent = `The export failed. ${sentence(made.job.error ?? "no reason was given")}`;
  else if (done) status.textContent = "Ready to download.";
  else status.textContent = obstacle ?? "";
  status.className = failed ? "note" : "muted";
  progress.hidden = cancel.hidden = !active;
  progress.value = made?.job.progress ?? 0;
  make.hidden = active || done;
  make.disabled = obstacle !== null;
  make.textContent = failed ? "Try again" : "Make the files";
  if (listed === made?.files) return;
  listed = made?.files;
  files.replaceChildren(...(done ? fileLinks(made) : []));
  // What was said of the tracking has been shown in Review.
  const known = state.exports?.at(-1)?.manifest?.warnings ?? [];
  const fresh = (made?.manifest?.warnings ?? []).filter((text) => !known.includes(text));
  warnings.replaceChildren(...fresh.map((text) => element("li", { className: "note" }, sentence(text))));
}

let earlierShown = "";

function showEarlier() {
  const exports = (state.exports ?? []).filter(({ job }) => job.id !== state.job.id && job.state !== "cancelled");
  const key = exports.map(({ job }) => job.id + job.state).join();
  earlierPart.hidden = !exports.length;
  if (key === earlierShown) return;
  earlierShown = key;
  const row = ({ job, spec }) => {
    const titles = OUTPUTS.filter(({ name }) => spec.outputs.includes(name)).map(({ title }) => title);
    const { matte, grow, feather } = spec;
    const edges = [matte && "soft matte", grow && `grow ${grow}`, feather && `soft edge ${feather}`];
    const text = [...titles, ...edges].filter(Boolean).join(", ");
    const back = button(element("span", { className: "clipped", title: text }, text), () => adopt(spec), "quiet");
    back.append(element("span", { className: `badge ${job.state}` }, JOB_STATES[job.state]));
    return element("li", {}, back);
  };
  earlier.replaceChildren(...exports.map(row));
}

/** The job that tracks and makes the chosen files in one go. */
function wholeSpec({ objects, ...settings }) {
  const spec = { ...options.withoutImpliedCodec(state.spec), ...settings, video_id: state.video.id };
  const prompts = (id) => spec.objects.find((object) => object.id === id)?.prompts;
  if (!spec.objects?.length || !objects?.length) return spec;
  return { ...spec, objects: objects.map((object) => ({ ...object, prompts: prompts(object.id) })) };
}

function showScript() {
  const request = state.exportRequest?.outputs.length ? state.exportRequest : null;
  const spec = wholeSpec(request ?? {});
  const key = state.session.key_required ? ' -H "Authorization: Bearer $KEY"' : "";
  const command = (body, path) => `curl --json ${body}${key} \\\n  ${quoted(location.origin + path)}`;
  const again = request && command(quoted(JSON.stringify(request)), state.job.links.exports);
  curl.textContent = command("@job.json", api.path("/v1/jobs"));
  exportCurl.textContent = again ?? "";
  exportPart.hidden = !again;
  specText.textContent = JSON.stringify(spec, shortened, 2);
  URL.revokeObjectURL(saveSpec.href);
  const file = new Blob([JSON.stringify(spec, withoutBlanks, 2)], { type: "application/json" });
  saveSpec.href = URL.createObjectURL(file);
}

footer.append(status, progress, files, warnings, make, cancel);
$("download-step").append(form, footer);
form.onsubmit = (event) => event.preventDefault();
form.oninput = ({ target }) => {
  if (target.name === "purpose") {
    arrangeOutputs(PURPOSES[target.value].usual);
    inputs.deinterlace.checked = state.spec.deinterlace || target.value === "web";
  }
  readForm();
  if (target.name !== "audio") suitView();
};

let viewBefore = null; // that of the other steps

watch(["step", "job"], () => {
  if (state.step !== "download") {
    if (viewBefore) update({ view: viewBefore });
    viewBefore = null;
    return;
  }
  const { job, spec } = state;
  viewBefore ??= state.view === "cutout" ? "overlay" : state.view;
  masks.href = job.links.package;
  const onlyMasks = !job.is_export && spec.outputs.join() === "alpha";
  masks.textContent = onlyMasks ? "Download the masks as tracked (.zip)" : "Download this job's own files (.zip)";
  adopt(readStored(storageKey()) ?? { ...spec, outputs: onlyMasks ? [] : spec.outputs });
});
watch(["objects", "edits", "timeline"], () => state.step === "download" && readForm());
watch(["exportRequest"], () => state.step === "download" && showScript());
watch(["exportRequest", "exports"], () => {
  if (state.step !== "download") return;
  showExport();
  showEarlier();
});
