"""Queues tasks for the workers. A message only names a record, so losing or repeating one does no harm."""

import logging
import os
import socket
from collections.abc import Iterable

from celery import Celery
from kombu.exceptions import OperationalError
from redis import RedisError

from vopkit.errors import InputError
from vopkit.runtime.embedded_broker import embedded_url
from vopkit.settings import Settings
from vopkit.store.models import JobRecord, Record, VideoRecord

# Each kind of record has a task and a queue of this name, and its own processes: no upload waits behind a job.
QUEUES: dict[type[Record], str] = {VideoRecord: "vopkit.index", JobRecord: "vopkit.job"}
BROKER_ERRORS = (OperationalError, RedisError, OSError)
_KEEPALIVE = {socket.TCP_KEEPIDLE: 30, socket.TCP_KEEPINTVL: 5} if hasattr(socket, "TCP_KEEPIDLE") else {}
_OTHER_CELERY_VARIABLES = ("DJANGO_SETTINGS_MODULE", "FORKED_BY_MULTIPROCESSING", "REMAP_SIGTERM")

log = logging.getLogger(__name__)


class Broker:
    """The Celery application, configured for the external or the embedded Redis."""

    def __init__(self, settings: Settings) -> None:
        url = settings.broker_url or embedded_url(settings.data_dir)
        if not url.startswith(("redis://", "rediss://", "redis+socket://")):
            raise InputError("VOPKIT_BROKER_URL must look like redis://HOST:6379/0")
        _drop_celery_variables()
        self.celery = Celery("vopkit", set_as_current=False)
        self.celery.conf.update(
            broker_url=url,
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

    def announce(self, kind: type[Record], record_ids: Iterable[str]) -> None:
        """Queue a task for each record. This never fails: the periodic sweep queues again whatever still waits."""
        try:
            for record_id in record_ids:
                self.celery.send_task(QUEUES[kind], args=[record_id], queue=QUEUES[kind])
        except BROKER_ERRORS as error:
            log.warning("the broker cannot be reached, so the %s must wait: %s", kind.NOUN, error)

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
