"""The API's answers."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Annotated, Generic, Self, TypeVar

from fastapi import Query
from pydantic import AfterValidator, BaseModel, Field

from vopkit.media.source import SourceInfo
from vopkit.store.models import ID_PATTERN, JobRecord, JobState, Record, VideoRecord, VideoState
from vopkit.store.records import Records

Item = TypeVar("Item", bound=BaseModel)
R = TypeVar("R", bound=Record)

# SQLite forgets the time zone, and PostgreSQL answers in the session's.
Timestamp = Annotated[datetime, AfterValidator(lambda t: t.astimezone(UTC) if t.tzinfo else t.replace(tzinfo=UTC))]
Limit = Annotated[int, Query(ge=1, le=200, description="The most items on a page.")]
After = Annotated[str | None, Query(pattern=ID_PATTERN, description="The id of the last item of the page before.")]


class VideoLinks(BaseModel):
    self: str
    frames: str = Field(description="A template: put a frame's number in place of `{n}`.")
    segment: str


class Video(SourceInfo):
    """An uploaded video with its probe. `frames` is null until it is indexed."""

    id: str
    state: VideoState
    name: str | None = Field(description="The name of the uploaded file, if the request gave one.")
    created_at: Timestamp
    error: str | None
    links: VideoLinks

    @classmethod
    def of(cls, record: VideoRecord) -> Self:
        path = f"/v1/videos/{record.id}"
        return cls(
            **record.source,
            id=record.id,
            state=VideoState(record.state),
            name=record.name,
            created_at=record.created_at,
            error=record.error,
            links=VideoLinks(self=path, frames=f"{path}/frames/{{n}}", segment=f"{path}/segment"),
        )


class JobLinks(BaseModel):
    self: str
    events: str
    cancel: str
    prompts: str
    package: str
    manifest: str


class Question(BaseModel):
    frame: int = Field(description="Where the job has stopped.")
    objects: list[int] = Field(description="The ids of the objects that are lost or in doubt.")


class Job(BaseModel):
    id: str
    state: JobState
    progress: float = Field(description="From 0 to 1.")
    stage: str | None = Field(description="What a running job is doing, for people to read.")
    error: str | None = Field(description="Why the job failed.")
    question: Question | None = Field(description="What a job in `needs_input` asks about.")
    parent_id: str | None = Field(description="The finished job to which this one adds prompts, unless it was deleted.")
    video_id: str | None = Field(description="Null once the video has been deleted.")
    created_at: Timestamp
    links: JobLinks

    @classmethod
    def of(cls, record: JobRecord) -> Self:
        path = f"/v1/jobs/{record.id}"
        return cls(
            id=record.id,
            state=JobState(record.state),
            progress=round(record.progress, 4),
            stage=record.stage,
            error=record.error,
            question=Question.model_validate(record.question) if record.state == JobState.NEEDS_INPUT else None,
            parent_id=record.parent_id,
            video_id=record.video_id,
            created_at=record.created_at,
            links=JobLinks(
                self=path,
                events=f"{path}/events",
                cancel=f"{path}/cancel",
                prompts=f"{path}/prompts",
                package=f"{path}/package",
                manifest=f"{path}/files/manifest.json",
            ),
        )


class Page(BaseModel, Generic[Item]):
    items: list[Item] = Field(description="Newest first.")
    next: str | None = Field(description="The path of the next page; null on the last.")


def read_page(records: Records, kind: type[R], show: Callable[[R], Item], limit: int, after: str | None) -> Page[Item]:
    found = records.page(kind, limit + 1, after)
    following = f"/v1/{kind.__tablename__}?limit={limit}&after={found[limit - 1].id}" if len(found) > limit else None
    return Page(items=[show(record) for record in found[:limit]], next=following)
