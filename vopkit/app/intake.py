"""From a received request to records in the database. A request that is refused leaves nothing behind."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from vopkit.app.bodies import Form, Upload
from vopkit.app.context import Context
from vopkit.errors import InputError
from vopkit.media.mask_archive import check_archive
from vopkit.media.source import SourceInfo
from vopkit.media.video import Video, probe
from vopkit.pipeline.checks import check_mask_count, check_spec
from vopkit.pipeline.options import build_spec
from vopkit.pipeline.spec import JobSpec, MorePrompts, load_json_object, parse_as, parse_spec
from vopkit.store.models import JobRecord, JobState, VideoRecord, VideoState, new_id
from vopkit.store.records import ConflictError
from vopkit.workers.videos import require_usable

FORM_KEYS = [key for key in JobSpec.model_fields if key not in ("objects", "corrections", "alpha")]
_SMALL_VIDEO_BYTES = 16 * 2**20  # its frames can be counted while the client waits

MakeSpec = Callable[[SourceInfo], JobSpec]


class _Switch(BaseModel):
    auto: bool


def accept_video(context: Context, upload: Upload) -> VideoRecord:
    video = _probed(upload)
    _keep(context, upload, video)
    return video


def accept_json_job(context: Context, body: bytes, scratch: Path) -> JobRecord:
    spec = parse_spec(body)
    return _accept_for_stored_video(context, spec.video_id, spec.stream, lambda _: spec, scratch, None)


def accept_form_job(context: Context, form: Form, scratch: Path) -> JobRecord:
    options = _options_of(form)
    named = {**options.get("spec", {}), **options}
    stream = _stream_number(named.get("stream"))

    def make_spec(info: SourceInfo) -> JobSpec:
        return build_spec((info.width, info.height), **options)

    if form.upload is None:
        return _accept_for_stored_video(context, named.get("video_id"), stream, make_spec, scratch, form.masks)
    if named.get("video_id") is not None:
        raise InputError("send either a file or a video_id, not both")
    video = _probed(form.upload)
    path = form.upload.path
    job = _checked_job(context, video, stream, make_spec, lambda: path, form.masks)
    with _keeping_masks(context, job, form.masks):
        _keep(context, form.upload, video, job)
    return job


def accept_prompts(context: Context, job_id: str, body: bytes) -> JobRecord:
    store = context.store
    earlier, more = store.records.find(JobRecord, job_id), parse_as(MorePrompts, body)
    if earlier.state in (JobState.QUEUED, JobState.RUNNING):
        raise ConflictError(f"the job is {earlier.state}; add prompts once it needs input or has finished")
    if earlier.video_id is None:
        raise ConflictError("the job's video was deleted, so nothing can be tracked again")
    if earlier.state == JobState.SUCCEEDED and not more.objects:
        raise InputError("objects is empty, so there is nothing to add to the finished job")
    spec = parse_spec(store.records.spec_of(earlier))
    if spec.alpha is not None:
        raise ConflictError("the job's masks were uploaded as alpha, so it has no tracking to correct")
    spec = more.added_to(spec)
    video = store.records.find(VideoRecord, earlier.video_id)
    require_usable(video)
    with store.scratch.folder() as scratch:
        job = _checked_job(
            context, video, spec.stream, lambda _: spec, lambda: store.files.local_path(video.source_key, scratch), None
        )
    if earlier.state == JobState.NEEDS_INPUT:
        job = store.records.resume_job(earlier, job.spec)
    else:
        job.parent_id, job.answered = earlier.id, earlier.questions
        store.records.add(job)
    context.broker.announce(JobRecord, [job.id])
    return job


def _accept_for_stored_video(
    context: Context, video_id: object, stream: int | None, make_spec: MakeSpec, scratch: Path, masks: Path | None
) -> JobRecord:
    if not isinstance(video_id, str):
        raise InputError(
            "the job names no video; give the video_id of an upload, or send the video as the field 'file'"
        )
    video = context.records.find(VideoRecord, video_id)
    require_usable(video)
    path = partial(context.store.files.local_path, video.source_key, scratch)
    job = _checked_job(context, video, stream, make_spec, path, masks)
    with _keeping_masks(context, job, masks):
        context.records.add(job)
    context.broker.announce(JobRecord, [job.id])
    return job


def _probed(upload: Upload) -> VideoRecord:
    if upload.path.stat().st_size == 0:
        raise InputError("the upload is empty; send the video as the body, or as the multipart field 'file'")
    source = probe(upload.path).model_dump(mode="json")
    return VideoRecord(id=new_id(), state=VideoState.INDEXING, name=upload.name, source=source)


def _keep(context: Context, upload: Upload, video: VideoRecord, *jobs: JobRecord) -> None:
    """The worker that indexes the video announces its jobs afterwards."""
    try:
        context.store.files.move_in(upload.path, video.source_key)
        context.records.add(video, *jobs)
    except Exception:
        context.store.files.delete_folder(video.folder)
        raise
    context.broker.announce(VideoRecord, [video.id])


@contextmanager
def _keeping_masks(context: Context, job: JobRecord, masks: Path | None) -> Iterator[None]:
    """They are stored before the job is, since a worker may take it at once."""
    try:
        if masks is not None:
            context.store.files.move_in(masks, job.masks_key)
        yield
    except Exception:
        context.store.files.delete_folder(job.folder)
        raise


def _checked_job(
    context: Context,
    video: VideoRecord,
    stream: int | None,
    make_spec: MakeSpec,
    path: Callable[[], Path],
    masks: Path | None,
) -> JobRecord:
    info = SourceInfo.model_validate(video.source)
    if stream not in (None, info.stream):
        info = probe(path(), stream)
    spec = make_spec(info)
    if spec.alpha is not None and masks is None:
        raise InputError("over HTTP, alpha is never a path; upload a zip of the masks as the form's field 'alpha'")
    if info.frames is None and info.size_bytes <= _SMALL_VIDEO_BYTES and _names_a_later_frame(spec):
        info = Video.open(path(), info.stream).info
    check_spec(spec, info)
    if masks is not None:
        count = check_archive(masks, (info.width, info.height), context.settings.max_upload_bytes)
        if end := spec.end or info.frames:
            check_mask_count(count, range(spec.start, end))
    # The video's id stays out of the stored specification, and so out of the package.
    stored = spec.model_dump_json(exclude={"video_id"})
    return JobRecord(id=new_id(), state=JobState.QUEUED, video_id=video.id, spec=stored)


def _names_a_later_frame(spec: JobSpec) -> bool:
    prompted = (prompt.frame for item in spec.prompted for prompt in item.prompts)
    return bool(spec.start or spec.end or spec.alpha or any(prompted))


def _options_of(form: Form) -> dict[str, Any]:
    """The arguments of `build_spec`. A mask stays bytes, so no field is ever taken for a path on this machine."""
    options: dict[str, Any] = {} if form.masks is None else {"alpha": "uploaded"}
    for name, sent in form.fields.items():
        if name not in ("mask", "box", "spec", "frame", *FORM_KEYS):
            raise InputError(f"unknown field {name[:64]!r}")
        values = [value for value in sent if value]  # HTML forms send their empty inputs too
        if not values:
            continue
        if name == "box":
            options[name] = [value.decode(errors="replace") for value in values]
        elif name == "outputs":
            options[name] = b",".join(values).decode(errors="replace")
        elif len(values) > 1:
            raise InputError(f"the field {name!r} is given {len(values)} times")
        elif name == "mask":
            options[name] = values[0]
        elif name == "auto":
            options[name] = parse_as(_Switch, {"auto": values[0].decode(errors="replace")}).auto
        elif name == "spec":
            options[name] = load_json_object(values[0])
        else:
            options[name] = values[0].decode(errors="replace")
    return options


def _stream_number(value: Any) -> int | None:
    """Needed before the specification can be built, since the stream decides the size of a mask."""
    try:
        return None if value is None else int(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError("stream must be a whole number, one of the video's streams") from None
