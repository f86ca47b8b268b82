"""Stretches of tracking within one shot. The plane store remembers each, so none is tracked twice."""

import hashlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from vopkit import __version__
from vopkit.media.frame import Frame
from vopkit.media.video import Video
from vopkit.pipeline.planes import PlaneStore, StoredPlane
from vopkit.threads import read_ahead
from vopkit.tracking.tracker import Example, Tracker

LONGEST_LEG = 500  # frames; the most that an interrupted run has to track again

Shown = Sequence[tuple[int, StoredPlane]]  # an object's id and a plane that defines it; the most telling first


@dataclass(frozen=True)
class Legs:
    shot: range
    video: Video
    tracker: Tracker
    store: PlaneStore
    step: Callable[[], None]  # called for each frame

    def follow(self, start: StoredPlane, last: int, shown: Shown) -> Generator[StoredPlane]:
        """The planes after `start`, up to the frame `last` in either direction."""
        direction = 1 if last > start.frame else -1
        numbers = range(start.frame + direction, last + direction, direction)
        name = self._name(start, direction, shown)
        known = 0
        while known < len(numbers) and self.store.has(numbers[known], name):
            self.step()
            yield self.store.get(numbers[known], name)
            known += 1
        if known == len(numbers):
            return
        examples = [Example(object_id, plane.frame, partial(self._load, plane)) for object_id, plane in shown]
        with closing(read_ahead(self._frames_from(start.frame, direction))) as frames:
            following = self.tracker.follow(next(frames), start.unpack(), frames, examples)
            with closing(read_ahead(following)) as results:
                for tracked in islice(results, known, len(numbers)):
                    stored = StoredPlane.pack(*tracked)
                    self.store.put(stored, name)
                    self.step()
                    yield stored

    def _frames_from(self, number: int, direction: int) -> Iterator[Frame]:
        """To the end of the shot, so that where a leg stops has no bearing on its planes."""
        if direction > 0:
            return self.video.frames(number, self.shot.stop)
        return self.video.frames_backward(self.shot.start, number + 1)

    def _load(self, stored: StoredPlane) -> tuple[Frame, np.ndarray]:
        return self.video.frame(stored.frame), stored.unpack()

    def _name(self, start: StoredPlane, direction: int, shown: Shown) -> str:
        named = [(object_id, plane.frame) for object_id, plane in shown]
        digest = hashlib.sha256(
            repr((__version__, self.tracker.name, self.shot, start.frame, direction, named)).encode()
        )
        for stored in (start, *{plane.frame: plane for _, plane in shown}.values()):
            digest.update(stored.png)
        return digest.hexdigest()[:24]
