"""Serves single frames of stored videos: decoded, as images, or as their motion vectors; and their shots."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Literal

import cv2
import numpy as np

from vopkit.app.previews.cache import FairCache
from vopkit.app.schemas import Vector
from vopkit.app.spool import json_array
from vopkit.media.colour import to_rgb
from vopkit.media.frame import FIELD_NAMES, UNKNOWN_REFERENCE, Frame
from vopkit.media.source import SourceInfo
from vopkit.media.sources.opening import DEFAULT_CHOICES, Choices
from vopkit.media.video.frame_cache import FrameCache
from vopkit.media.video.frame_index import FrameIndex
from vopkit.media.video.shots.listing import shots_of
from vopkit.media.video.video import Video
from vopkit.store.models import VideoRecord
from vopkit.store.records import NotFoundError, require_usable
from vopkit.store.store import Store

ImageFormat = Literal["png", "jpeg"]

_GONE = "the video's files are gone; it may just have been deleted"
_VECTORS_AT_ONCE = 2000
_ENCODER_OPTIONS = {"png": [], "jpeg": [cv2.IMWRITE_JPEG_QUALITY, 90]}


class FrameServer:
    """Decodes frames on request, and keeps the most recently used videos open."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._caches: FairCache[tuple[Video, FrameCache]] = FairCache()
        self._copies: FairCache[Path] = FairCache()

    def frame(self, record: VideoRecord, number: int) -> Frame:
        """Return a decoded frame. Requests share it, so the caller must not change its arrays."""
        count = record.source["frames"]
        if number >= count:
            raise NotFoundError(f"frame {number} is past the end: the video's frames are 0 to {count - 1}")
        with self.opened(record) as (_, cache):
            return cache.frame(number)

    @contextmanager
    def opened(
        self, record: VideoRecord, choices: Choices = DEFAULT_CHOICES, *, deinterlace: bool = False
    ) -> Iterator[tuple[Video, FrameCache]]:
        """Lend a video and its cache of frames to one thread. Without a stored index, it is indexed on first use."""
        require_usable(record)
        # A job shares the studio's decoder if it only spells out the defaults. Its rate changes no picture.
        title = None if choices.title == record.source.get("title") else choices.title
        is_usual = title is None and choices.stream == record.source["stream"]
        choices = DEFAULT_CHOICES if is_usual else Choices(choices.stream, title)

        def open_cache(cleanup: ExitStack) -> tuple[Video, FrameCache]:
            index = self._store.stored_index(record, choices)
            path = self.local_path(record, cleanup.enter_context(self._store.scratch.folder()))
            video = self._store.open_copy(record, path, choices, index)
            video.deinterlace = deinterlace
            return video, cleanup.enter_context(closing(FrameCache(video)))

        try:
            with self._caches.use(record.owner, f"{record.id}/{choices}/{deinterlace}", open_cache) as opened:
                yield opened
        except FileNotFoundError:
            raise NotFoundError(_GONE) from None

    def local_path(self, record: VideoRecord, scratch: Path) -> Path:
        """Return a path of the video that lasts as long as the folder `scratch`. Requests share a bucket's download."""
        files, key = self._store.files, record.source_key
        if not files.is_bucket:
            return files.local_path(key, scratch)

        def download(cleanup: ExitStack) -> Path:
            return files.local_path(key, cleanup.enter_context(self._store.scratch.folder()))

        with self._copies.share(record.owner, record.id, download) as copy:
            try:
                (scratch / copy.name).hardlink_to(copy)
            except OSError:  # not every file system has hard links
                shutil.copyfile(copy, scratch / copy.name)
            return scratch / copy.name

    def image(self, record: VideoRecord, number: int, image_format: ImageFormat, width: int | None) -> bytes:
        info = SourceInfo.model_validate(record.source)
        pixels = to_rgb(self.frame(record, number), info)
        if width is not None and width < info.width:
            height = max(round(info.height * width / info.width), 1)
            pixels = cv2.resize(pixels, (width, height), interpolation=cv2.INTER_AREA)
        return encode_image(pixels, image_format)

    def vectors(self, record: VideoRecord, number: int) -> Iterator[bytes]:
        """Yield a frame's vectors as JSON in the schema `Vectors`, without the cost of building its models."""
        vectors = self.frame(record, number).vectors
        batches = (vectors[first : first + _VECTORS_AT_ONCE] for first in range(0, len(vectors), _VECTORS_AT_ONCE))
        return json_array((row for batch in batches for row in _vector_rows(batch)), b'{"vectors":', b"}")

    def shots(self, record: VideoRecord) -> Iterator[bytes]:
        """Yield the shots in the stored index as JSON in the schema `ShotList`. The video itself is not fetched."""
        try:
            index = FrameIndex.from_bytes(self._store.files.read(record.index_key))
        except FileNotFoundError:
            raise NotFoundError(_GONE) from None
        return json_array(shots_of(index), b'{"shots":', b"}")

    def forget(self, video_id: str) -> None:
        self._caches.forget(video_id)
        self._copies.forget(video_id)

    def close(self) -> None:
        self._caches.forget()
        self._copies.forget()


def _vector_rows(vectors: np.ndarray) -> list[dict[str, object]]:
    columns = {name: vectors[name].tolist() for name in Vector.model_fields}
    columns["field"] = [FIELD_NAMES[field] for field in columns["field"]]
    columns["reference"] = [None if frame == UNKNOWN_REFERENCE else frame for frame in columns["reference"]]
    for name in ("dx", "dy"):
        columns[name] = (vectors[name].astype(float).round(3) + 0.0).tolist()  # adding zero turns -0.0 into 0.0
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def shrunk(values: np.ndarray, shrink: int, interpolation: int) -> np.ndarray:
    """Return an array with 1/`shrink` of the width and height, rounded up."""
    if shrink == 1:
        return values
    return cv2.resize(values, [-(-side // shrink) for side in values.shape[::-1]], interpolation=interpolation)


def shrunk_frame(frame: Frame, shrink: int) -> Frame:
    if shrink == 1:
        return frame
    luma, cb, cr = (shrunk(plane, shrink, cv2.INTER_AREA) for plane in (frame.luma, frame.cb, frame.cr))
    return replace(frame, luma=luma, cb=cb, cr=cr, interlaced=False)


def encode_image(rgb: np.ndarray, image_format: ImageFormat) -> bytes:
    """Encode an image, and spoil `rgb` in doing so, which saves a copy."""
    pixels = cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR, dst=rgb)
    return cv2.imencode(f".{image_format}", pixels, _ENCODER_OPTIONS[image_format])[1].tobytes()
