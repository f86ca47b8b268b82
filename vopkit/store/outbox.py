"""The transactional outbox of webhook messages.

A message is written in the transaction that changes its job, so no crash can keep the change and lose the message.
Whoever makes the change need not know the operator's webhooks: there is a message for the service's and one for the
owner's, and the sender discards those that have no address.
"""

import json
from collections.abc import Collection
from datetime import UTC, datetime
from functools import partial

from sqlalchemy import ColumnElement, Engine, and_, delete, func, select, true, update
from sqlalchemy.orm import Session

from vopkit.settings import EVERY_OWNER
from vopkit.store.database import clock, transaction
from vopkit.store.models import JobRecord, JobState, WebhookMessage, new_id


def record_event(session: Session, job: JobRecord, state: str) -> None:
    """Add the messages that say that `job` has ended or paused in `state`."""
    paused = job.question if state == JobState.NEEDS_INPUT else None
    data = {
        "id": job.id,
        "owner": job.owner,
        "state": state,
        "error": job.error,
        "question": paused and {"frame": paused["frame"], "objects": paused["objects"]},
        "video_id": job.video_id,
        "parent_id": job.parent_id,
        "is_export": job.is_export,
    }
    timestamp = datetime.now(UTC).isoformat().replace("+00:00", "Z")
    message_id, body = new_id(), json.dumps({"type": f"job.{state}", "timestamp": timestamp, "data": data})
    session.add_all(WebhookMessage(id=message_id, recipient=name, body=body) for name in (EVERY_OWNER, job.owner))


class Outbox:
    """The messages that are not yet delivered. Any number of processes may take from it at once."""

    def __init__(self, engine: Engine) -> None:
        self._now = clock(engine)
        self._transaction = partial(transaction, engine)

    def recipients_due(self) -> set[str]:
        with self._transaction() as session:
            return set(session.scalars(select(WebhookMessage.recipient).where(self._due()).distinct()))

    def take(self, recipient: str, seconds: float) -> WebhookMessage | None:
        """Take the recipient's next message that is due. It is due again after `seconds`, in case the caller dies."""
        waiting = select(WebhookMessage).where(WebhookMessage.recipient == recipient, self._due())
        with self._transaction() as session:
            if (first := session.scalar(waiting.order_by(WebhookMessage.due, WebhookMessage.id).limit(1))) is None:
                return None
            taken = update(WebhookMessage).where(_is(first), self._due())
            taken = taken.values(due=self._now + seconds, tries=WebhookMessage.tries + 1)
            return session.scalar(taken.returning(WebhookMessage))

    def postpone(self, message: WebhookMessage, seconds: float) -> None:
        with self._transaction() as session:
            session.execute(update(WebhookMessage).where(_is(message)).values(due=self._now + seconds))

    def remove(self, message: WebhookMessage) -> None:
        with self._transaction() as session:
            session.execute(delete(WebhookMessage).where(_is(message)))

    def discard(self, recipients: Collection[str]) -> int:
        """Remove the messages to `recipients`, and return how many of them someone had tried to send."""
        unwanted = delete(WebhookMessage).where(WebhookMessage.recipient.in_(recipients))
        with self._transaction() as session:
            return sum(tries > 0 for tries in session.scalars(unwanted.returning(WebhookMessage.tries)))

    def count_retried(self, recipient: str | None) -> int:
        """Return how many messages needed a second try and still wait. A `recipient` of None means anyone."""
        addressed = true() if recipient is None else WebhookMessage.recipient == recipient
        with self._transaction() as session:
            return session.scalars(select(func.count()).where(addressed, WebhookMessage.tries > 1)).one()

    def _due(self) -> ColumnElement[bool]:
        return WebhookMessage.due <= self._now


def _is(message: WebhookMessage) -> ColumnElement[bool]:
    return and_(WebhookMessage.id == message.id, WebhookMessage.recipient == message.recipient)
