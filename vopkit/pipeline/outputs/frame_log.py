"""frames.jsonl: a line a frame, with its time and where each object is."""

import json
from collections.abc import Iterator
from typing import Any

from vopkit.pipeline.outputs.writer import Item, OutputJob
from vopkit.pipeline.propagation.mask_store import ObjectRecord


def write(job: OutputJob, items: Iterator[Item]) -> None:
    index = job.video.index
    before: dict[int, ObjectRecord] = {}
    with (job.folder / "frames.jsonl").open("w", encoding="ascii", newline="") as log:
        for item in items:
            number, objects = item.stored.frame, item.stored.objects
            line = {
                "frame": number,
                "time": round(float(index.times[number]), 6),
                "picture_type": index.picture_types[number],
                "objects": [_describe(record, before.get(record.id, record)) for record in objects],
            }
            log.write(json.dumps(line) + "\n")
            before = {record.id: record for record in objects}


def _describe(record: ObjectRecord, before: ObjectRecord) -> dict[str, Any]:
    return {
        "id": record.id,
        "box": record.box,
        "area": record.area,
        "displacement": [round(now - then, 2) + 0.0 for now, then in zip(record.centre, before.centre, strict=True)],
        "confidence": record.confidence,
    }
