"""The second phase of a run: one forward pass that gives each frame and its label map to the writers."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import repeat
from pkgutil import resolve_name
from tempfile import TemporaryFile

import numpy as np

from vopkit.pipeline.outputs import FRAME_LOG, OUTPUTS, Output
from vopkit.pipeline.outputs.writer import Item, OutputJob, Writer
from vopkit.pipeline.propagation.mask_store import MaskStore
from vopkit.threads import fan_out

_MOST_IN_A_BATCH = 4
_PIXELS_OF_A_BATCH = 1920 * 1080


def write_outputs(
    job: OutputJob,
    store: MaskStore,
    progress: Callable[[float], None],
    given: Iterable[Mapping[int, np.ndarray]] | None = None,
) -> None:
    """Write the job's outputs. With many objects, those that hold an encoder for each take further passes.

    `given` has the user's own soft mattes for each frame, by object id. It is read only if the job has `matte`.
    """
    outputs = [FRAME_LOG, *(OUTPUTS[name] for name in job.spec.outputs)]
    matting = job.spec.matte and any(output.edges for output in outputs)
    needs_frames = matting or any(output.needs_frames for output in outputs)
    batched = [output for output in outputs if output.in_batches]
    passes = [[(output, batch) for output in batched] for batch in _batches(job) if batched] or [[]]
    passes[0] += [(output, job) for output in outputs if not output.in_batches]

    def items(passes_done: int) -> Iterator[Item]:
        frames = job.video.frames(job.frames.start, job.frames.stop) if needs_frames else repeat(None, len(job.frames))
        for done, (stored, frame) in enumerate(zip(store.read(job.frames), frames, strict=True)):
            progress((passes_done + done / len(job.frames)) / len(passes))
            yield Item(stored, frame)

    with TemporaryFile(dir=job.folder) if matting and len(passes) > 1 else nullcontext() as spool:
        stage = None
        if matting:
            from vopkit.pipeline.outputs.matting_stage import MattingStage  # loads the matting kernels

            stage = MattingStage(job, given, spool)
        for number, tasks in enumerate(passes):
            writers = [_writer(output, part) for output, part in tasks if not (stage and output.edges)]
            if stage and (matted := [_writer(output, part) for output, part in tasks if output.edges]):
                writers.append(partial(stage.feed, matted))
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
    if job.spec.matte and not any(output.edges for output in outputs.values()):
        names = ", ".join(name for name, output in OUTPUTS.items() if output.edges)
        yield f"the option matte has no effect: only the outputs {names} have soft alpha"
    if job.spec.grow and not any(
        output.edges == "always" or (output.edges and job.spec.matte) for output in outputs.values()
    ):
        names = ", ".join(name for name, output in OUTPUTS.items() if output.edges == "always")
        yield f"the option grow has no effect: it changes only the outputs {names}, and mpeg4 with matte"


def _batches(job: OutputJob) -> list[OutputJob]:
    info, ids = job.video.info, job.object_ids
    size = min(max(_PIXELS_OF_A_BATCH // (info.width * info.height), 1), _MOST_IN_A_BATCH)
    return [replace(job, object_ids=ids[first : first + size]) for first in range(0, len(ids), size)]


def _writer(output: Output, job: OutputJob) -> Callable[[Iterator[Item]], None]:
    writer: Writer = resolve_name(f"vopkit.pipeline.outputs.{output.writer}")
    return partial(writer, job)
