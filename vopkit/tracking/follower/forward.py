"""The forward pass: predict, weigh the evidence, decide and check, frame by frame."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from vopkit.media.frame import Frame
from vopkit.tracking.block_motion import block_motion, no_motion
from vopkit.tracking.follower.anchors import Schedule
from vopkit.tracking.follower.carry import Carried, carry
from vopkit.tracking.follower.evidence import Evidence
from vopkit.tracking.follower.patch import Patch
from vopkit.tracking.follower.search import Search
from vopkit.tracking.follower.settings import Effort
from vopkit.tracking.follower.sight import Sight
from vopkit.tracking.follower.track import Outcome, Track
from vopkit.tracking.picture import Picture, resample


class Step(NamedTuple):
    picture: Picture
    outcomes: dict[int, Outcome]  # of the objects that are in sight
    carried: dict[int, Carried]  # how they came from the frame before; not for one that was just found
    stopped: list[int]


def track_forward(
    start: Picture, tracks: Sequence[Track], frames: Iterator[Frame], sight: Sight, effort: Effort
) -> Iterator[list[Step]]:
    """Yield the frames in runs that each end with an anchor."""
    schedule, search = Schedule(effort.anchor_gap), Search(sight, start, effort.samples)
    before, run = start, []
    for frame, following in pairwise(chain(frames, [None])):
        assert frame is not None
        picture, seen = Picture(frame), [track for track in tracks if track.patch]
        evidence = _gather_evidence(picture, before, seen, effort)
        anchor = schedule.is_anchor(evidence.values()) or following is None
        patches = _compete(sight.decide(evidence) if anchor else {i: item.guess for i, item in evidence.items()})
        for track in seen:
            track.move(patches[track.id])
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
        before = picture


def _gather_evidence(picture: Picture, before: Picture, tracks: Sequence[Track], effort: Effort) -> dict[int, Evidence]:
    if not tracks:
        return {}
    if effort.vectors:
        motion = block_motion(picture.frame, before.frame, reverse_compensation=effort.reverse_compensation)
    else:
        motion = no_motion(picture.frame)
    samples = max(round(effort.samples / len(tracks) ** 0.6), 2000)  # several objects share the time
    return {
        track.id: Evidence(carry(track.patch, picture, motion, track.velocity, samples), track.patch, track.palette)
        for track in tracks
        if track.patch
    }


def _compete(patches: Mapping[int, Patch]) -> dict[int, Patch]:
    """Where two objects claim a sample, the weaker claim goes, so that no track learns its neighbour."""
    settled = dict(patches)
    for object_id, patch in patches.items():
        logit = patch.logit
        for other in patches.values():
            if other is not patch and other.box.meets(patch.box):
                rival = resample(other.logit, other.view, patch.view, -1)
                logit = np.where(
                    rival > np.maximum(patch.logit, 0), np.minimum(logit, patch.logit - rival - 0.2), logit
                )
        if logit is not patch.logit:
            settled[object_id] = patch.with_logit(logit)
    return settled
