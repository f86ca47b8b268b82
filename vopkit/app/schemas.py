"""The schemas of the API's responses, and the parameters that several routes share. The schemas' names are public."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Annotated, Generic, Self, TypeVar
from urllib.parse import urlencode

from fastapi import Path, Query
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from vopkit.app.root_path import public_path
from vopkit.media.source import SourceInfo
from vopkit.pipeline.package.manifest import Check, Event
from vopkit.store.models import ID_PATTERN, JobRecord, JobState, Record, VideoRecord, VideoState
from vopkit.store.records import RecordStore

Item = TypeVar("Item", bound=BaseModel)
R = TypeVar("R", bound=Record)

# SQLite forgets the time zone, and PostgreSQL answers in the session's.
Timestamp = Annotated[datetime, AfterValidator(lambda t: t.astimezone(UTC) if t.tzinfo else t.replace(tzinfo=UTC))]
Limit = Annotated[int, Query(ge=1, le=200, description="The most items on a page.")]
After = Annotated[str | None, Query(pattern=ID_PATTERN, description="The id of the last item of the page before.")]
PathFrame = Annotated[int, Path(ge=0, lt=2**31, description="The frame's number, counted from 0.")]

NEVER_CHANGES = {"Cache-Control": "private, max-age=86400, immutable"}


class Session(BaseModel):
    owner: str = Field(description="The name that the key belongs to.")
    key_required: bool = Field(description="False on a loopback address with no keys set.")


class VideoLinks(BaseModel):
    self: str
    frames: str = Field(description="A template: put a frame's number in place of `{n}`.")
    segment: str


class VideoResponse(SourceInfo):
    """An uploaded video with its probe. `frames` is null until it is indexed."""

    # The schema was released as `Video`, which in Python is the decoder's class. Pydantic names it by these two.
    __qualname__ = "Video"
    model_config = ConfigDict(title="Video")

    id: str
    state: VideoState
    stage: str | None = Field(description="While it is `indexing`: what is being done, or why it waits.")
    name: str | None = Field(description="The name of the uploaded file, if the request gave one.")
    created_at: Timestamp
    error: str | None
    links: VideoLinks

    @classmethod
    def of(cls, record: VideoRecord) -> Self:
        path = public_path(f"/v1/videos/{record.id}")
        return cls(
            **record.source,
            id=record.id,
            state=VideoState(record.state),
            stage=record.stage,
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
    exports: str
    package: str
    manifest: str


class Question(BaseModel):
    frame: int = Field(description="Where the job has stopped.")
    objects: list[int] = Field(description="The ids of the objects that are lost or in doubt.")


class JobObject(BaseModel):
    id: int
    label: str | None
    colour: str | None


class Job(BaseModel):
    id: str
    state: JobState
    progress: float = Field(description="From 0 to 1.")
    stage: str | None = Field(description="What a running job is doing, or why a queued one waits in vain.")
    error: str | None = Field(description="Why the job failed.")
    question: Question | None = Field(description="What a job in `needs_input` asks about.")
    parent_id: str | None = Field(
        description="The finished job that this one corrects or exports, unless it was deleted."
    )
    is_export: bool = Field(description="Whether it takes its parent's masks and tracks nothing.")
    objects: list[JobObject] = Field(description="Those that are found or uploaded are listed once it has succeeded.")
    poster_frame: int = Field(description="A frame of the video that shows the job's first object.")
    video_id: str | None = Field(description="Null once the video has been deleted.")
    created_at: Timestamp
    started_at: Timestamp | None = Field(description="When a worker last took the job; `progress` counts from then.")
    latest_frame: int | None = Field(description="The frame that was tracked last.")
    links: JobLinks

    @classmethod
    def of(cls, record: JobRecord) -> Self:
        path = public_path(f"/v1/jobs/{record.id}")
        return cls(
            id=record.id,
            state=JobState(record.state),
            progress=round(record.progress, 4),
            stage=record.stage,
            error=record.error,
            question=Question.model_validate(record.question) if record.state == JobState.NEEDS_INPUT else None,
            parent_id=record.parent_id,
            is_export=record.is_export,
            **(record.overview or {"objects": [], "poster_frame": 0}),
            video_id=record.video_id,
            created_at=record.created_at,
            started_at=record.started_at,
            latest_frame=record.latest_frame,
            links=JobLinks(
                self=path,
                events=f"{path}/events",
                cancel=f"{path}/cancel",
                prompts=f"{path}/prompts",
                exports=f"{path}/exports",
                package=f"{path}/package",
                manifest=f"{path}/files/manifest.json",
            ),
        )


class Vector(BaseModel):
    """The block at (x, y) is predicted from (x + dx, y + dy) of the frame `reference`, which is null if unknown."""

    x: int
    y: int
    width: int
    height: int
    field: str = Field(description="`frame`, `top` or `bottom`.")
    reference: int | None
    dx: float
    dy: float


class Vectors(BaseModel):
    vectors: list[Vector] = Field(description="Only what the stream holds: an intra block has none.")


class TimelineObject(BaseModel):
    id: int
    label: str | None
    colour: str | None
    prompt_frames: list[int]
    confidence: list[float | None] = Field(description="For each frame from `start`; null where absent or not tracked.")


class Timeline(BaseModel):
    start: int
    end: int = Field(description="The first frame that is not covered.")
    objects: list[TimelineObject]
    events: list[Event]
    checks: list[Check] = Field(description="As in the manifest; empty until the job has succeeded.")


class Polygon(BaseModel):
    """Rings of [x, y] through border pixels, not closed. A speck's may have only one or two vertices."""

    outer: list[tuple[int, int]]
    holes: list[list[tuple[int, int]]]


class ObjectPolygons(BaseModel):
    id: int
    polygons: list[Polygon]


class FramePolygons(BaseModel):
    frame: int
    objects: list[ObjectPolygons]


class PackageItem(BaseModel):
    path: str = Field(description="A file, or with a final slash a folder of numbered images.")
    bytes: int
    count: int | None = Field(None, description="The number of images in a folder; a file has none.")


class PackageItems(BaseModel):
    items: list[PackageItem]


class Page(BaseModel, Generic[Item]):
    items: list[Item] = Field(description="Newest first.")
    next: str | None = Field(description="The path of the next page; null on the last.")


def read_page(
    records: RecordStore, kind: type[R], show: Callable[[R], Item], limit: int, after: str | None, **filters: str | None
) -> Page[Item]:
    """Return one page of a list. `filters` are the values that columns must have, where None allows any."""
    wanted = {column: value for column, value in filters.items() if value is not None}
    found = records.page(kind, limit + 1, after, *(getattr(kind, column) == value for column, value in wanted.items()))
    following = None
    if len(found) > limit:
        query = urlencode({**wanted, "limit": limit, "after": found[limit - 1].id})
        following = public_path(f"/v1/{kind.__tablename__}?{query}")
    return Page(items=[show(record) for record in found[:limit]], next=following)
