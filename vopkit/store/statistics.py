"""Figures about the work, for metrics. They are kept in the database, so that every process reports the same."""

from datetime import UTC, datetime

from sqlalchemy import ColumnElement, Engine, func, select, true
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.orm import Session

from vopkit.store.database import clock, transaction
from vopkit.store.models import JobRecord, JobState, Record, Tally


def count_attempt(session: Session, record: Record, outcome: str) -> None:
    now = datetime.now(UTC)
    started = record.started_at or now
    seconds = max((now - started.replace(tzinfo=started.tzinfo or UTC)).total_seconds(), 0)  # SQLite forgets the zone
    insert = sqlite.insert if session.get_bind().dialect.name == "sqlite" else postgresql.insert
    key = {"owner": record.owner, "kind": record.NOUN, "outcome": outcome}
    more = {"attempts": Tally.attempts + 1, "seconds": Tally.seconds + seconds}
    first = insert(Tally).values(**key, attempts=1, seconds=seconds)
    session.execute(first.on_conflict_do_update(index_elements=list(key), set_=more))


class Statistics:
    def __init__(self, engine: Engine, owner: str | None) -> None:
        """Of one owner's work, or with None of everyone's."""
        self._engine, self._owner = engine, owner

    def states(self, kind: type[Record]) -> dict[str, int]:
        query = select(kind.state, func.count()).where(self._owned(kind)).group_by(kind.state)
        with transaction(self._engine) as session:
            return dict(session.execute(query).all())

    def longest_wait(self) -> float:
        """The seconds for which a job has been queued."""
        query = select(clock(self._engine) - func.min(JobRecord.changed_at))
        with transaction(self._engine) as session:
            return max(session.scalar(query.where(self._owned(JobRecord), JobRecord.state == JobState.QUEUED)) or 0, 0)

    def attempts(self) -> dict[tuple[str, str], tuple[float, float]]:
        """By kind and outcome: their number, and the seconds that they took."""
        query = select(Tally.kind, Tally.outcome, func.sum(Tally.attempts), func.sum(Tally.seconds))
        with transaction(self._engine) as session:
            rows = session.execute(query.where(self._owned(Tally)).group_by(Tally.kind, Tally.outcome))
            return {(kind, outcome): (float(count), seconds) for kind, outcome, count, seconds in rows}

    def _owned(self, table: type[Record] | type[Tally]) -> ColumnElement[bool]:
        return true() if self._owner is None else table.owner == self._owner
