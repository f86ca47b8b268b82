// The browser's storage, which may be full or switched off. The studio works without it.
const SHARED = ["theme"]; // the rest is one owner's

export function readStored(key) {
  try {
    return JSON.parse(localStorage.getItem(`vopkit:${key}`));
  } catch {
    return null;
  }
}

export function store(key, value) {
  try {
    if (value === null) localStorage.removeItem(`vopkit:${key}`);
    else localStorage.setItem(`vopkit:${key}`, JSON.stringify(value));
  } catch (error) {
    console.warn(`${key} will not survive a reload`, error);
  }
}

/** Drop what another owner has left. */
export function keepOnlyFor(owner) {
  if (readStored("owner") === owner) return;
  try {
    const keys = Object.keys(localStorage).flatMap((name) => name.match(/^vopkit:(.*)/s)?.[1] ?? []);
    for (const key of keys) if (!SHARED.includes(key)) store(key, null);
  } catch {
    return;
  }
  store("owner", owner);
}

/** Call `react` when another tab signs out, or in as someone else. */
export function onOtherOwner(react) {
  addEventListener("storage", ({ key, oldValue }) => key === "vopkit:owner" && oldValue !== null && react());
}
