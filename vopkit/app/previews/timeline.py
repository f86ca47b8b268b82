"""A job's timeline as JSON in the schema `Timeline`, in little memory however many objects and frames it has.

The notes are stored frame by frame, and the answer goes object by object. The confidences are therefore written to a
spool in blocks of frames, from which the answer is put together while it is sent.
"""

import heapq
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np
from pydantic_core import to_json

from vopkit.app.schemas import TimelineObject
from vopkit.app.spool import Spool, in_chunks, json_array
from vopkit.pipeline.package.manifest import Check
from vopkit.pipeline.package.summary import JobExtent, visibility_events
from vopkit.pipeline.propagation.mask_store import read_confidences
from vopkit.store.storage.scratch import Scratch

_BLOCK_FRAMES = 1024
_NULL = b",null"


class SpooledTimeline:
    """A timeline that is ready to be sent any number of times.

    Args:
        scratch: Where a long one is kept.
        extent: The job's frames, and the events that need no tracking.
        notes: The number and the stored notes of each frame that has been tracked, in order.
    """

    def __init__(self, scratch: Scratch, extent: JobExtent, notes: Iterable[tuple[int, str]]) -> None:
        self._frames = range(extent.start, extent.end)
        self._blocks = [self._frames[n : n + _BLOCK_FRAMES] for n in range(0, len(self._frames), _BLOCK_FRAMES)]
        self._confidences, self._tail = Spool(scratch), Spool(scratch)
        # By object, where each block's text begins and ends in the spool. It has none if the object is in none of it.
        self._spans: dict[int, np.ndarray] = defaultdict(partial(np.zeros, (len(self._blocks), 2), np.int64))
        self._heads: dict[int, bytes] = {}
        known = sorted(extent.events, key=lambda event: event.frame)
        tracked = visibility_events(self._spooling(notes), extent.cuts)
        for piece in json_array(heapq.merge(known, tracked, key=lambda event: event.frame), b'],"events":'):
            self._tail.write(piece)

    @property
    def seen(self) -> set[int]:
        """The ids of the objects that are in any frame."""
        return set(self._spans)

    def finish(self, objects: Sequence[TimelineObject], checks: Sequence[Check]) -> None:
        """Name the objects to show, whose own `confidence` is ignored, and add the checks."""
        self._heads = {item.id: to_json(item, exclude={"confidence"})[:-1] + b',"confidence":[' for item in objects}
        for piece in json_array(checks, b',"checks":', b"}"):
            self._tail.write(piece)

    def chunks(self) -> Generator[bytes]:
        return in_chunks(self._pieces())

    def _spooling(self, notes: Iterable[tuple[int, str]]) -> Iterator[tuple[int, dict[int, float]]]:
        """Yield each frame's confidences, and write those of each block as it ends."""
        start = self._frames.start
        covered = (row for row in notes if row[0] in self._frames)
        for number, rows in groupby(covered, lambda row: (row[0] - start) // _BLOCK_FRAMES):
            block = self._blocks[number]
            columns: dict[int, list[float | None]] = defaultdict(partial(list, [None] * len(block)))
            for frame, text in rows:
                confidences = read_confidences(text)
                for object_id, confidence in confidences.items():
                    columns[object_id][frame - block.start] = float(confidence)
                yield frame, confidences
            for object_id, column in columns.items():
                span = self._confidences.write(b"," + to_json(column)[1:-1])
                self._spans[object_id][number] = span.start, span.stop

    def _pieces(self) -> Iterator[bytes]:
        yield b'{"start":%d,"end":%d,"objects":[' % (self._frames.start, self._frames.stop)
        nulls = {size: _NULL * size for size in set(map(len, self._blocks))}
        for place, (object_id, head) in enumerate(self._heads.items()):
            yield b"," + head if place else head
            spans = self._spans[object_id].tolist() if object_id in self._spans else [(0, 0)] * len(self._blocks)
            for number, (block, (first, end)) in enumerate(zip(self._blocks, spans, strict=True)):
                text = self._confidences.read(range(first, end)) if end else nulls[len(block)]
                yield text if number else text[1:]
            yield b"]}"
        yield from self._tail.chunks()
