// Whatever goes wrong is said in one place.
import { $ } from "./dom.js";
import { update } from "./state.js";
import { sentence } from "./words.js";

export function report(error) {
  if (error.status === 401) return update({ needsKey: true, playing: false });
  $("alert").hidden = false;
  $("alert-text").textContent = sentence(error.message);
}

export function dismiss() {
  $("alert").hidden = true;
}

/** A click handler that reports its failure, and ignores clicks while it is at work. */
export function action(work) {
  let working = false;
  return async (...parameters) => {
    if (working) return;
    working = true;
    dismiss();
    await work(...parameters).catch(report);
    working = false;
  };
}

$("dismiss").onclick = dismiss;
