// The address holds the view, so that reloading, going back and sharing a link all work.
import { report } from "./alerts.js";
import * as api from "./api.js";
import { handOverObjects } from "../marking/draft.js";
import { showWaiting } from "../steps/library.js";
import { clamp, state, update, watch } from "./state.js";
import { hindrance, videoName } from "./words.js";

const VIEWS = ["overlay", "outline", "cutout", "source"];
let visits = 0;
let loading = false;

export function visit(place) {
  history.pushState(null, "", `#${new URLSearchParams(place)}`);
  return restore();
}

export function go(step) {
  record();
  update({ step, playing: false });
  history.pushState(null, "", address());
}

/** Open a job on the video that is on screen, keeping the view. */
export function visitJob(job) {
  handOverObjects(job);
  return visit({ ...Object.fromEntries(new URLSearchParams(address().slice(1))), job: job.id, step: "review" });
}

function address() {
  const { step, video, job, frame, range, view, polygons, vectors, camera } = state;
  if (step === "library") return "#";
  const place = new URLSearchParams({ video: video.id, ...(job && { job: job.id }), step, frame });
  if (range) for (const [key, value] of Object.entries(range)) place.set(key, value);
  if (view !== "overlay") place.set("view", view);
  if (polygons) place.set("polygons", 1);
  if (vectors) place.set("vectors", 1);
  if (camera.zoom > 1) for (const [key, value] of Object.entries(camera)) place.set(key, value.toFixed(3));
  return `#${place}`;
}

function record() {
  if (!loading && !state.playing) history.replaceState(null, "", address());
}

async function indexed(id, isWanted) {
  for (;;) {
    const video = await api.get(api.path(`/v1/videos/${encodeURIComponent(id)}`));
    if (video.state === "failed") throw new Error(video.error);
    if (video.state === "ready" || !isWanted()) return video;
    update({ step: "library" });
    const usual = `Finding the frames and shots of ${videoName(video)}. It opens when that is done.`;
    showWaiting(hindrance(video) ?? usual);
    await new Promise((resolve) => setTimeout(resolve, 250));
  }
}

async function load(place, isWanted) {
  const job = place.has("job") ? await api.get(api.path(`/v1/jobs/${encodeURIComponent(place.get("job"))}`)) : null;
  if (job && !job.video_id) throw new Error("this job's video has been deleted");
  const videoId = job?.video_id ?? place.get("video");
  if (!videoId) return { step: "library" };
  const video = state.video?.id === videoId ? state.video : await indexed(videoId, isWanted);
  const spec = job && (await api.get(`${job.links.self}/spec`));
  const number = (key, usual) => Number(place.get(key)) || usual;
  const steps = job ? ["review", "define", "run", "rerun"] : ["define", "run"];
  if (job?.state === "succeeded") steps.push("correct", "download");
  if (job?.state === "needs_input") steps.push("correct");
  const asking = job?.question && !place.has("frame");
  const start = clamp(Math.round(number("start", 0)), 0, video.frames - 1);
  const end = clamp(Math.round(number("end", video.frames)), start + 1, video.frames);
  return {
    video,
    job,
    spec,
    timeline: job?.id === state.job?.id ? state.timeline : null,
    shown: video === state.video ? state.shown : null,
    step: asking ? "correct" : (steps.find((step) => step === place.get("step")) ?? steps[0]),
    frame: asking ? job.question.frame : clamp(Math.round(number("frame", 0)), 0, video.frames - 1),
    range: end - start < video.frames ? { start, end } : null,
    view: VIEWS.find((view) => view === place.get("view")) ?? "overlay",
    polygons: place.has("polygons"),
    vectors: place.has("vectors"),
    camera: { zoom: clamp(number("zoom", 1), 1, 32), x: number("x", 0.5), y: number("y", 0.5) },
    follow: true,
  };
}

export async function restore() {
  const turn = ++visits;
  const isWanted = () => turn === visits;
  loading = true;
  const view = await load(new URLSearchParams(location.hash.slice(1)), isWanted).catch((error) => {
    report(error);
    return { step: "library", video: null, job: null, shown: null };
  });
  if (!isWanted()) return;
  loading = false;
  showWaiting(null);
  update({ ...view, playing: false });
}

let pending;
watch(["step", "frame", "range", "playing", "view", "polygons", "vectors", "camera"], () => {
  clearTimeout(pending);
  pending = setTimeout(record, 100); // browsers limit how often the address may change
});
addEventListener("popstate", restore);
