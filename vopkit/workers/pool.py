"""What a process of the worker's pool runs: Celery's two tasks, and the log.

On Linux the process is forked, and on macOS it is a new interpreter that only imports this module. So nothing here may
depend on what the parent has done: the settings come from the environment, and everything is opened at the first task.
"""

from functools import cache

from celery import shared_task
from celery.signals import setup_logging

from vopkit.cores import usable_cores, use_only
from vopkit.runtime.logs import start_logging
from vopkit.settings import load_settings
from vopkit.store.models import JobRecord, VideoRecord
from vopkit.store.store import Store
from vopkit.workers.broker import QUEUES, Broker
from vopkit.workers.tasks import index_video, process_job


@shared_task(name=QUEUES[VideoRecord])
def index(_announced_id: str) -> None:
    index_video(_store(), _broker())


@shared_task(name=QUEUES[JobRecord])
def process(_announced_id: str) -> None:
    process_job(_store())


@setup_logging.connect
def _start_logging(**_: object) -> None:
    start_logging()


@cache
def _store() -> Store:
    settings = load_settings()
    use_only(settings.threads or max(usable_cores() // settings.workers, 1))
    return Store(settings)


@cache
def _broker() -> Broker:
    return Broker(_store().settings)
