// The public HTTP API. A refusal becomes an Error whose message is the service's own reason.
const UNREACHABLE = "the service does not answer; check that it is running, and try again";

async function request(url, options) {
  const response = await fetch(url, options).catch(() => {
    throw new Error(UNREACHABLE);
  });
  if (response.ok) return response;
  throw refusal(response.status, await response.json().catch(() => null));
}

const refusal = (status, problem) =>
  Object.assign(new Error(problem?.detail ?? `the service answered with status ${status}`), { status });

const posting = (body) => ({
  method: "POST",
  ...(body && { headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) }),
});

export const get = async (url) => (await request(url)).json();
export const post = async (url, body) => (await request(url, posting(body))).json();
export const remove = (url) => request(url, { method: "DELETE" });
export const frameUrl = (video, frame) => `${video.links.self}/frames/${frame}?format=jpeg`;

/** Colours are left as they are, since in a plane they are numbers. */
export async function image(url, body) {
  const response = await request(url, body && posting(body));
  return createImageBitmap(await response.blob(), { colorSpaceConversion: "none" });
}

/** Resolves to the video, or to null if `signal` stops it. Only XMLHttpRequest reports an upload's progress. */
export function upload(file, onProgress, signal) {
  return new Promise((resolve, reject) => {
    const form = new FormData();
    form.append("file", file);
    const transfer = new XMLHttpRequest();
    transfer.open("POST", "/v1/videos");
    transfer.responseType = "json";
    transfer.upload.onprogress = (event) => onProgress(event.loaded / event.total);
    transfer.onload = () =>
      transfer.status === 201 ? resolve(transfer.response) : reject(refusal(transfer.status, transfer.response));
    transfer.onerror = () => reject(new Error("the upload broke off; the file may be too large, or the service down"));
    transfer.onabort = () => resolve(null);
    signal.onabort = () => transfer.abort();
    transfer.send(form);
  });
}
