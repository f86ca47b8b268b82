"""alpha/000000.png, ...: a palette PNG a frame."""

from collections.abc import Iterator

from vopkit.pipeline.outputs.writer import Item, OutputJob


def write(job: OutputJob, items: Iterator[Item]) -> None:
    folder = job.folder / "alpha"
    folder.mkdir()
    for item in items:
        (folder / f"{item.stored.frame:06d}.png").write_bytes(item.stored.png)
