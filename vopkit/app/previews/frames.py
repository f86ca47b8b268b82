"""Serves single frames of stored videos: decoded, as images, or as their motion vectors; and their shots."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Literal

import cv2
import numpy as np
from pydantic_core import to_json

from vopkit.app.previews.cache import OpenFileCache
from vopkit.app.schemas import Vector
from vopkit.media.colour import to_rgb
from vopkit.media.frame import FIELD_NAMES, UNKNOWN_REFERENCE, Frame
from vopkit.media.source import SourceInfo
from vopkit.media.sources.opening import DEFAULT_CHOICES, Choices
from vopkit.media.video.frame_cache import FrameCache
from vopkit.media.video.frame_index import FrameIndex
from vopkit.media.video.shots.listing import ShotList
from vopkit.media.video.video import Video
from vopkit.store.models import VideoRecord
from vopkit.store.records import NotFoundError
from vopkit.store.store import Store

ImageFormat = Literal["png", "jpeg"]

_GONE = "the video's files are gone; it may just have been deleted"
_ENCODER_OPTIONS = {"png": [], "jpeg": [cv2.IMWRITE_JPEG_QUALITY, 90]}


class FrameServer:
    """Decodes frames on request, and keeps the most recently used videos open."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._caches: OpenFileCache[tuple[Video, FrameCache]] = OpenFileCache(store.scratch)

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
        """Lend a video and its cache of frames to one thread. Another title or stream is indexed on its first use."""

        def open_cache(folder: Path, cleanup: ExitStack) -> tuple[Video, FrameCache]:
            video = self._store.open_video(record, folder, choices)
            video.deinterlace = deinterlace
            return video, cleanup.enter_context(closing(FrameCache(video)))

        try:
            with self._caches.use(f"{record.id}/{choices}/{deinterlace}", open_cache) as opened:
                yield opened
        except FileNotFoundError:
            raise NotFoundError(_GONE) from None

    def image(self, record: VideoRecord, number: int, image_format: ImageFormat, width: int | None) -> bytes:
        info = SourceInfo.model_validate(record.source)
        pixels = to_rgb(self.frame(record, number), info)
        if width is not None and width < info.width:
            height = max(round(info.height * width / info.width), 1)
            pixels = cv2.resize(pixels, (width, height), interpolation=cv2.INTER_AREA)
        return encode_image(pixels, image_format)

    def vectors(self, record: VideoRecord, number: int) -> bytes:
        """Return a frame's vectors as JSON in the schema `Vectors`, without the cost of building its models."""
        vectors = self.frame(record, number).vectors
        columns = {name: vectors[name].tolist() for name in Vector.model_fields}
        columns["field"] = [FIELD_NAMES[field] for field in columns["field"]]
        columns["reference"] = [None if frame == UNKNOWN_REFERENCE else frame for frame in columns["reference"]]
        for name in ("dx", "dy"):
            columns[name] = (vectors[name].astype(float).round(3) + 0.0).tolist()  # adding zero turns -0.0 into 0.0
        rows = zip(*columns.values(), strict=True)
        return to_json({"vectors": [dict(zip(columns, row, strict=True)) for row in rows]})

    def shots(self, record: VideoRecord) -> ShotList:
        """Return the shots in the stored index. The video itself is not fetched."""
        try:
            return ShotList.of(FrameIndex.from_bytes(self._store.files.read(record.index_key)))
        except FileNotFoundError:
            raise NotFoundError(_GONE) from None

    def forget(self, video_id: str) -> None:
        self._caches.forget(video_id)

    def close(self) -> None:
        self._caches.forget()


def encode_image(rgb: np.ndarray, image_format: ImageFormat) -> bytes:
    pixels = cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR)
    return cv2.imencode(f".{image_format}", pixels, _ENCODER_OPTIONS[image_format])[1].tobytes()
