"""The Celery worker of one queue, which `vopkit serve` and `vopkit worker` start. Its pool's processes do the work."""

import gc
import os
import sys
import warnings

from celery.exceptions import SecurityWarning

from vopkit.settings import load_settings
from vopkit.store.models import JobRecord
from vopkit.workers import pool
from vopkit.workers.broker import QUEUES, Broker
from vopkit.workers.reporting import ReportPresence

_START_SECONDS = 300  # Celery's 4 are too few for a spawned process to load the libraries on a busy machine


def main(queue: str) -> int:
    settings = load_settings()
    app = Broker(settings).celery
    app.conf.update(include=[pool.__name__], worker_proc_alive_timeout=_START_SECONDS)
    if queue == QUEUES[JobRecord]:
        app.steps["consumer"].add(ReportPresence)
    os.environ["PYTHONSAFEPATH"] = "1"  # as -P, which billiard does not pass on to a process that it spawns
    warnings.simplefilter("ignore", SecurityWarning)  # about running as root, which is the user's choice
    # Not through Celery's command line, which would read BROKER_URL, APP and others from the environment.
    worker = app.Worker(
        queues=[queue],
        concurrency=settings.workers,
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    )
    gc.freeze()  # a forked pool then shares the libraries' pages, and stopping need not collect them
    worker.start()
    return worker.exitcode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
