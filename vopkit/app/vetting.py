"""Checks a job against its video while the client waits, reading no more of the video than that takes."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from vopkit.app.context import Context
from vopkit.errors import InputError
from vopkit.media.masks.archive import check_archive
from vopkit.media.source import SourceInfo
from vopkit.pipeline.spec.schema import JobSpec
from vopkit.pipeline.spec.validation import check_mask_count, check_spec
from vopkit.store.models import JobRecord, JobState, VideoRecord, new_id

_SMALL_VIDEO_BYTES = 16 * 2**20  # its frames can be counted while the client waits

MakeSpec = Callable[[SourceInfo], JobSpec]


def vetted_job(
    context: Context,
    video: VideoRecord,
    stream: int | None,
    make_spec: MakeSpec,
    *,
    masks: Path | None = None,
    uploaded: Path | None = None,
) -> JobRecord:
    """A record that is yet to be added. `uploaded` is the video's file, if that is not in the storage yet."""
    with context.store.scratch.folder() as scratch:
        source = _Source(context, video, uploaded, scratch)
        info = source.describe(stream)
        spec = make_spec(info)
        if spec.alpha is not None and masks is None:
            raise InputError("over HTTP, alpha is never a path; upload a zip of the masks as the form's field 'alpha'")
        if info.frames is None and info.size_bytes <= _SMALL_VIDEO_BYTES and _names_a_later_frame(spec):
            info = context.decoders.probe(source.path, info.stream, count=True)
    check_spec(spec, info)
    if masks is not None:
        count = check_archive(masks, (info.width, info.height), context.settings.max_upload_bytes)
        if end := spec.end or info.frames:
            check_mask_count(count, range(spec.start, end))
    # The video's id stays out of the stored specification, and so out of the package.
    stored = spec.model_dump_json(exclude={"video_id"})
    return JobRecord(id=new_id(), state=JobState.QUEUED, video_id=video.id, spec=stored)


class _Source:
    def __init__(self, context: Context, video: VideoRecord, uploaded: Path | None, scratch: Path) -> None:
        self._files, self._decoders = context.store.files, context.decoders
        self._key, self._uploaded, self._scratch = video.source_key, uploaded, scratch
        self._info = SourceInfo.model_validate(video.source)

    @cached_property
    def path(self) -> Path:
        """From a bucket, this fetches the whole video."""
        return self._uploaded or self._files.local_path(self._key, self._scratch)

    def describe(self, stream: int | None) -> SourceInfo:
        known = self._info
        if stream is None or stream == known.stream:
            return known
        if not 0 <= stream < len(known.streams):
            raise InputError(f"there is no video stream {stream}: the file has {len(known.streams)}, numbered from 0")
        if self._uploaded is None and known.size_bytes > _SMALL_VIDEO_BYTES:
            with suppress(InputError):  # some containers keep their headers at the end
                info = self._decoders.probe(self._head(), stream)
                if info.streams == known.streams:
                    return info.model_copy(update={"size_bytes": known.size_bytes})
        return self._decoders.probe(self.path, stream)

    def _head(self) -> Path:
        head = self._scratch / "head"
        with head.open("wb") as output:
            output.writelines(self._files.chunks(self._key, range(_SMALL_VIDEO_BYTES)))
        return head


def _names_a_later_frame(spec: JobSpec) -> bool:
    prompted = (prompt.frame for item in spec.prompted for prompt in item.prompts)
    return bool(spec.start or spec.end or spec.alpha or any(prompted))
