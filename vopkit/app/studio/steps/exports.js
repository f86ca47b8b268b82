// Makes the files that the Download step asks for, and lists them. An export is a job whose parent holds the masks.
// The service's own list of jobs says what has been made, so nothing is made twice, even after a reload.
import { action, report } from "../core/alerts.js";
import * as api from "../core/api.js";
import { element } from "../core/dom.js";
import { icon } from "../core/icons.js";
import { FIELDS, OUTPUTS } from "../core/options.js";
import { isActive, state, update, watch } from "../core/state.js";
import { hindrance, objectName, sentence, size } from "../core/words.js";

const POLL_MS = 500;
const IN_EVERY_PACKAGE = ["manifest.json", "frames.jsonl"];
const OBJECT_FILE = /^objects\/(\d+)(\.\w+)$/;
const pause = () => new Promise((resolve) => setTimeout(resolve, POLL_MS));
const same = (a, b) => JSON.stringify(a ?? null) === JSON.stringify(b ?? null);

/** Whether a job's package is what `request` asks for. */
function answers({ job, spec }, { outputs, objects, ...settings }) {
  const isKept = ({ id, label, colour }) => {
    const made = job.objects.find((object) => object.id === id);
    return made && same(made.label, label) && (made.colour ?? colour) === colour;
  };
  return (
    same(spec.outputs.toSorted(), outputs.toSorted()) &&
    Object.entries(settings).every(([key, value]) => same(spec[key] ?? FIELDS[key].default, value)) &&
    objects.length === job.objects.length &&
    objects.every(isKept)
  );
}

/** The job that has made or is making what is asked for; failing that, the last one that tried. */
export function exportFor(request) {
  const tried = (state.exports ?? []).filter((made) => answers(made, request));
  const lastFailure = tried[0]?.job.state === "failed" ? tried[0] : undefined;
  return tried.find(({ job }) => job.state === "succeeded") ?? tried.find(({ job }) => isActive(job)) ?? lastFailure;
}

async function described(job, spec) {
  const done = job.state === "succeeded";
  const [files, manifest] = done ? await Promise.all([`${job.links.self}/files`, job.links.manifest].map(api.get)) : [];
  return { job, spec: spec ?? (await api.get(`${job.links.self}/spec`)), files: files?.items, manifest };
}

const isKnown = (id) => state.exports?.some(({ job }) => job.id === id);

function replace(id, ...latest) {
  if (isKnown(id)) update({ exports: state.exports.flatMap((made) => (made.job.id === id ? latest : made)) });
}

const followed = new Set();

async function follow({ job, spec }) {
  if (followed.has(job.id)) return;
  followed.add(job.id);
  while (isActive(job) && isKnown(job.id)) {
    await pause();
    try {
      const latest = await described(await api.get(job.links.self), spec);
      job = latest.job;
      replace(job.id, latest);
    } catch (error) {
      if (error.status === 404) replace(job.id); // it was deleted
      if (error.status === 401) break; // after any other failure, the export outlasts the outage
    }
  }
  followed.delete(job.id);
}

/** The open job's exports, newest first, and then the job itself, whose own package may be what is wanted. */
async function listExports({ job, spec }) {
  const children = [];
  for (let next = api.path(`/v1/jobs?video_id=${job.video_id}&limit=200`); next; ) {
    const page = await api.get(next);
    children.push(...page.items.filter((one) => one.is_export && one.parent_id === job.id));
    next = page.next;
  }
  return Promise.all([...children.map((child) => described(child)), described(job, spec)]);
}

watch(["step", "job"], async () => {
  const { job } = state;
  update({ exports: null });
  if (state.step !== "download") return;
  const exports = await listExports(state).catch(report);
  if (job !== state.job || state.step !== "download") return;
  update({ exports: exports ?? [] });
  exports?.forEach(follow);
});

export const makeExport = action(async (request) => {
  const parent = state.job;
  const exports = await listExports(state); // another tab may have asked for the same
  if (parent !== state.job) return;
  update({ exports });
  if (!exportFor(request) || exportFor(request).job.state === "failed") {
    const made = await described(await api.post(parent.links.exports, request));
    if (parent === state.job) update({ exports: [made, ...exports] });
  }
  state.exports?.forEach(follow);
});

export const cancelExport = action(async (made) =>
  replace(made.job.id, { ...made, job: await api.post(made.job.links.cancel) }),
);

/** The service names the file that is saved, after the video and the object. */
function link(href, name, detail, isMain) {
  const text = element("span", { className: "clipped", title: name }, name);
  const parts = [icon("download"), text, element("small", { className: "end" }, detail)];
  const className = isMain ? "button primary" : "button";
  return element("li", {}, element("a", { href, download: "", className }, ...parts));
}

/** Objects that share a label are told apart by their ids. */
function distinctName(objects, id) {
  const object = objects.find((one) => one.id === id) ?? { id };
  const isShared = object.label && objects.some((other) => other !== object && other.label === object.label);
  return isShared ? `${object.label} ${id}` : objectName(object);
}

/** A link to each file that stands alone, and one to the zip, which is the only way to take a folder. */
export function fileLinks({ job, spec, files }) {
  const wanted = files.filter(({ path }) => !IN_EVERY_PACKAGE.includes(path));
  const single = wanted.filter(({ path }) => OBJECT_FILE.test(path) || !path.includes("/"));
  const isOneFile = single.length === 1 && wanted.length === 1;
  const rows = single.map(({ path, bytes }) => {
    const [, id, suffix] = path.match(OBJECT_FILE) ?? [];
    const name = id ? distinctName(job.objects, Number(id)) + suffix : path;
    return link(`${job.links.self}/files/${path}`, name, size(bytes), isOneFile);
  });
  const bytes = files.reduce((sum, file) => sum + file.bytes, 0);
  const isOneFolder = !single.length && spec.outputs.length === 1;
  const name = isOneFolder ? OUTPUTS.find(({ name }) => name === spec.outputs[0]).title : "Everything";
  return isOneFile ? rows : [link(job.links.package, `${name} (.zip)`, size(bytes), true), ...rows];
}

export function progressInWords({ state: now, stage, progress }) {
  if (now === "queued") return hindrance({ stage }) ?? "Waiting for a free worker.";
  return sentence(`${stage ?? "starting"}: ${Math.floor(100 * progress)}%`);
}
