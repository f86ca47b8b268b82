"""Queues tasks for the workers.

A message only says that there is work. The database says whose turn it is, so losing or repeating one does no harm.
"""

import logging
import os
import socket
from collections.abc import Iterable

from celery import Celery
from kombu.exceptions import OperationalError
from redis import RedisError

from vopkit.errors import InputError
from vopkit.runtime.embedded_broker import embedded_url
from vopkit.runtime.external_broker import broker_urls, handshake_fault, lasting_fault, skips_verification
from vopkit.settings import Settings
from vopkit.store.models import JobRecord, Record, VideoRecord

# Each kind of record has a task and a queue of this name, and its own processes: no upload waits behind a job.
QUEUES: dict[type[Record], str] = {VideoRecord: "vopkit.index", JobRecord: "vopkit.job"}
BROKER_ERRORS = (OperationalError, RedisError, OSError)
# TCP_KEEPALIVE is macOS's name for TCP_KEEPIDLE.
_KEEPALIVE_SECONDS = {"TCP_KEEPIDLE": 30, "TCP_KEEPALIVE": 30, "TCP_KEEPINTVL": 5}
_KEEPALIVE = {getattr(socket, name): value for name, value in _KEEPALIVE_SECONDS.items() if hasattr(socket, name)}
_OTHER_CELERY_VARIABLES = ("DJANGO_SETTINGS_MODULE", "FORKED_BY_MULTIPROCESSING", "REMAP_SIGTERM")

log = logging.getLogger(__name__)


class Broker:
    """The Celery application, configured for the external or the embedded Redis."""

    def __init__(self, settings: Settings) -> None:
        self._urls = broker_urls(settings.broker_url) if settings.broker_url else [embedded_url(settings.data_dir)]
        _drop_celery_variables()
        self.celery = Celery("vopkit", set_as_current=False)
        self.celery.conf.update(
            broker_url=";".join(self._urls),
            broker_transport_options={
                "socket_connect_timeout": 2,
                "socket_timeout": 10,
                "socket_keepalive": True,  # or an idle worker never notices that Redis's machine has gone
                "socket_keepalive_options": _KEEPALIVE,
                "max_retries": 0,
                # Leases replace this. With it, a job that ends during a Redis outage blocks its worker for ever.
                "ack_emulation": False,
            },
            broker_connection_retry_on_startup=True,
            broker_connection_max_retries=None,
            task_publish_retry=False,
            task_ignore_result=True,
            # Together, these keep a busy worker from reserving a job that an idle one could take.
            task_acks_late=True,
            worker_prefetch_multiplier=1,
            worker_enable_remote_control=False,
            worker_cancel_long_running_tasks_on_connection_loss=False,
        )

    def check(self) -> None:
        """Raise InputError if the broker can never be used as it is set up. If it is merely down, only warn."""
        for url in self._urls:
            if skips_verification(url):
                log.warning(
                    "VOPKIT_BROKER_URL turns off a check of the broker's certificate, so another server could pose "
                    "as the broker and get its password; name its CA with ssl_ca_certs=FILE instead"
                )
            try:
                with self.celery.connection_for_write(url) as connection:
                    connection.default_channel.queue_declare(QUEUES[JobRecord])
            except BROKER_ERRORS as error:
                if fault := lasting_fault(error) or handshake_fault(url):
                    raise InputError(fault) from None
                log.warning(
                    "the broker cannot be reached, so work waits until it can; if it is running, check the scheme, "
                    "host and port of VOPKIT_BROKER_URL: %s",
                    error,
                )
            except (TypeError, ValueError) as error:  # kombu passes the options and the database number on unchecked
                raise InputError(f"VOPKIT_BROKER_URL cannot be used: {error}") from None

    def announce(self, kind: type[Record], record_ids: Iterable[str]) -> None:
        """Queue a task for each record. This never fails: the periodic sweep queues again whatever still waits."""
        try:
            for record_id in record_ids:
                self.celery.send_task(QUEUES[kind], args=[record_id], queue=QUEUES[kind])
        except BROKER_ERRORS as error:
            log.warning(
                "the broker cannot be reached, so the %s must wait: %s", kind.NOUN, lasting_fault(error) or error
            )

    def backlog(self, kind: type[Record]) -> int:
        """Return the number of messages that no worker has taken, or raise one of BROKER_ERRORS."""
        with self.celery.connection_for_write() as connection:
            return connection.default_channel.queue_declare(QUEUES[kind]).message_count


def _drop_celery_variables() -> None:
    """Remove another application's Celery settings from the environment of this process, and so of its children.

    Celery lets them outrank any configuration, and reads some of them anew for each connection.
    """
    for name in list(os.environ):
        if name.startswith("CELERY_") or name in _OTHER_CELERY_VARIABLES:
            del os.environ[name]
