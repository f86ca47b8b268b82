// A control's `data-key` is its shortcut. The tooltips and the list of shortcuts are made from those.
import { dismiss } from "./alerts.js";
import { $, all, element } from "./dom.js";
import { seek } from "../picture/player.js";
import { state } from "./state.js";
import { abandonGesture, closePolygon } from "../marking/tools.js";

const KEY_NAMES = { " ": "Space", ArrowLeft: "←", ArrowRight: "→", PageUp: "Page Up", PageDown: "Page Down" };
const ALIASES = { "=": "+", "Ctrl+y": "Ctrl+Shift+z", Backspace: "Delete" };
const OTHERS = [
  ["Shift+ArrowLeft", "Ten frames back", () => seek(state.frame - 10)],
  ["Shift+ArrowRight", "Ten frames on", () => seek(state.frame + 10)],
  ["Home", "First frame", () => seek(0)],
  ["End", "Last frame", () => seek(state.video.frames)],
  ["[", "Smaller brush", () => $("brush").stepDown(3)],
  ["]", "Larger brush", () => $("brush").stepUp(3)],
];

const spelled = (key) => key.replace(/ |(Arrow|Page)\w+|\b[a-z]$/, (name) => KEY_NAMES[name] ?? name.toUpperCase());

function pressed({ key, ctrlKey, metaKey, shiftKey }) {
  const control = ctrlKey || metaKey;
  const shift = shiftKey && (control || key.length > 1);
  const name = `${control ? "Ctrl+" : ""}${shift ? "Shift+" : ""}${key.length > 1 ? key : key.toLowerCase()}`;
  return ALIASES[name] ?? name;
}

let byPointer = false; // how the focus got where it is

/** Whether the focused control has its own use for a key. After a mouse click, Space still plays. */
function isTaken(key, target) {
  if (target.matches("[type=text], [type=number], [type=password], #programme")) return true;
  if (key === " ") return !byPointer && target.matches("button, input:not([type=range]), summary");
  return /^(Arrow|Home|End)/.test(key) && target.matches("[type=range], [type=radio], pre");
}

addEventListener("pointerdown", () => (byPointer = true));
addEventListener("keydown", (event) => {
  const key = pressed(event);
  if (event.key === "Tab") byPointer = false;
  const inField = event.target.matches("[type=text], #frame");
  if (inField && ["Enter", "Escape"].includes(key)) return event.target.blur(); // gives the keys back to the studio
  if (event.altKey || all("dialog[open]").length || isTaken(key, event.target)) return;
  if (key === "Escape") {
    abandonGesture();
    dismiss();
  }
  if (key === "Enter" && closePolygon()) event.preventDefault();
  const control = all("[data-key]").find((node) => node.dataset.key === key && node.checkVisibility());
  const other = !$("workspace").hidden && OTHERS.find(([name]) => name === key);
  if (!control && !other) return;
  event.preventDefault();
  if (control) control.click();
  else other[2]();
});

const controls = all("[data-key]").map((node) => {
  const meaning = node.ariaLabel ?? node.textContent;
  node.title = `${meaning} (${spelled(node.dataset.key)})`;
  return [node.dataset.key, meaning];
});
for (const [key, meaning] of [...controls, ...OTHERS]) {
  $("keys").append(element("div", {}, element("dt", {}, meaning), element("dd", {}, element("kbd", {}, spelled(key)))));
}
$("help").onclick = () => $("shortcuts").showModal();
