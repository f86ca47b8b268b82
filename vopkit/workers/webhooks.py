"""Delivers the outbox's messages to the operator's webhooks, signed by the Standard Webhooks scheme."""

import base64
import hmac
import logging
import random
import threading
import time
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager, suppress

import httpx

import vopkit
from vopkit.runtime.logs import first_line
from vopkit.runtime.transient_errors import OUTAGES
from vopkit.settings import EVERY_OWNER, Webhook
from vopkit.store.models import WebhookMessage
from vopkit.store.outbox import Outbox

MOST_TRIES = 82  # which take about three days
_FIRST_PAUSE_SECONDS = 2
_LONGEST_PAUSE_SECONDS = 3600
_TIMEOUT_SECONDS = 15
_POLL_SECONDS = 0.5
_SHUTDOWN_TIMEOUT_SECONDS = 2

log = logging.getLogger(__name__)


@contextmanager
def sending_webhooks(outbox: Outbox, webhooks: Mapping[str, Webhook], owners: Set[str]) -> Iterator[None]:
    """Send messages from background threads for as long as the block runs. `webhooks` are by recipient."""
    for name in sorted(webhooks.keys() - owners - {EVERY_OWNER}):
        log.warning("VOPKIT_OWNER_WEBHOOKS names %r, who has no API key and so can make no job", name)
    sender = WebhookSender(outbox, webhooks)
    thread = threading.Thread(target=sender.run, name="webhooks", daemon=True)
    thread.start()
    try:
        yield
    finally:
        sender.stopping.set()
        thread.join(_SHUTDOWN_TIMEOUT_SECONDS)


class WebhookSender:
    """Gives each recipient that has messages a thread of its own, so that a slow one delays no other."""

    def __init__(self, outbox: Outbox, webhooks: Mapping[str, Webhook]) -> None:
        self.stopping = threading.Event()
        self._outbox, self._webhooks = outbox, webhooks
        self._threads: dict[str, threading.Thread] = {}

    def run(self) -> None:
        while not self.stopping.wait(_POLL_SECONDS):
            with suppress(*OUTAGES):  # the sweep reports those
                self._dispatch()
        for thread in self._threads.values():
            thread.join()

    def _dispatch(self) -> None:
        recipients = self._outbox.recipients_due()
        if (unknown := recipients - self._webhooks.keys()) and (dropped := self._outbox.discard(unknown)):
            log.warning("%d undelivered webhook message(s) were dropped, since their webhook is no longer set", dropped)
        for name in recipients - unknown:
            if name not in self._threads or not self._threads[name].is_alive():
                self._threads[name] = threading.Thread(target=self._drain, args=[name], name="webhook", daemon=True)
                self._threads[name].start()

    def _drain(self, recipient: str) -> None:
        with suppress(*OUTAGES), httpx.Client(timeout=_TIMEOUT_SECONDS) as client:
            while not self.stopping.is_set() and (message := self._outbox.take(recipient, 2 * _TIMEOUT_SECONDS)):
                self._settle(message, _post(client, self._webhooks[recipient], message))

    def _settle(self, message: WebhookMessage, failure: str | None) -> None:
        # The address stays out of the log, since it may hold a token.
        whose = "the service's" if message.recipient == EVERY_OWNER else f"{message.recipient}'s"
        if failure is None:
            self._outbox.remove(message)
        elif message.tries >= MOST_TRIES:
            log.error("%s webhook %s; given up after %d tries: %s", whose, failure, message.tries, message.body)
            self._outbox.remove(message)
        else:
            pause = pause_after(message.tries) * random.uniform(0.9, 1.1)
            log.warning("%s webhook %s; message %s is tried again in %.0f s", whose, failure, message.id, pause)
            self._outbox.postpone(message, pause)


def pause_after(tries: int) -> float:
    """Return the seconds between a message's failed try and its next."""
    return min(_FIRST_PAUSE_SECONDS * 2 ** (tries - 1), _LONGEST_PAUSE_SECONDS)


def _post(client: httpx.Client, webhook: Webhook, message: WebhookMessage) -> str | None:
    """Send a message, and return what went wrong, if anything did. Redirects are not followed."""
    message_id, timestamp, body = f"msg_{message.id}", str(int(time.time())), message.body.encode()
    signed = f"{message_id}.{timestamp}.".encode() + body
    signatures = (base64.b64encode(hmac.digest(secret, signed, "sha256")).decode() for secret in webhook.secrets)
    headers = {
        "content-type": "application/json",
        "user-agent": f"vopkit/{vopkit.__version__}",
        "webhook-id": message_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": " ".join(f"v1,{signature}" for signature in signatures),
    }
    try:
        # As a stream, so that the answer's body, of whatever size, is never read.
        with client.stream("POST", webhook.url, content=body, headers=headers) as answer:
            return None if answer.is_success else f"answered {answer.status_code}"
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        return f"could not be reached ({first_line(error)})"
