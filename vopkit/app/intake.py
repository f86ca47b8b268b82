"""From a received request to records in the database. A request that is refused leaves nothing behind."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from vopkit.app.context import Context
from vopkit.app.forms import options_of, stream_number
from vopkit.app.idempotency import Part, once
from vopkit.app.uploads.bodies import Form, Upload
from vopkit.app.vetting import vetted_job
from vopkit.errors import InputError
from vopkit.media.source import SourceInfo
from vopkit.pipeline.spec.builder import build_spec
from vopkit.pipeline.spec.schema import JobSpec, MorePrompts, parse_as, parse_spec
from vopkit.store.models import JobRecord, JobState, Record, VideoRecord, VideoState, new_id
from vopkit.store.records import ConflictError, QueueFullError, RequestMark
from vopkit.store.store import Store
from vopkit.store.videos import require_usable

log = logging.getLogger(__name__)


def accept_video(context: Context, upload: Upload, key: str | None = None) -> VideoRecord:
    def make(mark: RequestMark | None) -> VideoRecord:
        video = _probed(context, upload)
        with _storing(context.store, video, upload.path, video.source_key):
            context.records.add(video, mark=mark)
        context.broker.announce(VideoRecord, [video.id])
        return video

    return once(key, [upload.name, upload.path], partial(context.records.made_with, VideoRecord), make)


def check_room(context: Context, key: str | None) -> None:
    """Refuse a job before its body is read, unless it may be the retry of one that got in."""
    try:
        context.records.check_queue(context.settings.max_queued_jobs)
    except QueueFullError:
        if key is None or context.records.made_with(JobRecord, key) is None:
            raise


def accept_json_job(context: Context, body: bytes, key: str | None) -> JobRecord:
    def make(mark: RequestMark | None) -> JobRecord:
        spec = parse_spec(body)
        job = vetted_job(context, _usable_video(context, spec.video_id), spec.stream, lambda _: spec)
        return _queue(context, job, mark)

    return once(key, ["json", body], partial(context.records.made_with, JobRecord), make)


def accept_form_job(context: Context, form: Form, key: str | None) -> JobRecord:
    video: list[Part] = [form.upload.name, form.upload.path] if form.upload else [None, None]
    request: list[Part] = ["form", form.masks, *video]
    request += [part for name in sorted(form.fields) for value in form.fields[name] for part in (name, value)]
    return once(key, request, partial(context.records.made_with, JobRecord), partial(_make_form_job, context, form))


def accept_prompts(context: Context, job_id: str, body: bytes, key: str | None) -> JobRecord:
    def find(key: str) -> tuple[JobRecord, str] | None:
        return context.records.made_with(JobRecord, key) or context.records.resumed_with(job_id, key)

    return once(key, ["prompts", job_id, body], find, partial(_add_prompts, context, job_id, body))


def _make_form_job(context: Context, form: Form, mark: RequestMark | None) -> JobRecord:
    options = options_of(form)
    named = {**options.get("spec", {}), **options}
    stream = stream_number(named.get("stream"))

    def make_spec(info: SourceInfo) -> JobSpec:
        return build_spec((info.width, info.height), **options)

    if form.upload is None:
        job = vetted_job(context, _usable_video(context, named.get("video_id")), stream, make_spec, masks=form.masks)
        with _storing(context.store, job, form.masks, job.masks_key):
            return _queue(context, job, mark)
    if named.get("video_id") is not None:
        raise InputError("send either a file or a video_id, not both")
    video = _probed(context, form.upload)
    job = vetted_job(context, video, stream, make_spec, masks=form.masks, uploaded=form.upload.path)
    with (
        _storing(context.store, job, form.masks, job.masks_key),
        _storing(context.store, video, form.upload.path, video.source_key),
    ):
        context.records.add(video, job, mark=mark, most_queued=context.settings.max_queued_jobs)
    context.broker.announce(VideoRecord, [video.id])  # the worker that indexes it announces its jobs
    return job


def _add_prompts(context: Context, job_id: str, body: bytes, mark: RequestMark | None) -> JobRecord:
    earlier, more = context.records.find(JobRecord, job_id), parse_as(MorePrompts, body)
    if earlier.state in (JobState.QUEUED, JobState.RUNNING):
        raise ConflictError(f"the job is {earlier.state}; add prompts once it needs input or has finished")
    if earlier.video_id is None:
        raise ConflictError("the job's video was deleted, so nothing can be tracked again")
    if earlier.state == JobState.SUCCEEDED and not more.objects:
        raise InputError("objects is empty, so there is nothing to add to the finished job")
    spec = parse_spec(context.records.spec_of(earlier))
    if spec.alpha is not None:
        raise ConflictError("the job's masks were uploaded as alpha, so it has no tracking to correct")
    job = vetted_job(context, _usable_video(context, earlier.video_id), spec.stream, lambda _: more.added_to(spec))
    if earlier.state != JobState.NEEDS_INPUT:
        job.parent_id, job.answered = earlier.id, earlier.questions
        return _queue(context, job, mark)
    job = context.records.resume_job(earlier, job.spec, mark=mark, most_queued=context.settings.max_queued_jobs)
    context.broker.announce(JobRecord, [job.id])
    return job


def _queue(context: Context, job: JobRecord, mark: RequestMark | None) -> JobRecord:
    context.records.add(job, mark=mark, most_queued=context.settings.max_queued_jobs)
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


def _probed(context: Context, upload: Upload) -> VideoRecord:
    if upload.path.stat().st_size == 0:
        raise InputError("the upload is empty; send the video as the body, or as the multipart field 'file'")
    source = context.decoders.probe(upload.path).model_dump(mode="json")
    return VideoRecord(id=new_id(), state=VideoState.INDEXING, name=upload.name, source=source)


@contextmanager
def _storing(store: Store, record: Record, path: Path | None, key: str) -> Iterator[None]:
    """Store the file, if any, of a record that the block adds. It goes first, as a worker may take that at once."""
    with ExitStack() as undo:
        if path is not None:
            store.leftovers.expect(record.folder)
            undo.callback(remove_leftover, store, record.folder)
            store.files.move_in(path, key)
        yield
        undo.pop_all()


def remove_leftover(store: Store, folder: str) -> None:
    """Never fails: the sweep removes what this cannot."""
    try:
        store.leftovers.remove(folder)
    except Exception as error:
        log.warning("the folder %s is left for the sweep: %s", folder, type(error).__name__)
