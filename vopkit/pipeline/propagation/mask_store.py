"""The mask store: every frame's label map on disk, between tracking and writing.

Label maps are filed by segment: a stretch of tracking, named by a digest of all that decides its result. A run that
finds a segment already there does not track it again. The job's own result is the segment `RESULT`.
In the SQL, which is a stored format, a label map is a row of `planes` and its segment is the column `leg`.
Soft mattes that the user gave are the segment `mattes`: its notes list a frame's ids, and its grey PNG has their
alphas one below the other.
"""

import json
import math
import os
import sqlite3
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import cv2
import numpy as np
from pydantic_core import from_json

from vopkit.errors import InputError
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.masks.reading import decode_label_map
from vopkit.tracking.geometry import Extent, Window, measure_objects

RESULT = "result"
_MATTES = "mattes"
# The service keeps these files beside its packages. A row of version 1, which any store may have taken over from an
# earlier one, has records that end at `confidence`.
_VERSION = 2
_COLUMNS = "leg, frame, notes, png"
_SAMPLES = 96  # along the longer side of an object's box, to measure its islands and borders
_REACH = 2  # samples, within which another object is a neighbour
_MOST_ISLANDS = 8
_SQUARE = np.ones((3, 3), np.uint8)


class ObjectRecord(NamedTuple):
    id: int
    box: tuple[int, int, int, int]  # x, y, width, height
    area: int
    centre: tuple[float, float]
    confidence: float
    islands: tuple[int, ...] = ()  # the rough areas of its pieces other than the largest, in falling order
    borders: tuple[tuple[int, int], ...] = ()  # each neighbour's id, and the rough length of their border in pixels

    @property
    def window(self) -> Window:
        x, y, width, height = self.box
        return Window(x, y, x + width, y + height)

    def surroundings(self, margin: int) -> tuple[slice, slice]:
        """The rows and columns of the box and a margin round it."""
        x, y, width, height = self.box
        return slice(max(y - margin, 0), y + height + margin), slice(max(x - margin, 0), x + width + margin)


@dataclass(frozen=True)
class StoredLabelMap:
    frame: int
    png: bytes
    objects: list[ObjectRecord]
    stopped: list[int]  # the objects for which the tracker would stop here and ask the user

    @classmethod
    def pack(cls, frame: int, labels: np.ndarray, confidence: Mapping[int, float], stopped: list[int]) -> Self:
        return cls(frame, encode_label_map(labels), _records(labels, confidence), stopped)

    @classmethod
    def blank(cls, width: int, height: int) -> Self:
        return cls.pack(0, np.zeros((height, width), np.uint8), {}, [])

    def unpack(self) -> np.ndarray:
        return decode_label_map(self.png)

    @property
    def confidence(self) -> dict[int, float]:
        return {record.id: record.confidence for record in self.objects}

    @property
    def notes(self) -> str:
        """All but the pixels, as JSON."""
        return json.dumps([self.objects, self.stopped])


def _read_notes(notes: str) -> tuple[list[ObjectRecord], list[int]]:
    """A label map's `objects` and `stopped`. Notes of version 1 show no islands and no borders."""
    objects, stopped = json.loads(notes)
    return [ObjectRecord(*map(_frozen, fields)) for fields in objects], stopped


def read_confidences(notes: str) -> dict[int, float]:
    """Each object's confidence by its id, at a fraction of the cost of `_read_notes`."""
    return {fields[0]: fields[4] for fields in from_json(notes)[0]}


def _is_version_1(notes: str) -> bool:
    return any(len(fields) < len(ObjectRecord._fields) for fields in json.loads(notes)[0])


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _records(labels: np.ndarray, confidence: Mapping[int, float]) -> list[ObjectRecord]:
    return [_record(labels, i, extent, confidence.get(i, 1.0)) for i, extent in measure_objects(labels).items()]


def _record(labels: np.ndarray, object_id: int, extent: Extent, confidence: float) -> ObjectRecord:
    """Islands and borders are measured on a grid of samples, at the same small cost for an object of any size."""
    window = extent.window
    step = math.ceil(max(window.width, window.height) / _SAMPLES)
    samples = np.ascontiguousarray(labels[window.padded(_REACH * step, labels.shape).slices][::step, ::step])
    own = samples == object_id
    bridged = cv2.dilate(own.view(np.uint8), _SQUARE)  # the grid may miss a thin limb
    _, pieces = cv2.connectedComponents(bridged)
    areas = np.sort(np.bincount(pieces[own])[1:])[::-1] * step**2
    neighbours = np.bincount(samples[(cv2.dilate(bridged, _SQUARE, iterations=_REACH - 1) > 0) & ~own])
    borders = tuple((i, int(neighbours[i]) * step // _REACH) for i in np.flatnonzero(neighbours).tolist() if i)
    islands = tuple(areas[1 : 1 + _MOST_ISLANDS].tolist())
    return ObjectRecord(object_id, window.as_box(), extent.area, extent.centre, round(confidence, 3), islands, borders)


class MaskStore:
    """One SQLite file, so that a long video does not need a file a frame."""

    def __init__(self, path: Path, on_result: Callable[[StoredLabelMap], None] | None = None) -> None:
        self._on_result = on_result
        self._database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)  # for `mattes`
        self._used_segments: set[str] = set()
        _check_opened(self._database)
        self._database.executescript(
            f"""
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = NORMAL;
            PRAGMA user_version = {_VERSION};
            CREATE TABLE IF NOT EXISTS planes (
                serial INTEGER PRIMARY KEY AUTOINCREMENT, leg TEXT, frame INTEGER, notes TEXT, png BLOB,
                UNIQUE (leg, frame)
            );
            """
        )

    def close(self) -> None:
        self._database.close()

    def clear(self, segment: str = RESULT) -> None:
        self._database.execute("DELETE FROM planes WHERE leg = ?", (segment,))

    def forget_result(self, frames: range) -> None:
        query = "DELETE FROM planes WHERE leg = ? AND frame >= ? AND frame < ?"
        self._database.execute(query, (RESULT, frames.start, frames.stop))

    def shrink(self, *, finished: bool) -> None:
        """Drop the cached segments that a finished run did not use; a paused run keeps them all."""
        stored = {segment for (segment,) in self._database.execute("SELECT DISTINCT leg FROM planes")}
        unwanted = stored - self._used_segments - {RESULT, _MATTES} if finished else set()
        self._database.executemany("DELETE FROM planes WHERE leg = ?", [(segment,) for segment in unwanted])
        self._database.execute("VACUUM")

    def put(self, stored: StoredLabelMap, segment: str = RESULT) -> None:
        row = segment, stored.frame, stored.notes, stored.png
        self._database.execute(f"REPLACE INTO planes ({_COLUMNS}) VALUES (?, ?, ?, ?)", row)
        if segment == RESULT and self._on_result:
            self._on_result(stored)

    def has(self, frame: int, segment: str = RESULT) -> bool:
        self._used_segments.add(segment)
        query = "SELECT 1 FROM planes WHERE leg = ? AND frame = ?"
        return self._database.execute(query, (segment, frame)).fetchone() is not None

    def get(self, frame: int, segment: str = RESULT) -> StoredLabelMap:
        query = "SELECT notes, png FROM planes WHERE leg = ? AND frame = ?"
        notes, png = self._database.execute(query, (segment, frame)).fetchone()
        try:
            stored = StoredLabelMap(frame, png, *_read_notes(notes))
            if _is_version_1(notes):
                return replace(stored, objects=_records(stored.unpack(), stored.confidence))
        except (ValueError, TypeError, RecursionError):
            raise InputError(f"the stored mask of frame {frame} is damaged; run the job again") from None
        return stored

    def read(self, frames: range, segment: str = RESULT) -> Iterator[StoredLabelMap]:
        return (self.get(frame, segment) for frame in frames)

    def remove_objects(self, ids: Collection[int], frames: range, segment: str = RESULT) -> None:
        """Make these objects background."""
        for stored in self.read(frames, segment) if ids else ():
            if any(i in ids for i in (*stored.confidence, *stored.stopped)):
                labels, stopped = stored.unpack(), [i for i in stored.stopped if i not in ids]
                kept = labels * ~np.isin(labels, list(ids))
                self.put(StoredLabelMap.pack(stored.frame, kept, stored.confidence, stopped), segment)

    def put_mattes(self, frame: int, mattes: Mapping[int, np.ndarray]) -> None:
        """Keep the user's own (height, width) uint8 alpha of each object in a frame."""
        if mattes:
            png = cv2.imencode(".png", np.vstack(list(mattes.values())))[1].tobytes()
            row = _MATTES, frame, json.dumps(list(mattes)), png
            self._database.execute(f"REPLACE INTO planes ({_COLUMNS}) VALUES (?, ?, ?, ?)", row)

    def mattes(self, frame: int, ids: Collection[int]) -> dict[int, np.ndarray]:
        """What `put_mattes` kept of these objects. Any thread may ask."""
        return _read_mattes(self._database, frame, ids)

    def mark(self) -> int:
        """A serial number that separates the label maps stored so far from those to come."""
        return self._database.execute("SELECT coalesce(max(seq), 0) FROM sqlite_sequence").fetchone()[0]

    def export_segments(self, path: Path, mark: int) -> int:
        """Write what was tracked since `mark` to a new file. Return the number of label maps."""
        with self._attached(path):
            self._database.execute(f"PRAGMA other.user_version = {_VERSION}")
            self._database.execute(f"CREATE TABLE other.planes ({_COLUMNS})")
            tracked = f"SELECT {_COLUMNS} FROM main.planes WHERE serial > ? AND leg != ?"
            return self._database.execute(f"INSERT INTO other.planes {tracked}", (mark, RESULT)).rowcount

    def import_segments(self, path: Path) -> int:
        with self._attached(path):
            _check_version(self._database, "other")
            exported = f"SELECT {_COLUMNS} FROM other.planes"
            return self._database.execute(f"INSERT OR IGNORE INTO main.planes ({_COLUMNS}) {exported}").rowcount

    @contextmanager
    def _attached(self, path: Path) -> Iterator[None]:
        self._database.execute("ATTACH ? AS other", (os.fsencode(path),))
        try:
            yield
        finally:
            self._database.execute("DETACH other")


def _check_version(database: sqlite3.Connection, schema: str = "main") -> None:
    (version,) = database.execute(f"PRAGMA {schema}.user_version").fetchone()
    if version > _VERSION:
        raise InputError(f"the job's masks were stored by a later vopkit, in version {version}; upgrade to use them")


def _check_opened(database: sqlite3.Connection) -> None:
    try:
        _check_version(database)
    except BaseException:
        database.close()
        raise


def _read_mattes(database: sqlite3.Connection, frame: int, ids: Collection[int]) -> dict[int, np.ndarray]:
    row = database.execute("SELECT notes, png FROM planes WHERE frame = ? AND leg = ?", (frame, _MATTES)).fetchone()
    if row is None:
        return {}
    stored, stack = json.loads(row[0]), np.asarray(cv2.imdecode(np.frombuffer(row[1], np.uint8), cv2.IMREAD_GRAYSCALE))
    return {i: alpha for i, alpha in zip(stored, np.vsplit(stack, len(stored)), strict=True) if i in ids}


class ResultReader:
    """The result in a store that was closed for good. Any one thread at a time may read it."""

    def __init__(self, path: Path) -> None:
        address = f"{path.resolve(strict=True).as_uri()}?immutable=1"
        self._database = sqlite3.connect(address, uri=True, check_same_thread=False)
        _check_opened(self._database)

    def close(self) -> None:
        self._database.close()

    def png(self, frame: int) -> bytes | None:
        row = self._database.execute("SELECT png FROM planes WHERE leg = ? AND frame = ?", (RESULT, frame)).fetchone()
        return row[0] if row else None

    def mattes(self, frame: int, ids: Collection[int]) -> dict[int, np.ndarray]:
        return _read_mattes(self._database, frame, ids)

    def count_mattes(self, frame: int) -> int:
        row = self._database.execute(
            "SELECT notes FROM planes WHERE leg = ? AND frame = ?", (_MATTES, frame)
        ).fetchone()
        return len(json.loads(row[0])) if row else 0

    def notes(self, first: int, most: int) -> list[tuple[int, str]]:
        """The number and the notes of up to `most` frames from `first` on, in order."""
        query = "SELECT frame, notes FROM planes WHERE leg = ? AND frame >= ? ORDER BY frame LIMIT ?"
        return self._database.execute(query, (RESULT, first, most)).fetchall()
