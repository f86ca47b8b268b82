"""The stage that `matte` puts between the masks and the writers. Importing it loads the matting kernels."""

import pickle
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice, repeat
from typing import IO

import numpy as np
from isal import isal_zlib

from vopkit.matting.mattes import Masked, Matte, make_mattes
from vopkit.media.colour import full_chroma
from vopkit.media.frame import Frame
from vopkit.pipeline.outputs.edges import adjust_mattes
from vopkit.pipeline.outputs.writer import Item, OutputJob
from vopkit.threads import fan_out


class MattingStage:
    """Gives items their mattes. It makes them once: a job's further passes read them back from a temporary file.

    Args:
        job: The whole job, with all its objects.
        given: For each frame the user's own soft mattes by object id, or None if there are only hard masks.
        spool: An empty temporary file, or None if there is only one pass.
    """

    def __init__(
        self, job: OutputJob, given: Iterable[Mapping[int, np.ndarray]] | None, spool: IO[bytes] | None
    ) -> None:
        self._job, self._spool = job, spool
        self._given = repeat({}) if given is None else iter(given)

    def feed(self, writers: Sequence[Callable[[Iterator[Item]], None]], items: Iterator[Item]) -> None:
        """Run one pass of the writers."""
        spool = self._spool
        with closing(_read_back(spool, items) if spool and spool.tell() else self._matted(items)) as matted:
            fan_out(matted, writers)

    def _matted(self, items: Iterator[Item]) -> Generator[Item]:
        waiting: deque[Item] = deque()  # the few that the matting has read ahead

        def masked(count: int) -> Iterator[Masked]:
            for item in islice(items, count):
                waiting.append(item)
                yield Masked(item.frame, item.labels, next(self._given))

        for shot in self._job.shots:
            for made in make_mattes(masked(len(shot))):
                item = waiting.popleft()
                mattes = adjust_mattes(made, item.frame, self._job.spec.grow, self._job.spec.feather)
                if self._spool:
                    pickle.dump(_packed(mattes, item.frame), self._spool)
                yield replace(item, mattes=mattes)


def _packed(mattes: dict[int, Matte], frame: Frame) -> bytes:
    return isal_zlib.compress(pickle.dumps(_toggled(mattes, frame)), 1)


def _read_back(spool: IO[bytes], items: Iterator[Item]) -> Generator[Item]:
    spool.seek(0)
    for item in items:
        yield replace(item, mattes=_toggled(pickle.loads(isal_zlib.decompress(pickle.load(spool))), item.frame))


def _toggled(mattes: dict[int, Matte], frame: Frame) -> dict[int, Matte]:
    """XOR the colours with the frame's, which leaves an object's inside as zeros. Doing it again undoes it."""
    planes = [frame.luma, *full_chroma(frame)] if mattes else []
    return {
        i: matte._replace(colours=matte.colours ^ np.array([plane[matte.window.slices] for plane in planes]))
        for i, matte in mattes.items()
    }
