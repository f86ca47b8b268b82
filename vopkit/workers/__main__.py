"""The Celery worker of one queue, which `vopkit serve` and `vopkit worker` start. Its pool's processes do the work."""

import functools
import gc
import sys
import warnings

from celery.exceptions import SecurityWarning
from celery.signals import setup_logging

from vopkit.cores import usable_cores, use_only
from vopkit.runtime.logs import start_logging
from vopkit.settings import load_settings
from vopkit.store.models import JobRecord, VideoRecord
from vopkit.store.store import Store
from vopkit.workers.broker import QUEUES, Broker
from vopkit.workers.tasks import index_video, process_job


def main(queue: str) -> None:
    settings = load_settings()
    broker = Broker(settings)

    @functools.cache
    def store() -> Store:
        """Open the store at the first task, which is after the fork."""
        use_only(settings.threads or max(usable_cores() // settings.workers, 1))
        return Store(settings)

    @broker.celery.task(name=QUEUES[VideoRecord])
    def index(video_id: str) -> None:
        index_video(store(), broker, video_id)

    @broker.celery.task(name=QUEUES[JobRecord])
    def process(job_id: str) -> None:
        process_job(store(), job_id)

    setup_logging.connect(lambda **_: start_logging(), weak=False)
    warnings.simplefilter("ignore", SecurityWarning)  # about running as root, which is the user's choice
    options = [f"--concurrency={settings.workers}", f"--queues={queue}"]
    options += ["--without-gossip", "--without-mingle", "--without-heartbeat"]
    gc.freeze()  # the pool then shares the libraries' pages, and stopping need not collect them
    broker.celery.worker_main(["--quiet", "worker", *options])


if __name__ == "__main__":
    main(sys.argv[1])
