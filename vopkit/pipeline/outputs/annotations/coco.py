"""COCO instances: an image for each frame, and masks in the compressed run-length code.

coco.json has a category for each object. coco-dataset/ has one for each distinct label, and the pictures too.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any, TextIO

from vopkit import __version__
from vopkit.media.masks.segmentations import compress_runs, runs_of
from vopkit.pipeline.outputs.annotations.datasets import number_classes, saving_pictures
from vopkit.pipeline.outputs.writer import Item, OutputJob


def write(job: OutputJob, items: Iterator[Item]) -> None:
    labels = {item.id: item.label for item in job.spec.objects}
    categories = {i: labels.get(i) or f"object {i}" for i in job.object_ids}
    _write_instances(job.folder / "coco.json", job, categories, "png", _annotations(items, {i: i for i in categories}))


def write_dataset(job: OutputJob, items: Iterator[Item]) -> None:
    root = job.folder / "coco-dataset"
    (root / "annotations").mkdir(parents=True)
    classes, class_of = number_classes(job, first=1)
    annotations = _annotations(saving_pictures(job, items, root / "images/default"), class_of)
    categories = {number: name for name, number in classes.items()}
    _write_instances(root / "annotations/instances_default.json", job, categories, "jpg", annotations)


def _write_instances(
    path: Path, job: OutputJob, categories: Mapping[int, str], suffix: str, annotations: Iterable[dict[str, Any]]
) -> None:
    info = job.video.info
    lists = {
        "licenses": [],
        "categories": ({"id": number, "name": name, "supercategory": ""} for number, name in categories.items()),
        "images": (
            {"id": n, "file_name": f"{n:06d}.{suffix}", "width": info.width, "height": info.height} for n in job.frames
        ),
        "annotations": annotations,
    }
    with path.open("w", encoding="ascii", newline="") as file:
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


def _annotations(items: Iterator[Item], category_of: Mapping[int, int]) -> Iterator[dict[str, Any]]:
    serials = count(1)
    for item in items:
        for record in item.stored.objects:
            x, _, width, _ = record.box
            runs = runs_of(item.labels[:, x : x + width] == record.id, x, item.labels.shape[1])
            yield {
                "id": next(serials),
                "image_id": item.stored.frame,
                "category_id": category_of[record.id],
                "track_id": record.id,
                "bbox": record.box,
                "area": record.area,
                "iscrowd": 0,
                "score": record.confidence,
                "segmentation": {"size": item.labels.shape, "counts": compress_runs(runs)},
                "attributes": {"track_id": record.id},
            }
