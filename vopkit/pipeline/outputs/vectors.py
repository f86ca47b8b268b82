"""vectors.csv: the stream's own vectors for the blocks that each object touches."""

from collections.abc import Iterator

import cv2
import numpy as np

from vopkit.media.frame import FIELD_NAMES, UNKNOWN_REFERENCE
from vopkit.pipeline.outputs.writer import Item, OutputJob
from vopkit.pipeline.propagation.mask_store import ObjectRecord


def write(job: OutputJob, items: Iterator[Item]) -> None:
    with (job.folder / "vectors.csv").open("w", encoding="ascii", newline="") as table:
        table.write("frame,object,x,y,width,height,field,reference,dx,dy\n")
        for item in items:
            for record in item.stored.objects:
                rows = _touching(item.frame.vectors, item.labels, record)
                table.write(_format(rows, f"{item.frame.index},{record.id}"))


def _touching(vectors: np.ndarray, labels: np.ndarray, record: ObjectRecord) -> np.ndarray:
    x, y, width, height = record.box
    sums = cv2.integral((labels[y : y + height, x : x + width] == record.id).view(np.uint8))
    left, right = np.clip([vectors["x"] - x, vectors["x"] + vectors["width"] - x], 0, width)
    top, bottom = np.clip([vectors["y"] - y, vectors["y"] + vectors["height"] - y], 0, height)
    return vectors[sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left] > 0]


def _format(vectors: np.ndarray, prefix: str) -> str:
    blocks = vectors[["x", "y", "width", "height", "field", "reference"]].tolist()
    # Adding zero turns -0.0 into 0.0.
    motions = (np.round(np.stack([vectors["dx"], vectors["dy"]], axis=1).astype(float), 3) + 0.0).tolist()
    return "".join(
        f"{prefix},{x},{y},{width},{height},{FIELD_NAMES[field]},"
        f"{'' if reference == UNKNOWN_REFERENCE else reference},{dx},{dy}\n"
        for (x, y, width, height, field, reference), (dx, dy) in zip(blocks, motions, strict=True)
    )
