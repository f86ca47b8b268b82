"""The tables. A change here needs a revision in `migrations/versions`."""

import re
import secrets
import time
from datetime import UTC, datetime
from enum import StrEnum
from typing import Any, ClassVar

from sqlalchemy import (
    JSON,
    BigInteger,
    ColumnElement,
    DateTime,
    Double,
    ForeignKey,
    Index,
    LargeBinary,
    MetaData,
    String,
    Text,
    TypeDecorator,
    and_,
    exists,
    false,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

ID_PATTERN = "^[0-9a-f]{32}$"
FAILED = "failed"
DEFAULT_OWNER = "default"  # owns what is created without a key, or with the generated key


class VideoState(StrEnum):
    INDEXING = "indexing"
    READY = "ready"
    FAILED = FAILED


class JobState(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    NEEDS_INPUT = "needs_input"
    SUCCEEDED = "succeeded"
    FAILED = FAILED
    CANCELLED = "cancelled"


UNFINISHED = (JobState.QUEUED, JobState.RUNNING, JobState.NEEDS_INPUT)


def new_id() -> str:
    """Return a new id. Ids sort by creation time, so that one can serve as a cursor into a list."""
    return f"{time.time_ns() // 1000:014x}{secrets.token_hex(9)}"


class _QuotingText(TypeDecorator[str]):
    """Text that may quote a user's file. PostgreSQL cannot store NUL, and no database half a surrogate pair."""

    impl, cache_ok = Text, True

    def process_bind_param(self, value: str | None, dialect: object) -> str | None:
        return value and re.sub("[\0\ud800-\udfff]", "\N{REPLACEMENT CHARACTER}", value)


class Base(DeclarativeBase):
    # Named constraints can be altered by a later revision, on SQLite too.
    metadata = MetaData(
        naming_convention={
            "pk": "pk_%(table_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "ix": "ix_%(table_name)s_%(column_0_name)s",
        }
    )


class Record(Base):
    """What videos and jobs share: each is a piece of work that one worker at a time does under a lease."""

    __abstract__ = True

    NOUN: ClassVar[str]
    WAITING: ClassVar[str]  # its state before a worker takes it
    WORKING: ClassVar[str]  # its state while a worker holds it

    id: Mapped[str] = mapped_column(String(32), primary_key=True, default=new_id)
    owner: Mapped[str] = mapped_column(String(255), default=DEFAULT_OWNER, index=True)
    created_at: Mapped[datetime] = mapped_column(DateTime(timezone=True), default=lambda: datetime.now(UTC))
    started_at: Mapped[datetime | None] = mapped_column(DateTime(timezone=True))  # of the last claim
    changed_at: Mapped[float] = mapped_column(Double, default=time.time)  # the last change of state, for retention
    request_key: Mapped[str | None] = mapped_column(String(255))  # the Idempotency-Key of the request that made it
    request_digest: Mapped[str | None] = mapped_column(String(64))  # a digest of that request
    state: Mapped[str] = mapped_column(String(16), index=True)
    stage: Mapped[str | None] = mapped_column(String(64))
    progress: Mapped[float] = mapped_column(Double, default=0.0)
    error: Mapped[str | None] = mapped_column(_QuotingText)
    lease_number: Mapped[int] = mapped_column(default=0)  # rises with each claim, which shuts out earlier holders
    lease_expires: Mapped[float | None] = mapped_column(Double)  # seconds since 1970 by the database's clock
    crashes: Mapped[int] = mapped_column(default=0)
    kept_lease: Mapped[int | None]  # the last lease that published; its files stay until another does
    untidy: Mapped[bool] = mapped_column(default=False, index=True)  # its folder may hold unpublished files

    def __str__(self) -> str:
        return f"{self.NOUN} {self.id}"

    @classmethod
    def waiting(cls) -> ColumnElement[bool]:
        """Return the SQL condition that a record has work left and no worker."""
        return and_(cls.state == cls.WAITING, cls.lease_expires.is_(None))

    @classmethod
    def claimable(cls) -> ColumnElement[bool]:
        """Return the SQL condition under which a worker may claim a record."""
        return cls.waiting()

    @classmethod
    def held_by(cls, lease: "Record") -> ColumnElement[bool]:
        """Return the SQL condition that `lease` is still held."""
        return and_(cls.id == lease.id, cls.lease_number == lease.lease_number, cls.lease_expires.is_not(None))

    @property
    def folder(self) -> str:
        """The prefix of the keys of all the record's files."""
        return f"{self.__tablename__}/{self.id}"

    def result_folder(self, lease_number: int | None = None) -> str:
        """Return the prefix under which one lease writes. It is read only once that lease has published."""
        return f"{self.folder}/{self.lease_number if lease_number is None else lease_number}"


class VideoRecord(Record):
    __tablename__ = "videos"
    __table_args__ = (Index("ix_videos_request_key", "owner", "request_key", unique=True),)

    NOUN = "video"
    WAITING = WORKING = VideoState.INDEXING
    INDEX_FILE: ClassVar[str] = "index"

    name: Mapped[str | None] = mapped_column(String(255))
    source: Mapped[dict[str, Any]] = mapped_column(JSON)

    @property
    def source_key(self) -> str:
        return f"{self.folder}/source"

    @property
    def index_key(self) -> str:
        return f"{self.result_folder()}/{self.INDEX_FILE}"


class JobRecord(Record):
    __tablename__ = "jobs"
    __table_args__ = (Index("ix_jobs_request_key", "owner", "request_key", unique=True),)

    NOUN = "job"
    WAITING = JobState.QUEUED
    WORKING = JobState.RUNNING
    PACKAGE_FOLDER: ClassVar[str] = "package"
    MASK_STORE_FILE: ClassVar[str] = "planes.sqlite"

    video_id: Mapped[str | None] = mapped_column(ForeignKey("videos.id", ondelete="SET NULL"), index=True)
    parent_id: Mapped[str | None] = mapped_column(ForeignKey("jobs.id", ondelete="SET NULL"), index=True)
    spec: Mapped[str] = mapped_column(Text, deferred=True)  # JSON, and megabytes of it if there are many masks
    question: Mapped[dict[str, Any] | None] = mapped_column(JSON)  # the frame and the objects of its last pause
    answered: Mapped[list[dict[str, Any]]] = mapped_column(JSON, default=list)  # its questions, and its ancestors'
    course: Mapped[dict[str, Any] | None] = mapped_column(JSON, deferred=True)  # a JobExtent: frames, cuts, damage
    latest_frame: Mapped[int | None]
    is_export: Mapped[bool] = mapped_column(default=False, server_default=false())  # it takes its parent's masks
    edits: Mapped[dict[str, Any] | None] = mapped_column(JSON)  # ObjectEdits, of an export and of what corrects it
    overview: Mapped[dict[str, Any] | None] = mapped_column(JSON)  # an Overview, so that a list reads no `spec`

    @property
    def package_folder(self) -> str:
        return f"{self.result_folder()}/{self.PACKAGE_FOLDER}"

    @property
    def masks_key(self) -> str:
        """The key of the zip of masks that came with an `alpha` job."""
        return f"{self.folder}/masks.zip"

    @property
    def checkpoint_folder(self) -> str:
        return f"{self.folder}/checkpoints"

    @property
    def mask_store_key(self) -> str:
        return f"{self.result_folder(self.kept_lease)}/{self.MASK_STORE_FILE}"

    @property
    def questions(self) -> list[dict[str, Any]]:
        """All the questions that the job and its ancestors have asked."""
        return [*self.answered, self.question] if self.question else self.answered

    @classmethod
    def claimable(cls) -> ColumnElement[bool]:
        being_indexed = exists().where(VideoRecord.id == cls.video_id, VideoRecord.state == VideoState.INDEXING)
        return and_(cls.waiting(), ~being_indexed)


class LiveLabelMapRecord(Base):
    """The label map of one frame of a running job."""

    __tablename__ = "live_planes"

    job_id: Mapped[str] = mapped_column(ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True)
    lease_number: Mapped[int] = mapped_column(primary_key=True)
    frame: Mapped[int] = mapped_column(primary_key=True)
    notes: Mapped[str] = mapped_column(Text)  # JSON, as the mask store keeps it beside each label map
    png: Mapped[bytes] = mapped_column(LargeBinary)


class UploadRecord(Base):
    """A resumable upload. Its bytes are stored in parts, since the next request may reach another machine."""

    __tablename__ = "uploads"

    id: Mapped[str] = mapped_column(String(32), primary_key=True, default=new_id)
    owner: Mapped[str] = mapped_column(String(255), index=True)
    name: Mapped[str | None] = mapped_column(String(255))
    metadata_header: Mapped[str | None] = mapped_column(Text)  # Upload-Metadata, as it was sent
    length: Mapped[int] = mapped_column(BigInteger)
    received: Mapped[int] = mapped_column(BigInteger, default=0)
    parts: Mapped[list[str]] = mapped_column(JSON, default=list)  # their names in `folder`, in order
    changed_at: Mapped[float] = mapped_column(Double, default=time.time)
    video_id: Mapped[str | None] = mapped_column(String(32))  # set once the upload is complete and accepted

    @property
    def folder(self) -> str:
        return f"uploads/{self.id}"


class LeftoverRecord(Base):
    """A folder of files that no record accounts for, and that the sweep removes once it is due."""

    __tablename__ = "leftovers"

    folder: Mapped[str] = mapped_column(String(255), primary_key=True)
    due: Mapped[float] = mapped_column(Double)  # seconds since 1970 by the database's clock


class AttemptCount(Base):
    """The number and total time of the attempts with one outcome. Unlike a count of records, it never falls."""

    __tablename__ = "tallies"

    owner: Mapped[str] = mapped_column(String(255), primary_key=True)
    kind: Mapped[str] = mapped_column(String(16), primary_key=True)
    outcome: Mapped[str] = mapped_column(String(16), primary_key=True)
    attempts: Mapped[int] = mapped_column(BigInteger)
    seconds: Mapped[float] = mapped_column(Double)


class Turn(Base):
    """When a worker last took one of an owner's videos or jobs."""

    __tablename__ = "turns"

    owner: Mapped[str] = mapped_column(String(255), primary_key=True)
    kind: Mapped[str] = mapped_column(String(16), primary_key=True)
    number: Mapped[int] = mapped_column(BigInteger)  # rises with each claim, whoever's it is


class WorkerRecord(Base):
    """A worker that has lately reported that it is alive."""

    __tablename__ = "workers"

    name: Mapped[str] = mapped_column(String(32), primary_key=True)
    expires: Mapped[float] = mapped_column(Double)  # seconds since 1970 by the database's clock


class WebhookMessage(Base):
    """A message that has not yet reached one webhook."""

    __tablename__ = "webhook_messages"

    id: Mapped[str] = mapped_column(String(32), primary_key=True)
    recipient: Mapped[str] = mapped_column(String(255), primary_key=True)  # an owner, or EVERY_OWNER for the service
    body: Mapped[str] = mapped_column(Text)
    tries: Mapped[int] = mapped_column(default=0)
    due: Mapped[float] = mapped_column(Double, default=0.0, index=True)  # seconds since 1970 by the database's clock


class Secret(Base):
    """A random value that the service made, and that all its processes must agree on."""

    __tablename__ = "secrets"

    name: Mapped[str] = mapped_column(String(64), primary_key=True)
    value: Mapped[str] = mapped_column(String(255))
