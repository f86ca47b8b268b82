// Resumable uploads by tus. An upload's address is kept, so choosing the same file again goes on where it stopped.
import * as api from "../core/api.js";
import { readStored, store } from "../core/storage.js";

const REQUEST_BYTES = 32 * 2 ** 20;
const LONGEST_PAUSE_MS = 5000;
const SILENCE_MS = 60_000; // a connection that is lost need not say so
const WORTH_REPEATING = [0, 408, 409, 423, 429, 502, 503, 504]; // 0 is no answer

/**
 * Resolves to the video's id, or to null if `signal` stops it, which also removes what has arrived.
 * `onProgress` gets the bytes sent so far, and whether it is waiting for the service to come back.
 */
export async function upload(file, onProgress, signal) {
  const key = `upload:${JSON.stringify([file.name, file.size, file.lastModified])}`;
  let address = readStored(key);
  let offset = null; // unknown, at first and after any failure
  let sent = 0;
  let failures = 0;
  const progress = (bytes) => onProgress((sent = bytes), false);
  const remember = (value) => store(key, (address = value));

  while (!signal.aborted) {
    const asking = address && offset === null;
    const answer = await (address ? (asking ? send("HEAD", address, { signal }) : extend()) : create(file));
    if (answer.status === 201) remember(answer.getResponseHeader("Location"));
    if (signal.aborted) break;
    offset = null;
    if (answer.status >= 200 && answer.status < 300) {
      const videoId = answer.getResponseHeader("Vopkit-Video-Id");
      if (videoId) {
        remember(null);
        return videoId;
      }
      if (!asking) failures = 0;
      progress((offset = Number(answer.getResponseHeader("Upload-Offset"))));
    } else if (answer.status === 404 && address) {
      remember(null); // it has expired
    } else if (WORTH_REPEATING.includes(answer.status)) {
      await requireReadable(file);
      if (![409, 423].includes(answer.status)) onProgress(sent, true);
      await pause(Math.min(250 * 2 ** failures++, LONGEST_PAUSE_MS), signal);
    } else {
      if (answer.status === 422) remember(null);
      const message = answer.response?.detail ?? `the service answered with status ${answer.status}`;
      throw Object.assign(new Error(message), { status: answer.status });
    }
  }
  if (address) send("DELETE", address);
  remember(null);
  return null;

  function extend() {
    const start = offset;
    const headers = { "Upload-Offset": start, "Content-Type": "application/offset+octet-stream" };
    const body = file.slice(start, start + REQUEST_BYTES);
    return send("PATCH", address, { headers, body, signal, onSent: (bytes) => progress(start + bytes) });
  }
}

function create(file) {
  const name = btoa(String.fromCharCode(...new TextEncoder().encode(file.name)));
  const headers = { "Upload-Length": file.size, "Upload-Metadata": `filename ${name}` };
  return send("POST", api.path("/v1/uploads"), { headers });
}

/** Resolves to the finished request, whatever became of it. Only XMLHttpRequest reports an upload's progress. */
function send(method, url, { headers, body, signal, onSent } = {}) {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    const abort = () => request.abort();
    let watchdog = setTimeout(abort, SILENCE_MS);
    request.open(method, url);
    request.responseType = "json";
    for (const header of Object.entries({ "Tus-Resumable": "1.0.0", ...headers })) request.setRequestHeader(...header);
    request.upload.onprogress = (event) => {
      clearTimeout(watchdog);
      watchdog = setTimeout(abort, SILENCE_MS);
      if (event.loaded) onSent?.(event.loaded);
    };
    request.onloadend = () => {
      clearTimeout(watchdog);
      signal?.removeEventListener("abort", abort);
      resolve(request);
    };
    signal?.addEventListener("abort", abort);
    request.send(body);
  });
}

/** To a browser, a file that it cannot read looks like a lost connection. */
function requireReadable(file) {
  return file
    .slice(0, 1)
    .arrayBuffer()
    .catch(() => {
      throw new Error(`${file.name} cannot be read; it may be a folder, or have been moved or changed`);
    });
}

function pause(milliseconds, signal) {
  const over = AbortSignal.any([signal, AbortSignal.timeout(milliseconds)]);
  return new Promise((resolve) => (over.aborted ? resolve() : over.addEventListener("abort", resolve)));
}
