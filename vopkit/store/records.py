"""Adding, finding, listing and deleting videos and jobs."""

import re
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import ColumnElement, Engine, delete, exists, select, update
from sqlalchemy.exc import IntegrityError

from vopkit.errors import InputError
from vopkit.store.database import clock, transaction
from vopkit.store.models import (
    DEFAULT_OWNER,
    ID_PATTERN,
    UNFINISHED,
    JobRecord,
    JobState,
    Leftover,
    Record,
    VideoRecord,
)

R = TypeVar("R", bound=Record)


class NotFoundError(InputError):
    """There is no such video, job, frame or file."""


class ConflictError(InputError):
    """The video or job is in a state that does not allow this."""


class Records:
    """The records that these methods return are snapshots: changing one changes nothing in the database."""

    def __init__(self, engine: Engine, owner: str | None = None) -> None:
        """With an `owner`, no other owner's records can be found, and what is added is that owner's."""
        self._engine, self._owner = engine, owner
        self._transaction = partial(transaction, engine)

    def owned_by(self, owner: str) -> "Records":
        return Records(self._engine, owner)

    def add(self, *records: Record) -> None:
        """Add all of them, in this order, or none. Their folders are then no leftovers."""
        try:
            with self._transaction() as session:
                for record in records:
                    record.owner = self._owner or DEFAULT_OWNER
                    session.add(record)
                    session.flush()
                    session.execute(delete(Leftover).where(Leftover.folder == record.folder))
        except IntegrityError as error:
            raise ConflictError("the video, or the job that this one follows, has just been deleted") from error

    def find(self, kind: type[R], record_id: str) -> R:
        with self._transaction() as session:
            record = session.get(kind, record_id) if re.fullmatch(ID_PATTERN, record_id) else None
        if record is None or self._owner not in (None, record.owner):
            raise NotFoundError(f"there is no {kind.NOUN} with the id {record_id[:64]!r}")
        return record

    def page(self, kind: type[R], limit: int, after: str | None = None, *conditions: ColumnElement[bool]) -> list[R]:
        """The newest records, or those that follow the one with the id `after`."""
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

    def course_of(self, job: JobRecord) -> dict[str, Any] | None:
        with self._transaction() as session:
            return session.scalar(select(JobRecord.course).where(JobRecord.id == job.id))

    def resume_job(self, job: JobRecord, spec: str) -> JobRecord:
        """Queue a job that is still in the pause in which it was found."""
        paused = update(JobRecord).where(
            JobRecord.id == job.id, JobRecord.state == JobState.NEEDS_INPUT, JobRecord.lease_number == job.lease_number
        )
        answer = paused.values(state=JobState.QUEUED, spec=spec, question=None, answered=job.questions, crashes=0)
        with self._transaction() as session:
            resumed = session.scalar(answer.returning(JobRecord))
        if resumed is None:
            raise ConflictError("the job has just been answered, cancelled or deleted")
        return resumed

    def cancel_job(self, job_id: str) -> JobRecord:
        """Its worker, if it has one, loses the lease and stops at its next heartbeat."""
        unfinished = update(JobRecord).where(
            JobRecord.id == self.find(JobRecord, job_id).id, JobRecord.state.in_(UNFINISHED)
        )
        with self._transaction() as session:
            now = clock(self._engine)
            session.execute(unfinished.values(state=JobState.CANCELLED, stage=None, lease_expires=None, changed_at=now))
        job = self.find(JobRecord, job_id)
        if job.state != JobState.CANCELLED:
            raise ConflictError(f"the job has already {job.state}, so it cannot be cancelled")
        return job

    def delete_job(self, job: JobRecord) -> None:
        """Its folder becomes a leftover, so that it goes even if the caller dies before removing it."""
        with self._transaction() as session:
            if session.scalar(delete(JobRecord).where(JobRecord.id == job.id).returning(JobRecord.id)):
                session.add(Leftover(folder=job.folder, due=0))

    def delete_video(self, video: VideoRecord) -> None:
        """Its folder becomes a leftover too."""
        needed = exists().where(JobRecord.video_id == video.id, JobRecord.state.in_(UNFINISHED))
        with self._transaction() as session:
            if session.scalar(delete(VideoRecord).where(VideoRecord.id == video.id, ~needed).returning(VideoRecord.id)):
                session.add(Leftover(folder=video.folder, due=0))
            elif session.get(VideoRecord, video.id) is not None:
                raise ConflictError("an unfinished job needs this video; cancel the job or wait for it")
