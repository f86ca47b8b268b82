"""Opening a stored video with the index that a worker made of it."""

from pathlib import Path

from vopkit.media.video.frame_index import FrameIndex
from vopkit.media.video.video import Video
from vopkit.store.files import Files
from vopkit.store.models import VideoRecord, VideoState
from vopkit.store.records import ConflictError


def require_usable(record: VideoRecord) -> None:
    if record.state == VideoState.FAILED:
        raise ConflictError(f"the video cannot be used: {record.error}")


def open_indexed(files: Files, record: VideoRecord, scratch: Path) -> Video:
    """The video can be read for as long as the folder `scratch` exists."""
    require_usable(record)
    index = FrameIndex.from_bytes(files.read(record.index_key))
    return Video.open(files.local_path(record.source_key, scratch), record.source["stream"], index=index)
