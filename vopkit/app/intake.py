"""Validates a video, job, correction or export, stores it, and queues it. A refused request leaves nothing behind.

A job is validated against its video while the client waits, as far as about a second allows. The worker checks it again
in full, and fails it with the same message.
"""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from vopkit.app.context import Context
from vopkit.app.forms import options_of
from vopkit.app.idempotency import Part, run_once
from vopkit.app.uploads.bodies import Form, ReceivedFile
from vopkit.app.uploads.mask_reading import TimedMaskReader
from vopkit.errors import InputError, LimitError
from vopkit.limits import Limits
from vopkit.media.images import Size
from vopkit.media.masks.archive import check_archive
from vopkit.media.masks.reading import ignore
from vopkit.media.sound_tracks import chosen_tracks
from vopkit.media.source import SourceInfo
from vopkit.media.sources.opening import Choices, check_choices
from vopkit.media.video.frame_index import FrameIndex
from vopkit.pipeline.importers.coco import check_coco
from vopkit.pipeline.package.summary import Overview, kept_objects
from vopkit.pipeline.spec.builder import draft_spec, expand_options, has_times, located_spec
from vopkit.pipeline.spec.choices import choices_of, parse_choices
from vopkit.pipeline.spec.loading import load_json_object
from vopkit.pipeline.spec.masks import SlowMaskError
from vopkit.pipeline.spec.schema import (
    ExportSpec,
    JobSpec,
    MorePrompts,
    ObjectEdits,
    parse_as,
)
from vopkit.pipeline.spec.stored import StoredSpec, parse_stored_spec, text_to_store
from vopkit.pipeline.spec.validation import check_correction, check_mask_count, check_spec
from vopkit.store.models import JobRecord, JobState, Record, VideoRecord, VideoState, new_id
from vopkit.store.records import ConflictError, IdempotencyToken, NotFoundError, QueueFullError, require_usable
from vopkit.store.store import Store

_SMALL_VIDEO_BYTES = 16 * 2**20  # its frames can be counted while the client waits
_MASK_CHECK_SECONDS = 0.6  # of processor time, less what the request has taken; the worker checks the other masks

log = logging.getLogger(__name__)


def accept_video(context: Context, upload: ReceivedFile, key: str | None = None) -> VideoRecord:
    """Probe and store an uploaded video, and queue it for indexing. `key` is the request's Idempotency-Key."""

    def make(token: IdempotencyToken | None) -> VideoRecord:
        video = _probed_video(context, upload)
        with _storing(context.store, video, upload.path, video.source_key):
            context.records.add(video, token=token)
        context.broker.announce(VideoRecord, [video.id])
        return video

    return run_once(key, [upload.name, upload.path], partial(context.records.made_with, VideoRecord), make)


def accept_stream(context: Context, video_id: str, stream: int, key: str | None) -> VideoRecord:
    """Add a video that is one stream of a stored video's file, and queue it for indexing."""
    store = context.store

    def make(token: IdempotencyToken | None) -> VideoRecord:
        original = context.records.find(VideoRecord, video_id)
        with store.scratch.folder() as scratch:
            info = _SourceFile(context, original, None, scratch).fetch_and_describe(Choices(stream))
            source = info.model_dump(mode="json") | {"checksum": original.source.get("checksum")}
            video = VideoRecord(id=new_id(), state=VideoState.INDEXING, name=original.name, source=source)
            with _filling(store, video):
                store.files.copy(original.source_key, video.source_key, scratch)
                context.records.add(video, token=token)
        context.broker.announce(VideoRecord, [video.id])
        return video

    try:
        return run_once(key, ["stream", video_id, str(stream)], partial(context.records.made_with, VideoRecord), make)
    except FileNotFoundError:
        raise NotFoundError("the video's files are gone; it may just have been deleted") from None


def check_room(context: Context, key: str | None) -> None:
    """Refuse a job before its body is read if the queue is full, unless it may be a retry of an accepted one."""
    try:
        context.records.check_queue(context.settings.max_queued_jobs)
    except QueueFullError:
        if key is None or context.records.made_with(JobRecord, key) is None:
            raise


def accept_json_job(context: Context, body: bytes, key: str | None) -> JobRecord:
    """Queue a job from a JSON specification that names a stored video."""

    def make(token: IdempotencyToken | None) -> JobRecord:
        began, data = time.thread_time(), load_json_object(body)
        draft = draft_spec(data)
        video = _usable_video(context, draft.video_id)
        with context.store.scratch.folder() as scratch:
            job = _validated_job(
                context, _SourceFile(context, video, None, scratch), data, draft, _time_for_masks(began)
            )
        del data, draft  # the database's driver makes copies of its own
        return _queue(context, job, token)

    return run_once(key, ["json", body], partial(context.records.made_with, JobRecord), make)


def accept_form_job(context: Context, form: Form, key: str | None) -> JobRecord:
    """Queue a job from a form, which either holds the video or names a stored one."""
    video: list[Part] = [form.upload.name, form.upload.path] if form.upload else [None, None]
    request: list[Part] = ["form", form.masks, *video]
    request += [part for name in sorted(form.fields) for value in form.fields[name] for part in (name, value)]
    return run_once(key, request, partial(context.records.made_with, JobRecord), partial(_make_form_job, context, form))


def accept_prompts(context: Context, job_id: str, body: bytes, key: str | None) -> JobRecord:
    """Resume a paused job with more prompts, or queue a child of a finished job."""

    def find(key: str) -> tuple[JobRecord, str] | None:
        return context.records.made_with(JobRecord, key) or context.records.resumed_with(job_id, key)

    return run_once(key, ["prompts", job_id, body], find, partial(_add_prompts, context, job_id, body))


def accept_export(context: Context, job_id: str, body: bytes, key: str | None) -> JobRecord:
    """Queue a child of a succeeded job that writes other outputs from its masks."""
    find = partial(context.records.made_with, JobRecord)
    return run_once(key, ["export", job_id, body], find, partial(_add_export, context, job_id, body))


def _make_form_job(context: Context, form: Form, token: IdempotencyToken | None) -> JobRecord:
    began, options = time.thread_time(), options_of(form)
    named = {**options.get("spec", {}), **options}
    choices = parse_choices(named)
    if form.upload is not None and named.get("video_id") is not None:
        raise InputError("send either a file or a video_id, not both")
    video = _probed_video(context, form.upload) if form.upload else _usable_video(context, named.get("video_id"))
    with context.store.scratch.folder() as scratch:
        source = _SourceFile(context, video, form.upload.path if form.upload else None, scratch)
        size = 0, 0  # only a mask needs it
        if "mask" in options:
            info = source.fetch_and_describe(choices)
            size = info.width, info.height
        with closing(TimedMaskReader(context.settings.max_mask_seconds)) as read:
            data = expand_options(size, read, **options)
        draft = draft_spec(data)
        mask_seconds = 0 if "mask" in options else _time_for_masks(began)  # a form's mask has just been read in full
        job = _validated_job(context, source, data, draft, mask_seconds, form.masks)
    if form.upload is None:
        with _storing(context.store, job, form.masks, job.masks_key):
            return _queue(context, job, token)
    with (
        _storing(context.store, job, form.masks, job.masks_key),
        _storing(context.store, video, form.upload.path, video.source_key),
    ):
        context.records.add(video, job, token=token, most_queued=context.settings.max_queued_jobs)
    context.broker.announce(VideoRecord, [video.id])  # the worker that indexes it announces its jobs
    return job


def _add_prompts(context: Context, job_id: str, body: bytes, token: IdempotencyToken | None) -> JobRecord:
    began = time.thread_time()
    earlier, more = context.records.find(JobRecord, job_id), parse_as(MorePrompts, body)
    if earlier.state in (JobState.QUEUED, JobState.RUNNING):
        raise ConflictError(f"the job is {earlier.state}; add prompts once it needs input or has finished")
    if earlier.video_id is None:
        raise ConflictError("the job's video was deleted, so nothing can be tracked again")
    if earlier.state == JobState.SUCCEEDED and not more.objects:
        raise InputError("objects is empty, so there is nothing to add to the finished job")
    stored = StoredSpec(context.records.spec_of(earlier))
    spec = stored.spec
    if stored.has_times:
        raise ConflictError("the job ended before its times were looked up in the video; send it again as a new job")
    if spec.alpha is not None:
        raise ConflictError("the job's masks were uploaded as alpha, so it has no tracking to correct")
    video = _usable_video(context, earlier.video_id)
    with context.store.scratch.folder() as scratch:
        source, choices = _SourceFile(context, video, None, scratch), choices_of(spec)
        info = source.describe(choices)
        needs_length = any(item.prompt_frames[-1] for item in more.objects)
        if info is not None and info.frames is None and needs_length and (index := source.index(choices)):
            info = index.info
    with closing(TimedMaskReader(_time_for_masks(began))) as read:
        check_correction(spec, more, info, read)
    corrected = more.added_to(spec)
    _check_mask_bytes(context, spec, corrected)
    job = _job_record(video, corrected)
    if earlier.state != JobState.NEEDS_INPUT:
        job.parent_id, job.answered = earlier.id, earlier.questions
        job.edits = earlier.edits if spec.auto else None  # any other job has them in its specification
        return _queue(context, job, token)
    job = context.records.resume_job(earlier, job.spec, token=token, most_queued=context.settings.max_queued_jobs)
    context.broker.announce(JobRecord, [job.id])
    return job


def _add_export(context: Context, job_id: str, body: bytes, token: IdempotencyToken | None) -> JobRecord:
    parent, changes = context.records.find(JobRecord, job_id), parse_as(ExportSpec, body.strip() or b"{}")
    if parent.state != JobState.SUCCEEDED:
        raise ConflictError(f"only a job that has succeeded can be exported, and this one's state is {parent.state}")
    if parent.video_id is None:
        raise ConflictError("the job's video was deleted, so nothing can be exported; its package is still there")
    manifest = context.results.manifest(parent)
    kept = kept_objects(manifest, changes.objects)
    removed = {item.id for item in manifest.objects} - {item.id for item in kept}
    removed.update(ObjectEdits.model_validate(parent.edits or {}).removed)
    overview = Overview.of(manifest.model_copy(update={"objects": kept}))
    edits = ObjectEdits(kept=overview.objects, removed=sorted(removed))
    spec = changes.applied_to(parse_stored_spec(context.records.spec_of(parent)))
    spec = spec.model_copy(update={"corrections" if spec.auto else "objects": edits.applied_to(spec.prompted)})
    if manifest.source.audio_streams is not None:
        chosen_tracks(manifest.source, spec.audio)
    job = _job_record(_usable_video(context, parent.video_id), spec)
    job.is_export, job.parent_id, job.answered, job.edits = True, parent.id, parent.questions, edits.model_dump()
    job.overview = overview.model_dump()
    return _queue(context, job, token)


def _queue(context: Context, job: JobRecord, token: IdempotencyToken | None) -> JobRecord:
    context.records.add(job, token=token, most_queued=context.settings.max_queued_jobs)
    context.broker.announce(JobRecord, [job.id])
    return job


def _usable_video(context: Context, video_id: object) -> VideoRecord:
    if not isinstance(video_id, str):
        raise InputError(
            "the job names no video; give the video_id of an upload, or send the video as the field 'file'"
        )
    video = context.records.find(VideoRecord, video_id)
    require_usable(video)
    return video


def _probed_video(context: Context, upload: ReceivedFile) -> VideoRecord:
    if upload.path.stat().st_size == 0:
        raise InputError("the upload is empty; send the video as the body, or as the multipart field 'file'")
    source = context.probes.probe(upload.path).model_dump(mode="json")
    return VideoRecord(id=new_id(), state=VideoState.INDEXING, name=upload.name, source=source)


@contextmanager
def _storing(store: Store, record: Record, path: Path | None, key: str) -> Iterator[None]:
    """Store the file, if any, of a record that the block adds, and remove it again if the block fails.

    The file goes first, because a worker may claim the record as soon as it exists.
    """
    with ExitStack() as filling:
        if path is not None:
            filling.enter_context(_filling(store, record))
            store.files.move_in(path, key)
        yield


@contextmanager
def _filling(store: Store, record: Record) -> Iterator[None]:
    """Remove the folder of a record that the block fills and adds, if the block fails."""
    with ExitStack() as undo:
        store.leftovers.expect(record.folder)
        undo.callback(remove_leftover, store, record.folder)
        yield
        undo.pop_all()


def remove_leftover(store: Store, folder: str) -> None:
    """Try to remove a folder that no record owns. This never fails: the periodic sweep removes what it cannot."""
    try:
        store.leftovers.remove(folder)
    except Exception as error:
        log.warning("the folder %s is left for the sweep: %s", folder, type(error).__name__)


def _validated_job(
    context: Context,
    source: "_SourceFile",
    data: Mapping[str, Any],
    spec: JobSpec,
    mask_seconds: float,
    masks: Path | None = None,
) -> JobRecord:
    """Return a job's record, validated but not yet added. `spec` is the draft of the JSON `data`."""
    if spec.alpha is not None and masks is None:
        raise InputError("over HTTP, alpha is never a path; upload a zip of the masks as the form's field 'alpha'")
    Limits().check_object_count(len(spec.prompted))
    choices, times_from = choices_of(spec), data if has_times(data) else None
    info = source.describe(choices) if masks is None else source.fetch_and_describe(choices)
    if info is None:
        return _job_record(source.video, spec, times_from)
    if len(info.streams) > 1:  # a saved specification must find the same stream in the file itself
        choices = choices._replace(stream=info.stream)
    if times_from or (info.frames is None and _names_a_later_frame(spec)):
        if (index := source.index(choices)) is not None:
            info = index.info
        if times_from and index is not None:
            spec, times_from = located_spec(data, index), None
    spec = spec.model_copy(update={"stream": choices.stream})
    checked = spec.model_copy(update={"start": 0, "end": None}) if times_from else spec
    with closing(TimedMaskReader(mask_seconds)) as read:
        check_spec(checked, info, read)
        if masks is not None:
            count = check_archive(
                masks, (info.width, info.height), context.settings.max_upload_bytes, partial(_check_in_time, read)
            )
            frames = range(spec.start, end) if not times_from and (end := spec.end or info.frames) else None
            if not isinstance(count, int):
                check_coco(count, (info.width, info.height), frames)
            elif frames is not None:
                check_mask_count(count, frames)
    return _job_record(source.video, spec, times_from)


def _time_for_masks(began: float) -> float:
    return _MASK_CHECK_SECONDS - (time.thread_time() - began)


def _check_in_time(read: TimedMaskReader, image: bytes, size: Size) -> None:
    with suppress(SlowMaskError):
        read(image, size, ignore)


def _check_mask_bytes(context: Context, earlier: JobSpec, corrected: JobSpec) -> None:
    """Keep a chain of corrections from growing larger than one request may be, unless an older version has let it."""
    before, after = (
        sum(len(prompt.mask or "") for item in spec.prompted for prompt in item.prompts)
        for spec in (earlier, corrected)
    )
    if before <= (limit := context.settings.max_json_bytes) < after:
        raise LimitError(
            f"with these prompts, the job's masks would be past the limit of {limit:,} bytes (VOPKIT_MAX_JSON_BYTES)"
        )


def _job_record(video: VideoRecord, spec: JobSpec, times_from: Mapping[str, Any] | None = None) -> JobRecord:
    stored, overview = text_to_store(spec, times_from), Overview.expected(spec).model_dump()
    return JobRecord(id=new_id(), state=JobState.QUEUED, video_id=video.id, spec=stored, overview=overview)


class _SourceFile:
    """A video whose titles and streams can be probed. It is fetched from the storage only as far as necessary."""

    def __init__(self, context: Context, video: VideoRecord, uploaded: Path | None, scratch: Path) -> None:
        self.video = video
        self._store, self._frames, self._probes = context.store, context.frames, context.probes
        self._uploaded, self._scratch = uploaded, scratch
        self._info = SourceInfo.model_validate(video.source)
        self._is_small = self._info.size_bytes <= _SMALL_VIDEO_BYTES
        self._described: dict[Choices, SourceInfo] = {}

    @cached_property
    def path(self) -> Path:
        """A local path of the video. With a bucket, this downloads all of it, unless a recent request has."""
        return self._uploaded or self._frames.local_path(self.video, self._scratch)

    def describe(self, choices: Choices) -> SourceInfo | None:
        """Describe a title and stream, or return None if that would take the download of a large video."""
        known, stream = self._info, choices.stream
        check_choices(known, choices)
        is_at_hand = self._is_small or self._uploaded is not None or not self._store.files.is_bucket
        if choices in self._described:
            return self._described[choices]
        if choices.title not in (None, known.title):
            if (index := self._stored_index(choices)) is not None:
                return index.info
        elif stream is None or stream == known.stream:
            return known
        elif not 0 <= stream < len(known.streams):
            raise InputError(f"there is no video stream {stream}: the file has {len(known.streams)}, numbered from 0")
        elif not is_at_hand:
            with suppress(InputError):  # some containers keep their headers at the end
                info = self._probes.probe(self._head(), choices)
                if info.streams == known.streams:
                    return info.model_copy(update={"size_bytes": known.size_bytes})
        return self._probe(choices) if is_at_hand else None

    def fetch_and_describe(self, choices: Choices) -> SourceInfo:
        return self.describe(choices) or self._probe(choices)

    def index(self, choices: Choices) -> FrameIndex | None:
        """Return the frames' times if they are stored, or can be found while the client waits."""
        if (index := self._stored_index(choices)) is not None:
            return index
        return self._probes.index(self.path, choices) if self._is_small else None

    def _stored_index(self, choices: Choices) -> FrameIndex | None:
        is_stored = self.video.state == VideoState.READY and choices.frame_rate in (None, self._info.frame_rate)
        return self._store.stored_index(self.video, choices) if is_stored else None

    def _probe(self, choices: Choices) -> SourceInfo:
        info = self._described[choices] = self._probes.probe(self.path, choices)
        return info

    def _head(self) -> Path:
        head = self._scratch / "head"
        with head.open("wb") as output:
            output.writelines(self._store.files.chunks(self.video.source_key, range(_SMALL_VIDEO_BYTES)))
        return head


def _names_a_later_frame(spec: JobSpec) -> bool:
    prompted = (prompt.frame for item in spec.prompted for prompt in item.prompts)
    return bool(spec.start or spec.end or spec.alpha or any(prompted))
