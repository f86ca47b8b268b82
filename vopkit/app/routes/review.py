"""The routes under /v1/jobs that show a job's result, whole or in the making."""

from fastapi import APIRouter, Response

from vopkit.app import openapi
from vopkit.app.context import Service
from vopkit.app.routes.jobs import succeeded_job
from vopkit.app.schemas import NEVER_CHANGES, FramePolygons, PathFrame, Timeline
from vopkit.app.timeline import read_timeline
from vopkit.store.models import JobState

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])


@router.get("/{job_id}/planes/{n}", response_class=Response, responses=openapi.binary_answer("image/png"))
def read_plane(job_id: str, n: PathFrame, service: Service) -> Response:
    """Frame n's masks as a greyscale PNG whose value is the object's id; 404 until the frame is tracked."""
    job, png = service.results.plane(service.records, job_id, n)
    return Response(png, media_type="image/png", headers=NEVER_CHANGES if job.state == JobState.SUCCEEDED else None)


@router.get("/{job_id}/timeline")
def read_job_timeline(job_id: str, service: Service) -> Timeline:
    """Each object's confidence in every frame, with the prompts and events, as far as the job has come."""
    return read_timeline(service, job_id)


@router.get("/{job_id}/polygons/{n}")
def read_polygons(job_id: str, n: PathFrame, response: Response, service: Service) -> FramePolygons:
    """The polygons that `shapes.vks` holds for frame n; 404 if the job was run without that output."""
    polygons = service.results.polygons(succeeded_job(service, job_id), n)
    response.headers.update(NEVER_CHANGES)
    return polygons
