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
export const videoName = (video) => video.name ?? "Unnamed video";
export const objectName = (object) => object.label || `Object ${object.id}`;
export const date = (text) => new Date(text).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
export const duration = (seconds) => (seconds < 90 ? `${Math.ceil(seconds)} s` : `${Math.round(seconds / 60)} min`);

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
