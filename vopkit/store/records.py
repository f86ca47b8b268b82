"""Adding, finding, listing and deleting videos and jobs."""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

from sqlalchemy import ColumnElement, Engine, delete, exists, func, select, update
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session, aliased

from vopkit.errors import InputError
from vopkit.store.database import clock, transaction
from vopkit.store.models import (
    DEFAULT_OWNER,
    ID_PATTERN,
    UNFINISHED,
    JobRecord,
    JobState,
    LeftoverRecord,
    Record,
    VideoRecord,
    VideoState,
)
from vopkit.store.outbox import record_event
from vopkit.store.presence import waiting_stage

R = TypeVar("R", bound=Record)

_QUEUE_LOCKS = int.from_bytes(b"jobs")  # with a number for the owner, an advisory lock in PostgreSQL


class NotFoundError(InputError):
    """There is no such video, job, frame or file."""


class ConflictError(InputError):
    """The video or job is in a state that does not allow this."""


class QueueFullError(InputError):
    """The owner may not queue another job yet."""

    def __init__(self, most: int) -> None:
        super().__init__(f"your queued jobs are at the limit of {most:,} (VOPKIT_MAX_QUEUED_JOBS); wait or cancel one")


class IdempotencyToken(NamedTuple):
    """A request's Idempotency-Key and digest, which are stored on its record so that a retry finds it."""

    key: str
    digest: str


def require_usable(video: VideoRecord) -> None:
    """Raise ConflictError if the video could not be indexed."""
    if video.state == VideoState.FAILED:
        raise ConflictError(f"the video cannot be used: {video.error}")


def has_unfinished_child(*, exports_only: bool = False) -> ColumnElement[bool]:
    """Return the SQL condition that a job's correction or export has yet to finish."""
    child = aliased(JobRecord)
    found = exists().where(child.parent_id == JobRecord.id, child.state.in_(UNFINISHED))
    return found.where(child.is_export) if exports_only else found


def _lock(session: Session, kind: type[Record], record_id: str | None, *, shared: bool = False) -> None:
    """Wait for the transactions that are adding rows which refer to a record, and keep out later ones.

    In PostgreSQL a statement sees only what was committed when it began, even if it then waits for a lock. So the lock
    needs a statement of its own, before the one that looks for those rows. SQLite has one writer at a time anyway.
    A `shared` lock keeps out only the record's deletion.
    """
    session.execute(select(kind.id).where(kind.id == record_id).with_for_update(read=shared, key_share=shared))


class RecordStore:
    """The videos and jobs in the database. It returns snapshots: changing one changes nothing in the database."""

    def __init__(self, engine: Engine, owner: str | None = None) -> None:
        """With an `owner`, no other owner's records can be found, and what is added is that owner's."""
        self._engine, self._owner = engine, owner
        self._maker = DEFAULT_OWNER if owner is None else owner
        self._transaction = partial(transaction, engine)

    def owned_by(self, owner: str) -> "RecordStore":
        return RecordStore(self._engine, owner)

    def add(self, *records: Record, token: IdempotencyToken | None = None, most_queued: int | None = None) -> None:
        """Add all the records in order, or none. Their folders stop being leftovers, and the last gets the token."""
        if token is not None:
            records[-1].request_key, records[-1].request_digest = token
        try:
            with self._queueing(most_queued) as session:
                for record in records:
                    record.owner = self._maker
                    if record.state == record.WAITING:
                        record.stage = waiting_stage(session)
                    session.add(record)
                    session.flush()
                    session.execute(delete(LeftoverRecord).where(LeftoverRecord.folder == record.folder))
        except IntegrityError as error:
            raise ConflictError("the video, or the job that this one follows, has just been deleted") from error

    def find(self, kind: type[R], record_id: str) -> R:
        with self._transaction() as session:
            record = session.get(kind, record_id) if re.fullmatch(ID_PATTERN, record_id) else None
        if record is None or self._owner not in (None, record.owner):
            raise NotFoundError(f"there is no {kind.NOUN} with the id {record_id[:64]!r}")
        return record

    def made_with(self, kind: type[R], key: str) -> tuple[R, str] | None:
        """Return the record that a request with this key created, and that request's digest."""
        with self._transaction() as session:
            record = session.scalar(select(kind).where(kind.owner == self._maker, kind.request_key == key))
        return None if record is None else (record, record.request_digest or "")

    def resumed_with(self, job_id: str, key: str) -> tuple[JobRecord, str] | None:
        """Return the job, if a request with this key answered one of its pauses, and that request's digest."""
        job = self.find(JobRecord, job_id)
        return next(((job, asked["digest"]) for asked in job.answered if asked.get("key") == key), None)

    def check_queue(self, most_queued: int) -> None:
        """Raise QueueFullError unless there is room for a job now. This does not reserve the place."""
        with self._transaction() as session:
            if self._count_queued(session) >= most_queued:
                raise QueueFullError(most_queued)

    def page(self, kind: type[R], limit: int, after: str | None = None, *conditions: ColumnElement[bool]) -> list[R]:
        """Return the newest records, or those that follow the one with the id `after`."""
        query = select(kind).where(*conditions).order_by(kind.id.desc()).limit(limit)
        if self._owner is not None:
            query = query.where(kind.owner == self._owner)
        with self._transaction() as session:
            return list(session.scalars(query.where(kind.id < after) if after else query))

    def spec_of(self, job: JobRecord) -> str:
        with self._transaction() as session:
            spec = session.scalar(select(JobRecord.spec).where(JobRecord.id == job.id))
        if spec is None:
            raise NotFoundError("the job has just been deleted")
        return spec

    def spec_length(self, job_id: str) -> int:
        """Return the number of characters in a job's specification, or 0 if there is no such job."""
        query = select(func.length(JobRecord.spec)).where(JobRecord.id == job_id, JobRecord.owner == self._maker)
        with self._transaction() as session:
            return (session.scalar(query) if re.fullmatch(ID_PATTERN, job_id) else None) or 0

    def extent_of(self, job: JobRecord) -> dict[str, Any] | None:
        """Return the job's stored `JobExtent`, or None until a worker has opened its video."""
        with self._transaction() as session:
            return session.scalar(select(JobRecord.course).where(JobRecord.id == job.id))

    def resume_job(
        self, job: JobRecord, spec: str, token: IdempotencyToken | None = None, most_queued: int | None = None
    ) -> JobRecord:
        """Queue a job that is still in the pause in which it was read. The token is stored with its question."""
        answered = job.questions
        if token is not None:
            answered = [*answered[:-1], answered[-1] | token._asdict()]
        paused = update(JobRecord).where(
            JobRecord.id == job.id, JobRecord.state == JobState.NEEDS_INPUT, JobRecord.lease_number == job.lease_number
        )
        answer = paused.values(state=JobState.QUEUED, spec=spec, question=None, answered=answered, crashes=0)
        with self._queueing(most_queued) as session:
            answer = answer.values(stage=waiting_stage(session), changed_at=clock(self._engine))
            resumed = session.scalar(answer.returning(JobRecord))
        if resumed is None:
            raise ConflictError("the job has just been answered, cancelled or deleted")
        return resumed

    def cancel_job(self, job_id: str) -> JobRecord:
        """Cancel a job. Its worker, if it has one, loses the lease and stops at its next heartbeat."""
        unfinished = update(JobRecord).where(
            JobRecord.id == self.find(JobRecord, job_id).id, JobRecord.state.in_(UNFINISHED)
        )
        now = clock(self._engine)
        cancel = unfinished.values(state=JobState.CANCELLED, stage=None, lease_expires=None, changed_at=now)
        with self._transaction() as session:
            if (cancelled := session.scalar(cancel.returning(JobRecord))) is not None:
                record_event(session, cancelled, JobState.CANCELLED)
        job = self.find(JobRecord, job_id)
        if job.state != JobState.CANCELLED:
            raise ConflictError(f"the job has already {job.state}, so it cannot be cancelled")
        return job

    def delete_job(self, job: JobRecord, *conditions: ColumnElement[bool]) -> None:
        """Delete a job unless an unfinished export needs its masks, or it fails one of the `conditions`.

        Its folder becomes a leftover, so it is removed even if the caller dies first.
        """
        removal = delete(JobRecord).where(JobRecord.id == job.id, ~has_unfinished_child(exports_only=True), *conditions)
        with self._transaction() as session:
            # The video comes first, as in delete_video, so that the two cannot deadlock.
            _lock(session, VideoRecord, job.video_id, shared=True)
            _lock(session, JobRecord, job.id)
            if deleted := session.scalar(removal.returning(JobRecord)):
                session.add(LeftoverRecord(folder=job.folder, due=0))
                if deleted.state in UNFINISHED:
                    record_event(session, deleted, JobState.CANCELLED)
            elif session.get(JobRecord, job.id) is not None:
                raise ConflictError("an unfinished export needs this job's masks; cancel the export or wait for it")

    def delete_video(self, video: VideoRecord) -> None:
        """Delete a video unless an unfinished job needs it. Its folder becomes a leftover."""
        needed = exists().where(JobRecord.video_id == video.id, JobRecord.state.in_(UNFINISHED))
        with self._transaction() as session:
            _lock(session, VideoRecord, video.id)
            if session.scalar(delete(VideoRecord).where(VideoRecord.id == video.id, ~needed).returning(VideoRecord.id)):
                session.add(LeftoverRecord(folder=video.folder, due=0))
            elif session.get(VideoRecord, video.id) is not None:
                raise ConflictError("an unfinished job needs this video; cancel the job or wait for it")

    @contextmanager
    def _queueing(self, most_queued: int | None) -> Iterator[Session]:
        """Open a transaction that is rolled back if it leaves the owner with more than `most_queued` queued jobs.

        One owner's transactions are serialised. SQLite does that anyway from their first write, so the count comes
        last.
        """
        with self._transaction() as session:
            if most_queued is not None and self._engine.dialect.name == "postgresql":
                owner_number = zlib.crc32(self._maker.encode()) >> 1
                session.execute(select(func.pg_advisory_xact_lock(_QUEUE_LOCKS, owner_number)))
            yield session
            if most_queued is not None and self._count_queued(session) > most_queued:
                raise QueueFullError(most_queued)

    def _count_queued(self, session: Session) -> int:
        queued = select(func.count()).where(JobRecord.owner == self._maker, JobRecord.state == JobState.QUEUED)
        return session.scalars(queued).one()
