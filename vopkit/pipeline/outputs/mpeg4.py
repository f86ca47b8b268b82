"""objects/<id>.m4v and background.m4v: the scene as layers of MPEG-4 video objects."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from vopkit.codecs.mpeg4 import Layer, LayerEncoder, Planes
from vopkit.codecs.mpeg4.layer import Kind
from vopkit.pipeline.outputs.edges import cut_out
from vopkit.pipeline.outputs.writer import Item, OutputJob
from vopkit.pipeline.package.manifest import layer_file

_FINE_CLOCK = 60_000  # ticks a second; it holds every field of NTSC and PAL
_FASTEST_CLOCK = 65_535


def write_objects(job: OutputJob, items: Iterator[Item]) -> None:
    (job.folder / "objects").mkdir(exist_ok=True)
    with ExitStack() as stack:
        kind: Kind = "grey" if job.spec.matte else "object"
        layers = {i: stack.enter_context(_layer_writer(job, kind, i)) for i in job.object_ids}
        for item in items:
            for object_id, layer in layers.items():
                if job.spec.matte:
                    cut = cut_out(job, item, object_id)
                    layer.add(item, cut.planes_420(), mask=cut.alpha)
                else:
                    layer.add(item, mask=item.labels == object_id)


def write_background(job: OutputJob, items: Iterator[Item]) -> None:
    with _layer_writer(job, "rectangular", 0) as layer:
        for item in items:
            # A matte may be translucent anywhere, so its mask does not tell what stays hidden.
            layer.add(item, coarse=None if job.spec.matte else item.labels > 0)


class _LayerWriter:
    def __init__(self, job: OutputJob, encoder: LayerEncoder, ticks_per_second: int) -> None:
        self._index, self._encoder, self._ticks_per_second = job.video.index, encoder, ticks_per_second
        self._origin, self._tick = self._index.times[job.frames.start], -1
        self._cuts = set(self._index.cuts)

    def add(
        self,
        item: Item,
        planes: Planes | None = None,
        *,
        mask: np.ndarray | None = None,
        coarse: np.ndarray | None = None,
    ) -> None:
        """Encode an item's frame, or `planes` in its place."""
        frame = item.frame
        self._tick = max(
            round((self._index.times[frame.index] - self._origin) * self._ticks_per_second), self._tick + 1
        )
        self._encoder.add(
            self._tick,
            planes or (frame.luma, frame.cb, frame.cr),
            mask,
            frame.vectors if frame.vectors_trusted else None,
            frame=frame.index,
            coarse=coarse,
            intra=frame.index in self._cuts,
        )


@contextmanager
def _layer_writer(job: OutputJob, kind: Kind, object_id: int) -> Iterator[_LayerWriter]:
    info = job.video.info
    layer = Layer(
        kind=kind,
        width=info.width,
        height=info.height,
        ticks_per_second=_clock(job),
        aspect=info.pixel_aspect,
        matrix=info.colour.matrix,
        full_range=info.colour.range == "full",
        first_frame=job.frames.start,
        object_id=object_id,
    )
    name = layer_file(object_id or None)
    with (job.folder / name).open("wb") as stream:
        encoder = LayerEncoder(stream, layer, job.spec.quantiser)
        yield _LayerWriter(job, encoder, layer.ticks_per_second)
        if warning := encoder.close():
            job.warnings.append(f"{name} {warning}")


def _clock(job: OutputJob) -> int:
    """The frame rate's own clock if the frames keep to it, since a coarse clock costs fewer bits."""
    ticks = job.video.info.rate.numerator
    times = job.video.index.times[job.frames.start : job.frames.stop]
    exact = (times - times[0]) * ticks
    return ticks if ticks <= _FASTEST_CLOCK and np.abs(exact - exact.round()).max() < 0.002 * ticks else _FINE_CLOCK
