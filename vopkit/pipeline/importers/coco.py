"""Masks from a COCO instances file, as vopkit, CVAT, Datumaro and others write it.

A track becomes an object, and a category's name its label. An image's frame is the number in its file name.
"""

import io
import json
import re
import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Annotated, Any, NamedTuple
from weakref import finalize

import numpy as np
from pydantic import AfterValidator, BaseModel, ValidationError

from vopkit.errors import InputError, LimitError
from vopkit.limits import MOST_LABEL_CHARACTERS, Limits
from vopkit.media.images import Size, natural_order
from vopkit.media.masks.segmentations import Segmentation
from vopkit.media.sources.files import File, JoinedFile
from vopkit.media.zips import name_of, shown
from vopkit.pipeline.importers.json_lists import list_entries
from vopkit.pipeline.spec.loading import paused_collection
from vopkit.pipeline.spec.schema import describe_mistakes

_MOST_OBJECTS = 255
_LONGEST_NAME = 255  # characters of an id, and of an image's name without its folders
_MOST_TRACKS = _MOST_CATEGORIES = 100_000
_ENTRIES_A_FRAME, _SPARE_ENTRIES = 20, 1_000_000  # of all the file's lists, for each of VOPKIT_MAX_FRAMES
_MOST_PASSES = 1000  # over a frame's pixels, to draw its annotations
_LEAST_AREA = 2**18  # pixels that a smaller frame counts as
_CHECKED_BYTES = 256 << 10


def _short_text(value: int | str) -> str:
    if len(text := str(value)) > _LONGEST_NAME:
        raise ValueError(f"it is past the limit of {_LONGEST_NAME} characters")
    return text


Id = Annotated[int | str, AfterValidator(_short_text)]  # some tools write 1 in one list and "1" in another
# It goes into SQLite, which cannot store half a surrogate pair.
_ImageId = Annotated[Id, AfterValidator(lambda text: text.encode(errors="backslashreplace").decode())]
_FileName = Annotated[str, AfterValidator(lambda path: _short_text(name_of(path.replace("\\", "/").rstrip("/"))))]


class _Image(BaseModel):
    id: _ImageId
    file_name: _FileName
    width: int | None = None
    height: int | None = None


class _Category(BaseModel):
    id: Id
    name: Any = None


class _Attributes(BaseModel):
    track_id: Id | None = None
    outside: bool = False  # CVAT's mark of a track's end


class _Annotation(BaseModel):
    image_id: _ImageId
    category_id: Id | None = None
    track_id: Id | None = None
    attributes: _Attributes | None = None
    segmentation: Any = None


class _Object(NamedTuple):
    track: str | None
    category: str | None


class CocoMasks:
    """A `MaskSequence` of a COCO file. The annotations wait in a temporary database, since they may be in any order."""

    def __init__(self, source: Path | JoinedFile, size: Size) -> None:
        self._size, self._limits = size, Limits()
        self._images: dict[str, str] = {}
        self._names: dict[str | None, str] = {}
        self._objects: dict[_Object, int] = {}  # numbered as they appear
        self._is_own = False
        self._boxes = 0
        self._masks = sqlite3.connect("", check_same_thread=False)  # no name: a file that is deleted on closing
        finalize(self, self._masks.close)
        self._masks.execute("CREATE TABLE masks (image TEXT, object INTEGER, segmentation TEXT)")
        with source.open("rb") if isinstance(source, Path) else io.BufferedReader(source) as file:
            self._read(file)
        self._masks.execute("CREATE INDEX by_image ON masks (image, object)")
        self._check_content()
        self._image_of: dict[int, str] = {}
        self._frames = range(len(self._images))
        self._ids: dict[int, int] = {}
        self.labels: dict[int, str] = {}
        self.warnings: list[str] = []

    def _read(self, file: "io.BufferedReader[Any]") -> None:
        most = _ENTRIES_A_FRAME * self._limits.max_frames + _SPARE_ENTRIES
        try:
            for count, (key, entry) in enumerate(list_entries(file), 1):
                if count > most:
                    raise LimitError(f"the COCO file is past the limit of {most:,} entries (VOPKIT_MAX_FRAMES)")
                self._add(key, entry)
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
            raise InputError(f"the COCO file is not a JSON object with images and annotations: {cause}") from None

    def _add(self, key: str, entry: Any) -> None:
        try:
            if key == "annotations":
                self._add_annotation(_Annotation.model_validate(entry))
            elif key == "images":
                self._add_image(_Image.model_validate(entry))
            elif key == "categories":
                category = _Category.model_validate(entry)
                self._names[str(category.id)] = (
                    "" if category.name is None else str(category.name)[: MOST_LABEL_CHARACTERS + 1]
                )
                if len(self._names) > _MOST_CATEGORIES:
                    raise LimitError(f"the COCO file is past the limit of {_MOST_CATEGORIES:,} categories")
            elif key == "info" and isinstance(entry, dict):
                self._is_own = str(entry.get("description")).startswith("Made by vopkit")
        except ValidationError as error:
            cause = describe_mistakes(error) if isinstance(entry, dict) else "it is not a JSON object"
            raise InputError(f"one of the COCO file's {key} cannot be used: {cause}") from None

    def _add_image(self, image: _Image) -> None:
        name = image.file_name
        if image.width and image.height and (image.width, image.height) != self._size:
            width, height = self._size
            found = shown(f"{image.width}x{image.height}")
            raise InputError(f"the COCO file's image {shown(name)} is {found} but the video is {width}x{height}")
        if image.id in self._images:
            raise InputError(f"the COCO file has two images with the id {shown(str(image.id))}")
        self._images[str(image.id)] = name
        self._limits.check_frame_count(len(self._images))

    def _add_annotation(self, annotation: _Annotation) -> None:
        attributes = annotation.attributes or _Attributes()
        if attributes.outside:
            return
        if annotation.segmentation in (None, [], [[]], {}):
            self._boxes += 1
            return
        track: Any = annotation.track_id if attributes.track_id is None else attributes.track_id
        category: Any = annotation.category_id
        key = _Object(None if track in ("-1", "") else track, category)
        number = self._objects.setdefault(key, len(self._objects))
        if number >= _MOST_TRACKS:
            raise LimitError(f"the COCO file is past the limit of {_MOST_TRACKS:,} tracks")
        row = annotation.image_id, number, json.dumps(annotation.segmentation)
        self._masks.execute("INSERT INTO masks VALUES (?, ?, ?)", row)

    def _check_content(self) -> None:
        if not self._images:
            raise InputError("the COCO file lists no images; give a file of instances, with images and annotations")
        if not self._objects:
            held = "has boxes but no masks or polygons" if self._boxes else "has no annotations"
            raise InputError(f"the COCO file {held}; to track an object from a box, use the option box")
        for (image,) in self._masks.execute("SELECT DISTINCT image FROM masks"):
            if image not in self._images:
                raise InputError(f"the COCO file has an annotation of the image {shown(image)}, which it does not list")

    def cover(self, frames: range) -> None:
        """Choose the job's frames. `labels` and `warnings` then hold for these."""
        self.warnings = [f"{self._boxes} annotations have no mask or polygon and were left out"] * bool(self._boxes)
        numbers = self._frame_numbers(frames)
        self._frames, self._image_of = frames, {n: image for image, n in numbers.items() if n in frames}
        span = f"the job's frames, {frames[0]} to {frames[-1]}"
        if not self._image_of:
            first, last = min(numbers.values()), max(numbers.values())
            raise InputError(f"the COCO file's images are named as frames {first} to {last}, and none is among {span}")
        if missing := len(frames) - len(self._image_of):
            self.warnings.append(f"the COCO file has no image for {missing} of {span}, so these have empty masks")

        present, merged, outside = set(), set(), 0
        for image, number, count in self._masks.execute("SELECT image, object, count(*) FROM masks GROUP BY 1, 2"):
            if numbers[image] in frames:
                present.add(number)
                merged |= {number} if count > 1 else set()
            else:
                outside += count
        if outside:
            self.warnings.append(f"{outside} annotations are outside {span}, and were left out")
        objects = {key: number for key, number in self._objects.items() if number in present}
        ids = self._object_ids(list(objects))
        self._ids = {objects[key]: object_id for key, object_id in ids.items()}
        self.labels = {i: label for key, i in ids.items() if (label := self._label(key, i))}
        self.warnings += [
            f"several annotations in a frame have no track id and the category {self._names.get(key.category)!r}; "
            f"together they became object {object_id}"
            for key, object_id in ids.items()
            if key.track is None and objects[key] in merged
        ]

    def _frame_numbers(self, frames: range) -> dict[str, int]:
        """Return each image's frame, by the image's id."""
        numbers = {image: n for image, name in self._images.items() if (n := _number_in(name)) is not None}
        distinct = set(numbers.values())
        is_numbered = len(distinct) == len(self._images)
        counts_from_one = (
            frames.start == 0 and len(distinct) == len(frames) and distinct == {*range(1, frames.stop + 1)}
        )
        if len(self._images) != len(frames) or self._is_own:
            if not is_numbered:
                raise InputError(
                    f"the COCO file has {len(self._images)} images for the job's {len(frames)} frames, and their "
                    "names do not give each a frame number of its own; name them as 000000.jpg, or set start and end"
                )
            return numbers
        if is_numbered and not counts_from_one and any(n in frames for n in distinct):
            return numbers
        images = list(self._images)
        order = [images[place] for place in natural_order(list(self._images.values()))]
        self.warnings.append(
            "the COCO file's images are not named by the video's frame numbers, so they were taken in the order of "
            f"their names, with {shown(self._images[order[0]])} as frame {frames[0]}"
        )
        return dict(zip(order, frames, strict=True))

    def _object_ids(self, objects: list[_Object]) -> dict[_Object, int]:
        """Keep the track ids, or without any the category ids, if they can be object ids. Else number the objects."""
        if len(objects) > _MOST_OBJECTS:
            raise InputError(f"the COCO file has {len(objects)} tracks in the job's frames; at most 255 can be read")
        self._limits.check_object_count(len(objects))
        tracked = any(key.track is not None for key in objects)
        given = {key: _whole_number(key.track if tracked else key.category) for key in objects}
        usable = {n for n in given.values() if n is not None and 1 <= n <= _MOST_OBJECTS}
        if len(usable) == len(objects):
            return {key: n for key, n in given.items() if n}
        order = sorted(objects, key=lambda key: (given[key] is None, given[key] or 0, str(key)))
        ids = {key: object_id for object_id, key in enumerate(order, 1)}
        if tracked:
            changes = [f"track {shown(key.track)} is object {i}" for key, i in ids.items() if key.track is not None]
            self.warnings.append(
                "an object has one label and an id from 1 to 255, so the COCO file's tracks were numbered anew: "
                + ", ".join(changes[:10] + ["and so on"] * (len(changes) > 10))
            )
        return ids

    def _label(self, key: _Object, object_id: int) -> str | None:
        name = self._names.get(key.category, "")
        if self._is_own and name in ("object", f"object {object_id}"):  # it had none
            return None
        label = re.sub("[\x00\ud800-\udfff]", "\ufffd", name[:MOST_LABEL_CHARACTERS])
        if label != name:
            self.warnings.append(f"the label of object {object_id} was too long or not text, and is now {label!r}")
        return label

    def __len__(self) -> int:
        return len(self._frames)

    def __iter__(self) -> Iterator[np.ndarray]:
        overlapping = 0
        for frame in self._frames:
            labels, overlaps = self._label_map(self._image_of.get(frame))
            overlapping += overlaps
            yield labels
        if overlapping:
            self.warnings.append(f"objects overlap in {overlapping} frames; the smaller one has the shared pixels")

    def _label_map(self, image: str | None) -> tuple[np.ndarray, bool]:
        """Return an image's label map, and whether any objects overlap in it."""
        labels = np.zeros(self._size[::-1], np.uint8)
        areas, overlaps = np.full(256, labels.size + 1), False
        for number, parts in groupby(self._segmentations(image), itemgetter(0)):
            mask = np.zeros(labels.shape, bool)
            for _, segmentation in parts:
                segmentation.draw(mask)
            object_id, under = self._ids[number], labels[mask]
            areas[object_id] = len(under)
            overlaps |= bool(under.any())
            labels[mask] = np.where(areas[under] >= len(under), object_id, under)
        return labels, overlaps

    def _segmentations(self, image: str | None) -> Iterator[tuple[int, Segmentation]]:
        """Yield an image's annotations, by their objects' rising numbers."""
        allowance = _MOST_PASSES * max(self._size[0] * self._size[1], _LEAST_AREA)
        query = "SELECT object, segmentation FROM masks WHERE image = ? ORDER BY object"
        for number, text in self._masks.execute(query, (image,)):
            name = shown(self._images[str(image)])
            try:
                segmentation = Segmentation(json.loads(text), self._size)
            except (InputError, RecursionError) as error:
                cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
                raise InputError(f"an annotation of the COCO file's image {name} cannot be used: {cause}") from None
            if (allowance := allowance - segmentation.cost) < 0:
                raise LimitError(
                    f"the COCO file's image {name} has far too many annotations, or far too intricate polygons: "
                    f"drawing them is past the limit of {_MOST_PASSES:,} passes over the frame"
                )
            yield number, segmentation

    def check_segmentations(self) -> None:
        """Check those of the job's frames, or all before `cover` is called, without drawing any."""
        for image in self._image_of.values() or self._images:
            for _ in self._segmentations(image):
                pass


class _EnoughReadError(Exception):
    """A check has read as much of a file as it may."""


class _StartOfFile(JoinedFile):
    def read(self, size: int = -1, /) -> bytes:
        if self.tell() >= _CHECKED_BYTES:
            raise _EnoughReadError
        return super().read(size)


def check_coco(file: File, size: Size, frames: range | None) -> None:
    """Refuse what can be seen at once: any mistake of a small file, and of a large one those near its start."""
    with suppress(_EnoughReadError), paused_collection():
        masks = CocoMasks(_StartOfFile([file.size], lambda _: file.open()), size)
        if frames:
            masks.cover(frames)
        masks.check_segmentations()


def _number_in(name: str) -> int | None:
    """Return the last number of a file's name, such as frame_000012.PNG. Roboflow appends a hash after ".rf."."""
    stem = re.sub(r"\.rf\..*|\.[A-Za-z][A-Za-z0-9]*$", "", name)
    return _whole_number(found[-1]) if (found := re.findall("[0-9]+", stem)) else None


def _whole_number(text: str | None) -> int | None:
    return int(text) if text and re.fullmatch("[0-9]{1,18}", text) else None
