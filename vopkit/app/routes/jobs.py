"""The routes under /v1/jobs: submitting and controlling jobs, downloading packages, and reviewing results."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.concurrency import contextmanager_in_threadpool
from pydantic_core import to_json
from sqlalchemy.exc import SQLAlchemyError
from sse_starlette import EventSourceResponse

from vopkit.app import downloads, intake, openapi
from vopkit.app.context import Context, Service
from vopkit.app.downloads import DownloadNames
from vopkit.app.idempotency import RequestKey
from vopkit.app.schemas import (
    NEVER_CHANGES,
    After,
    FramePolygons,
    Job,
    Limit,
    PackageItems,
    Page,
    PathFrame,
    Timeline,
    read_page,
)
from vopkit.app.spool import ChunkedResponse, json_array
from vopkit.app.thread_pools import CUT_OUTS, INTAKE, LISTS, REPORTS, STATUS, TRANSFERS, poll
from vopkit.app.uploads import bodies
from vopkit.pipeline.package.summary import Overview
from vopkit.pipeline.spec.schema import ExportSpec, JobSpec, parse_as
from vopkit.pipeline.spec.stored import StoredSpec
from vopkit.store.models import ID_PATTERN, UNFINISHED, JobRecord, JobState, VideoRecord
from vopkit.store.records import ConflictError, NotFoundError

_OUTAGE_PAUSE_SECONDS = 1

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])


@router.post("", status_code=202, openapi_extra=openapi.JOB_BODY)
async def submit_job(request: Request, response: Response, service: Service, key: RequestKey = None) -> Job:
    """Takes a JSON specification, or a form with the video and one of `mask`, `box`, `auto`, `alpha` and `spec`."""
    await STATUS.run(intake.check_room, service, key)
    if bodies.is_form(request):
        async with contextmanager_in_threadpool(service.store.scratch.folder()) as folder:
            form = await bodies.receive_form(request, service.settings, service.store.scratch, folder)
            async with bodies.room_for(form.text.size):
                job = Job.of(await INTAKE.run(lambda: intake.accept_form_job(service, form.read(), key)))
    else:
        body = await bodies.receive_json(request, service.settings, service.store.scratch)
        async with bodies.room_for(body.size):
            job = Job.of(await INTAKE.run(lambda: intake.accept_json_job(service, body.read(), key)))
    response.headers["Location"] = job.links.self
    return job


@router.get("", response_model=Page[Job])
@LISTS.route
def list_jobs(
    service: Service,
    limit: Limit = 50,
    after: After = None,
    video_id: Annotated[str | None, Query(pattern=ID_PATTERN, description="Only the jobs on this video.")] = None,
) -> Response:
    page = read_page(service.records, JobRecord, Job.of, limit, after, video_id=video_id)
    return service.answer(json_array(page.items, b'{"items":', b',"next":%s}' % to_json(page.next), at_once=10))


@router.get("/{job_id}")
async def read_job(job_id: str, service: Service) -> Job:
    return Job.of(await STATUS.run(service.records.find, JobRecord, job_id))


@router.get("/{job_id}/spec", response_model=JobSpec)
async def read_spec(job_id: str, service: Service) -> Response:
    """The job's specification with all its prompts, those of its parents included. It can be sent again as it is."""
    async with _room_for_spec(service, job_id):
        return await REPORTS.run(lambda: service.answer(_spec_json(service, job_id)))


@router.delete("/{job_id}", status_code=204)
@TRANSFERS.route
def delete_job(job_id: str, service: Service) -> None:
    """Stops the job if it is running, and removes its package. Its video stays."""
    job = service.records.find(JobRecord, job_id)
    service.records.delete_job(job)
    service.results.forget(job)
    intake.remove_leftover(service.store, job.folder)


@router.get("/{job_id}/events", response_class=Response, responses=openapi.binary_answer("text/event-stream"))
async def follow_job(job_id: str, service: Service) -> Response:
    """The job as server-sent events: now, and at each change. The stream ends when the job does."""
    return EventSourceResponse(_changes(service, await read_job(job_id, service)))


@router.post("/{job_id}/cancel")
@STATUS.route
def cancel_job(job_id: str, service: Service) -> Job:
    return Job.of(service.records.cancel_job(job_id))


@router.post("/{job_id}/prompts", status_code=202, openapi_extra=openapi.PROMPTS_BODY)
async def add_prompts(
    job_id: str, request: Request, response: Response, service: Service, key: RequestKey = None
) -> Job:
    """Resumes a job in `needs_input`. A finished job never changes: the answer is a new job that reuses its work."""
    body = await bodies.receive_json(request, service.settings, service.store.scratch)
    async with _room_for_spec(service, job_id, body.size):
        job = Job.of(await INTAKE.run(lambda: intake.accept_prompts(service, job_id, body.read(), key)))
    response.headers["Location"] = job.links.self
    return job


@router.post("/{job_id}/exports", status_code=202, openapi_extra=openapi.EXPORT_BODY)
async def export_job(
    job_id: str, request: Request, response: Response, service: Service, key: RequestKey = None
) -> Job:
    """Makes other outputs or edges from a succeeded job's masks, with no tracking. The answer is a new job."""
    body = await bodies.receive_json(request, service.settings, service.store.scratch)
    async with _room_for_spec(service, job_id, body.size):
        job = Job.of(await INTAKE.run(lambda: intake.accept_export(service, job_id, body.read(), key)))
    response.headers["Location"] = job.links.self
    return job


@router.get("/{job_id}/package", response_class=Response, responses=openapi.binary_answer("application/zip"))
@REPORTS.route
def download_package(job_id: str, service: Service) -> Response:
    """The whole package as a zip, with `manifest.json` at its root."""
    job = _succeeded_job(service, job_id)
    return downloads.package_response(service.store.files, job, _download_names(service, job))


@router.get("/{job_id}/files", response_model_exclude_none=True)
@REPORTS.route
def list_files(job_id: str, service: Service) -> PackageItems:
    """Lists the package's files. A folder of numbered images is one item."""
    return PackageItems(items=downloads.package_items(service.store.files, _succeeded_job(service, job_id)))


@router.get("/{job_id}/files/{path:path}", response_class=Response, responses=openapi.binary_answer("*/*"))
@TRANSFERS.route
def download_file(
    job_id: str, path: str, service: Service, byte_range: Annotated[str | None, Header(alias="Range")] = None
) -> Response:
    """One file of the package, such as `alpha/000000.png`."""
    job = _succeeded_job(service, job_id)
    return downloads.file_response(service.store.files, job, path, byte_range, _download_names(service, job))


@router.get("/{job_id}/planes/{n}", response_class=Response, responses=openapi.binary_answer("image/png"))
@TRANSFERS.route
def read_plane(job_id: str, n: PathFrame, service: Service) -> Response:
    """Frame n's masks as a greyscale PNG whose value is the object's id; 404 until the frame is tracked."""
    job, png = service.results.label_map(service.records, job_id, n)
    return service.answer(png, "image/png", NEVER_CHANGES if job.state == JobState.SUCCEEDED else None)


@router.get("/{job_id}/cutouts/{n}", response_class=Response, responses=openapi.binary_answer("image/png"))
async def read_cutout(
    job_id: str,
    n: PathFrame,
    service: Service,
    matte: bool | None = None,
    grow: float | None = None,
    feather: float | None = None,
    deinterlace: bool | None = None,
    objects: Annotated[
        list[int] | None, Query(alias="object", description="Only this object; may be repeated.")
    ] = None,
) -> Response:
    """Frame n as an RGBA PNG, as an export with these options would cut it out. Those left out are the job's own."""
    job = await STATUS.run(_succeeded_job, service, job_id)
    if job.video_id is None:
        raise ConflictError("the job's video was deleted, so nothing can be cut out of it")
    video = await STATUS.run(service.records.find, VideoRecord, job.video_id)
    given = {"matte": matte, "grow": grow, "feather": feather, "deinterlace": deinterlace}
    wanted = given | {"objects": [{"id": i} for i in set(objects)] if objects else None}
    changes = parse_as(ExportSpec, {name: value for name, value in wanted.items() if value is not None})

    def answer() -> Response:
        png, warning = service.cutouts.preview(job, video, n, changes)
        return service.answer(png, "image/png", NEVER_CHANGES | ({"Vopkit-Warning": warning} if warning else {}))

    return await CUT_OUTS.run(answer)


@router.get("/{job_id}/timeline", response_model=Timeline)
async def read_job_timeline(job_id: str, service: Service) -> Response:
    """Each object's confidence in every frame that has been tracked so far, with the prompts and events."""
    async with _room_for_spec(service, job_id):
        timeline = await REPORTS.run(service.results.timeline, service.records, job_id)
    return ChunkedResponse(timeline.chunks(), 200, {}, "application/json")


@router.get("/{job_id}/polygons/{n}", response_model=FramePolygons)
@REPORTS.route
def read_polygons(job_id: str, n: PathFrame, service: Service) -> Response:
    """The polygons that `shapes.vks` holds for frame n; 404 if the job was run without that output."""
    return service.answer(service.results.polygons(_succeeded_job(service, job_id), n), headers=NEVER_CHANGES)


@asynccontextmanager
async def _room_for_spec(service: Context, job_id: str, body_bytes: int = 0) -> AsyncIterator[None]:
    """A stored specification costs as much to parse as the body that brought it."""
    async with bodies.room_for(body_bytes + await STATUS.run(service.records.spec_length, job_id)):
        yield


def _spec_json(service: Context, job_id: str) -> bytes:
    job = service.records.find(JobRecord, job_id)
    return StoredSpec(service.records.spec_of(job)).as_request(job.video_id)


async def _changes(service: Context, job: Job) -> AsyncIterator[str]:
    """Yield the job as JSON now and after each change, until it ends or is deleted."""
    yield job.model_dump_json()
    while job.state in UNFINISHED:
        try:
            before, job = job, Job.of(await poll(service.records.find, JobRecord, job.id))
        except NotFoundError:  # deleted while it was followed
            return
        except SQLAlchemyError:  # the job outlasts an outage, and so should its stream
            await asyncio.sleep(_OUTAGE_PAUSE_SECONDS)
        else:
            if job != before:
                yield job.model_dump_json()


def _download_names(service: Context, job: JobRecord) -> DownloadNames:
    try:
        video_name = service.records.find(VideoRecord, job.video_id or "").name
    except NotFoundError:
        video_name = None
    return DownloadNames(video_name, f"vopkit-{job.id}", Overview.model_validate(job.overview or {}).objects)


def _succeeded_job(service: Context, job_id: str) -> JobRecord:
    job = service.records.find(JobRecord, job_id)
    if job.state != JobState.SUCCEEDED:
        cause = f" ({job.error})" if job.error else ""
        raise ConflictError(f"the job has no package, since its state is {job.state}{cause}")
    return job
