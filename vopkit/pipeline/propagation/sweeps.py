"""The first phase of a run: turn prompts into a label map for every frame.

Each shot is tracked on its own. A forward sweep starts at the first prompt and starts afresh at every later one.
A backward sweep then fills in the frames before an object's first prompt, and those that a correction improves.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vopkit.cores import one_blas_thread
from vopkit.media.frame import Frame
from vopkit.media.source import SourceInfo
from vopkit.media.video.video import Video
from vopkit.pipeline.job import VideoJob
from vopkit.pipeline.propagation.mask_store import MaskStore, StoredLabelMap
from vopkit.pipeline.propagation.pauses import LossMonitor, PauseQuestion
from vopkit.pipeline.propagation.segments import LONGEST_SEGMENT, Exemplars, LastSightings, Segments
from vopkit.pipeline.spec.schema import PromptSpec
from vopkit.pipeline.spec.validation import decode_mask
from vopkit.tracking.prompts import prompt_mask
from vopkit.tracking.protocol import Prompt, Tracker

_EXAMPLES_PER_OBJECT = 4
_SAME_MASK = 0.95  # overlap at which a correction has nothing more to mend

Prompts = dict[int, list[tuple[int, PromptSpec]]]  # by frame: the object's id and its prompt


def track_objects(
    job: VideoJob,
    tracker: Tracker,
    store: MaskStore,
    answered: Sequence[PauseQuestion],
    progress: Callable[[float], None],
    shots: Sequence[range] | None = None,
) -> None:
    """Fill the store with the job's objects in all its frames, or only in some `shots`."""
    spec, video = job.spec, job.video
    prompts: Prompts = defaultdict(list)
    for item in spec.objects:
        for prompt in item.prompts:
            prompts[prompt.frame].append((item.id, prompt))
    steps = 0

    def step() -> None:
        nonlocal steps
        steps += 1
        progress(min(steps / expected, 1.0))

    sweeps = [
        _ShotSweeps(shot, {n: prompts[n] for n in prompts if n in shot}, video, tracker, store, step)
        for shot in shots or job.shots
    ]
    expected = sum(shot.expected_steps() for shot in sweeps)
    for shot in sweeps:
        monitor = LossMonitor(shot.frames, video.index.picture_types, answered) if spec.on_lost == "pause" else None
        shot.sweep_forwards(monitor, [question["frame"] for question in answered])
        shot.sweep_backwards()
        shot.fill_unreached()


def apply_prompt(
    tracker: Tracker, info: SourceInfo, frame: Frame, object_id: int, prompt: PromptSpec, labels: np.ndarray
) -> None:
    """Change one object in `labels` as a prompt says."""
    prior = labels == object_id
    with one_blas_thread():
        if prompt.mask is not None:
            mask = decode_mask(prompt.mask, object_id, info)
            if prompt.include or prompt.exclude:
                mask = prompt_mask(tracker, frame, Prompt(None, None, prompt.include, prompt.exclude), mask)
        else:
            rough = Prompt(prompt.box, prompt.polygon, prompt.include, prompt.exclude)
            mask = prompt_mask(tracker, frame, rough, prior)
    labels[prior] = 0
    labels[mask] = object_id


@dataclass
class _ShotSweeps:
    frames: range
    prompts: Prompts
    video: Video
    tracker: Tracker
    store: MaskStore
    step: Callable[[], None]

    def __post_init__(self) -> None:
        self._prompt_frames: dict[int, list[int]] = defaultdict(list)  # by object, in order
        for number in sorted(self.prompts):
            for object_id in self._prompted_at(number):
                self._prompt_frames[object_id].append(number)
        self._defined: dict[int, StoredLabelMap] = {}  # the label maps of prompted frames
        self._first_prompt = min(self.prompts, default=self.frames.stop)

    def expected_steps(self) -> int:
        firsts = [numbers[0] for numbers in self._prompt_frames.values()]
        return self.frames.stop - min(firsts) + max(firsts) - self.frames.start if firsts else 0

    def sweep_forwards(self, monitor: LossMonitor | None, pauses: list[int]) -> None:
        """A segment ends at each of the job's earlier `pauses`, so that going on from one tracks nothing again."""
        here, sightings = replace(self._blank, frame=self._first_prompt), LastSightings()
        while here.frame in self.frames:
            if here.frame in self.prompts:
                here = self._define(here)
            if monitor:
                monitor.see(here, self._prompted_at(here.frame))
            if here.frame == self.frames[-1]:
                break
            ends = (n for n in (*self.prompts, *pauses) if n > here.frame)
            last = min(here.frame + LONGEST_SEGMENT, self.frames[-1], *ends)
            with closing(self._segment(here, last, sightings)) as segment:
                for here in segment:
                    self.store.put(here)
                    if monitor and here.frame != last:
                        monitor.see(here, set())

    def sweep_backwards(self) -> None:
        sources: dict[int, int] = {}  # the objects under way, and the prompted frame that each comes from
        number, sightings = max(self.prompts, default=self.frames.start), LastSightings()
        while number > self.frames.start:
            here = self._result(number)
            sources |= dict.fromkeys(self._prompted_at(number) & here.confidence.keys(), number)
            earlier = max([self.frames.start, *(n for n in self.prompts if n < number)])
            number = max(earlier, number - LONGEST_SEGMENT) if sources else earlier
            with closing(self._segment(here, number, sightings)) as segment:
                while sources and (backward := next(segment, None)):
                    self._merge(backward, sources)

    def fill_unreached(self) -> None:
        """Blank the frames that no sweep reached. It comes last, since a viewer takes a stored frame for tracked."""
        for number in range(self.frames.start, self._first_prompt):
            if not self.store.has(number):
                self.store.put(replace(self._blank, frame=number))

    @cached_property
    def _blank(self) -> StoredLabelMap:
        return StoredLabelMap.blank(self.video.info.width, self.video.info.height)

    def _result(self, number: int) -> StoredLabelMap:
        return self.store.get(number) if self.store.has(number) else replace(self._blank, frame=number)

    def _prompted_at(self, number: int) -> set[int]:
        return {object_id for object_id, _ in self.prompts.get(number, [])}

    def _define(self, predicted: StoredLabelMap) -> StoredLabelMap:
        number, labels = predicted.frame, predicted.unpack().copy()
        frame = self.video.frame(number)
        # Objects with masks go last: those are binding, and no other object's box may take from them.
        masked = {object_id for object_id, prompt in self.prompts[number] if prompt.mask is not None}
        for object_id, prompt in sorted(self.prompts[number], key=lambda pair: pair[0] in masked):
            apply_prompt(self.tracker, self.video.info, frame, object_id, prompt, labels)
        prompted = self._prompted_at(number)
        confidence = predicted.confidence | dict.fromkeys(prompted, 1.0)
        defined = StoredLabelMap.pack(number, labels, confidence, [i for i in predicted.stopped if i not in prompted])
        self._defined[number] = defined
        self.store.put(defined)
        return defined

    def _merge(self, backward: StoredLabelMap, sources: dict[int, int]) -> None:
        """Put the backward masks into the result. Drop from `sources` each object for which that no longer helps."""
        forward = self._result(backward.frame)
        labels, propagated, confidence = forward.unpack().copy(), backward.unpack(), forward.confidence
        bound = np.isin(labels, list(self._prompted_at(backward.frame)))
        for object_id, source in list(sources.items()):
            old, new = labels == object_id, propagated == object_id
            earlier = [n for n in self._prompt_frames[object_id] if n < source]
            if earlier:
                same = np.count_nonzero(old & new) > _SAME_MASK * np.count_nonzero(old | new)
                nearer_the_earlier = backward.frame - earlier[-1] < source - backward.frame
                less_sure = backward.confidence.get(object_id, 0) <= confidence.get(object_id, 0)
                if backward.frame == earlier[-1] or same or (nearer_the_earlier and less_sure):
                    del sources[object_id]
                    continue
            labels[old] = 0
            labels[new & ~bound] = object_id
            confidence[object_id] = backward.confidence.get(object_id, 0)
        stopped = [i for i in forward.stopped if i not in sources] + [i for i in backward.stopped if i in sources]
        self.store.put(StoredLabelMap.pack(backward.frame, labels, confidence, stopped))

    def _segment(self, start: StoredLabelMap, last: int, sightings: LastSightings) -> Generator[StoredLabelMap]:
        sightings.forget(self._prompted_at(start.frame))  # a prompt overrides the object's history
        sightings.see(start)
        segments = Segments(self.frames, self.video, self.tracker, self.store, self.step)
        return segments.follow(start, last, self._exemplars(start.frame, 1 if last > start.frame else -1), sightings)

    def _exemplars(self, number: int, direction: int) -> Exemplars:
        """Each object's nearest prompts on the side that tracking comes from, and the one furthest back."""
        exemplars = []
        for object_id, numbers in sorted(self._prompt_frames.items()):
            behind = [n for n in numbers[::-direction] if (number - n) * direction >= 0]
            if not behind and direction < 0:
                behind = numbers[-1:]
            for n in dict.fromkeys(behind[: _EXAMPLES_PER_OBJECT - 1] + behind[-1:]):
                exemplars.append((object_id, self._defined[n]))
        return exemplars
