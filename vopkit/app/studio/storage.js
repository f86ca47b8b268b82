// The browser's storage, which may be full or switched off. The studio works without it.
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
