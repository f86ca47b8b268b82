// The range of frames to track: its handles and buttons, and asking for one before finding moving objects.
import { action } from "../core/alerts.js";
import { $, element } from "../core/dom.js";
import { seek } from "../picture/player.js";
import { submit } from "../steps/run.js";
import { clamp, jobInView, shotAt, state, update, watch } from "../core/state.js";
import { framesPerPixel, lengthOf, onDrag, percent, positionOf, showShot, watchTimeline } from "./timescale.js";
import { count, duration } from "../core/words.js";

const SNAP_PIXELS = 5;
const NARROW_PIXELS = 60; // a shot whose handles would be closer is zoomed to
const KEY_STEPS = { ArrowLeft: -1, ArrowRight: 1 };
const wholeVideo = () => ({ start: 0, end: state.video.frames });
const currentRange = () => state.range ?? wholeVideo();
const isSame = (a, b) => a.start === b.start && a.end === b.end;
const setRange = ({ start, end }) => update({ range: isSame({ start, end }, wholeVideo()) ? null : { start, end } });
const lasting = (range) => duration(lengthOf(range) / state.video.frame_rate);
const inWords = (range) => `frames ${range.start}–${range.end - 1}, ${lasting(range)}`;

/** Move the range's `start` or `end`, but not past the other, and show the frame at that side. */
function moveSide(side, position) {
  const { start, end } = currentRange();
  const moved = side === "start" ? clamp(position, 0, end - 1) : clamp(position, start + 1, state.video.frames);
  setRange({ start, end, [side]: moved });
  seek(side === "start" ? moved : moved - 1);
}

/** The nearest cut if it is within a few pixels, or else the nearest frame's edge. */
function snapped(position) {
  const shot = shotAt(clamp(position, 0, state.video.frames - 1)) ?? wholeVideo();
  const cut = position - shot.start < shot.end - position ? shot.start : shot.end;
  return Math.abs(cut - position) <= SNAP_PIXELS * framesPerPixel() ? cut : Math.round(position);
}

for (const side of ["start", "end"]) {
  const handle = $(`range-${side}`);
  let grip = 0;
  onDrag(handle, (event) => {
    const { start, end } = state.visible;
    if (event.type === "pointerdown") grip = positionOf(event) - currentRange()[side];
    else moveSide(side, snapped(clamp(positionOf(event) - grip, Math.ceil(start), Math.floor(end))));
  });
  handle.onkeydown = (event) => {
    if (!(event.key in KEY_STEPS)) return;
    event.stopPropagation();
    moveSide(side, currentRange()[side] + KEY_STEPS[event.key] * (event.shiftKey ? 10 : 1));
  };
}

watchTimeline(["range"], () => {
  const range = currentRange();
  for (const [side, position] of Object.entries(range)) {
    const shown = clamp(position, state.visible.start, state.visible.end);
    $("range").style.setProperty(`--${side}`, percent(shown));
    Object.assign($(`range-${side}`), {
      hidden: Math.abs(shown - position) > 0.01,
      ariaValueMax: state.video.frames - 1,
      ariaValueNow: side === "start" ? position : position - 1,
    });
  }
});

watch(["range", "video", "shots", "edits", "step"], () => {
  if (!state.video) return;
  const range = currentRange();
  $("whole-video").disabled = !state.range;
  $("only-shot").hidden = !(state.shots?.length > 1);
  $("range-text").textContent = state.range
    ? `Only ${inWords(range)}.`
    : `The whole video, ${lasting(range)}. Drag the timeline's handles to take a part.`;
  const outside = !jobInView() && state.edits.find(({ frame }) => frame < range.start || frame >= range.end);
  $("outside-range").hidden = !outside;
  if (outside) {
    $("outside-range").textContent =
      `Your marks on frame ${outside.frame} lie outside these frames. Take more frames, or clear those marks.`;
  }
});

$("set-in").onclick = () => {
  const { end } = currentRange();
  setRange({ start: state.frame, end: end > state.frame ? end : state.video.frames });
};
$("set-out").onclick = () => {
  const { start } = currentRange();
  setRange({ start: start <= state.frame ? start : 0, end: state.frame + 1 });
};
$("only-shot").onclick = () => {
  const shot = shotAt(state.frame);
  setRange(shot);
  if (lengthOf(shot) < NARROW_PIXELS * framesPerPixel()) showShot(shot);
};
$("whole-video").onclick = () => update({ range: null });

const { first, last } = $("find-form").elements;

function offer([title, range]) {
  const onchange = () => ([first.value, last.value, last.min] = [range.start, range.end - 1, range.start]);
  const length = element("small", {}, `${count(lengthOf(range), "frame")}, ${lasting(range)}`);
  const text = element("span", {}, title, length);
  return element("label", { className: "check" }, element("input", { type: "radio", name: "offer", onchange }), text);
}

$("find").onclick = () => {
  const offers = [
    ["The range on the timeline", state.range],
    ["This shot", state.shots?.length > 1 && shotAt(state.frame)],
    ["The whole video", wholeVideo()],
  ].filter(([, range]) => range);
  update({ playing: false });
  first.max = last.max = state.video.frames - 1;
  $("find-offers").replaceChildren(...offers.map(offer));
  $("find-offers").querySelector("input").click();
  $("find-dialog").showModal();
};
first.oninput = last.oninput = () => {
  last.min = first.value;
  for (const radio of $("find-offers").elements) radio.checked = false;
};
$("find-cancel").onclick = () => $("find-dialog").close();
$("find-form").onsubmit = action(async (event) => {
  event.preventDefault();
  $("find-dialog").close();
  setRange({ start: first.valueAsNumber, end: last.valueAsNumber + 1 });
  await submit({ auto: true });
});
