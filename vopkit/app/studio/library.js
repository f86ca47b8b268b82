// The first page: bringing a video, and the lists of earlier videos and jobs.
import { action, report } from "./alerts.js";
import * as api from "./api.js";
import { $, element, onFile } from "./dom.js";
import { icon } from "./icons.js";
import { state, update, watch } from "./state.js";
import { upload } from "./upload.js";
import { JOB_STATES, count, date, size, videoName } from "./words.js";

const PAGE = 8;
const READING = "Reading the video…";
const open = (videoId) => videoId && location.assign(`#video=${videoId}`);

/** Without a fraction the wait is of unknown length; without text it is over. */
export function showWaiting(text, fraction) {
  $("drop-idle").hidden = Boolean(text);
  $("drop-busy").hidden = !text;
  $("upload-text").textContent = text;
  $("upload-cancel").hidden = fraction === undefined;
  if (fraction === undefined) $("upload-progress").removeAttribute("value");
  else $("upload-progress").value = fraction;
}

const bring = action(async (file) => {
  const stopper = new AbortController();
  $("upload-cancel").onclick = () => stopper.abort();
  const onProgress = (sent, waiting) => {
    const amount = `${size(sent)} of ${size(file.size)}`;
    if (waiting) showWaiting(`No connection at ${amount}; trying again…`, sent / (file.size || 1));
    else if (sent < file.size) showWaiting(`Uploading ${file.name}: ${amount}`, sent / file.size);
    else showWaiting(READING);
  };
  update({ step: "library", playing: false });
  if (file) onProgress(0, false);
  else showWaiting(READING);
  const arrival = file ? upload(file, onProgress, stopper.signal) : api.post("/v1/videos/sample").then(({ id }) => id);
  open(await arrival.finally(() => showWaiting(null)));
});

function card(item, { href, title, detail, before = [], after = [] }, noun) {
  const discard = action(async () => {
    if (!confirm(`Delete this ${noun} (${title}) for good?`)) return;
    await api.remove(item.links.self);
    if (item.id === state.video?.id) update({ video: null, job: null, shown: null });
    if (item.id === state.job?.id) update({ job: null });
    refresh();
  });
  const text = element("span", { className: "clipped" }, element("b", {}, title), element("small", {}, detail));
  return element(
    "li",
    {},
    element("a", href ? { href } : {}, ...before, text, ...after),
    element(
      "button",
      { className: "quiet", ariaLabel: `Delete the ${noun} ${title}`, onclick: discard },
      icon("trash"),
    ),
  );
}

function videoCard(video) {
  const ready = video.state === "ready";
  const length = ready ? count(video.frames, "frame") : (video.error ?? "counting the frames");
  const thumbnail = ready ? [element("img", { alt: "", src: `${api.frameUrl(video, 0)}&width=160` })] : [];
  const detail = `${video.width} × ${video.height} · ${length} · ${size(video.size_bytes)}`;
  return card(video, { href: `#video=${video.id}`, title: videoName(video), detail, before: thumbnail }, "video");
}

async function jobCard(job) {
  const badge = element("span", { className: `badge ${job.state}` }, JOB_STATES[job.state]);
  const detail = date(job.created_at) + (job.parent_id ? " · corrected" : "");
  const place = job.video_id
    ? { href: `#job=${job.id}`, title: videoName(await api.get(`/v1/videos/${job.video_id}`)) }
    : { href: job.state === "succeeded" && job.links.package, title: "Package of a deleted video" };
  return card(job, { ...place, detail, after: [badge] }, "job");
}

async function list(kind, makeCard, next) {
  const page = await api.get(next ?? `/v1/${kind}?limit=${PAGE}`);
  const cards = await Promise.all(page.items.map(makeCard));
  $(kind)[next ? "append" : "replaceChildren"](...cards);
  $(`more-${kind}`).hidden = !page.next;
  $(`more-${kind}`).onclick = action(() => list(kind, makeCard, page.next));
}

function refresh() {
  Promise.all([list("videos", videoCard), list("jobs", jobCard)]).catch(report);
}

watch(["step"], () => state.step === "library" && refresh());
onFile($("video-file"), bring);
$("choose").onclick = () => $("video-file").click();
$("sample").onclick = () => bring(null);
addEventListener("dragover", (event) => {
  event.preventDefault();
  $("drop").classList.add("over");
});
addEventListener("dragleave", () => $("drop").classList.remove("over"));
addEventListener("drop", (event) => {
  event.preventDefault();
  $("drop").classList.remove("over");
  if (event.dataTransfer.files.length) bring(event.dataTransfer.files[0]);
});
