"""The forward pass: predict, weigh the evidence, decide and check, frame by frame."""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import NamedTuple

from vopkit.media.frame import Frame
from vopkit.tracking.background import BackgroundModel, BackgroundModels
from vopkit.tracking.motion.block_motion import BlockMotion, block_motion, no_motion
from vopkit.tracking.picture import Picture
from vopkit.tracking.trackers.flow.carry import carry
from vopkit.tracking.trackers.flow.contest import settle_claims
from vopkit.tracking.trackers.flow.evidence import Evidence
from vopkit.tracking.trackers.flow.preset import FlowPreset
from vopkit.tracking.trackers.flow.search import Search
from vopkit.tracking.trackers.flow.sight import Sight
from vopkit.tracking.trackers.flow.track import Outcome, Track


class Step(NamedTuple):
    picture: Picture
    outcomes: dict[int, Outcome]  # of the objects that are in sight
    stopped: list[int]


def track_forward(
    start: Picture,
    tracks: Sequence[Track],
    pictures: Iterator[tuple[Picture, BlockMotion]],
    sight: Sight,
    preset: FlowPreset,
    backgrounds: BackgroundModels,
) -> Iterator[Step]:
    search = Search(sight, start, preset.samples)
    for picture, motion in pictures:
        seen = [track for track in tracks if track.patch]
        search.drift(motion)
        evidence = _gather_evidence(picture, motion, seen, preset, backgrounds(picture.frame.index))
        patches = settle_claims(seen, evidence, {i: item.guess for i, item in evidence.items()})
        for track in seen:
            own = patches[track.id]
            track.move(own, crowded=any(other is not own and other.box.meets(own.box) for other in patches.values()))
            track.check(evidence[track.id].carried.score, sight.standard, 1)
        search.look(picture, tracks)
        outcomes = {track.id: outcome for track in tracks if (outcome := track.outcome())}
        yield Step(picture, outcomes, [track.id for track in tracks if track.stops()])


def with_motion(start: Frame, frames: Iterator[Frame], preset: FlowPreset) -> Iterator[tuple[Picture, BlockMotion]]:
    """Each frame, and how its blocks came from the one before."""
    for before, frame in pairwise(chain([start], frames)):
        if preset.vectors:
            yield Picture(frame), block_motion(frame, before, reverse_compensation=preset.reverse_compensation)
        else:
            yield Picture(frame), no_motion(frame)


def _gather_evidence(
    picture: Picture,
    motion: BlockMotion,
    tracks: Sequence[Track],
    preset: FlowPreset,
    background: BackgroundModel | None,
) -> dict[int, Evidence]:
    samples = max(round(preset.samples / max(len(tracks), 1) ** preset.sharing), 2000)
    return {
        track.id: Evidence(
            carry(track.patch, picture, motion, track.velocity, samples),
            track.patch,
            track.palette,
            track.usual_area,
            background,
        )
        for track in tracks
        if track.patch
    }
