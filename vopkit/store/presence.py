"""Which workers are alive, so that work that waits in vain can say so in its `stage`."""

from functools import partial

from sqlalchemy import Engine, delete, func, select, update
from sqlalchemy.orm import Session

from vopkit.store.database import clock, transaction, upsert
from vopkit.store.models import JobRecord, VideoRecord, WorkerRecord

NO_WORKER = "waiting, since no worker is alive or none can reach the broker"
_STARTING = "starting"  # stands for the workers that were started and have not reported yet
_START_SECONDS = 30


def waiting_stage(session: Session) -> str | None:
    """Return the stage of a record that waits for a worker."""
    alive = select(WorkerRecord.name).where(WorkerRecord.expires > clock(session.get_bind().engine))
    return None if session.scalar(alive.limit(1)) else NO_WORKER


class Presence:
    """The workers that have reported lately."""

    def __init__(self, engine: Engine) -> None:
        self._now = clock(engine)
        self._transaction = partial(transaction, engine)

    def expect_worker(self) -> None:
        """Allow for a worker that is loading its libraries, so that an ordinary start raises no alarm."""
        with self._transaction() as session:
            self._keep(session, _STARTING, _START_SECONDS)

    def report(self, name: str, seconds: float) -> None:
        """Count the worker `name` as alive for `seconds`."""
        with self._transaction() as session:
            self._keep(session, name, seconds)
            session.execute(delete(WorkerRecord).where(WorkerRecord.name == _STARTING))

    def leave(self, name: str) -> None:
        with self._transaction() as session:
            session.execute(delete(WorkerRecord).where(WorkerRecord.name == name))

    def count(self) -> int:
        alive = select(func.count()).where(WorkerRecord.expires > self._now, WorkerRecord.name != _STARTING)
        with self._transaction() as session:
            return session.scalars(alive).one()

    def mark_waiting(self) -> bool:
        """Bring the stage of all waiting records up to date. Return whether any waits with no worker alive."""
        stranded = False
        with self._transaction() as session:
            session.execute(delete(WorkerRecord).where(WorkerRecord.expires <= self._now))
        for kind in (VideoRecord, JobRecord):
            with self._transaction() as session:
                stage = waiting_stage(session)
                session.execute(
                    update(kind).where(kind.waiting(), kind.stage.is_distinct_from(stage)).values(stage=stage)
                )
                stranded |= bool(stage and session.scalar(select(kind.id).where(kind.waiting()).limit(1)))
        return stranded

    def _keep(self, session: Session, name: str, seconds: float) -> None:
        expires = {"expires": self._now + seconds}
        upsert(session, WorkerRecord, {"name": name}, expires, expires)
