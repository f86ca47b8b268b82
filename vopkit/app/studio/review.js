// The panel of a job: its progress, and then the moments that deserve a look.
import { action, report } from "./alerts.js";
import * as api from "./api.js";
import { $, element } from "./dom.js";
import { seek } from "./player.js";
import { isActive, state, update, watch } from "./state.js";
import { DOUBT, EVENTS } from "./timeline.js";
import { JOB_STATES, count, duration, objectName, sentence } from "./words.js";

const MAX_LISTED = 200;
let moments = [];
let pace = null; // when this run was first seen to advance, and how far it was

function timeLeft({ id, progress, started_at }) {
  const [run, now] = [id + started_at, performance.now() / 1000];
  if (progress && (pace?.run !== run || progress < pace.progress)) pace = { run, now, progress };
  if (!progress || progress === pace.progress || now - pace.now < 1) return "working out the time left";
  return `about ${duration(((1 - progress) * (now - pace.now)) / (progress - pace.progress))} left`;
}

/** The events, and the start of each stretch of doubt, in order. */
function findMoments({ start, objects, events }) {
  const name = (id) => objectName(objects.find((object) => object.id === id) ?? { id });
  const found = events.map(({ frame, object, kind }) => ({
    frame,
    object,
    text: `${object === null ? "" : `${name(object)} `}${EVENTS[kind] ?? kind}`,
  }));
  const isLow = (value) => value != null && value < DOUBT;
  for (const { id, confidence } of objects) {
    confidence.forEach((value, at) => {
      if (!isLow(value) || isLow(confidence[at - 1])) return;
      found.push({ frame: start + at, object: id, text: `${name(id)} is in doubt` });
    });
  }
  return found.sort((a, b) => a.frame - b.frame);
}

function jumpTo({ frame, object }) {
  seek(frame);
  update({ selected: object ?? state.selected });
}

function momentRow(moment) {
  const parts = [element("b", {}, `Frame ${moment.frame}`), element("span", { className: "clipped" }, moment.text)];
  return element("li", {}, element("button", { className: "quiet", onclick: () => jumpTo(moment) }, ...parts));
}

function coverageRow({ id, label, confidence }) {
  const swatch = element("i");
  swatch.style.background = state.objects.find((object) => object.id === id)?.colour;
  const seen = `in ${confidence.filter((value) => value !== null).length} of ${count(confidence.length, "frame")}`;
  const name = element("b", { className: "clipped" }, objectName({ id, label }));
  return element("li", {}, swatch, name, element("small", { className: "end" }, seen));
}

watch(["timeline", "objects"], () =>
  $("coverage").replaceChildren(...(state.timeline?.objects ?? []).map(coverageRow)),
);

watch(["job", "follow"], () => {
  const { job } = state;
  if (!job) return;
  const [active, done] = [isActive(job), job.state === "succeeded"];
  const stopped = ["failed", "cancelled"].includes(job.state);
  $("job-title").textContent = done ? "Done. Check the result" : JOB_STATES[job.state];
  $("job-running").hidden = !active;
  $("job-progress").value = job.progress;
  $("job-stage").textContent =
    job.state === "running"
      ? sentence(`${job.stage ?? "starting"}: ${Math.floor(100 * job.progress)}%, ${timeLeft(job)}`)
      : "It starts as soon as a worker is free.";
  $("follow").checked = state.follow;
  $("job-note").hidden = !stopped;
  $("job-note").textContent =
    `${sentence(job.error ?? "this job has no results")} Your marks are kept for another run.`;
  $("findings").hidden = !done && !job.question;
  $("cancel").hidden = !active && !job.question;
  $("again").hidden = !stopped;
  $("to-correct").hidden = !done && !job.question;
  $("to-download").hidden = !done;
});

watch(["timeline"], () => {
  moments = state.timeline ? findMoments(state.timeline) : [];
  $("next-doubt").hidden = !moments.length;
  $("moments").replaceChildren(...moments.slice(0, MAX_LISTED).map(momentRow));
  $("verdict").hidden = !state.timeline?.objects.length;
  $("verdict").textContent = moments.length
    ? `${count(moments.length, "moment")} to check. If a mask is wrong, stop there and correct it.`
    : "The tracker had no doubts. Play it through; if a mask is wrong, stop there and correct it.";
  $("after-cut").hidden = state.spec?.auto || !state.timeline?.events.some(({ kind }) => kind === "cut");
});

watch(["job"], async () => {
  const { job } = state;
  $("warnings").replaceChildren();
  if (job?.state !== "succeeded") return;
  const { warnings = [] } = (await api.get(job.links.manifest).catch(report)) ?? {};
  if (job === state.job) $("warnings").append(...warnings.map((text) => element("li", { className: "note" }, text)));
});

$("next-doubt").onclick = () => jumpTo(moments.find(({ frame }) => frame > state.frame) ?? moments[0]);
$("follow").onchange = () => update({ follow: $("follow").checked, playing: false });
$("cancel").onclick = action(async () => update({ job: await api.post(state.job.links.cancel) }));
