// The package, its files, and the same job for a script.
import { action, report } from "./alerts.js";
import * as api from "./api.js";
import { $, element } from "./dom.js";
import { state, watch } from "./state.js";
import { count, size } from "./words.js";

$("download-step").append(
  element(
    "div",
    { className: "body" },
    element("a", { id: "package", className: "button primary", download: "" }, "Download everything (.zip)"),
    element("ul", { id: "files" }),
    element("pre", { id: "curl" }),
    element("button", { id: "copy" }, "Copy the command"),
    element("a", { id: "save-spec", className: "button", download: "job.json" }, "Save job.json"),
    element("pre", { id: "spec" }),
  ),
);

const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
const isBlank = (value) => value === null || value === false || (Array.isArray(value) && !value.length);
const withoutBlanks = (_, value) => (isBlank(value) ? undefined : value);
const shortened = (key, value) => (key === "mask" && value ? `${value.slice(0, 16)}…` : withoutBlanks(key, value));

const FOLDERS = { alpha: "Object ids", mattes: "Matte, white on black", objects: "Cut-out" };

/** Of a folder of numbered images, the link gives the frame that is on screen. */
function fileRow({ path, bytes, count: images }) {
  const link = element("a", { download: "" });
  const aim = () => {
    const file = images ? `${path}${String(state.frame).padStart(6, "0")}.png` : path;
    link.href = `${state.job.links.self}/files/${file}`;
    const detail = images ? `${FOLDERS[path.split("/")[0]]}: this frame, of ${count(images, "image")}` : size(bytes);
    link.replaceChildren(element("span", { className: "clipped" }, file), element("small", {}, detail));
  };
  aim();
  return { row: element("li", {}, link), aim: images ? aim : null };
}

let files = [];

watch(["step", "job"], async () => {
  if (state.step !== "download") return;
  const { job, video } = state;
  const spec = { ...state.spec, video_id: video.id };
  $("package").href = job.links.package;
  const key = state.session.key_required ? ' -H "Authorization: Bearer $KEY"' : "";
  $("curl").textContent = `curl --json @job.json${key} \\\n  ${quoted(`${location.origin}/v1/jobs`)}`;
  $("spec").textContent = JSON.stringify(spec, shortened, 2);
  URL.revokeObjectURL($("save-spec").href);
  $("save-spec").href = URL.createObjectURL(
    new Blob([JSON.stringify(spec, withoutBlanks, 2)], { type: "application/json" }),
  );
  $("files").replaceChildren();
  const listing = await api.get(`${job.links.self}/files`).catch(report);
  if (!listing || job !== state.job) return;
  files = listing.items.map(fileRow);
  $("files").replaceChildren(...files.map(({ row }) => row));
});

watch(["frame"], () => state.step === "download" && files.forEach(({ aim }) => aim?.()));

$("copy").onclick = action(async () => {
  getSelection().selectAllChildren($("curl"));
  if (!navigator.clipboard) throw new Error("this page may not use the clipboard; the command is selected, so copy it");
  await navigator.clipboard.writeText($("curl").textContent);
});
