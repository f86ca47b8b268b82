// Turns the pointer's gestures on the stage into edits.
import { report } from "../core/alerts.js";
import { $, all, dots, line, path } from "../core/dom.js";
import { editAt, startingEdit } from "./draft.js";
import * as edits from "./edits.js";
import { drawLine } from "../picture/masks.js";
import { clamp, isEditing, state, update, watch } from "../core/state.js";
import { framePoint, panBy, pixelAspect, screenDistance } from "../picture/viewport.js";

const CLICK_SLACK = 5; // CSS pixels within which a drag is still a click
const HINTS = {
  box: "Drag a box around the object. Then click to add a part, or right-click to take one away.",
  include: "Click a part that belongs to the object. Right-click one that does not.",
  exclude: "Click a part that does not belong to the object.",
  regions: "Click a region to put it in or take it out. Drag a stroke across one to cut it in two.",
  brush: "Paint what belongs to the object.",
  eraser: "Rub out what does not belong to the object.",
  polygon: "Click corner by corner. Click the first corner or press Enter to close; Esc starts over.",
  pan: "Scroll to zoom and drag to move. Space plays, and the arrow keys step.",
};
let gesture = null; // the drag under way: {move, end}
let corners = [];

const activeTool = () => (isEditing() ? state.tool : "pan");
const sketch = (...paths) => $("gesture").replaceChildren(...paths);
const inFrame = ([x, y]) => [clamp(x, 0, state.video.width), clamp(y, 0, state.video.height)];
const isInside = ([x, y]) => x >= 0 && y >= 0 && x < state.video.width && y < state.video.height;
const isClick = (a, b) => screenDistance(a, b) < CLICK_SLACK;
const brushRadii = () => [$("brush").value / 2 / pixelAspect(), $("brush").value / 2];

function panning(last) {
  return {
    move(_, event) {
      panBy(event.clientX - last.clientX, event.clientY - last.clientY);
      last = event;
    },
  };
}

const clicking = (side) => (start) => ({ end: () => isInside(start) && edits.click(side, start) });

function boxing(start) {
  const boxTo = (point) => {
    const [a, b] = [start, point].map((corner) => inFrame(corner).map(Math.round));
    return [Math.min(a[0], b[0]), Math.min(a[1], b[1]), Math.abs(a[0] - b[0]), Math.abs(a[1] - b[1])];
  };
  return {
    move(point) {
      const [x, y, width, height] = boxTo(point);
      sketch(path("guide box", `M${x},${y}h${width}v${height}h${-width}z`));
    },
    end(point) {
      if (isClick(start, point)) return clicking("include")(start).end();
      const box = boxTo(point);
      return box[2] && box[3] && edits.drawBox(box);
    },
  };
}

const painting = (value) => (last) => {
  if (!$("busy").hidden) return null; // the mask to paint on is still on its way
  const { id, frame, mask: before } = startingEdit(state.selected, state.shown);
  const mask = before.slice();
  const move = (point) => {
    drawLine(mask, last, point, brushRadii(), value);
    last = point;
    update({ stroke: { id, frame, mask } });
    hover(point);
  };
  move(last);
  return { move, end: () => edits.setMask(mask) };
};

function picking(start) {
  const { regions } = state;
  if (!regions) return boxing(start);
  const stroke = [start];
  return {
    move(point) {
      stroke.push(point);
      sketch(path("cut", line(stroke)));
    },
    end() {
      if (stroke.some((point) => !isClick(start, point))) return edits.cutAlong(regions, stroke);
      return isInside(start) && edits.toggleAt(regions, start);
    },
  };
}

function cornering(point) {
  const repeats = (corner) => corner && isClick(corner, point);
  if (corners.length > 2 && (repeats(corners[0]) || repeats(corners.at(-1)))) closePolygon();
  else if (!repeats(corners.at(-1))) corners.push(inFrame(point));
  hover(point);
  return null;
}

/** Whether there was a polygon to close. */
export function closePolygon() {
  if (corners.length < 3) return false;
  edits.addPolygon(corners);
  abandonGesture();
  return true;
}

export function abandonGesture() {
  [gesture, corners] = [null, []];
  sketch();
  update({ stroke: null });
}

function hover([x, y]) {
  if (corners.length) {
    sketch(path("guide", line([...corners, [x, y]])), path("guide corners", dots(corners)));
  } else if (["brush", "eraser"].includes(activeTool())) {
    const [rx, ry] = brushRadii();
    sketch(path("guide", `M${x - rx},${y}a${rx},${ry} 0 1 0 ${2 * rx},0a${rx},${ry} 0 1 0 ${-2 * rx},0`));
  }
}

const GESTURES = {
  box: boxing,
  include: clicking("include"),
  exclude: clicking("exclude"),
  regions: picking,
  brush: painting(1),
  eraser: painting(0),
  polygon: cornering,
};
const OPPOSITES = { box: "exclude", include: "exclude", exclude: "include", brush: "eraser", eraser: "brush" };

$("stage").onpointerdown = (event) => {
  if (!state.shown) return;
  $("stage").setPointerCapture(event.pointerId);
  const tool = activeTool();
  if (tool === "pan" || event.button === 1) {
    gesture = panning(event);
  } else if (state.playing) {
    update({ playing: false });
  } else {
    if (state.view === "source") update({ view: "overlay" }); // or the mark would seem to do nothing
    gesture = GESTURES[event.button === 2 || event.altKey ? OPPOSITES[tool] : tool]?.(framePoint(event));
  }
};
$("stage").onpointermove = (event) => (gesture?.move ?? hover)(framePoint(event), event);
$("stage").onpointerup = async (event) => {
  const ending = gesture?.end?.(framePoint(event));
  gesture = null;
  await ending;
  if (!gesture && !corners.length) abandonGesture();
};
$("stage").onpointercancel = abandonGesture;
$("stage").onpointerleave = () => corners.length || sketch();
$("stage").oncontextmenu = (event) => event.preventDefault();

for (const button of all("[data-tool]")) button.onclick = () => update({ tool: button.dataset.tool });

watch(["tool", "frame", "selected"], () => isEditing() && abandonGesture());
watch(["step"], abandonGesture);

watch(["tool", "step", "regions"], () => {
  const tool = activeTool();
  for (const button of all("[data-tool]")) button.ariaPressed = button.dataset.tool === tool;
  $("stage").dataset.active = tool;
  $("hint").textContent = tool === "regions" && !state.regions ? "Drag a box to see its regions." : HINTS[tool];
  $("brush-control").hidden = !["brush", "eraser"].includes(tool);
});

let regionRequests = 0;
watch(["tool", "step", "shown", "selected", "edits", "playing"], async () => {
  const turn = ++regionRequests;
  const wanted = activeTool() === "regions" && state.shown && !state.playing;
  const known = wanted && editAt(state.selected, state.shown.frame)?.regions;
  update({ regions: known || null });
  if (!wanted || known) return;
  const regions = await edits.fetchRegions(startingEdit(state.selected, state.shown)).catch(report);
  if (turn === regionRequests) update({ regions });
});
