// The browser's storage, which may be full or switched off. The studio works without it.
import { ROOT } from "./api.js";

const SHARED = ["theme"]; // the rest is one owner's
const PREFIX = `vopkit${ROOT}:`; // services under several path prefixes share one origin's storage

export function readStored(key) {
  try {
    return JSON.parse(localStorage.getItem(PREFIX + key));
  } catch {
    return null;
  }
}

export function store(key, value) {
  try {
    if (value === null) localStorage.removeItem(PREFIX + key);
    else localStorage.setItem(PREFIX + key, JSON.stringify(value));
  } catch (error) {
    console.warn(`${key} will not survive a reload`, error);
  }
}

/** Drop what another owner has left. */
export function keepOnlyFor(owner) {
  if (readStored("owner") === owner) return;
  try {
    const names = Object.keys(localStorage).filter((name) => name.startsWith(PREFIX));
    for (const key of names.map((name) => name.slice(PREFIX.length))) if (!SHARED.includes(key)) store(key, null);
  } catch {
    return;
  }
  store("owner", owner);
}

/** Call `react` when another tab signs out, or in as someone else. */
export function onOtherOwner(react) {
  addEventListener("storage", ({ key, oldValue }) => key === `${PREFIX}owner` && oldValue !== null && react());
}
