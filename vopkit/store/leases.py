"""Who may work on a record. Every step is one conditional UPDATE, so the database settles each race."""

from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import ColumnElement, Engine, select, update

from vopkit.store.database import clock, transaction
from vopkit.store.models import FAILED, Record

R = TypeVar("R", bound=Record)


class Leases:
    """A lease is the record as `claim` returned it. It is lost once the record's state or lease number moves on."""

    def __init__(self, engine: Engine, seconds: float, max_attempts: int) -> None:
        self.seconds = seconds
        self._max_attempts = max_attempts
        self._now = clock(engine)
        self._transaction = partial(transaction, engine)

    def claimable_ids(self, kind: type[Record], *conditions: ColumnElement[bool]) -> list[str]:
        """Oldest first."""
        with self._transaction() as session:
            return list(session.scalars(select(kind.id).where(kind.claimable(), *conditions).order_by(kind.id)))

    def claim(self, kind: type[R], record_id: str) -> R | None:
        """None if the record is taken, finished, gone or not yet ready to be worked on."""
        claimed = self._update(
            kind,
            [kind.id == record_id, kind.claimable()],
            state=kind.WORKING,
            started_at=datetime.now(UTC),
            lease_number=kind.lease_number + 1,
            lease_expires=self._now + self.seconds,
        )
        return claimed[0] if claimed else None

    def renew(self, lease: Record, stage: str | None, progress: float) -> bool:
        return self._update_held(lease, lease_expires=self._now + self.seconds, stage=stage, progress=progress)

    def finish(self, lease: Record, **values: Any) -> bool:
        """Record the outcome, which publishes the lease's result folder. False if the lease was lost."""
        return self._update_held(lease, lease_expires=None, stage=None, **values)

    def hand_back(self, lease: Record) -> bool:
        """Let another worker start again, without counting a crash."""
        return self.finish(lease, state=lease.WAITING, progress=0.0)

    def requeue_stale(self, kind: type[R]) -> list[R]:
        """Free the records whose workers have gone silent and that have attempts left."""
        return self._expire(kind, kind.crashes + 1 < self._max_attempts, state=kind.WAITING, progress=0.0)

    def fail_exhausted(self, kind: type[R]) -> list[R]:
        """Give up on the records whose workers have gone silent too often."""
        error = (
            f"a worker died on this {kind.NOUN} in each of {self._max_attempts} attempts (VOPKIT_MAX_ATTEMPTS); "
            "it may have run out of memory, or the file may crash the decoder"
        )
        return self._expire(kind, kind.crashes + 1 >= self._max_attempts, state=FAILED, error=error)

    def _expire(self, kind: type[R], condition: ColumnElement[bool], **values: Any) -> list[R]:
        stale = [kind.state == kind.WORKING, kind.lease_expires < self._now, condition]
        return self._update(kind, stale, lease_expires=None, stage=None, crashes=kind.crashes + 1, **values)

    def _update_held(self, lease: Record, **values: Any) -> bool:
        kind = type(lease)
        return bool(self._update(kind, [kind.held_by(lease)], **values))

    def _update(self, kind: type[R], conditions: list[ColumnElement[bool]], **values: Any) -> list[R]:
        with self._transaction() as session:
            return list(session.scalars(update(kind).where(*conditions).values(**values).returning(kind)))
