"""The label maps of running jobs, on their way from a worker to the API. A job has at most one row per frame."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from sqlalchemy import ColumnElement, Engine, delete, exists, insert, select, update

from vopkit.store.database import transaction
from vopkit.store.models import JobRecord, JobState, LiveLabelMapRecord

Row = tuple[int, str, bytes]  # frame, notes, PNG


class LiveLabelMaps:
    def __init__(self, engine: Engine) -> None:
        self._transaction = partial(transaction, engine)

    def put(self, lease: JobRecord, rows: Sequence[Row], **columns: Any) -> None:
        """Add or replace label maps, and set columns of the job with them. Do nothing if the lease was lost."""
        held = update(JobRecord).where(JobRecord.held_by(lease)).values(**columns).returning(JobRecord.id)
        with self._transaction() as session:
            if session.scalar(held) and rows:
                session.execute(
                    delete(LiveLabelMapRecord).where(_of(lease), LiveLabelMapRecord.frame.in_([row[0] for row in rows]))
                )
                key = {"job_id": lease.id, "lease_number": lease.lease_number}
                session.execute(
                    insert(LiveLabelMapRecord),
                    [{**key, "frame": n, "notes": notes, "png": png} for n, notes, png in rows],
                )

    def png(self, job: JobRecord, frame: int) -> bytes | None:
        with self._transaction() as session:
            return session.scalar(select(LiveLabelMapRecord.png).where(_of(job), LiveLabelMapRecord.frame == frame))

    def notes(self, job: JobRecord, first: int, most: int) -> list[tuple[int, str]]:
        """Return the number and the stored notes of up to `most` tracked frames from `first` on, in frame order."""
        query = (
            select(LiveLabelMapRecord.frame, LiveLabelMapRecord.notes)
            .where(_of(job), LiveLabelMapRecord.frame >= first)
            .order_by(LiveLabelMapRecord.frame)
            .limit(most)
        )
        with self._transaction() as session:
            return [(frame, notes) for frame, notes in session.execute(query)]

    def remove_stale(self) -> None:
        """Delete the label maps of every lease that has ended, for whatever reason."""
        leases = select(LiveLabelMapRecord.job_id, LiveLabelMapRecord.lease_number).distinct().subquery()
        running = exists().where(
            JobRecord.id == leases.c.job_id,
            JobRecord.lease_number == leases.c.lease_number,
            JobRecord.state == JobState.RUNNING,
        )
        with self._transaction() as session:
            ended = session.execute(select(leases).where(~running)).all()
        for job_id, number in ended:
            with self._transaction() as session:
                session.execute(
                    delete(LiveLabelMapRecord).where(
                        LiveLabelMapRecord.job_id == job_id, LiveLabelMapRecord.lease_number == number
                    )
                )


def _of(job: JobRecord) -> ColumnElement[bool]:
    return (LiveLabelMapRecord.job_id == job.id) & (LiveLabelMapRecord.lease_number == job.lease_number)
