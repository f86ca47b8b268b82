"""Previews a prompt's mask and a box's regions in the API's own process, so that they do not wait behind jobs."""

import logging
import threading
from contextlib import closing, nullcontext

import cv2
import numpy as np
from fastapi import Response

from vopkit.app.previews.cache import FairCache
from vopkit.app.previews.frames import FrameServer, encode_image, shrunk_frame
from vopkit.app.thread_pools import Turns
from vopkit.app.uploads.mask_reading import TimedMaskReader
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.source import SourceInfo
from vopkit.pipeline.propagation.sweeps import apply_prompt
from vopkit.pipeline.propagation.tracker_choice import choose_tracker
from vopkit.pipeline.spec.schema import PromptSpec, RegionsSpec, SegmentSpec, parse_as
from vopkit.pipeline.spec.validation import check_prompt, prompt_to_preview
from vopkit.pipeline.warm_up import warm_prompts
from vopkit.store.models import VideoRecord
from vopkit.tracking.geometry import Window
from vopkit.tracking.presets import TRACKERS
from vopkit.tracking.prompts import box_window
from vopkit.tracking.prompts.regions import pickable_regions
from vopkit.tracking.protocol import Tracker

_OBJECT_ID = 1
_MOST_REGION_PIXELS = 3_000_000  # a larger box is split at half the size
_SHUTDOWN_TIMEOUT_SECONDS = 3

log = logging.getLogger(__name__)


class Segmenter:
    """Turns prompts into masks with the trackers that a job would use. Each owner may use one thread at a time."""

    def __init__(self, frames: FrameServer) -> None:
        self._frames = frames
        self._model = Turns(1, per_owner=1)  # it uses all the cores, and much memory
        self._trackers: FairCache[Tracker] = FairCache()  # each owner's own, as they cache their work on the last frame
        self._warming = threading.Thread(target=self._warm, name="warm-up", daemon=True)
        self._warming_lock = threading.Lock()
        self._closed = False
        self._last_warning = ""  # logged once, not for every click

    def warm_up(self) -> None:
        """Load the kernels and the model for a first prompt. This happens once, in the background."""
        with self._warming_lock:
            if self._warming.ident is None:
                self._warming.start()

    def close(self) -> None:
        self._closed = True
        if self._warming.is_alive():
            self._warming.join(_SHUTDOWN_TIMEOUT_SECONDS)

    def regions(self, video: VideoRecord, wanted: RegionsSpec) -> bytes:
        """Return a box's regions as a PNG in which red + 256 * green is a region's number, and 0 is outside."""
        info = SourceInfo.model_validate(video.source)
        check_prompt(parse_as(PromptSpec, wanted.model_dump()), _OBJECT_ID, info)
        window = box_window(wanted.box, (info.height, info.width))
        shrink = 1 if window.width * window.height <= _MOST_REGION_PIXELS else 2
        frame = shrunk_frame(self._frames.frame(video, wanted.frame), shrink)
        found = pickable_regions(frame, Window(*(side // shrink for side in window))).astype(np.uint16) + 1
        numbers = cv2.resize(found, (window.width, window.height), interpolation=cv2.INTER_NEAREST)
        pixels = np.zeros((info.height, info.width, 3), np.uint8)
        pixels[window.slices][..., 1], pixels[window.slices][..., 0] = np.divmod(numbers, 256)
        return encode_image(pixels, "png")

    def segment(self, video: VideoRecord, wanted: SegmentSpec, mask_seconds: float) -> Response:
        info = SourceInfo.model_validate(video.source)
        with closing(TimedMaskReader(mask_seconds)) as read:
            prompt = prompt_to_preview(wanted, _OBJECT_ID, info, read)
        choice = choose_tracker(wanted.tracker)
        tracker = self._trackers.get(video.owner, f"{video.owner}/{choice.name}", lambda: choice.tracker)
        frame, label_map = self._frames.frame(video, prompt.frame), np.zeros((info.height, info.width), np.uint8)
        with self._model.place_in_thread() if TRACKERS[choice.name].needs_network else nullcontext():
            apply_prompt(tracker, info, frame, _OBJECT_ID, prompt, label_map)
        headers = {"Vopkit-Tracker": choice.name}
        if warning := "; ".join(choice.warnings):
            headers["Vopkit-Warning"] = warning.encode("ascii", "replace").decode()
            if warning != self._last_warning:
                log.warning("previews: %s", warning)
        self._last_warning = warning
        return Response(encode_label_map(label_map), media_type="image/png", headers=headers)

    def _warm(self) -> None:
        try:
            for _ in warm_prompts():
                if self._closed:
                    return
        except Exception:
            log.exception("the warm-up failed, so the first prompt will be slow")
        else:
            log.info("ready for prompts")
