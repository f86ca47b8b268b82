"""Segments: stretches of tracking within one shot. The plane store remembers each, so none is tracked twice."""

import hashlib
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from vopkit import __version__
from vopkit.media.frame import Frame
from vopkit.media.video.video import Video
from vopkit.pipeline.propagation.mask_store import MaskStore, StoredLabelMap
from vopkit.threads import read_ahead
from vopkit.tracking.protocol import DOUBT, Example, Tracker

LONGEST_SEGMENT = 500  # frames; the most that an interrupted run has to track again

Shown = Sequence[tuple[int, StoredLabelMap]]  # an object's id and a plane that defines it; the most telling first

_WHOLE, _FADING = 0.7, 0.98  # of an object's largest area so far; and what is left of that after a frame


class LastSightings:
    """Where each object was last tracked whole. With that, the next segment can go on through an occlusion."""

    def __init__(self) -> None:
        self._planes: dict[int, StoredLabelMap] = {}
        self._areas: dict[int, float] = {}

    def see(self, stored: StoredLabelMap) -> None:
        for record in stored.objects:
            self._areas[record.id] = max(_FADING * self._areas.get(record.id, 0), record.area)
            if record.confidence >= DOUBT and record.area >= _WHOLE * self._areas[record.id]:
                self._planes[record.id] = stored

    def forget(self, object_ids: Iterable[int]) -> None:
        for object_id in object_ids:
            self._planes.pop(object_id, None)
            self._areas.pop(object_id, None)

    def before(self, start: StoredLabelMap) -> Shown:
        return [(object_id, plane) for object_id, plane in sorted(self._planes.items()) if plane.frame != start.frame]


@dataclass(frozen=True)
class Segments:
    shot: range
    video: Video
    tracker: Tracker
    store: MaskStore
    step: Callable[[], None]  # called for each frame

    def follow(
        self, start: StoredLabelMap, last: int, prompts: Shown, sightings: LastSightings
    ) -> Generator[StoredLabelMap]:
        """The planes after `start`, up to the frame `last` in either direction. They are added to `sightings`."""
        with closing(self._planes(start, last, prompts, sightings.before(start))) as planes:
            for stored in planes:
                sightings.see(stored)
                self.step()
                yield stored

    def _planes(self, start: StoredLabelMap, last: int, prompts: Shown, sighted: Shown) -> Generator[StoredLabelMap]:
        direction = 1 if last > start.frame else -1
        numbers = range(start.frame + direction, last + direction, direction)
        name = self._name(start, direction, prompts, sighted)
        known = 0
        while known < len(numbers) and self.store.has(numbers[known], name):
            yield self.store.get(numbers[known], name)
            known += 1
        if known == len(numbers):
            return
        examples = [
            Example(object_id, plane.frame, partial(self._load, plane), prompted=shown is prompts)
            for shown in (prompts, sighted)
            for object_id, plane in shown
        ]
        with closing(read_ahead(self._frames_from(start.frame, direction))) as frames:
            following = self.tracker.follow(next(frames), start.unpack(), frames, examples)
            with closing(read_ahead(following)) as results:
                for tracked in islice(results, known, len(numbers)):
                    stored = StoredLabelMap.pack(tracked.frame, tracked.labels, tracked.confidence, tracked.stopped)
                    self.store.put(stored, name)
                    yield stored

    def _frames_from(self, number: int, direction: int) -> Iterator[Frame]:
        """To the end of the shot, so that where a segment stops has no bearing on its planes."""
        if direction > 0:
            return self.video.frames(number, self.shot.stop)
        return self.video.frames_backward(self.shot.start, number + 1)

    def _load(self, stored: StoredLabelMap) -> tuple[Frame, np.ndarray]:
        return self.video.frame(stored.frame), stored.unpack()

    def _name(self, start: StoredLabelMap, direction: int, *shown: Shown) -> str:
        named = [[(object_id, plane.frame) for object_id, plane in planes] for planes in shown]
        digest = hashlib.sha256(
            repr((__version__, self.tracker.identity, self.shot, start.frame, direction, named)).encode()
        )
        for stored in (start, *{plane.frame: plane for planes in shown for _, plane in planes}.values()):
            digest.update(stored.png)
        return digest.hexdigest()[:24]
