"""The routes under /v1/videos."""

import time
from typing import Annotated

from fastapi import APIRouter, HTTPException, Path, Query, Request, Response
from fastapi.concurrency import contextmanager_in_threadpool

from vopkit.app import openapi
from vopkit.app.context import Context, Service
from vopkit.app.idempotency import RequestKey
from vopkit.app.intake import accept_stream, accept_video, remove_leftover
from vopkit.app.previews.frames import ImageFormat
from vopkit.app.schemas import NEVER_CHANGES, After, Limit, Page, PathFrame, Vectors, VideoResponse, read_page
from vopkit.app.thread_pools import INTAKE, LISTS, PICTURES, PROMPTS, REPORTS, STATUS, TRANSFERS, poll
from vopkit.app.uploads import bodies
from vopkit.errors import InputError
from vopkit.media.sample import write_sample
from vopkit.media.video.shots.listing import ShotList
from vopkit.pipeline.spec.schema import RegionsSpec, SegmentSpec, parse_as
from vopkit.store.models import VideoRecord, VideoState
from vopkit.store.records import require_usable

_INDEX_TIMEOUT_SECONDS = 60
_SAMPLE_NAME = "sample.mpg"

router = APIRouter(prefix="/v1/videos", tags=["videos"])


@router.post("", status_code=201, openapi_extra=openapi.VIDEO_BODY)
async def upload_video(request: Request, response: Response, service: Service, key: RequestKey = None) -> VideoResponse:
    """Stores a video, and answers once its first frame decodes. A worker then counts and indexes the frames."""
    async with contextmanager_in_threadpool(service.store.scratch.folder()) as folder:
        if bodies.is_form(request):
            upload = (await bodies.receive_form(request, service.settings, service.store.scratch, folder)).upload
        else:
            upload = await bodies.receive_raw(request, service.settings, folder)
        if upload is None:
            raise InputError("the form has no field 'file' with the video")
        video = VideoResponse.of(await INTAKE.run(accept_video, service, upload, key))
    response.headers["Location"] = video.links.self
    return video


@router.post("/sample", status_code=201)
async def add_sample(response: Response, service: Service) -> VideoResponse:
    """Adds a generated clip of a balloon, as if it had been uploaded."""
    async with contextmanager_in_threadpool(service.store.scratch.folder()) as folder:
        upload = bodies.ReceivedFile(folder / _SAMPLE_NAME, _SAMPLE_NAME)
        await PICTURES.run(write_sample, upload.path)
        video = VideoResponse.of(await INTAKE.run(accept_video, service, upload))
    response.headers["Location"] = video.links.self
    return video


@router.get("")
async def list_videos(service: Service, limit: Limit = 50, after: After = None) -> Page[VideoResponse]:
    return await LISTS.run(read_page, service.records, VideoRecord, VideoResponse.of, limit, after)


@router.get("/{video_id}")
async def read_video(video_id: str, service: Service) -> VideoResponse:
    return VideoResponse.of(await STATUS.run(service.records.find, VideoRecord, video_id))


@router.delete("/{video_id}", status_code=204)
@TRANSFERS.route
def delete_video(video_id: str, service: Service) -> None:
    """Refused while an unfinished job needs the video. Finished jobs keep their packages."""
    video = service.records.find(VideoRecord, video_id)
    service.records.delete_video(video)
    service.frames.forget(video.id)
    remove_leftover(service.store, video.folder)


@router.post("/{video_id}/streams/{n}", status_code=201)
async def add_stream(
    video_id: str,
    n: Annotated[int, Path(ge=0, lt=2**16, description="Which of the video's `streams`.")],
    response: Response,
    service: Service,
    key: RequestKey = None,
) -> VideoResponse:
    """Adds a video of the same file whose frames and jobs are those of stream n. Either can be deleted alone."""
    video = VideoResponse.of(await INTAKE.run(accept_stream, service, video_id, n, key))
    response.headers["Location"] = video.links.self
    return video


@router.get("/{video_id}/shots", response_model=ShotList)
async def list_shots(video_id: str, service: Service) -> Response:
    """The video's shots, and the cut, dissolve or fade into each. Waits for the video to be indexed."""
    video = await _indexed(service, video_id)
    return await REPORTS.run(lambda: service.answer(service.frames.shots(video)))


@router.get(
    "/{video_id}/frames/{n}", response_class=Response, responses=openapi.binary_answer("image/png", "image/jpeg")
)
async def read_frame(
    video_id: str,
    n: PathFrame,
    service: Service,
    image_format: Annotated[ImageFormat, Query(alias="format")] = "png",
    width: Annotated[int | None, Query(ge=1, description="Shrinks a wider frame to this, in proportion.")] = None,
) -> Response:
    """Exactly frame n, counted from 0. Waits for the video to be indexed."""
    video, media_type = await _indexed(service, video_id), f"image/{image_format}"
    return await PICTURES.run(
        lambda: service.answer(service.frames.image(video, n, image_format, width), media_type, NEVER_CHANGES)
    )


@router.get("/{video_id}/frames/{n}/vectors", response_model=Vectors)
async def read_vectors(video_id: str, n: PathFrame, service: Service) -> Response:
    """The stream's own motion vectors in frame n."""
    video = await _indexed(service, video_id)
    return await REPORTS.run(lambda: service.answer(service.frames.vectors(video, n), headers=NEVER_CHANGES))


@router.post(
    "/{video_id}/regions",
    response_class=Response,
    responses=openapi.binary_answer("image/png"),
    openapi_extra=openapi.REGIONS_BODY,
)
async def split_box(video_id: str, request: Request, service: Service) -> Response:
    """A box's regions as a frame-sized RGB PNG: red + 256 * green is a region's number from 1, and 0 is outside."""
    body = await bodies.receive_json(request, service.settings, service.store.scratch)
    video = await _indexed(service, video_id)
    async with bodies.room_for(body.size):
        return await PROMPTS.run(
            lambda: service.answer(service.segmenter.regions(video, parse_as(RegionsSpec, body.read())), "image/png")
        )


@router.post(
    "/{video_id}/segment",
    response_class=Response,
    responses=openapi.binary_answer("image/png"),
    openapi_extra=openapi.SEGMENT_BODY,
)
async def segment_frame(video_id: str, request: Request, service: Service) -> Response:
    """The mask that a job would make of this prompt, as an alpha plane with the object as 1."""
    body = await bodies.receive_json(request, service.settings, service.store.scratch)
    video = await _indexed(service, video_id)
    async with bodies.room_for(body.size):
        seconds = service.settings.max_mask_seconds
        return await PROMPTS.run(lambda: service.segmenter.segment(video, parse_as(SegmentSpec, body.read()), seconds))


async def _indexed(service: Context, video_id: str) -> VideoRecord:
    """Return the video's record, after waiting for a worker to index it."""
    deadline = time.monotonic() + _INDEX_TIMEOUT_SECONDS
    video = await STATUS.run(service.records.find, VideoRecord, video_id)
    while video.state == VideoState.INDEXING:
        if time.monotonic() > deadline:
            raise HTTPException(503, "no worker has finished indexing the video yet; ask again")
        video = await poll(service.records.find, VideoRecord, video_id)
    require_usable(video)
    return video
