"""Figures about the work, for metrics. They are kept in the database, so that every process reports the same."""

from datetime import UTC, datetime

from sqlalchemy import ColumnElement, Engine, func, select, true
from sqlalchemy.orm import Session

from vopkit.store.database import clock, transaction, upsert
from vopkit.store.models import AttemptCount, JobRecord, JobState, Record


def count_attempt(session: Session, record: Record, outcome: str) -> None:
    """Add an ended attempt to the counters, within the transaction that ends it."""
    now = datetime.now(UTC)
    started = record.started_at or now
    seconds = max((now - started.replace(tzinfo=started.tzinfo or UTC)).total_seconds(), 0)  # SQLite forgets the zone
    key = {"owner": record.owner, "kind": record.NOUN, "outcome": outcome}
    more = {"attempts": AttemptCount.attempts + 1, "seconds": AttemptCount.seconds + seconds}
    upsert(session, AttemptCount, key, {"attempts": 1, "seconds": seconds}, more)


class Statistics:
    def __init__(self, engine: Engine, owner: str | None) -> None:
        """The figures cover the work of `owner`, or everyone's if that is None."""
        self._engine, self._owner = engine, owner

    def states(self, kind: type[Record]) -> dict[str, int]:
        query = select(kind.state, func.count()).where(self._owned(kind)).group_by(kind.state)
        with transaction(self._engine) as session:
            return dict(session.execute(query).all())

    def longest_wait(self) -> float:
        """Return the seconds for which the oldest queued job has waited."""
        query = select(clock(self._engine) - func.min(JobRecord.changed_at))
        with transaction(self._engine) as session:
            return max(session.scalar(query.where(self._owned(JobRecord), JobRecord.state == JobState.QUEUED)) or 0, 0)

    def attempts(self) -> dict[tuple[str, str], tuple[float, float]]:
        """Return the number of attempts and their total seconds, by kind and outcome."""
        query = select(
            AttemptCount.kind, AttemptCount.outcome, func.sum(AttemptCount.attempts), func.sum(AttemptCount.seconds)
        )
        with transaction(self._engine) as session:
            rows = session.execute(
                query.where(self._owned(AttemptCount)).group_by(AttemptCount.kind, AttemptCount.outcome)
            )
            return {(kind, outcome): (float(count), seconds) for kind, outcome, count, seconds in rows}

    def _owned(self, table: type[Record] | type[AttemptCount]) -> ColumnElement[bool]:
        return true() if self._owner is None else table.owner == self._owner
