// The panel of a job: its progress, and then the moments that deserve a look.
import { action, report } from "../core/alerts.js";
import * as api from "../core/api.js";
import { $, element } from "../core/dom.js";
import { seek } from "../picture/player.js";
import { isActive, state, update, watch } from "../core/state.js";
import { JOB_STATES, clock, count, duration, hindrance, objectName, sentence } from "../core/words.js";

const MAX_LISTED = 200;
const REASONS = {
  area_jump: "suddenly grows or shrinks",
  new_island: "gains a separate piece",
  overlap: "is partly hidden by another object",
  loss: "is lost",
  low_confidence: "is hard to follow",
};
let moments = [];
let pace = null; // when this run was first seen to advance, and how far it was

function timeLeft({ id, progress, started_at }) {
  const [run, now] = [id + started_at, performance.now() / 1000];
  if (progress && (pace?.run !== run || progress < pace.progress)) pace = { run, now, progress };
  if (!progress || progress === pace.progress || now - pace.now < 1) return "working out the time left";
  return `about ${duration(((1 - progress) * (now - pace.now)) / (progress - pace.progress))} left`;
}

/** The checks of the objects that are kept. The contact sheet has the finds in other shots. */
function findMoments() {
  const names = new Map(state.objects.map((object) => [object.id, objectName(object)]));
  return (state.timeline?.checks ?? [])
    .filter(({ object, reason }) => names.has(object) && reason !== "found_in_shot")
    .map((check) => ({ ...check, text: `${names.get(check.object)} ${REASONS[check.reason] ?? "needs a look"}` }));
}

function jumpTo({ first, object }) {
  seek(first);
  update({ selected: object });
}

function momentRow(moment) {
  const { first, last, text } = moment;
  const frames = first === last ? `Frame ${first}` : `Frames ${first}–${last}`;
  const place = element("small", {}, `${frames} · ${clock(first / state.video.frame_rate)}`);
  return element("li", {}, element("button", { className: "quiet", onclick: () => jumpTo(moment) }, text, place));
}

function verdict() {
  const advice = "a mask is wrong, stop there and correct it.";
  if (!state.timeline) return "Reading the result…";
  if (!state.timeline.objects.length) return "Nothing was found in these frames. Mark an object yourself in Define.";
  if (state.job.question) return `It is waiting for you on frame ${state.job.question.frame}.`;
  const listed = moments.length > MAX_LISTED ? `, of which the first ${MAX_LISTED} are listed` : "";
  const found = moments.length ? `${count(moments.length, "moment")} to check${listed}.` : "Nothing stands out.";
  if (state.spec.alpha) return found; // ready masks cannot be corrected
  return moments.length ? `${found} If ${advice}` : `${found} Play it through; if ${advice}`;
}

function remedy(job) {
  if (job.is_export) return "The masks are kept in the job that this was exported from; download from there again.";
  return state.spec.objects?.length ? "Your marks are kept for another run." : "";
}

watch(["job", "follow"], () => {
  const { job } = state;
  if (!job) return;
  const [active, done] = [isActive(job), job.state === "succeeded"];
  const stopped = ["failed", "cancelled"].includes(job.state);
  const waiting = hindrance(job) ?? "It starts as soon as a worker is free.";
  $("job-title").textContent = done ? "Done. Check the result" : JOB_STATES[job.state];
  $("job-running").hidden = !active;
  $("job-progress").value = job.progress;
  $("job-stage").textContent =
    job.state === "running"
      ? sentence(`${job.stage ?? "starting"}: ${Math.floor(100 * job.progress)}%, ${timeLeft(job)}`)
      : `${waiting} You can close this page; the job is kept under Video.`;
  $("follow").checked = state.follow;
  $("follow").parentNode.hidden = job.is_export;
  $("job-note").hidden = !stopped;
  $("job-note").textContent = `${sentence(job.error ?? "this job has no results")} ${remedy(job)}`;
  $("findings").hidden = !done && !job.question;
  $("cancel").hidden = !active && !job.question;
  $("again").hidden = !stopped || job.is_export || state.spec.alpha;
  $("to-correct").hidden = !done && !job.question;
  $("to-download").hidden = !done;
});

watch(["timeline", "objects", "job"], () => {
  if (!state.job || !state.video) return;
  moments = findMoments();
  $("next-doubt").hidden = !moments.length;
  $("moments").replaceChildren(...moments.slice(0, MAX_LISTED).map(momentRow));
  $("verdict").textContent = verdict();
  const { auto, alpha, across_cuts } = state.spec;
  $("after-cut").hidden = auto || alpha || across_cuts || !state.timeline?.events.some(({ kind }) => kind === "cut");
});

watch(["job"], async () => {
  const { job } = state;
  $("warnings").replaceChildren();
  if (job?.state !== "succeeded") return;
  const { warnings = [] } = (await api.get(job.links.manifest).catch(report)) ?? {};
  if (job === state.job) $("warnings").append(...warnings.map((text) => element("li", { className: "note" }, text)));
});

$("next-doubt").onclick = () => jumpTo(moments.find(({ first }) => first > state.frame) ?? moments[0]);
$("follow").onchange = () => update({ follow: $("follow").checked, playing: false });
$("cancel").onclick = action(async () => update({ job: await api.post(state.job.links.cancel) }));
