// The choice of a programme, in a file with several video streams. Each is a video of its own, with its own marks.
import { visit } from "../core/address.js";
import { action } from "../core/alerts.js";
import * as api from "../core/api.js";
import { $, element } from "../core/dom.js";
import { state, watch } from "../core/state.js";
import { streamName } from "../core/words.js";

const select = element("select", { id: "programme" });
const field = element("label", { className: "field", hidden: true }, "Programme ", select);
$("find").parentElement.prepend(field);

/** The newest video that is this stream of the same file. */
async function madeBefore({ checksum, name }, stream) {
  const isIt = (other) => other.checksum === checksum && other.name === name && other.stream === stream;
  for (let next = api.path("/v1/videos"); next; ) {
    const page = await api.get(next);
    const found = page.items.find((other) => isIt(other) && other.state !== "failed");
    if (found) return found;
    next = page.next;
  }
  return null;
}

function show() {
  const { video, step } = state;
  field.hidden = step !== "define" || !(video?.streams.length > 1);
  if (field.hidden) return;
  const option = ({ stream, width, height }) =>
    element("option", { value: stream }, streamName(video, stream) + (width ? ` (${width}×${height})` : ""));
  select.replaceChildren(...video.streams.map(option));
  select.value = video.stream;
}

select.onchange = action(async () => {
  const [{ video }, stream] = [state, Number(select.value)];
  select.disabled = true;
  try {
    const chosen = (await madeBefore(video, stream)) ?? (await api.post(`${video.links.self}/streams/${stream}`));
    if (state.video === video && state.step === "define") await visit({ video: chosen.id });
  } finally {
    select.disabled = false;
    show();
  }
});
watch(["video", "step"], show);
