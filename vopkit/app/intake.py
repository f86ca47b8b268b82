"""From a received request to records in the database. A request that is refused leaves nothing behind."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from vopkit.app.bodies import Form, Upload
from vopkit.app.context import Context
from vopkit.errors import InputError
from vopkit.media.source import SourceInfo
from vopkit.media.video import Video, probe
from vopkit.pipeline.checks import check_spec
from vopkit.pipeline.options import build_spec
from vopkit.pipeline.spec import JobSpec, MorePrompts, load_json_object, parse_as, parse_spec
from vopkit.store.models import JobRecord, JobState, VideoRecord, VideoState, new_id
from vopkit.store.records import ConflictError
from vopkit.workers.videos import require_usable

FORM_KEYS = [key for key in JobSpec.model_fields if key != "objects"]
_SMALL_VIDEO_BYTES = 16 * 2**20  # its frames can be counted while the client waits


def accept_video(context: Context, upload: Upload) -> VideoRecord:
    video = _probed(upload)
    _keep(context, upload, video)
    return video


def accept_json_job(context: Context, body: bytes, scratch: Path) -> JobRecord:
    spec = parse_spec(body)
    return _accept_for_stored_video(context, spec.video_id, spec.stream, lambda _: spec, scratch)


def accept_form_job(context: Context, form: Form, scratch: Path) -> JobRecord:
    options = _options_of(form)
    named = {**options.get("spec", {}), **options}
    stream = _stream_number(named.get("stream"))

    def make_spec(info: SourceInfo) -> JobSpec:
        return build_spec((info.width, info.height), **options)

    if form.upload is None:
        return _accept_for_stored_video(context, named.get("video_id"), stream, make_spec, scratch)
    if named.get("video_id") is not None:
        raise InputError("send either a file or a video_id, not both")
    video = _probed(form.upload)
    path = form.upload.path
    job = _checked_job(video, stream, make_spec, lambda: path)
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
    spec = more.added_to(parse_spec(store.records.spec_of(earlier)))
    video = store.records.find(VideoRecord, earlier.video_id)
    require_usable(video)
    with store.scratch.folder() as scratch:
        job = _checked_job(
            video, spec.stream, lambda _: spec, lambda: store.files.local_path(video.source_key, scratch)
        )
    if earlier.state == JobState.NEEDS_INPUT:
        job = store.records.resume_job(earlier, job.spec)
    else:
        job.parent_id, job.answered = earlier.id, earlier.questions
        store.records.add(job)
    context.broker.announce(JobRecord, [job.id])
    return job


def _accept_for_stored_video(
    context: Context, video_id: object, stream: int | None, make_spec: Callable[[SourceInfo], JobSpec], scratch: Path
) -> JobRecord:
    if not isinstance(video_id, str):
        raise InputError(
            "the job names no video; give the video_id of an upload, or send the video as the field 'file'"
        )
    video = context.store.records.find(VideoRecord, video_id)
    require_usable(video)
    job = _checked_job(video, stream, make_spec, lambda: context.store.files.local_path(video.source_key, scratch))
    context.store.records.add(job)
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
        context.store.records.add(video, *jobs)
    except Exception:
        context.store.files.delete_folder(video.folder)
        raise
    context.broker.announce(VideoRecord, [video.id])


def _checked_job(
    video: VideoRecord, stream: int | None, make_spec: Callable[[SourceInfo], JobSpec], path: Callable[[], Path]
) -> JobRecord:
    info = SourceInfo.model_validate(video.source)
    if stream not in (None, info.stream):
        info = probe(path(), stream)
    spec = make_spec(info)
    if info.frames is None and info.size_bytes <= _SMALL_VIDEO_BYTES and _names_a_later_frame(spec):
        info = Video.open(path(), info.stream).info
    check_spec(spec, info)
    # The video's id stays out of the stored specification, and so out of the package.
    return JobRecord(state=JobState.QUEUED, video_id=video.id, spec=spec.model_dump_json(exclude={"video_id"}))


def _names_a_later_frame(spec: JobSpec) -> bool:
    return bool(spec.start or spec.end or any(prompt.frame for item in spec.objects for prompt in item.prompts))


def _options_of(form: Form) -> dict[str, Any]:
    """The arguments of `build_spec`. A mask stays bytes, so no field is ever taken for a path on this machine."""
    options: dict[str, Any] = {}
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
