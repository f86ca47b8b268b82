"""The second phase of a run: one forward pass that gives each frame and its label map to the writers."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import repeat
from pkgutil import resolve_name

from vopkit.pipeline.outputs import FRAME_LOG, OUTPUTS, Output
from vopkit.pipeline.outputs.writer import Item, OutputJob, Writer
from vopkit.pipeline.propagation.mask_store import MaskStore
from vopkit.threads import fan_out

_MOST_IN_A_BATCH = 4
_PIXELS_OF_A_BATCH = 1920 * 1080


def write_outputs(job: OutputJob, store: MaskStore, progress: Callable[[float], None]) -> None:
    """Write the job's outputs. With many objects, those that hold an encoder for each take further passes."""
    outputs = [FRAME_LOG, *(OUTPUTS[name] for name in job.spec.outputs)]
    needs_frames = any(output.needs_frames for output in outputs)
    batched = [output for output in outputs if output.in_batches]
    passes = [[_writer(output, batch) for output in batched] for batch in _batches(job) if batched] or [[]]
    passes[0] += [_writer(output, job) for output in outputs if not output.in_batches]

    def items(passes_done: int) -> Iterator[Item]:
        frames = job.video.frames(job.frames.start, job.frames.stop) if needs_frames else repeat(None, len(job.frames))
        for done, (stored, frame) in enumerate(zip(store.read(job.frames), frames, strict=True)):
            progress((passes_done + done / len(job.frames)) / len(passes))
            yield Item(stored, frame)

    for number, writers in enumerate(passes):
        fan_out(items(number), writers)
    job.warnings[:] = [*_losses(job), *sorted(set(job.warnings))]  # writers race, and each batch repeats its warnings


def _losses(job: OutputJob) -> Iterator[str]:
    """Warnings about what the source has, or the job asks for, but the chosen outputs cannot hold."""
    outputs = {name: OUTPUTS[name] for name in job.spec.outputs}
    if hdr := job.video.info.colour.hdr:
        if names := ", ".join(name for name, output in outputs.items() if output.colour == "untagged"):
            yield (
                f"the video is HDR ({hdr}) and is not tone-mapped; it will look dim and pale in the outputs that "
                f"cannot be tagged as HDR: {names}"
            )
        if names := ", ".join(name for name, output in outputs.items() if output.colour == "tagged"):
            yield f"the video is HDR ({hdr}); it is tagged so, but reduced to 8 bits and may show banding, in: {names}"
    if job.spec.audio and not any(output.has_sound for output in outputs.values()):
        names = " and ".join(name for name, output in OUTPUTS.items() if output.has_sound)
        yield f"the option audio has no effect: only the outputs {names} have sound"


def _batches(job: OutputJob) -> list[OutputJob]:
    info, ids = job.video.info, job.object_ids
    size = min(max(_PIXELS_OF_A_BATCH // (info.width * info.height), 1), _MOST_IN_A_BATCH)
    return [replace(job, object_ids=ids[first : first + size]) for first in range(0, len(ids), size)]


def _writer(output: Output, job: OutputJob) -> Callable[[Iterator[Item]], None]:
    writer: Writer = resolve_name(f"vopkit.pipeline.outputs.{output.writer}")
    return partial(writer, job)
