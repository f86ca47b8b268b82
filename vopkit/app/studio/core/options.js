// Form controls for the options of a job. The service declares them once, and makes fields.js from them.
import { element } from "./dom.js";
import { FIELDS } from "./fields.js";

export { FIELDS };
export const option = (key) => FIELDS[key]["x-option"] ?? {};
export const OUTPUTS = option("outputs").choices;

/** A checkbox or a radio button, with a smaller line of explanation under its title. */
export function choice(properties, title, note) {
  const text = element("span", {}, title, note ? element("small", {}, note) : "");
  return element("label", { className: "check" }, element("input", properties), text);
}

export const field = (label, input) => element("label", { className: "field" }, `${label} `, input);
export const group = (legend, ...parts) => element("fieldset", {}, element("legend", {}, legend), ...parts);

/** The control of an option that is a switch or a number. */
export function control(key, note) {
  const { type, minimum: min = "", maximum: max = "" } = FIELDS[key].anyOf?.[0] ?? FIELDS[key];
  const { label, default: inWords } = option(key);
  if (type === "boolean") return choice({ type: "checkbox", name: key }, label, note);
  const [placeholder, step] = [inWords ? "Auto" : (FIELDS[key].default ?? ""), type === "integer" ? "1" : "any"];
  const labelled = field(label, element("input", { type: "number", name: key, min, max, step, placeholder }));
  return Object.assign(labelled, { title: FIELDS[key].description });
}

export function setValue(input, value) {
  if (input.type === "checkbox") input.checked = Boolean(value);
  else input.value = value ?? "";
}

/** An empty field stands for the option's default. */
export function valueOf(input) {
  if (input.type === "checkbox") return input.checked;
  return input.value === "" ? FIELDS[input.name].default : input.valueAsNumber;
}

/** A specification without the shape codec that merely followed from its outline error. */
export function withoutImpliedCodec({ shape_codec, ...spec }) {
  return shape_codec === (spec.max_error ? "vertex" : "lossless") ? spec : { ...spec, shape_codec };
}

export const isInterlaced = (video) => video.field_order !== "progressive";
export const programmeOf = (video, stream) => video.programmes.find(({ streams }) => streams.includes(stream));
