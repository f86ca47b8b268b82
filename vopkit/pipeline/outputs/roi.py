"""roi/000000.vkr, ...: a progressive still for each shot and each prompted frame, with the objects first."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import chain, groupby

from vopkit.codecs.roi import encode_still
from vopkit.media.colour import to_rgb
from vopkit.pipeline.outputs.writer import Item, OutputJob


def write(job: OutputJob, items: Iterator[Item]) -> None:
    """A shot is shown by its first frame. If that holds no object, by the frame in which the objects are largest."""
    (job.folder / "roi").mkdir()
    prompted = {frame for item in job.spec.objects for frame in item.prompt_frames}
    for _, shot in groupby(items, lambda item: bisect_right(job.video.index.cuts, item.stored.frame)):
        first = chosen = next(shot)
        for item in chain([first], shot):
            if item.stored.frame in prompted:
                _write_still(job, item)
            if not _area(first) and _area(item) > _area(chosen):
                chosen = item
        if chosen.stored.frame not in prompted:
            _write_still(job, chosen)


def _area(item: Item) -> int:
    return sum(record.area for record in item.stored.objects)


def _write_still(job: OutputJob, item: Item) -> None:
    info = job.video.info
    still = encode_still(to_rgb(item.frame, info), item.labels, info.pixel_aspect)
    (job.folder / "roi" / f"{item.stored.frame:06d}.vkr").write_bytes(still)
