// A lane for each object: its confidence, its prompts and what happened to it.
import { $, element, path, svg } from "./dom.js";
import { seek } from "./player.js";
import { frameRange, jobInView, state, update, watch } from "./state.js";
import { objectName } from "./words.js";

export const DOUBT = 0.5;
export const EVENTS = {
  lost: "is lost",
  found: "is found again",
  cut: "A new shot begins",
  damaged: "The video is damaged",
};
const MAX_BARS = 1000;

function along(frame) {
  const [first, last] = frameRange();
  return `${(100 * (frame - first)) / (last - first || 1)}%`;
}

/** Where several frames share a bar it shows the worst, so that no doubt is hidden. */
function chart(confidence) {
  const [first, last] = frameRange();
  const span = Math.ceil(confidence.length / MAX_BARS);
  const bars = { sure: "", doubt: "" };
  for (let at = 0; at < confidence.length; at += span) {
    const worst = Math.min(...confidence.slice(at, at + span).map((value) => value ?? Infinity));
    if (worst > 1) continue;
    bars[worst < DOUBT ? "doubt" : "sure"] += `M${at - 0.5},1v${-Math.max(worst, 0.15)}h${span}V1z`;
  }
  const frame = { viewBox: `0 0 ${last - first || 1} 1`, preserveAspectRatio: "none", "aria-hidden": true };
  return svg("svg", frame, ...Object.entries(bars).map(([kind, outline]) => path(kind, outline)));
}

function marker(kind, frame, text) {
  const mark = element("i", { className: kind, title: `Frame ${frame}: ${text}` });
  mark.style.left = along(frame);
  mark.dataset.frame = frame;
  return mark;
}

function lane(object) {
  const timeline = jobInView() && state.timeline;
  const tracked = timeline?.objects.find(({ id }) => id === object.id);
  const drafted = state.edits.filter(({ id }) => id === object.id).map(({ frame }) => frame);
  const events = (timeline?.events ?? []).filter((event) => [null, object.id].includes(event.object));
  const track = element(
    "div",
    { className: "track" },
    chart(tracked?.confidence ?? []),
    ...events.map(({ frame, kind }) => marker("event", frame, EVENTS[kind] ?? kind)),
    ...[...(tracked?.prompt_frames ?? []), ...drafted].map((frame) => marker("prompt", frame, "marked by you")),
  );
  const scrub = ({ clientX, target }) => {
    const [{ left, width }, [first, last]] = [track.getBoundingClientRect(), frameRange()];
    seek(Number(target.dataset.frame ?? first + ((clientX - left) / width) * (last - first)));
  };
  track.style.setProperty("--colour", object.colour);
  track.onpointerdown = (event) => {
    scrub(event);
    update({ selected: object.id });
    track.setPointerCapture(event.pointerId);
  };
  track.onpointermove = (event) => track.hasPointerCapture(event.pointerId) && scrub(event);
  return element("div", { className: "lane" }, element("span", { className: "clipped" }, objectName(object)), track);
}

watch(
  ["timeline", "objects", "edits", "step"],
  () => state.video && $("lanes").replaceChildren(...state.objects.map(lane)),
);
watch(["frame", "step", "video"], () => state.video && $("lanes").style.setProperty("--playhead", along(state.frame)));
