// Fetches all that is shown of a frame, and keeps the latest few.
import * as api from "../core/api.js";
import { planeOf } from "./masks.js";
import { isActive, isEditing, jobInView, state } from "../core/state.js";

const KEPT_PIXELS = 60e6;
const kept = new Map();

function cached(url, fetcher) {
  const entry = kept.get(url) ?? fetcher(url);
  kept.delete(url);
  kept.set(url, entry);
  entry.catch(() => kept.delete(url));
  const room = Math.max(24, KEPT_PIXELS / (state.video.width * state.video.height));
  while (kept.size > room) kept.delete(kept.keys().next().value);
  return entry;
}

const fetchPlane = async (url) => planeOf(await api.image(url));

function plane(job, frame) {
  const url = `${job.links.self}/planes/${frame}`;
  if (job.state === "succeeded") return cached(url, fetchPlane);
  const { timeline } = state;
  const tracked =
    frame === (job.question?.frame ?? job.latest_frame) ||
    timeline?.objects.some(({ confidence }) => confidence[frame - timeline.start] != null);
  if (!tracked || !(isActive(job) || job.question)) return null;
  // An unfinished job's planes still change, and go if it is cancelled or starts over.
  return fetchPlane(url).catch((error) => ([404, 409].includes(error.status) ? null : Promise.reject(error)));
}

export const hasPolygons = () =>
  jobInView()?.state === "succeeded" && state.spec.outputs.includes("shapes") && state.spec.shape_codec === "vertex";

export async function loadFrame(frame) {
  const [{ video }, job] = [state, jobInView()];
  const [picture, ids, polygons, vectors] = await Promise.all([
    cached(api.frameUrl(video, frame), api.image),
    job && plane(job, frame),
    state.polygons && !isEditing() && hasPolygons() && cached(`${job.links.self}/polygons/${frame}`, api.get),
    state.vectors && !isEditing() && cached(`${video.links.self}/frames/${frame}/vectors`, api.get),
  ]);
  return { frame, picture, plane: ids, polygons: polygons?.objects, vectors: vectors?.vectors };
}
