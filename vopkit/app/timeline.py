"""A job's confidence, prompts and events, frame by frame, as far as it has come."""

from contextlib import suppress

from vopkit.app.context import Context
from vopkit.app.schemas import Timeline, TimelineObject
from vopkit.pipeline.package.manifest import Event
from vopkit.pipeline.package.summary import JobExtent, sight_events
from vopkit.pipeline.propagation.mask_store import read_notes
from vopkit.pipeline.spec.schema import JobSpec, parse_spec
from vopkit.store.models import JobRecord, VideoRecord
from vopkit.store.records import NotFoundError


def read_timeline(context: Context, job_id: str) -> Timeline:
    job, notes = context.results.notes(context.records, job_id)
    spec = parse_spec(context.records.spec_of(job))
    stored = context.records.course_of(job)
    course = JobExtent.model_validate(stored) if stored else _expected_course(context, job, spec)
    sightings = {frame: {record.id: record.confidence for record in read_notes(text)[0]} for frame, text in notes}

    given = {item.id: item for item in spec.prompted}
    objects = []
    for object_id in given if spec.objects else sorted(set(given).union(*sightings.values())):
        item = given.get(object_id)
        objects.append(
            TimelineObject(
                id=object_id,
                label=item.label if item else None,
                colour=item.colour if item else None,
                prompt_frames=item.prompt_frames if item else [],
                confidence=[sightings.get(frame, {}).get(object_id) for frame in range(course.start, course.end)],
            )
        )
    events: list[Event] = [*course.events, *sight_events(sightings.items(), course.cuts)]
    return Timeline(start=course.start, end=course.end, objects=objects, events=sorted(events, key=lambda e: e.frame))


def _expected_course(context: Context, job: JobRecord, spec: JobSpec) -> JobExtent:
    """Before a worker has looked at the video. It has no frames while their number is unknown."""
    frames = None
    with suppress(NotFoundError):
        frames = context.records.find(VideoRecord, job.video_id or "").source["frames"]
    end = min(spec.end or frames, frames) if frames else 0
    return JobExtent(start=spec.start, end=max(end, spec.start), events=[])
