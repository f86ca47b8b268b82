"""Segments: stretches of tracking within one shot. The mask store caches each, so none is tracked twice."""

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
from vopkit.tracking.cut_guard import follow_within_shot
from vopkit.tracking.protocol import DOUBT, Example, Tracker

LONGEST_SEGMENT = 500  # frames; the most that an interrupted run has to track again

Exemplars = Sequence[tuple[int, StoredLabelMap]]  # an object's id and a label map that shows it; best first

_WHOLE, _FADING = 0.7, 0.98  # of an object's largest area so far; and what is left of that after a frame


class LastSightings:
    """Where each object was last tracked whole. With that, the next segment can go on through an occlusion."""

    def __init__(self) -> None:
        self._label_maps: dict[int, StoredLabelMap] = {}
        self._areas: dict[int, float] = {}

    def see(self, stored: StoredLabelMap) -> None:
        for record in stored.objects:
            self._areas[record.id] = max(_FADING * self._areas.get(record.id, 0), record.area)
            if record.confidence >= DOUBT and record.area >= _WHOLE * self._areas[record.id]:
                self._label_maps[record.id] = stored

    def forget(self, object_ids: Iterable[int]) -> None:
        for object_id in object_ids:
            self._label_maps.pop(object_id, None)
            self._areas.pop(object_id, None)

    def before(self, start: StoredLabelMap) -> Exemplars:
        return [
            (object_id, stored) for object_id, stored in sorted(self._label_maps.items()) if stored.frame != start.frame
        ]


@dataclass(frozen=True)
class Segments:
    shot: range
    video: Video
    tracker: Tracker
    store: MaskStore
    step: Callable[[], None]  # called for each frame

    def follow(
        self, start: StoredLabelMap, last: int, prompts: Exemplars, sightings: LastSightings
    ) -> Generator[StoredLabelMap]:
        """Yield the label maps after `start`, up to the frame `last` in either direction, and update `sightings`."""
        with closing(self._label_maps(start, last, prompts, sightings.before(start))) as label_maps:
            for stored in label_maps:
                sightings.see(stored)
                self.step()
                yield stored

    def _label_maps(
        self, start: StoredLabelMap, last: int, prompts: Exemplars, sighted: Exemplars
    ) -> Generator[StoredLabelMap]:
        direction = 1 if last > start.frame else -1
        numbers = range(start.frame + direction, last + direction, direction)
        name = self._digest(start, direction, prompts, sighted)
        known = 0
        while known < len(numbers) and self.store.has(numbers[known], name):
            yield self.store.get(numbers[known], name)
            known += 1
        if known == len(numbers):
            return
        examples = [
            Example(object_id, stored.frame, partial(self._load, stored), prompted=exemplars is prompts)
            for exemplars in (prompts, sighted)
            for object_id, stored in exemplars
        ]
        with closing(read_ahead(self._frames_from(start.frame, direction))) as frames:
            following = follow_within_shot(self.tracker, next(frames), start.unpack(), frames, examples)
            with closing(read_ahead(following)) as results:
                for tracked in islice(results, known, len(numbers)):
                    stored = StoredLabelMap.pack(tracked.frame, tracked.labels, tracked.confidence, tracked.stopped)
                    self.store.put(stored, name)
                    yield stored

    def _frames_from(self, number: int, direction: int) -> Iterator[Frame]:
        """The frames to the end of the shot, so that where a segment stops has no bearing on its masks."""
        if direction > 0:
            return self.video.frames(number, self.shot.stop)
        return self.video.frames_backward(self.shot.start, number + 1)

    def _load(self, stored: StoredLabelMap) -> tuple[Frame, np.ndarray]:
        return self.video.frame(stored.frame), stored.unpack()

    def _digest(self, start: StoredLabelMap, direction: int, *exemplars: Exemplars) -> str:
        named = [[(object_id, stored.frame) for object_id, stored in label_maps] for label_maps in exemplars]
        digest = hashlib.sha256(
            repr((__version__, self.tracker.identity, self.shot, start.frame, direction, named)).encode()
        )
        for stored in (start, *{stored.frame: stored for label_maps in exemplars for _, stored in label_maps}.values()):
            digest.update(stored.png)
        return digest.hexdigest()[:24]
