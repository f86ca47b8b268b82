// Starts the studio, and shows the parts of the page that belong to the current step.
import "./marking/draft.js"; // first, so that the others find the draft of the video or job in view
import "./steps/download.js";
import "./steps/finds.js";
import "./steps/job.js";
import "./timeline/lanes.js";
import "./marking/objects.js";
import "./picture/picture.js";
import "./marking/programmes.js";
import "./timeline/range.js";
import "./steps/review.js";
import "./steps/run.js";
import "./core/shortcuts.js";
import { go, restore } from "./core/address.js";
import { dismiss } from "./core/alerts.js";
import { $, all } from "./core/dom.js";
import { hasMarks } from "./marking/draft.js";
import { icon } from "./core/icons.js";
import { openSession } from "./core/session.js";
import { jobInView, state, watch } from "./core/state.js";
import { readStored, store } from "./core/storage.js";
import { videoName } from "./core/words.js";

function openSteps() {
  const { video, job, spec } = state;
  const done = job?.state === "succeeded";
  const prompted = job && !spec.alpha; // a job from ready masks has no tracking to correct
  return {
    library: true,
    define: video,
    run: video && (jobInView() ? prompted : hasMarks()),
    rerun: prompted,
    review: job,
    correct: prompted && (done || job.question),
    download: done,
  };
}

watch(["step", "video", "job", "edits"], () => {
  const { step, video } = state;
  const open = openSteps();
  for (const part of all("[data-steps]")) part.hidden = !part.dataset.steps.split(" ").includes(step);
  for (const button of all("[data-go]")) button.disabled = !open[button.dataset.go];
  for (const button of all("nav button")) {
    button.ariaCurrent = button.dataset.go === (step === "rerun" ? "run" : step) ? "step" : null;
  }
  const name = step === "library" ? "" : videoName(video);
  $("video-name").textContent = name;
  document.title = name ? `${name} · vopkit studio` : "vopkit studio";
});

for (const node of all("[data-icon]")) node.prepend(icon(node.dataset.icon));
for (const button of all("[data-go]")) {
  button.onclick = () => {
    dismiss();
    go(button.dataset.go === "run" && jobInView() ? "rerun" : button.dataset.go);
  };
}

const page = document.documentElement.dataset;
page.theme = readStored("theme") ?? "system";
$("theme").onclick = () => {
  const dark = page.theme === "system" ? matchMedia("(prefers-color-scheme: dark)").matches : page.theme === "dark";
  page.theme = dark ? "light" : "dark";
  store("theme", page.theme);
};

openSession().then((open) => open && restore());
