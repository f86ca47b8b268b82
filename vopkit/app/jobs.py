"""The routes under /v1/jobs."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Header, Request, Response
from fastapi.concurrency import run_in_threadpool
from sse_starlette import EventSourceResponse

from vopkit.app import bodies, downloads, intake, openapi
from vopkit.app.context import POLL_SECONDS, Context, Service
from vopkit.app.schemas import After, Job, Limit, Page, read_page
from vopkit.store.models import UNFINISHED, JobRecord, JobState
from vopkit.store.records import ConflictError, NotFoundError

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])


@router.post("", status_code=202, openapi_extra=openapi.JOB_BODY)
async def submit_job(request: Request, response: Response, service: Service) -> Job:
    """A specification as JSON, or a form with the video and one of `mask`, `box`, `alpha` and `spec`."""
    with service.store.scratch.folder() as folder:
        if bodies.is_form(request):
            form = await bodies.receive_form(request, service.settings, folder)
            job = Job.of(await run_in_threadpool(intake.accept_form_job, service, form, folder))
        else:
            body = await bodies.receive_json(request, service.settings)
            job = Job.of(await run_in_threadpool(intake.accept_json_job, service, body, folder))
    response.headers["Location"] = job.links.self
    return job


@router.get("")
def list_jobs(service: Service, limit: Limit = 50, after: After = None) -> Page[Job]:
    return read_page(service.store.records, JobRecord, Job.of, limit, after)


@router.get("/{job_id}")
def read_job(job_id: str, service: Service) -> Job:
    return Job.of(service.store.records.find(JobRecord, job_id))


@router.delete("/{job_id}", status_code=204)
def delete_job(job_id: str, service: Service) -> None:
    """Stops the job if it is running, and removes its package. Its video stays."""
    job = service.store.records.find(JobRecord, job_id)
    service.store.records.delete_job(job)
    service.store.files.delete_folder(job.folder)


@router.get("/{job_id}/events", response_class=Response, responses=openapi.binary_answer("text/event-stream"))
async def follow_job(job_id: str, service: Service) -> Response:
    """The job as server-sent events: now, and at each change. The stream ends when the job does."""
    return EventSourceResponse(_changes(service, await run_in_threadpool(read_job, job_id, service)))


@router.post("/{job_id}/cancel")
def cancel_job(job_id: str, service: Service) -> Job:
    return Job.of(service.store.records.cancel_job(job_id))


@router.post("/{job_id}/prompts", status_code=202, openapi_extra=openapi.PROMPTS_BODY)
async def add_prompts(job_id: str, request: Request, response: Response, service: Service) -> Job:
    """A job in `needs_input` goes on. A finished job never changes: the answer is a new job that reuses its work."""
    body = await bodies.receive_json(request, service.settings)
    job = Job.of(await run_in_threadpool(intake.accept_prompts, service, job_id, body))
    response.headers["Location"] = job.links.self
    return job


@router.get("/{job_id}/package", response_class=Response, responses=openapi.binary_answer("application/zip"))
def download_package(job_id: str, service: Service) -> Response:
    """The whole package as a zip, with `manifest.json` at its root."""
    return downloads.package_response(service.store.files, _succeeded(service, job_id))


@router.get("/{job_id}/files/{path:path}", response_class=Response, responses=openapi.binary_answer("*/*"))
def download_file(
    job_id: str, path: str, service: Service, byte_range: Annotated[str | None, Header(alias="Range")] = None
) -> Response:
    """One file of the package, such as `alpha/000000.png`."""
    return downloads.file_response(service.store.files, _succeeded(service, job_id), path, byte_range)


async def _changes(service: Context, job: Job) -> AsyncIterator[str]:
    yield job.model_dump_json()
    with suppress(NotFoundError):  # deleted while it was followed
        while job.state in UNFINISHED:
            await asyncio.sleep(POLL_SECONDS)
            before, job = job, await run_in_threadpool(read_job, job.id, service)
            if job != before:
                yield job.model_dump_json()


def _succeeded(service: Context, job_id: str) -> JobRecord:
    job = service.store.records.find(JobRecord, job_id)
    if job.state != JobState.SUCCEEDED:
        cause = f" ({job.error})" if job.error else ""
        raise ConflictError(f"the job has no package, since its state is {job.state}{cause}")
    return job
