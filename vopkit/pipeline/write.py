"""The second phase of a run: one forward pass that gives each frame and its plane to the writers."""

import importlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import repeat

from vopkit.pipeline.outputs import ALWAYS, OUTPUTS, Output
from vopkit.pipeline.outputs.job import Item, OutputJob
from vopkit.pipeline.planes import PlaneStore
from vopkit.threads import fan_out


def write_outputs(job: OutputJob, store: PlaneStore, progress: Callable[[float], None]) -> None:
    outputs = [ALWAYS, *(OUTPUTS[name] for name in job.spec.outputs)]
    needs_frames = any(output.needs_frames for output in outputs)

    def items() -> Iterator[Item]:
        frames = job.video.frames(job.frames.start, job.frames.stop) if needs_frames else repeat(None, len(job.frames))
        for done, (stored, frame) in enumerate(zip(store.read(job.frames), frames, strict=True)):
            progress(done / len(job.frames))
            yield Item(stored, frame)

    fan_out(items(), [partial(_load_writer(output), job) for output in outputs])


def _load_writer(output: Output) -> Callable[[OutputJob, Iterator[Item]], None]:
    module, _, function = output.writer.partition(":")
    return getattr(importlib.import_module(f"vopkit.pipeline.outputs.{module}"), function)
