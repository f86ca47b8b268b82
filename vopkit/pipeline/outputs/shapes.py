"""shapes.vks: the coded shapes of all objects."""

from collections.abc import Iterator

from vopkit.codecs.vks import ShapeWriter
from vopkit.pipeline.outputs.writer import Item, OutputJob


def write(job: OutputJob, items: Iterator[Item]) -> None:
    info, spec = job.video.info, job.spec
    with (job.folder / "shapes.vks").open("wb") as stream:
        shapes = ShapeWriter(
            stream, info.width, info.height, codec=spec.shape_codec, max_error=spec.max_error, first_frame=spec.start
        )
        for item in items:
            shapes.add(item.plane)
        shapes.close()
