"""coco.json: an image a frame, a category an object, and masks in COCO's compressed run-length code."""

import json
from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any, TextIO

import numpy as np

from vopkit import __version__
from vopkit.pipeline.outputs.writer import Item, OutputJob
from vopkit.pipeline.propagation.mask_store import ObjectRecord


def write(job: OutputJob, items: Iterator[Item]) -> None:
    info = job.video.info
    names = {item.id: item.label for item in job.spec.objects}
    lists = {
        "licenses": [],
        "categories": ({"id": i, "name": names.get(i) or f"object {i}", "supercategory": ""} for i in job.object_ids),
        "images": (
            {"id": n, "file_name": f"{n:06d}.png", "width": info.width, "height": info.height} for n in job.frames
        ),
        "annotations": _annotations(items),
    }
    with (job.folder / "coco.json").open("w", encoding="ascii", newline="") as file:
        file.write('{"info": ' + json.dumps({"description": f"Made by vopkit {__version__}"}))
        for name, entries in lists.items():
            _write_list(file, name, entries)
        file.write("}\n")


def _write_list(file: TextIO, name: str, entries: Iterable[Any]) -> None:
    """Write a JSON list an entry at a time, so that the length of the video costs no memory."""
    file.write(f',\n"{name}": [')
    for place, entry in enumerate(entries):
        file.write((",\n" if place else "\n") + json.dumps(entry))
    file.write("]")


def _annotations(items: Iterator[Item]) -> Iterator[dict[str, Any]]:
    serials = count(1)
    for item in items:
        for record in item.stored.objects:
            yield {
                "id": next(serials),
                "image_id": item.stored.frame,
                "category_id": record.id,
                "track_id": record.id,
                "bbox": record.box,
                "area": record.area,
                "iscrowd": 0,
                "score": record.confidence,
                "segmentation": {"size": item.labels.shape, "counts": _compressed(_runs(item.labels, record))},
            }


def _runs(labels: np.ndarray, record: ObjectRecord) -> list[int]:
    """The lengths of the runs outside and inside the object, alternately, down the columns."""
    x, _, width, _ = record.box
    inside = (labels[:, x : x + width] == record.id).ravel(order="F")
    changes = np.flatnonzero(np.diff(inside, prepend=False, append=False)) + x * len(labels)
    runs = np.diff(changes, prepend=0, append=labels.size).tolist()
    return runs if runs[-1] else runs[:-1]


def _compressed(runs: list[int]) -> str:
    """COCO's string code: from the fourth on, a run is a difference from the one two back, in letters of five bits."""
    letters = bytearray()
    for place, run in enumerate(runs):
        value, more = run - runs[place - 2] if place > 2 else run, True
        while more:
            value, bits = divmod(value, 32)
            more = value != (-1 if bits & 16 else 0)
            letters.append(ord("0") + bits + 32 * more)
    return letters.decode()
