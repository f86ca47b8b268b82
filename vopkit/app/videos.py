"""The routes under /v1/videos."""

import asyncio
import time
from typing import Annotated

from fastapi import APIRouter, HTTPException, Path, Request, Response
from fastapi.concurrency import run_in_threadpool

from vopkit.app import bodies, openapi
from vopkit.app.context import POLL_SECONDS, Context, Service
from vopkit.app.intake import accept_video
from vopkit.app.schemas import After, Limit, Page, Video, read_page
from vopkit.errors import InputError
from vopkit.pipeline.spec import SegmentSpec, parse_as
from vopkit.store.models import VideoRecord, VideoState
from vopkit.workers.videos import require_usable

_INDEX_PATIENCE_SECONDS = 60

router = APIRouter(prefix="/v1/videos", tags=["videos"])


@router.post("", status_code=201, openapi_extra=openapi.VIDEO_BODY)
async def upload_video(request: Request, response: Response, service: Service) -> Video:
    """Answered once the first frame decodes. A worker then counts and indexes the frames."""
    with service.store.scratch.folder() as folder:
        if bodies.is_form(request):
            upload = (await bodies.receive_form(request, service.settings, folder)).upload
        else:
            upload = await bodies.receive_raw(request, service.settings, folder)
        if upload is None:
            raise InputError("the form has no field 'file' with the video")
        video = Video.of(await run_in_threadpool(accept_video, service, upload))
    response.headers["Location"] = video.links.self
    return video


@router.get("")
def list_videos(service: Service, limit: Limit = 50, after: After = None) -> Page[Video]:
    return read_page(service.store.records, VideoRecord, Video.of, limit, after)


@router.get("/{video_id}")
def read_video(video_id: str, service: Service) -> Video:
    return Video.of(service.store.records.find(VideoRecord, video_id))


@router.delete("/{video_id}", status_code=204)
def delete_video(video_id: str, service: Service) -> None:
    """Refused while an unfinished job needs the video. Finished jobs keep their packages."""
    video = service.store.records.find(VideoRecord, video_id)
    service.store.records.delete_video(video)
    service.frames.forget(video.id)
    service.store.files.delete_folder(video.folder)


@router.get("/{video_id}/frames/{n}", response_class=Response, responses=openapi.binary_answer("image/png"))
async def read_frame(video_id: str, n: Annotated[int, Path(ge=0)], service: Service) -> Response:
    """Exactly frame n, counted from 0. Waits for the video to be indexed."""
    image = await run_in_threadpool(service.frames.png, await _indexed(service, video_id), n)
    return Response(image, media_type="image/png", headers={"Cache-Control": "private, max-age=86400, immutable"})


@router.post(
    "/{video_id}/segment",
    response_class=Response,
    responses=openapi.binary_answer("image/png"),
    openapi_extra=openapi.SEGMENT_BODY,
)
async def segment_frame(video_id: str, request: Request, service: Service) -> Response:
    """The mask that a job would make of this prompt, as an alpha plane with the object as 1."""
    prompt = await run_in_threadpool(parse_as, SegmentSpec, await bodies.receive_json(request, service.settings))
    return await service.segmenter.answer(await _indexed(service, video_id), prompt)


async def _indexed(service: Context, video_id: str) -> VideoRecord:
    deadline = time.monotonic() + _INDEX_PATIENCE_SECONDS
    while time.monotonic() < deadline:
        video = await run_in_threadpool(service.store.records.find, VideoRecord, video_id)
        if video.state != VideoState.INDEXING:
            require_usable(video)
            return video
        await asyncio.sleep(POLL_SECONDS)
    raise HTTPException(503, "no worker has finished indexing the video yet; ask again", {"Retry-After": "5"})
