"""Leases give one worker at a time a record. Each step is one conditional UPDATE, so the database settles races."""

from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import ColumnElement, Engine, false, select, update

from vopkit.store.database import clock, transaction
from vopkit.store.models import FAILED, JobRecord, Record
from vopkit.store.statistics import count_attempt

R = TypeVar("R", bound=Record)


class Leases:
    """A lease is the record as `claim` returned it. It is lost once the record's state or lease number moves on."""

    def __init__(self, engine: Engine, seconds: float, max_attempts: int) -> None:
        self.seconds = seconds
        self._max_attempts = max_attempts
        self._now = clock(engine)
        self._transaction = partial(transaction, engine)

    def claimable_ids(self, kind: type[Record], *conditions: ColumnElement[bool]) -> list[str]:
        """Return the ids of the records that wait for a worker, oldest first."""
        with self._transaction() as session:
            return list(session.scalars(select(kind.id).where(kind.claimable(), *conditions).order_by(kind.id)))

    def claim(self, kind: type[R], record_id: str) -> R | None:
        """Take a record's lease. Return None if the record is taken, finished, deleted or not yet ready."""
        claimed = self._update(
            kind,
            [kind.id == record_id, kind.claimable()],
            state=kind.WORKING,
            untidy=True,
            started_at=datetime.now(UTC),
            lease_number=kind.lease_number + 1,
            lease_expires=self._now + self.seconds,
        )
        return claimed[0] if claimed else None

    def renew(self, lease: Record, stage: str | None, progress: float) -> bool:
        """Extend the lease and record the progress. Return False if the lease was lost."""
        kind, expires = type(lease), self._now + self.seconds
        return bool(self._update(kind, [kind.held_by(lease)], lease_expires=expires, stage=stage, progress=progress))

    def finish(self, lease: Record, **values: Any) -> bool:
        """Record the outcome, which publishes the lease's result folder. Return False if the lease was lost."""
        return bool(self._end(type(lease), [type(lease).held_by(lease)], values["state"], **values))

    def hand_back(self, lease: Record) -> bool:
        """Release the lease for another worker, without counting a crash."""
        kind = type(lease)
        return bool(self._end(kind, [kind.held_by(lease)], "handed_back", state=kind.WAITING, progress=0.0))

    def has_attempts_left(self, lease: Record) -> bool:
        return lease.crashes + 1 < self._max_attempts

    def requeue_stale(self, kind: type[R]) -> list[R]:
        """Free the records whose workers have gone silent and that have attempts left."""
        return self._expire(kind, kind.crashes + 1 < self._max_attempts, "retried", state=kind.WAITING, progress=0.0)

    def fail_exhausted(self, kind: type[R]) -> list[R]:
        """Give up on the records whose workers have gone silent too often."""
        error = (
            f"a worker died on this {kind.NOUN} in each of {self._max_attempts} attempts (VOPKIT_MAX_ATTEMPTS); "
            "it may have run out of memory, or the file may crash the decoder"
        )
        return self._expire(kind, kind.crashes + 1 >= self._max_attempts, FAILED, state=FAILED, error=error)

    def needing_cleanup(self, kind: type[R]) -> list[R]:
        """Return the records, neither waiting nor being worked on, whose attempts may have left files."""
        at_rest = kind.state.not_in([kind.WAITING, kind.WORKING])
        with self._transaction() as session:
            return list(session.scalars(select(kind).where(kind.untidy, at_rest)))

    def mark_clean(self, record: Record) -> None:
        kind = type(record)
        self._update(kind, [kind.id == record.id, kind.lease_number == record.lease_number], untidy=False)

    def check_writable(self) -> None:
        """Run an update that changes nothing, but that blocks or fails as a renewal would."""
        self._update(JobRecord, [false()], stage=None)

    def _expire(self, kind: type[R], condition: ColumnElement[bool], outcome: str, **values: Any) -> list[R]:
        stale = [kind.state == kind.WORKING, kind.lease_expires < self._now, condition]
        return self._end(kind, stale, outcome, crashes=kind.crashes + 1, **values)

    def _end(self, kind: type[R], conditions: list[ColumnElement[bool]], outcome: str, **values: Any) -> list[R]:
        change = update(kind).where(*conditions).values(lease_expires=None, stage=None, changed_at=self._now, **values)
        with self._transaction() as session:
            ended = list(session.scalars(change.returning(kind)))
            for record in ended:
                count_attempt(session, record, outcome)
        return ended

    def _update(self, kind: type[R], conditions: list[ColumnElement[bool]], **values: Any) -> list[R]:
        with self._transaction() as session:
            return list(session.scalars(update(kind).where(*conditions).values(**values).returning(kind)))
