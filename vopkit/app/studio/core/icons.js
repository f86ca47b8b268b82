import { svg } from "./dom.js";

const RING = "M3 12a9 9 0 1 0 18 0a9 9 0 1 0-18 0";
const OUTLINES = {
  back: "M15 6l-6 6 6 6",
  box: "M4 8V4h4M16 4h4v4M20 16v4h-4M8 20H4v-4M11 4h2M11 20h2M4 11v2M20 11v2",
  brush: "M20 4L10 14M10 14c-4-2-4 4-7 5c4 2 9 0 7-5",
  close: "M6 6l12 12M18 6L6 18",
  download: "M12 4v11M7 11l5 5 5-5M4 20h16",
  eraser: "M8 20l-5-5L14 4l7 7-9 9zM8 10l7 7M12 20h9",
  exclude: `${RING}M8 12h8`,
  forward: "M9 6l6 6-6 6",
  include: `${RING}M8 12h8M12 8v8`,
  keys: "M2 6h20v12H2zM6 10h.1M10 10h.1M14 10h.1M18 10h.1M8 14h8",
  minus: "M5 12h14",
  next: "M7 6l6 6-6 6M17 6v12",
  pan: "M12 3v18M3 12h18M9 6l3-3 3 3M9 18l3 3 3-3M6 9l-3 3 3 3M18 9l3 3-3 3",
  pause: "M7 5h3v14H7zM14 5h3v14h-3z",
  play: "M8 5l11 7-11 7z",
  plus: "M5 12h14M12 5v14",
  polygon: "M4 9l9-6 8 8-4 10-11-2z",
  previous: "M17 6l-6 6 6 6M7 6v12",
  redo: "M15 4l5 5-5 5M20 9H10a5.5 5.5 0 0 0 0 11h3",
  regions: "M4 4h16v16H4zM4 13l7-2 2-7M11 11l4 4 5-1M15 15l-2 5",
  theme: `${RING}M12 3v18M12 8l4-4M12 13l7-6M12 18l9-7`,
  trash: "M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13",
  undo: "M9 4L4 9l5 5M4 9h10a5.5 5.5 0 0 1 0 11h-3",
  upload: "M12 16V4M7 9l5-5 5 5M4 15v5h16v-5",
};

export const icon = (name) =>
  svg("svg", { class: "icon", viewBox: "0 0 24 24", "aria-hidden": true }, svg("path", { d: OUTLINES[name] }));
