"""Leases give one worker at a time a record. Each step is one conditional UPDATE, so the database settles races."""

from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import ColumnElement, Engine, false, func, select, update
from sqlalchemy.orm import aliased

from vopkit.store.database import clock, transaction, upsert
from vopkit.store.models import FAILED, JobRecord, Record, Turn
from vopkit.store.outbox import record_event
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

    def claim_next(self, kind: type[R]) -> R | None:
        """Take the lease of the record whose turn it is. Return None if none is waiting."""
        while (record_id := self._next_in_turn(kind)) is not None:
            if (record := self.claim(kind, record_id)) is not None:
                return record
        return None

    def claim(self, kind: type[R], record_id: str) -> R | None:
        """Take a record's lease. Return None if the record is taken, finished, deleted or not yet ready."""
        change = update(kind).where(kind.id == record_id, kind.claimable())
        change = change.values(
            state=kind.WORKING,
            stage=None,
            untidy=True,
            started_at=datetime.now(UTC),
            lease_number=kind.lease_number + 1,
            lease_expires=self._now + self.seconds,
        )
        with self._transaction() as session:
            if (record := session.scalar(change.returning(kind))) is not None:
                turn = {"number": (session.scalar(select(func.max(Turn.number))) or 0) + 1}
                upsert(session, Turn, {"owner": record.owner, "kind": kind.NOUN}, turn, turn)
        return record

    def renew(self, lease: Record, stage: str | None, progress: float) -> bool:
        """Extend the lease and record the progress. Return False if the lease was lost."""
        kind, expires = type(lease), self._now + self.seconds
        return bool(self._update(kind, [kind.held_by(lease)], lease_expires=expires, stage=stage, progress=progress))

    def replace_spec(self, lease: JobRecord, spec: str) -> None:
        """Store a job's specification again, once its times have been turned into frame numbers."""
        self._update(JobRecord, [JobRecord.held_by(lease)], spec=spec)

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

    def _next_in_turn(self, kind: type[Record]) -> str | None:
        """Return the oldest waiting record of the owner who holds the fewest workers and has waited longest for one."""
        held = aliased(kind)
        workers = select(func.count()).where(
            held.owner == kind.owner, held.state == kind.WORKING, held.lease_expires.is_not(None)
        )
        last_turn = select(Turn.number).where(Turn.owner == kind.owner, Turn.kind == kind.NOUN)
        oldest = func.min(kind.id)
        order = workers.scalar_subquery(), func.coalesce(last_turn.scalar_subquery(), 0), oldest
        with self._transaction() as session:
            return session.scalar(select(oldest).where(kind.claimable()).group_by(kind.owner).order_by(*order).limit(1))

    def _expire(self, kind: type[R], condition: ColumnElement[bool], outcome: str, **values: Any) -> list[R]:
        stale = [kind.state == kind.WORKING, kind.lease_expires < self._now, condition]
        return self._end(kind, stale, outcome, crashes=kind.crashes + 1, **values)

    def _end(self, kind: type[R], conditions: list[ColumnElement[bool]], outcome: str, **values: Any) -> list[R]:
        change = update(kind).where(*conditions).values(lease_expires=None, stage=None, changed_at=self._now, **values)
        with self._transaction() as session:
            ended = list(session.scalars(change.returning(kind)))
            for record in ended:
                count_attempt(session, record, outcome)
                if isinstance(record, JobRecord) and record.state != JobRecord.WAITING:
                    record_event(session, record, record.state)
        return ended

    def _update(self, kind: type[R], conditions: list[ColumnElement[bool]], **values: Any) -> list[R]:
        with self._transaction() as session:
            return list(session.scalars(update(kind).where(*conditions).values(**values).returning(kind)))
