// A lane of the timeline for each object: its confidence, its checks, its prompts and what happened to it.
import { $, element, path, svg } from "../core/dom.js";
import { scrub } from "./filmstrip.js";
import { seek } from "../picture/player.js";
import { jobInView, state, update } from "../core/state.js";
import { fraction, framesPerPixel, onDrag, percent, watchTimeline } from "./timescale.js";
import { objectName } from "../core/words.js";

const DOUBT = 0.5;
const EVENTS = { lost: "is lost", found: "is found again", damaged: "the video is damaged" };
const CHECK_PIXELS = 3; // the least width of a check
const MARKER_PIXELS = 6; // between two markers of a kind

const across = (position) => fraction(position) * state.timelineWidth;

/** Where several frames share a bar it shows the worst, so that no doubt is hidden. */
function confidenceBars(confidence, first) {
  const span = Math.ceil(framesPerPixel());
  const from = Math.max(0, Math.floor(state.visible.start) - first);
  const to = Math.min(confidence.length, state.visible.end - first);
  const bars = { sure: "", doubt: "" };
  for (let at = from - (from % span); at < to; at += span) {
    let worst = Infinity;
    for (let frame = at; frame < at + span; frame++) worst = Math.min(worst, confidence[frame] ?? Infinity);
    if (worst > 1) continue;
    const [left, right] = [across(first + at), across(first + at + span)];
    bars[worst < DOUBT ? "doubt" : "sure"] += `M${left},1v${-0.75 * Math.max(worst, 0.15)}H${right}V1z`;
  }
  return Object.entries(bars).map(([kind, outline]) => path(kind, outline));
}

function checkBars(checks) {
  const bars = checks
    .filter(({ first, last }) => last + 1 > state.visible.start && first < state.visible.end)
    .map(({ first, last }) => {
      const width = Math.max(across(last + 1) - across(first), CHECK_PIXELS);
      return `M${across(first)},0h${width}v0.18h${-width}z`;
    });
  return path("doubt", bars.join(""));
}

/** Markers for the `{frame, text}` that are in view, leaving out those that another would cover. */
function markers(kind, items) {
  const places = new Map();
  for (const { frame, text } of items) {
    const place = Math.round(across(frame) / MARKER_PIXELS);
    if (frame + 1 <= state.visible.start || frame >= state.visible.end || places.has(place)) continue;
    const mark = element("i", { className: kind, title: `Frame ${frame}: ${text}` });
    mark.style.left = percent(frame + 0.5);
    mark.dataset.frame = frame;
    places.set(place, mark);
  }
  return places.values();
}

function lane(object) {
  const { start = 0, objects = [], events = [], checks = [] } = (jobInView() && state.timeline) || {};
  const tracked = objects.find(({ id }) => id === object.id);
  const drafted = state.edits.filter(({ id }) => id === object.id).map(({ frame }) => frame);
  const prompts = [...(tracked?.prompt_frames ?? []), ...drafted].map((frame) => ({ frame, text: "marked by you" }));
  const happenings = events
    .filter((event) => event.kind in EVENTS && [null, object.id].includes(event.object))
    .map(({ frame, kind }) => ({ frame, text: EVENTS[kind] }));
  const chart = svg(
    "svg",
    { viewBox: `0 0 ${state.timelineWidth} 1`, preserveAspectRatio: "none", "aria-hidden": true },
    ...confidenceBars(tracked?.confidence ?? [], start),
    checkBars(checks.filter((check) => check.object === object.id && check.reason !== "found_in_shot")),
  );
  const marks = [...markers("event", happenings), ...markers("prompt", prompts)];
  const track = element("div", { className: "track" }, chart, ...marks);
  track.style.setProperty("--colour", object.colour);
  track.dataset.object = object.id;
  return element("div", { className: "lane" }, element("span", { className: "clipped" }, objectName(object)), track);
}

watchTimeline(["timeline", "objects", "edits", "step"], () => $("lanes").replaceChildren(...state.objects.map(lane)));

let scrubbing = false; // a drag that begins on an object's name is not a scrub
onDrag($("lanes"), (event) => {
  if (event.type === "pointerdown") {
    const track = event.target.closest(".track");
    scrubbing = Boolean(track);
    if (track) update({ selected: Number(track.dataset.object) });
  }
  if (event.target.dataset.frame) seek(Number(event.target.dataset.frame));
  else if (scrubbing) scrub(event);
});
