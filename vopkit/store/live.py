"""The planes of running jobs, on their way from a worker to the API. A job has at most one row for each frame."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from sqlalchemy import ColumnElement, Engine, delete, exists, insert, select, update

from vopkit.store.database import transaction
from vopkit.store.models import JobRecord, JobState, LivePlane

Row = tuple[int, str, bytes]  # frame, notes, PNG


class LivePlanes:
    def __init__(self, engine: Engine) -> None:
        self._transaction = partial(transaction, engine)

    def put(self, lease: JobRecord, rows: Sequence[Row], **columns: Any) -> None:
        """Add or replace planes, and set columns of the job with them. Does nothing if the lease was lost."""
        held = update(JobRecord).where(JobRecord.held_by(lease)).values(**columns).returning(JobRecord.id)
        with self._transaction() as session:
            if session.scalar(held) and rows:
                session.execute(delete(LivePlane).where(_of(lease), LivePlane.frame.in_([row[0] for row in rows])))
                key = {"job_id": lease.id, "lease_number": lease.lease_number}
                session.execute(
                    insert(LivePlane), [{**key, "frame": n, "notes": notes, "png": png} for n, notes, png in rows]
                )

    def png(self, job: JobRecord, frame: int) -> bytes | None:
        with self._transaction() as session:
            return session.scalar(select(LivePlane.png).where(_of(job), LivePlane.frame == frame))

    def notes(self, job: JobRecord) -> list[tuple[int, str]]:
        """By rising frame."""
        query = select(LivePlane.frame, LivePlane.notes).where(_of(job)).order_by(LivePlane.frame)
        with self._transaction() as session:
            return [(frame, notes) for frame, notes in session.execute(query)]

    def remove_stale(self) -> None:
        """Those of every lease that has ended, in whatever way."""
        leases = select(LivePlane.job_id, LivePlane.lease_number).distinct().subquery()
        running = exists().where(
            JobRecord.id == leases.c.job_id,
            JobRecord.lease_number == leases.c.lease_number,
            JobRecord.state == JobState.RUNNING,
        )
        with self._transaction() as session:
            ended = session.execute(select(leases).where(~running)).all()
        for job_id, number in ended:
            with self._transaction() as session:
                session.execute(delete(LivePlane).where(LivePlane.job_id == job_id, LivePlane.lease_number == number))


def _of(job: JobRecord) -> ColumnElement[bool]:
    return (LivePlane.job_id == job.id) & (LivePlane.lease_number == job.lease_number)
