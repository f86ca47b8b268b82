// Keeps the open job and its timeline up to date.
import { report } from "../core/alerts.js";
import * as api from "../core/api.js";
import { isActive, state, update, watch } from "../core/state.js";

const TIMELINE_PAUSE_MS = 1000;
const TIMELINE_PAUSE_RATIO = 10; // to the time that it took, since a long one takes the CPU from the job
const REOPEN_PAUSE_MS = 2000;
let stream = null;
let streamedId = null;
let frameBefore = 0; // where the user was before the view began to follow the tracker
let timelineDue = 0;
let timelineRequests = 0;

function receive(job) {
  if (job.id !== state.job?.id) return;
  const asks = job.question && !state.job.question && state.step === "review";
  update({ job });
  if (asks) {
    update({ step: "correct", frame: job.question.frame, selected: job.question.objects[0], playing: false });
  } else if (state.follow && state.step === "review" && !job.question) {
    update({ frame: isActive(job) ? (job.latest_frame ?? state.frame) : frameBefore });
  }
}

function listen() {
  const { job } = state;
  const wanted = isActive(job) || job?.question ? job.id : null;
  if (wanted === streamedId) return;
  stream?.close();
  [streamedId, frameBefore] = [wanted, state.frame];
  stream = wanted && new EventSource(job.links.events);
  stream?.addEventListener("message", (event) => receive(JSON.parse(event.data)));
  stream?.addEventListener("error", ({ target }) => target.readyState === EventSource.CLOSED && reopen(target, job));
}

/** A browser opens a broken stream again, but not one that was refused. */
async function reopen(refused, job) {
  await new Promise((resolve) => setTimeout(resolve, REOPEN_PAUSE_MS));
  if (stream !== refused) return;
  try {
    await api.get(job.links.self);
  } catch (error) {
    if (error.status < 500) return report(error);
  }
  streamedId = undefined;
  listen();
}

async function refreshTimeline() {
  const { job } = state;
  if (["failed", "cancelled"].includes(job?.state)) update({ timeline: null });
  const tracking = job?.state === "running" && job.latest_frame !== null && performance.now() > timelineDue;
  if (!(tracking || job?.question || job?.state === "succeeded")) return;
  const turn = ++timelineRequests;
  const began = performance.now();
  timelineDue = Infinity;
  try {
    const timeline = await api.get(`${job.links.self}/timeline`);
    if (turn === timelineRequests && job.id === state.job?.id) update({ timeline });
  } catch (error) {
    if (!tracking) report(error); // a running job may just have been cancelled
  }
  timelineDue = performance.now() + Math.max(TIMELINE_PAUSE_MS, TIMELINE_PAUSE_RATIO * (performance.now() - began));
}

watch(["job"], listen);
watch(["job"], refreshTimeline);
