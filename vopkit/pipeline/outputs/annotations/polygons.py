"""polygons.jsonl: a line a frame, with each object's outlines within the job's `max_error`."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from vopkit.codecs.vertex import object_polygons
from vopkit.pipeline.outputs.writer import Item, OutputJob
from vopkit.pipeline.propagation.mask_store import ObjectRecord


def write(job: OutputJob, items: Iterator[Item]) -> None:
    with (job.folder / "polygons.jsonl").open("w", encoding="ascii", newline="") as file:
        for item in items:
            objects = [_describe(item.labels, record, job.spec.max_error) for record in item.stored.objects]
            file.write(json.dumps({"frame": item.stored.frame, "objects": objects}) + "\n")


def _describe(labels: np.ndarray, record: ObjectRecord, max_error: float) -> dict[str, Any]:
    rows, columns = record.surroundings(math.ceil(max_error) + 1)
    corner = (columns.start, rows.start)
    polygons = [
        {"outer": (outer + corner).tolist(), "holes": [(hole + corner).tolist() for hole in holes]}
        for outer, holes in object_polygons(labels[rows, columns] == record.id, max_error)
    ]
    return {"id": record.id, "polygons": polygons}
