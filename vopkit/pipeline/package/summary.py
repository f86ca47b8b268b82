"""Sum up a tracked job for its manifest."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Self

from pydantic import BaseModel

from vopkit import __version__
from vopkit.errors import InputError
from vopkit.media.video.scan import damage_warnings
from vopkit.media.video.shots import Transition
from vopkit.media.video.video import Video
from vopkit.pipeline.outputs.writer import OutputJob
from vopkit.pipeline.package.checks import find_checks
from vopkit.pipeline.package.manifest import Event, LayerSummary, Manifest, ObjectSummary, layer_file
from vopkit.pipeline.propagation.mask_store import MaskStore
from vopkit.pipeline.spec.schema import OPTIONS, JobSpec, ObjectChoice, ObjectSpec, PromptSpec, parse_spec

_DOUBT = "object {} changes abruptly at frame {}; check its mask from there"
_IN_NO_FRAME = "object {} is in no frame; check its prompts"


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


class Overview(BaseModel):
    """A job at a glance: its objects, and a frame that shows the first of them."""

    objects: list[ObjectChoice] = []
    poster_frame: int = 0

    @classmethod
    def expected(cls, spec: JobSpec) -> Self:
        objects = [ObjectChoice(id=item.id, label=item.label, colour=item.colour) for item in spec.prompted]
        return cls(objects=objects, poster_frame=spec.prompted[0].prompt_frames[0] if objects else spec.start)

    @classmethod
    def of(cls, manifest: Manifest) -> Self:
        objects = [ObjectChoice(id=item.id, label=item.label, colour=item.colour) for item in manifest.objects]
        seen = (frame for item in manifest.objects for frame in (*item.prompt_frames, item.first_frame))
        return cls(objects=objects, poster_frame=next((n for n in seen if n is not None), manifest.settings["start"]))


def _cut_event(transition: Transition) -> Event:
    frame, first, last = transition
    if first == last:
        return Event(frame=frame, object=None, kind="cut")
    return Event(frame=frame, object=None, kind="cut", first=first, last=last)


def visibility_events(sightings: Iterable[tuple[int, Collection[int]]], cuts: set[int]) -> Iterator[Event]:
    """Where objects are lost and found, given the ids in each frame. Nothing is concluded across missing frames."""
    known: set[int] = set()  # the objects seen so far in this shot
    in_sight: set[int] = set()
    expected = None
    for frame, present in sightings:
        if frame in cuts or frame != expected:
            known, in_sight = set(), set()
        expected = frame + 1
        if changed := in_sight.symmetric_difference(present):
            for object_id in sorted(changed & known):
                yield Event(frame=frame, object=object_id, kind="lost" if object_id in in_sight else "found")
            in_sight = set(present)
            known |= in_sight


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
        settings=spec.model_dump(mode="json", exclude={"video_id", "objects", "corrections", "alpha", "repeated_keys"})
        | {"end": frames.stop},
        objects=list(objects.values()),
        layers=[LayerSummary(file=layer_file(i), object=i) for i in layered],
        events=sorted(events, key=lambda event: event.frame),
        checks=find_checks(store, job.shots, prompt_frames, (job.video.info.width, job.video.info.height)),
        warnings=[
            *dict.fromkeys(_video_warnings(job) + warnings),
            *(_DOUBT.format(i, frame) for i, frame in first_doubts.items()),
            *(_IN_NO_FRAME.format(item.id) for item in objects.values() if not item.frames),
        ],
    )


def kept_objects(manifest: Manifest, choices: list[ObjectChoice] | None) -> list[ObjectSummary]:
    """The manifest's objects as an export with these choices has them: all of them, if there are no choices."""
    if choices is None:
        return manifest.objects
    changes = {choice.id: choice.model_dump(exclude_unset=True) for choice in choices}
    known = [item.id for item in manifest.objects]
    if unknown := sorted(changes.keys() - known):
        raise InputError(f"there is no object {unknown[0]}; the objects are: {', '.join(map(str, known)) or 'none'}")
    return [item.model_copy(update=changes[item.id]) for item in manifest.objects if item.id in changes]


def settings_of(manifest: Manifest) -> JobSpec:
    """The specification that made a package, as far as the writers read it: of a prompt, only its frame."""
    options = {name: value for name, value in manifest.settings.items() if name in OPTIONS}
    objects = [
        ObjectSpec.model_construct(
            id=item.id,
            label=item.label,
            colour=item.colour,
            prompts=[PromptSpec.model_construct(frame=frame) for frame in item.prompt_frames],
        )
        for item in manifest.objects
    ]
    way = {name: bool(options.get(name)) for name in ("auto", "across_cuts")}
    checked = parse_spec(options | {"auto": True, "across_cuts": False})  # the one way that needs no prompts
    return checked.model_copy(update=way | {"objects": objects})


def doubts_of(manifest: Manifest) -> dict[int, int]:
    """For each object that a manifest warns of, the frame at which the tracker would first have stopped."""
    found = (re.fullmatch(_DOUBT.format(r"(\d+)", r"(\d+)"), warning) for warning in manifest.warnings)
    return {int(match[1]): int(match[2]) for match in found if match}


def lasting_warnings(manifest: Manifest) -> list[str]:
    """The warnings that an export must take over: they hold for any outputs, and the masks no longer show them."""
    derived = {_DOUBT.format(*doubt) for doubt in doubts_of(manifest).items()}
    derived |= {_IN_NO_FRAME.format(item.id) for item in manifest.objects}
    return [warning for warning in manifest.warnings if warning not in (*derived, *manifest.output_warnings)]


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
