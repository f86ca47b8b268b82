"""Single frames. The few videos that were looked at last are kept open, each with its last frame."""

import io
import threading
from collections import OrderedDict
from contextlib import ExitStack

from PIL import Image

from vopkit.media.colour import to_rgb
from vopkit.media.frame import Frame
from vopkit.media.source import SourceInfo
from vopkit.media.video import Video
from vopkit.store.models import VideoRecord
from vopkit.store.records import NotFoundError
from vopkit.store.store import Store
from vopkit.workers.videos import open_indexed

_OPEN_VIDEOS = 4


class _OpenVideo:
    """Holds a video's index and, if the storage is a bucket, a copy of the video."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.cleanup = ExitStack()
        self.video: Video | None = None
        self.frame: Frame | None = None
        self.closed = False

    def close(self) -> None:
        with self.lock:
            self.closed = True
            self.cleanup.close()


class FrameServer:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._lock = threading.Lock()
        self._recent: OrderedDict[str, _OpenVideo] = OrderedDict()

    def png(self, record: VideoRecord, number: int) -> bytes:
        pixels = to_rgb(self.frame(record, number), SourceInfo.model_validate(record.source))
        image = io.BytesIO()
        Image.fromarray(pixels).save(image, "PNG", compress_level=1)
        return image.getvalue()

    def frame(self, record: VideoRecord, number: int) -> Frame:
        """Requests share the frame, so none may change its arrays."""
        count = record.source["frames"]
        if number >= count:
            raise NotFoundError(f"frame {number} is past the end: the video's frames are 0 to {count - 1}")
        while True:
            entry = self._entry(record.id)
            with entry.lock:
                if entry.closed:  # another request pushed it out in the meantime
                    continue
                video = entry.video = entry.video or self._open(record, entry.cleanup)
                if entry.frame is None or entry.frame.index != number:
                    entry.frame = video.frame(number)
                return entry.frame

    def forget(self, video_id: str) -> None:
        with self._lock:
            entry = self._recent.pop(video_id, None)
        if entry is not None:
            entry.close()

    def close(self) -> None:
        for video_id in list(self._recent):
            self.forget(video_id)

    def _open(self, record: VideoRecord, cleanup: ExitStack) -> Video:
        cleanup.close()  # what a failed try left
        return open_indexed(self._store.files, record, cleanup.enter_context(self._store.scratch.folder()))

    def _entry(self, video_id: str) -> _OpenVideo:
        with self._lock:
            entry = self._recent.setdefault(video_id, _OpenVideo())
            self._recent.move_to_end(video_id)
            surplus = list(self._recent)[:-_OPEN_VIDEOS]
        for oldest in surplus:
            self.forget(oldest)
        return entry
