"""The first phase of an `auto` run: find what moves, and track it.

Proposals are taken best first. Each is outlined and tracked both ways on its own, and its masks then account for the
other proposals that it gave rise to. What is still unaccounted for is the next object.
"""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.cores import one_blas_thread
from vopkit.limits import Limits
from vopkit.pipeline.job import VideoJob
from vopkit.pipeline.propagation.mask_store import MaskStore, StoredLabelMap
from vopkit.pipeline.propagation.segments import LONGEST_SEGMENT, LastSightings, Segments
from vopkit.tracking.discovery.proposals import Proposal, outline_blob, propose, share_at_the_edge
from vopkit.tracking.discovery.survey import Survey
from vopkit.tracking.protocol import Tracker

_LEAST_AREA = 0.001  # of the frame, unless the job says otherwise
_SURVEY_SHARE = 0.25  # of the progress
_ACCOUNTED_FOR = 0.15  # of a blob; its shadow and its wake may be much of the rest
_MOSTLY_ACCOUNTED_FOR = 0.55  # where a network can tell whether the rest is another part, such as a pushed pram
_DUPLICATE = 0.5  # of a mask: with so much under earlier objects, it is one of them again
_LONGEST_ABSENCE = 40  # frames, after which an object has gone
_EDGE = 4  # pixels
_COMPARED_WITHIN = 100  # frames before and after an object, in which a proposal must hold up beside it
_MOST_AT_THE_EDGE = 0.25  # of an outline; what has more along the frame's edge is background
_MERGING_SHARE = 0.6  # of a new object's frames: if it touches an earlier object in so many, it is part of that
_TOUCH = np.ones((9, 9), np.uint8)
_OWN_ID = 1  # in its segments, so that they can be used again whatever its rank


class FoundObject(NamedTuple):
    id: int
    seed: StoredLabelMap  # the frame on which it was outlined, with it alone
    score: float


class Findings(NamedTuple):
    objects: list[FoundObject]
    warnings: list[str]


def discover_objects(
    job: VideoJob, tracker: Tracker, store: MaskStore, segment: str, progress: Callable[[str, float], None]
) -> Findings:
    """Find the objects, and write their label maps to `segment` of the store."""
    info, spec = job.video.info, job.spec
    surveys = [Survey(job.video, shot) for shot in job.shots]
    keys, proposals = sum(len(survey.keys) for survey in surveys), []
    surveyed = iter(range(keys))
    least_area = spec.min_area or _LEAST_AREA * info.width * info.height
    with one_blas_thread():
        for survey in surveys:
            blobs = survey.blobs(lambda: progress("finding objects", _SURVEY_SHARE * next(surveyed) / keys))
            proposals += [(survey, one) for one in propose(blobs, survey.keys, info.width * info.height, least_area)]
        proposals.sort(key=lambda pair: -pair[1].score)
        found = _LabelMaps(store, segment, StoredLabelMap.blank(info.width, info.height))
        return _Discovery(job, tracker, found, proposals, least_area, progress).run()


@dataclass(frozen=True)
class _LabelMaps:
    """The label maps of the objects found so far."""

    store: MaskStore
    segment: str
    blank: StoredLabelMap

    def get(self, frame: int) -> StoredLabelMap:
        return (
            self.store.get(frame, self.segment)
            if self.store.has(frame, self.segment)
            else replace(self.blank, frame=frame)
        )

    def paint(
        self, before: StoredLabelMap, labels: np.ndarray, confidence: dict[int, float], stopped: list[int]
    ) -> None:
        painted = StoredLabelMap.pack(before.frame, labels, confidence | before.confidence, before.stopped + stopped)
        self.store.put(painted, self.segment)

    def relabel(self, frames: list[int], old: int, new: int) -> None:
        for before in map(self.get, frames):
            labels = before.unpack()
            before = replace(before, stopped=[i for i in before.stopped if i != old])
            self.paint(before, np.where(labels == old, np.uint8(new), labels), {new: before.confidence[old]}, [])


@dataclass
class _Tracklet:
    """The frames through which one proposal was tracked, and the objects that it touched."""

    accounting_share: float  # of a blob that its masks must cover, for the blob to need no look of its own
    frames: list[int] = field(default_factory=list)
    touches: np.ndarray = field(default_factory=lambda: np.zeros(256, int))  # frames, by the id of the other object


class _Discovery:
    """Turns ranked proposals into tracked objects."""

    def __init__(
        self,
        job: VideoJob,
        tracker: Tracker,
        found: _LabelMaps,
        proposals: list[tuple[Survey, Proposal]],
        least_area: float,
        progress: Callable[[str, float], None],
    ) -> None:
        self._job, self._tracker, self._found, self._least_area = job, tracker, found, least_area
        self._proposals, self._progress = proposals, progress
        self._open: dict[int, list[Proposal]] = {}  # those not yet accounted for or tried, by frame
        for _, proposal in proposals:
            self._open.setdefault(proposal.blob.frame, []).append(proposal)
        self._closed = 0

    def run(self) -> Findings:
        objects: list[FoundObject] = []
        clarities: list[tuple[range, float]] = []  # of each object, with the frames in which it is compared
        warnings = []
        most = min(self._job.spec.max_objects or 255, Limits().max_objects)
        for survey, proposal in self._proposals:
            if proposal not in self._open[proposal.blob.frame]:
                continue
            self._close(proposal)
            frame = proposal.blob.frame
            nearby = [clarity for frames, clarity in clarities if frame in frames]
            if nearby and not proposal.holds_up_beside(max(nearby)):
                continue
            if (seed := self._outline(proposal)) is None:
                continue
            if len(objects) == most:
                warnings.append(_too_many(most, self._job.spec.max_objects))
                break
            object_id = len(objects) + 1
            tracklet = self._track(survey, seed, object_id)
            if tracklet.touches.max() >= _MERGING_SHARE * len(tracklet.frames):
                self._found.relabel(tracklet.frames, object_id, int(tracklet.touches.argmax()))
            else:
                first, last = min(tracklet.frames) - _COMPARED_WITHIN, max(tracklet.frames) + _COMPARED_WITHIN
                clarities.append((range(max(first, survey.shot.start), min(last, survey.shot.stop)), proposal.clarity))
                objects.append(FoundObject(object_id, seed, round(proposal.score, 3)))
        for frame in self._job.frames:
            if not self._found.store.has(frame, self._found.segment):
                self._found.store.put(self._found.get(frame), self._found.segment)
        if not objects:
            warnings.append("no moving object was found; if there is one, lower min_area or point at it with a box")
        return Findings(objects, warnings)

    def _close(self, proposal: Proposal) -> None:
        self._open[proposal.blob.frame].remove(proposal)
        self._closed += 1
        self._report()

    def _report(self) -> None:
        self._progress("tracking", _SURVEY_SHARE + (1 - _SURVEY_SHARE) * self._closed / len(self._proposals))

    def _outline(self, proposal: Proposal) -> StoredLabelMap | None:
        blob = proposal.blob
        mask = outline_blob(self._job.video.frame(blob.frame), blob, self._tracker)
        free = mask & (self._found.get(blob.frame).unpack() == 0)
        if np.count_nonzero(free) < max(self._least_area, _DUPLICATE * np.count_nonzero(mask)):
            return None
        if not proposal.plain and share_at_the_edge(mask) > _MOST_AT_THE_EDGE:
            return None
        return StoredLabelMap.pack(blob.frame, free.view(np.uint8) * np.uint8(_OWN_ID), {}, [])

    def _track(self, survey: Survey, seed: StoredLabelMap, object_id: int) -> _Tracklet:
        thorough = self._tracker.is_neural and survey.background(seed.frame) is None
        tracklet = _Tracklet(_MOSTLY_ACCOUNTED_FOR if thorough else _ACCOUNTED_FOR)
        tracker = self._tracker.with_background(survey.background)
        segments = Segments(survey.shot, self._job.video, tracker, self._found.store, self._report)
        self._add(seed, object_id, tracklet)
        for end in (survey.shot[-1], survey.shot[0]):
            seen = seed
            with closing(_propagate(segments, seed, end)) as results:
                for tracked in results:
                    if self._has_gone(seen, tracked):
                        break
                    if self._add(tracked, object_id, tracklet):
                        seen = tracked
        return tracklet

    def _has_gone(self, last_seen: StoredLabelMap, now: StoredLabelMap) -> bool:
        """What comes in after something has walked out is another object, however alike they look."""
        info, before = self._job.video.info, last_seen.objects[0].window
        if abs(now.frame - last_seen.frame) > _LONGEST_ABSENCE:
            return True
        at_the_edge = before.padded(_EDGE, (info.height, info.width)) != before.grown(_EDGE)
        return at_the_edge and not (now.objects and now.objects[0].window.meets(before.grown(_EDGE)))

    def _add(self, tracked: StoredLabelMap, object_id: int, tracklet: _Tracklet) -> bool:
        """Paint the object behind those of higher rank. Tell whether it was there."""
        if not tracked.objects:
            return False
        before, own = self._found.get(tracked.frame), tracked.unpack()
        labels, around = before.unpack().copy(), tracked.objects[0].surroundings(len(_TOUCH))
        free = (own[around] > 0) & (labels[around] == 0)
        if np.count_nonzero(free) < (1 - _DUPLICATE) * tracked.objects[0].area:
            return False
        touched = np.unique(labels[around][cv2.dilate(own[around], _TOUCH) > 0])
        tracklet.touches[touched[touched > 0]] += 1
        tracklet.frames.append(tracked.frame)
        labels[around][free] = object_id
        self._found.paint(
            before, labels, {object_id: tracked.objects[0].confidence}, [object_id] * len(tracked.stopped)
        )
        for proposal in list(self._open.get(tracked.frame, [])):
            if proposal.blob.share_under(labels) >= tracklet.accounting_share:
                self._close(proposal)
        return True


def _propagate(segments: Segments, seed: StoredLabelMap, end: int) -> Generator[StoredLabelMap]:
    here, sightings = seed, LastSightings()
    while here.frame != end:
        last = min(max(end, here.frame - LONGEST_SEGMENT), here.frame + LONGEST_SEGMENT)
        with closing(segments.follow(here, last, [(_OWN_ID, seed)], sightings)) as segment:
            for here in segment:
                yield here


def _too_many(most: int, asked: int | None) -> str:
    kept = f"more than {most} object{'s move' if most > 1 else ' moves'}, and only the clearest were kept"
    return (
        f"{kept}; raise max_objects" if asked == most < 255 else f"{kept}; cover the video in parts, with start and end"
    )
