"""The forward pass: predict, weigh the evidence, decide and check, frame by frame."""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import NamedTuple

from vopkit.media.frame import Frame
from vopkit.tracking.background import Backdrop, Backdrops
from vopkit.tracking.motion.block_motion import BlockMotion, block_motion, no_motion
from vopkit.tracking.picture import Picture
from vopkit.tracking.trackers.flow.anchors import Schedule
from vopkit.tracking.trackers.flow.carry import Carried, carry
from vopkit.tracking.trackers.flow.contest import settle_claims
from vopkit.tracking.trackers.flow.evidence import Evidence
from vopkit.tracking.trackers.flow.search import Search
from vopkit.tracking.trackers.flow.settings import Effort
from vopkit.tracking.trackers.flow.sight import Sight
from vopkit.tracking.trackers.flow.track import Outcome, Track


class Step(NamedTuple):
    picture: Picture
    outcomes: dict[int, Outcome]  # of the objects that are in sight
    carried: dict[int, Carried]  # how they came from the frame before; not for one that was just found
    stopped: list[int]


def track_forward(
    start: Picture,
    tracks: Sequence[Track],
    pictures: Iterator[tuple[Picture, BlockMotion]],
    sight: Sight,
    effort: Effort,
    backdrops: Backdrops,
) -> Iterator[list[Step]]:
    """Yield the frames in runs that each end with an anchor."""
    schedule, search = Schedule(effort.anchor_gap), Search(sight, start, effort.samples)
    run: list[Step] = []
    for moved, following in pairwise(chain(pictures, [None])):
        assert moved is not None
        (picture, motion), seen = moved, [track for track in tracks if track.patch]
        search.drift(motion)
        evidence = _gather_evidence(picture, motion, seen, effort, backdrops(picture.frame.index))
        anchor = schedule.is_anchor(evidence.values()) or following is None
        patches = sight.decide(evidence) if anchor else {i: item.guess for i, item in evidence.items()}
        patches = settle_claims(seen, evidence, patches)
        for track in seen:
            own = patches[track.id]
            track.move(own, crowded=any(other is not own and other.box.meets(own.box) for other in patches.values()))
        if anchor:
            for track in seen:
                track.check(evidence[track.id].carried.score, sight.standard, len(run) + 1)
            sight.learn(seen)
            for track in search.look(picture, tracks):
                evidence.pop(track.id, None)
        outcomes = {track.id: outcome for track in tracks if (outcome := track.outcome())}
        stopped = [track.id for track in tracks if track.stops()]
        run.append(Step(picture, outcomes, {i: item.carried for i, item in evidence.items()}, stopped))
        if anchor:
            yield run
            run = []


def with_motion(start: Frame, frames: Iterator[Frame], effort: Effort) -> Iterator[tuple[Picture, BlockMotion]]:
    """Each frame, and how its blocks came from the one before."""
    for before, frame in pairwise(chain([start], frames)):
        if effort.vectors:
            yield Picture(frame), block_motion(frame, before, reverse_compensation=effort.reverse_compensation)
        else:
            yield Picture(frame), no_motion(frame)


def _gather_evidence(
    picture: Picture, motion: BlockMotion, tracks: Sequence[Track], effort: Effort, backdrop: Backdrop | None
) -> dict[int, Evidence]:
    samples = max(round(effort.samples / max(len(tracks), 1) ** effort.sharing), 2000)
    return {
        track.id: Evidence(
            carry(track.patch, picture, motion, track.velocity, samples),
            track.patch,
            track.palette,
            track.usual_area,
            backdrop,
        )
        for track in tracks
        if track.patch
    }
