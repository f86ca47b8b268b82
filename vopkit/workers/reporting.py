"""A worker's reports that it is alive."""

from contextlib import suppress
from typing import Any

from celery.bootsteps import StartStopStep

from vopkit.runtime.transient_errors import OUTAGES
from vopkit.settings import load_settings
from vopkit.store.database import connect
from vopkit.store.models import new_id
from vopkit.store.presence import Presence

_REPORT_SECONDS = 2
_SILENT_SECONDS = 10  # after which a worker counts as dead


class ReportPresence(StartStopStep):
    """A step of Celery's consumer, so it runs only while the worker is connected to the broker and could take a job."""

    requires = ("celery.worker.consumer.tasks:Tasks",)

    def __init__(self, consumer: Any, **options: Any) -> None:
        super().__init__(consumer, **options)
        self._engine, self._worker = connect(load_settings()), new_id()
        self._timer: Any = None

    def start(self, consumer: Any) -> None:
        self._report()
        self._timer = consumer.timer.call_repeatedly(_REPORT_SECONDS, self._report)

    def stop(self, consumer: Any) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
            with suppress(*OUTAGES):
                Presence(self._engine).leave(self._worker)
            self._engine.dispose()

    shutdown = stop

    def _report(self) -> None:
        with suppress(*OUTAGES):
            Presence(self._engine).report(self._worker, _SILENT_SECONDS)
        self._engine.dispose()  # this process forks the pool's, and no connection may cross a fork
