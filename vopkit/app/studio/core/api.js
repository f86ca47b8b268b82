// The public HTTP API. A refusal becomes an Error whose message is the service's own reason.
const UNREACHABLE = "the service does not answer; check that it is running, and try again";

/** The service's path prefix, or "". Links in its answers have it already; other paths go through `path`. */
export const ROOT = new URL("../..", import.meta.url).pathname.slice(0, -1);
export const path = (route) => ROOT + route;

async function request(url, options) {
  const response = await fetch(url, options).catch(() => {
    throw new Error(UNREACHABLE);
  });
  if (response.ok) return response;
  const [{ status }, problem] = [response, await response.json().catch(() => null)];
  throw Object.assign(new Error(problem?.detail ?? `the service answered with status ${status}`), { status });
}

const posting = (body) => ({
  method: "POST",
  ...(body && { headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) }),
});

export const get = async (url) => (await request(url)).json();
export const post = async (url, body) => (await request(url, posting(body))).json();
export const remove = (url) => request(url, { method: "DELETE" });
export const signIn = (key) =>
  request(path("/v1/session"), { method: "POST", headers: { Authorization: `Bearer ${key}` } });
export const frameUrl = (video, frame) => `${video.links.self}/frames/${frame}?format=jpeg`;
export const thumbnailUrl = (video, frame) => `${frameUrl(video, frame)}&width=160`;

/** Colours are left as they are, since in a plane they are numbers. `onWarning` gets the answer's warning, or null. */
export async function image(url, body, onWarning) {
  const response = await request(url, body && posting(body));
  onWarning?.(response.headers.get("Vopkit-Warning"));
  return createImageBitmap(await response.blob(), { colorSpaceConversion: "none" });
}
