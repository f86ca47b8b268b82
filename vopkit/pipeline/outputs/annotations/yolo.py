"""yolo-dataset/: pictures, a polygon for each object in each, and data.yaml, laid out for Ultralytics."""

from collections.abc import Iterator

from vopkit.pipeline.outputs.annotations.datasets import number_classes, saving_pictures
from vopkit.pipeline.outputs.annotations.outline import through_pixels
from vopkit.pipeline.outputs.writer import Item, OutputJob

_NUDGE = 0.25  # pixels; a reader then gets the same pixel whether it rounds or truncates


def write(job: OutputJob, items: Iterator[Item]) -> None:
    root, size = job.folder / "yolo-dataset", (job.video.info.width, job.video.info.height)
    classes, class_of = number_classes(job, first=0)
    (root / "labels/train").mkdir(parents=True)
    # Without the key `path`, the folders are relative to this file. Ultralytics insists on `val`.
    names = "".join(f"  {number}: {_yaml_string(name)}\n" for name, number in classes.items())
    settings = f"train: images/train\nval: images/train\nnames:{'' if names else ' {}'}\n{names}"
    (root / "data.yaml").write_bytes(settings.encode())
    for item in saving_pictures(job, items, root / "images/train"):
        with (root / f"labels/train/{item.stored.frame:06d}.txt").open("w", encoding="ascii", newline="") as file:
            for record in item.stored.objects:
                polygon = (through_pixels(item.labels, record, job.spec.max_error) + _NUDGE) / size
                print(class_of[record.id], *(f"{value:.6f}" for value in polygon.ravel().tolist()), file=file)


def _yaml_string(text: str) -> str:
    """Quote text in ASCII. JSON's quoting will not do: YAML does not join the halves of a surrogate pair."""
    return '"' + text.encode("unicode_escape").decode().replace('"', '\\"') + '"'
