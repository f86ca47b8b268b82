"""Search the keyframes of a shot for what moves, with a background model wherever the camera is fixed."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from itertools import pairwise

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.media.video.video import Video
from vopkit.threads import read_ahead
from vopkit.tracking.background import BackgroundModel
from vopkit.tracking.discovery.blobs import Blob, find_blobs
from vopkit.tracking.discovery.residual_motion import measure_residual_motion
from vopkit.tracking.picture import View, YuvPicture

_LONGEST_STRETCH = 300  # frames that share a background model
_LONGEST_GAP = 8  # the most frames from one keyframe to the next
_FEWEST_KEYFRAMES = 6  # a short shot gets a smaller gap, so as to have this many
_REACH = 2  # frames on each side of a keyframe
_REPEATED = 0.2  # a neighbour repeats the picture if it differs by less than this share of what the next one does
_BACKGROUND_FRAMES = 21  # the most frames that a background model is the median of
_BACKGROUND_PIXELS = 48 << 20  # the most pixels in those frames, which bounds the memory
_STILL_SAMPLES = 30_000  # the size at which two pictures are compared, to see whether the camera is fixed
_EDGES = 0.85  # the quantile of the gradient from which an edge is strong
_STEADY_EDGES = 0.6  # the share of strong edges that stay in place under a fixed camera


class Survey:
    """The search of one shot for moving blobs. `keys` holds the numbers of the keyframes that are searched."""

    def __init__(self, video: Video, shot: range) -> None:
        self._video, self.shot = video, shot
        count = math.ceil(len(shot) / _LONGEST_STRETCH)
        self._stretches = [
            range(*pair) for pair in pairwise(shot.start + len(shot) * i // count for i in range(count + 1))
        ]
        gap = min(max(len(shot) // _FEWEST_KEYFRAMES, 1), _LONGEST_GAP)
        self.keys = range(shot.start + gap // 2, shot.stop if len(shot) > 1 else 0, gap)

    def blobs(self, step: Callable[[], None]) -> list[Blob]:
        """Find the blobs of all keyframes, and call `step` after each keyframe."""
        blobs = []
        with ThreadPoolExecutor(1, "survey") as helper:
            for frame, neighbours in read_ahead(self._keyframes(), 2):
                picture = YuvPicture(frame)
                blobs += find_blobs(
                    picture, measure_residual_motion(picture, neighbours, helper), self.background(frame.index)
                )
                step()
        return blobs

    def background(self, frame: int) -> BackgroundModel | None:
        """Return the background model for a frame number, or None where the camera moves."""
        return _background(self._video, next(stretch for stretch in self._stretches if frame in stretch))

    def _keyframes(self) -> Iterator[tuple[Frame, list[Frame]]]:
        held: dict[int, Frame] = {}
        keys = iter(self.keys)
        key = next(keys, None)
        for frame in self._video.frames(self.shot.start, self.shot.stop):
            held[frame.index] = frame
            held.pop(frame.index - 2 * _REACH - 1, None)
            while key is not None and frame.index == min(key + _REACH, self.shot[-1]):
                sides = ([held[n] for n in (key + way, key + 2 * way) if n in held] for way in (-1, 1))
                yield held[key], [_first_distinct(held[key], side) for side in sides if side]
                key = next(keys, None)


def _first_distinct(frame: Frame, following: list[Frame]) -> Frame:
    """Pick the neighbour to compare with, skipping one that repeats the picture, as slow or converted video does."""
    changes = [cv2.norm(frame.luma[::8], other.luma[::8], cv2.NORM_L2) for other in following]
    return following[-1] if changes[0] < _REPEATED * changes[-1] else following[0]


@lru_cache(maxsize=2)
def _background(video: Video, stretch: range) -> BackgroundModel | None:
    count = min(max(_BACKGROUND_PIXELS // (video.info.width * video.info.height), 5), _BACKGROUND_FRAMES, len(stretch))
    numbers = np.linspace(stretch.start, stretch[-1], count).round().astype(int).tolist()
    first, middle, last = (YuvPicture(video.frame(numbers[i])) for i in (0, count // 2, -1))
    if count < 5 or not (_same_view(first, middle) and _same_view(middle, last)):
        return None
    return BackgroundModel([frame for frame in video.frames(stretch.start, stretch.stop) if frame.index in numbers])


def _same_view(first: YuvPicture, second: YuvPicture) -> bool:
    """Tell whether the camera has stood still: whether most of the strong edges are where they were."""
    size = View.of(first.whole, _STILL_SAMPLES).size
    images = (cv2.resize(picture.luma, size, interpolation=cv2.INTER_AREA) for picture in (first, second))
    before, after = (
        np.dstack([cv2.Sobel(image, cv2.CV_32F, 1, 0), cv2.Sobel(image, cv2.CV_32F, 0, 1)]) for image in images
    )
    strength, change = np.abs(before).sum(axis=2), np.abs(before - after).sum(axis=2)
    edges = strength >= np.quantile(strength, _EDGES)
    return bool(np.mean(change[edges] <= 0.35 * strength[edges] + 8) > _STEADY_EDGES)
