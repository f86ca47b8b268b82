// Numbers and states as people say them.
export const JOB_STATES = {
  queued: "Waiting to start",
  running: "Running",
  needs_input: "Needs your help",
  succeeded: "Done",
  failed: "Failed",
  cancelled: "Cancelled",
};

export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
export const sentence = (text) => text[0].toUpperCase() + text.slice(1) + (/[.?!]$/.test(text) ? "" : ".");
export const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`; // for a shell
export const objectName = (object) => object.label || `Object ${object.id}`;
export const date = (text) => new Date(text).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
export const duration = (seconds) => (seconds < 90 ? `${Math.ceil(seconds)} s` : `${Math.round(seconds / 60)} min`);

/** A video stream by its programme, and by its number unless that name is its alone. */
export function streamName({ programmes }, stream) {
  const own = programmes.find(({ streams }) => streams.includes(stream));
  if (!own) return `Stream ${stream}`;
  const name = own.name || `Programme ${own.number}`;
  const isShared = own.streams.length > 1 || programmes.some((other) => other !== own && other.name === name);
  return isShared ? `${name}, stream ${stream}` : name;
}

/** The programme comes first, where a long file name cannot push it out of sight. */
export const videoName = (video) =>
  (video.streams.length > 1 ? `${streamName(video, video.stream)} · ` : "") + (video.name ?? "Unnamed video");

export function clock(seconds) {
  const hundredths = Math.round(seconds * 100);
  const minutes = Math.floor(hundredths / 6000);
  const start = minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}`;
  return `${start}:${((hundredths % 6000) / 100).toFixed(2).padStart(5, "0")}`;
}

export function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log10(bytes || 1) / 3));
  return `${(bytes / 1000 ** power).toFixed(power ? 1 : 0)} ${["bytes", "kB", "MB", "GB"][power]}`;
}

/** Why a video or job is held up, such as for want of a worker, or null. Such a stage begins with "waiting". */
export const hindrance = ({ stage }) => (stage?.startsWith("waiting") ? sentence(stage) : null);
