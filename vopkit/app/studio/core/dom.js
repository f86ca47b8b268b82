// Building elements. Children are nodes or text, never markup.
export const $ = (id) => document.getElementById(id);
export const all = (selector) => [...document.querySelectorAll(selector)];

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const path = (kind, d) => svg("path", { class: kind, d });
export const line = (points) => (points.length ? `M${points.join("L")}` : "");
export const dots = (points) => points.map((point) => `M${point}h.001`).join("");

/** Call `take` with each file that is picked, even the same one twice. */
export function onFile(input, take) {
  input.onchange = () => {
    const [file] = input.files;
    input.value = "";
    if (file) take(file);
  };
}
