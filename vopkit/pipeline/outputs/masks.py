"""The masks of all objects together: alpha/000000.png, ... as palette PNGs, and shapes.vks as coded shapes."""

from collections.abc import Iterator

from vopkit.pipeline.outputs.writer import Item, OutputJob


def write_alpha(job: OutputJob, items: Iterator[Item]) -> None:
    folder = job.folder / "alpha"
    folder.mkdir()
    for item in items:
        (folder / f"{item.stored.frame:06d}.png").write_bytes(item.stored.png)


def write_shapes(job: OutputJob, items: Iterator[Item]) -> None:
    from vopkit.codecs.vks import ShapeWriter  # loads the coders' kernels

    info, spec = job.video.info, job.spec
    with (job.folder / "shapes.vks").open("wb") as stream:
        shapes = ShapeWriter(
            stream, info.width, info.height, codec=spec.shape_codec, max_error=spec.max_error, first_frame=spec.start
        )
        for item in items:
            shapes.add(item.labels)
        shapes.close()
