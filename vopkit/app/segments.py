"""A prompt's mask, made in the API's own process so that it waits for no job."""

import asyncio

import numpy as np
from fastapi import Response
from fastapi.concurrency import run_in_threadpool

from vopkit.app.frames import FrameServer
from vopkit.media.masks import encode_plane
from vopkit.media.source import SourceInfo
from vopkit.pipeline.checks import check_prompt
from vopkit.pipeline.spec import SegmentSpec
from vopkit.pipeline.track import apply_prompt
from vopkit.pipeline.trackers import choose_tracker
from vopkit.store.models import VideoRecord
from vopkit.tracking.tracker import Tracker

_OBJECT_ID = 1


class Segmenter:
    def __init__(self, frames: FrameServer) -> None:
        self._frames = frames
        self._turn = asyncio.Lock()  # one prompt uses all the cores, and those that wait should hold no thread
        self._trackers: dict[str, Tracker] = {}  # kept for what they remember of the last frame

    async def answer(self, video: VideoRecord, prompt: SegmentSpec) -> Response:
        async with self._turn:
            return await run_in_threadpool(self._segment, video, prompt)

    def _segment(self, video: VideoRecord, prompt: SegmentSpec) -> Response:
        info = SourceInfo.model_validate(video.source)
        check_prompt(prompt, _OBJECT_ID, info)
        choice = choose_tracker(prompt.tracker)
        tracker = self._trackers.setdefault(choice.name, choice.tracker)
        plane = np.zeros((info.height, info.width), np.uint8)
        apply_prompt(tracker, info, self._frames.frame(video, prompt.frame), _OBJECT_ID, prompt, plane)
        return Response(encode_plane(plane), media_type="image/png", headers={"Vopkit-Tracker": choice.name})
