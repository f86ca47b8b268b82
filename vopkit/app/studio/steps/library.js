// The first page: bringing a video, and the lists of earlier videos and jobs.
import { action, report } from "../core/alerts.js";
import * as api from "../core/api.js";
import { $, element, onFile } from "../core/dom.js";
import { icon } from "../core/icons.js";
import { state, update, watch } from "../core/state.js";
import { readStored } from "../core/storage.js";
import { upload } from "./upload.js";
import { JOB_STATES, count, date, hindrance, objectName, size, videoName } from "../core/words.js";

const PAGE = 8;
const NAMED = 3; // objects on a card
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
  const addSample = async () => (await api.post(api.path("/v1/videos/sample"))).id;
  const arrival = file ? upload(file, onProgress, stopper.signal) : addSample();
  open(await arrival.finally(() => showWaiting(null)));
});

function card(item, { href, title, details, video, frame, after = [] }, noun) {
  const discard = action(async () => {
    if (!confirm(`Delete this ${noun} (${title}) for good?`)) return;
    await api.remove(item.links.self);
    if (item.id === state.video?.id) update({ video: null, job: null, shown: null });
    if (item.id === state.job?.id) update({ job: null });
    refresh();
  });
  const lines = details.filter(Boolean).map((detail) => element("small", { title: detail }, detail));
  const text = element("span", { className: "clipped" }, element("b", {}, title), ...lines);
  const src = video?.state === "ready" && api.thumbnailUrl(video, Math.min(frame, video.frames - 1));
  const poster = src ? element("img", { className: "poster", alt: "", src }) : element("span", { className: "poster" });
  return element(
    "li",
    {},
    element("a", href ? { href } : {}, poster, text, ...after),
    element(
      "button",
      { className: "quiet", ariaLabel: `Delete the ${noun} ${title}`, onclick: discard },
      icon("trash"),
    ),
  );
}

function videoCard(video) {
  const ready = video.state === "ready";
  const length = ready ? count(video.frames, "frame") : (video.error ?? "finding the frames and shots");
  const details = [`${video.width} × ${video.height} · ${length} · ${size(video.size_bytes)}`, hindrance(video)];
  return card(video, { href: `#video=${video.id}`, title: videoName(video), details, video, frame: 0 }, "video");
}

/** The job's objects, with the changes that its draft holds. */
function objectNames(job) {
  const { objects = [], removed = [] } = readStored(`draft:${job.id}`) ?? {};
  const names = job.objects
    .filter(({ id }) => !removed.some((object) => object.id === id))
    .map((tracked) => objectName(objects.find(({ id }) => id === tracked.id) ?? tracked));
  return names.slice(0, NAMED).join(", ") + (names.length > NAMED ? ` and ${names.length - NAMED} more` : "");
}

/** A job opens where its object is. One that asks a question opens at that, and an export at its files. */
const jobView = (job) => (job.question ? "" : `&frame=${job.poster_frame}${job.is_export ? "&step=download" : ""}`);

async function jobCard(job) {
  const status = job.is_export && job.state === "succeeded" ? "Exported" : JOB_STATES[job.state];
  const after = [element("span", { className: `badge ${job.state}` }, status)];
  const kind = job.is_export ? "Export · " : job.parent_id ? "Correction · " : "";
  const video = job.video_id && (await api.get(api.path(`/v1/videos/${job.video_id}`)));
  const place = video
    ? { href: `#job=${job.id}${jobView(job)}`, title: videoName(video) }
    : { href: job.state === "succeeded" && job.links.package, title: "Package of a deleted video" };
  const details = [objectNames(job), kind + date(job.created_at), hindrance(job)];
  return card(job, { ...place, details, video, frame: job.poster_frame, after }, "job");
}

async function list(kind, makeCard, next) {
  const page = await api.get(next ?? api.path(`/v1/${kind}?limit=${PAGE}`));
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
