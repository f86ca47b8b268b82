"""Sum up a tracked job for its manifest."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Self

from pydantic import BaseModel

from vopkit import __version__
from vopkit.media.video.scan import damage_warnings
from vopkit.media.video.shots import Transition
from vopkit.media.video.video import Video
from vopkit.pipeline.outputs.writer import OutputJob
from vopkit.pipeline.package.checks import find_checks
from vopkit.pipeline.package.manifest import Event, LayerSummary, Manifest, ObjectSummary, layer_file
from vopkit.pipeline.propagation.mask_store import MaskStore
from vopkit.pipeline.spec.schema import JobSpec


class JobExtent(BaseModel):
    """What is known before any tracking: a job's frames, and the cuts and damage among them."""

    start: int
    end: int
    events: list[Event]

    @classmethod
    def of(cls, spec: JobSpec, video: Video) -> Self:
        index = video.index
        start, end = spec.start, min(spec.end or len(index), len(index))
        events = [_cut_event(transition) for transition in index.transitions if start < transition.frame < end]
        events += [Event(frame=frame, object=None, kind="damaged") for frame in index.damaged if start <= frame < end]
        return cls(start=start, end=end, events=events)

    @property
    def cuts(self) -> set[int]:
        return {event.frame for event in self.events if event.kind == "cut"}


def _cut_event(transition: Transition) -> Event:
    frame, first, last = transition
    if first == last:
        return Event(frame=frame, object=None, kind="cut")
    return Event(frame=frame, object=None, kind="cut", first=first, last=last)


def visibility_events(sightings: Iterable[tuple[int, Collection[int]]], cuts: set[int]) -> Iterator[Event]:
    """Where objects are lost and found, given the ids in each frame. Nothing is concluded across missing frames."""
    in_sight: dict[int, bool] = {}  # of the objects seen so far in this shot
    expected = None
    for frame, present in sightings:
        if frame in cuts or frame != expected:
            in_sight.clear()
        expected = frame + 1
        for object_id in sorted({*present, *in_sight}):
            seen = object_id in present
            if in_sight.get(object_id, seen) != seen:
                yield Event(frame=frame, object=object_id, kind="found" if seen else "lost")
            in_sight[object_id] = seen


def summarise(job: OutputJob, store: MaskStore, warnings: list[str], scores: Mapping[int, float]) -> Manifest:
    spec, frames = job.spec, job.frames
    objects = {i: ObjectSummary(id=i, label=None, prompt_frames=[]) for i in job.object_ids} | {
        item.id: ObjectSummary(
            id=item.id,
            label=item.label,
            colour=item.colour,
            prompt_frames=item.prompt_frames,
            score=scores.get(item.id),
        )
        for item in spec.objects
    }
    extent = JobExtent.of(spec, job.video)
    sightings = ((stored.frame, stored.confidence) for stored in store.read(frames))
    events = [*extent.events, *visibility_events(sightings, extent.cuts)]

    first_doubts: dict[int, int] = {}
    for stored in store.read(frames):
        present = {record.id for record in stored.objects}
        for object_id in present:
            _count(objects[object_id], stored.frame)
        for object_id in present.intersection(stored.stopped):
            first_doubts.setdefault(object_id, stored.frame)

    prompt_frames = {item.id: item.prompt_frames for item in objects.values()}
    layered: list[int | None] = [None] if "background" in spec.outputs else []
    if "mpeg4" in spec.outputs:
        layered += job.object_ids
    return Manifest(
        software=f"vopkit {__version__}",
        source=job.video.info,
        settings=spec.model_dump(mode="json", exclude={"video_id", "objects", "corrections", "alpha"})
        | {"end": frames.stop},
        objects=list(objects.values()),
        layers=[LayerSummary(file=layer_file(i), object=i) for i in layered],
        events=sorted(events, key=lambda event: event.frame),
        checks=find_checks(store, job.shots, prompt_frames, (job.video.info.width, job.video.info.height)),
        warnings=[
            *_video_warnings(job),
            *warnings,
            *(f"object {i} changes abruptly at frame {n}; check its mask from there" for i, n in first_doubts.items()),
            *(f"object {item.id} is in no frame; check its prompts" for item in objects.values() if not item.frames),
        ],
    )


def _video_warnings(job: OutputJob) -> list[str]:
    """The video's warnings, as far as they concern the job. Damage counts from the I-frame before its first frame."""
    index = job.video.index
    first = index.picture_types.rfind("I", 0, job.frames.start + 1)
    of_the_whole = list(damage_warnings(index.damaged))
    return [
        *damage_warnings([frame for frame in index.damaged if first <= frame < job.frames.stop]),
        *(warning for warning in job.video.warnings if warning not in of_the_whole),
    ]


def _count(summary: ObjectSummary, frame: int) -> None:
    if summary.first_frame is None:
        summary.first_frame = frame
    summary.last_frame = frame
    summary.frames += 1
