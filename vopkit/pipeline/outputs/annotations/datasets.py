"""What the formats with classes share: a class for each distinct label, and the frames as pictures."""

from collections.abc import Iterator
from pathlib import Path

import cv2

from vopkit.media.colour import to_rgb
from vopkit.pipeline.outputs.writer import Item, OutputJob

UNLABELLED = "object"
_JPEG = (cv2.IMWRITE_JPEG_QUALITY, 95, cv2.IMWRITE_JPEG_SAMPLING_FACTOR, cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444)


def class_names(job: OutputJob) -> dict[int, str]:
    """Return the name of each object's class, by object id. Objects without a label share one class."""
    labels = {item.id: item.label for item in job.spec.objects if item.label and not item.label.isspace()}
    return {object_id: labels.get(object_id, UNLABELLED) for object_id in job.object_ids}


def number_classes(job: OutputJob, first: int) -> tuple[dict[str, int], dict[int, int]]:
    """Number the classes from `first`, in the order of their objects. Return the numbers by name and by object id."""
    names = class_names(job)
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names.values()), first)}
    return numbers, {object_id: numbers[name] for object_id, name in names.items()}


def saving_pictures(job: OutputJob, items: Iterator[Item], folder: Path) -> Iterator[Item]:
    """Pass the items on, and save the picture of each in the new `folder` as 000000.jpg and so on."""
    folder.mkdir(parents=True)
    for item in items:
        picture = cv2.cvtColor(to_rgb(item.frame, job.video.info), cv2.COLOR_RGB2BGR)
        (folder / f"{item.stored.frame:06d}.jpg").write_bytes(cv2.imencode(".jpg", picture, _JPEG)[1].tobytes())
        yield item
