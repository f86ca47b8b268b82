// The Download step's picture: the frame's cut-out with the edge that will be exported, over a chosen background.
import { action, report } from "../core/alerts.js";
import * as api from "../core/api.js";
import { $, element, onFile } from "../core/dom.js";
import { state, watch } from "../core/state.js";
import { readStored, store } from "../core/storage.js";

const COLOURS = { Black: "#000000", White: "#ffffff", Green: "#00b140" };
const layer = element("canvas", { id: "edge-layer" });
const status = element("span", { id: "edge-status", role: "status" });
const picker = element("input", { type: "color", value: "#3d8bff", ariaLabel: "Any colour", title: "Any colour" });
const pictureFile = element("input", { type: "file", accept: "image/*", ariaLabel: "Background picture" });
const pictureButton = element("button", { className: "chip", onclick: () => pictureFile.click() }, "Your picture…");
const swatches = [["Checkerboard", ""], ...Object.entries(COLOURS)].map(([name, value]) => {
  const swatch = element("button", { className: "swatch", ariaLabel: name, title: name, value });
  swatch.style.background = value;
  swatch.onclick = () => choose(value);
  return swatch;
});
const bar = element(
  "div",
  { id: "backgrounds", className: "row", role: "group", ariaLabel: "Background", hidden: true },
  element("span", { title: "Only for this view: the files keep their transparency" }, "Try it over"),
  ...swatches,
  picker,
  pictureButton,
  pictureFile,
);
let colour = readStored("background") ?? ""; // the checkerboard has none
let pictureUrl = null;
let drawnUrl = null;
let fetching = false;

const isInView = () => state.step === "download" && state.view === "cutout";

function paintBackground() {
  const background = pictureUrl ? `url("${pictureUrl}") center / cover` : colour;
  $("picture").style.background = isInView() ? background : "";
  for (const swatch of swatches) swatch.ariaPressed = !pictureUrl && swatch.value === colour;
  picker.classList.toggle("chosen", !pictureUrl && !swatches.some(({ value }) => value === colour));
  pictureButton.classList.toggle("chosen", Boolean(pictureUrl));
  bar.hidden = !isInView();
}

function choose(newColour, file) {
  URL.revokeObjectURL(pictureUrl);
  [colour, pictureUrl] = [newColour, file && URL.createObjectURL(file)];
  store("background", colour);
  paintBackground();
}

/** The address of the cut-out that belongs on screen, if the step's settings give its edge. */
function wantedUrl() {
  const { job, shown, exportRequest: request } = state;
  if (!isInView() || !shown || !request?.objects.length || !("matte" in request)) return null;
  const { matte, grow = 0, feather = 0, deinterlace } = request;
  const query = new URLSearchParams({ matte, grow, feather, ...(deinterlace !== undefined && { deinterlace }) });
  for (const { id } of request.objects) query.append("object", id);
  return `${job.links.self}/cutouts/${shown.frame}?${query}`;
}

/** Until the exact cut-out is here, the hard one that the page can draw by itself stands in for it. */
function showLayer() {
  const url = wantedUrl();
  const isExact = Boolean(url) && url === drawnUrl;
  const isThisFrame = Boolean(url && drawnUrl) && url.split("?")[0] === drawnUrl.split("?")[0];
  $("picture").classList.toggle("exported-edge", isThisFrame && !state.playing);
  layer.dataset.exact = isExact;
  status.hidden = !url || (!state.playing && (isExact || !fetching));
  status.textContent = state.playing ? "Playing shows the hard mask. Pause to see the edge" : "Working out the edge…";
}

/** One request at a time, always for the latest wish, since a soft matte takes a while. */
async function fetchCutout() {
  if (fetching) return showLayer();
  fetching = true;
  for (let url, failed; (url = wantedUrl()) && ![drawnUrl, failed].includes(url) && !state.playing; ) {
    showLayer();
    try {
      const cutout = await api.image(url);
      Object.assign(layer, { width: cutout.width, height: cutout.height }).getContext("2d").drawImage(cutout, 0, 0);
      drawnUrl = url;
    } catch (error) {
      [failed, drawnUrl] = [url, null];
      report(error);
    }
  }
  fetching = false;
  showLayer();
}

const takePicture = action(async (file) => {
  await createImageBitmap(file).catch(() => {
    throw new Error(`this browser cannot show ${file.name}; choose a JPEG, PNG or WebP picture`);
  });
  choose(colour, file);
});

$("frame-layer").after(layer);
$("stage").append(bar, status);
pictureFile.hidden = true;
bar.onpointerdown = (event) => event.stopPropagation(); // or the stage would take the pointer, to pan
picker.oninput = picker.onclick = () => choose(picker.value);
onFile(pictureFile, takePicture);
watch(["step", "view"], paintBackground);
watch(["step", "view", "shown", "playing", "exportRequest"], fetchCutout);
