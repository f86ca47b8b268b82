"""The routes for monitoring: liveness, readiness, and metrics for Prometheus."""

import logging
from collections.abc import Iterator

from fastapi import APIRouter, HTTPException, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from vopkit.app import openapi
from vopkit.app.context import Context, Service
from vopkit.app.thread_pools import LISTS, TRANSFERS
from vopkit.runtime.logs import first_line
from vopkit.runtime.transient_errors import transient_cause
from vopkit.store.models import JobRecord, JobState, VideoRecord, VideoState
from vopkit.store.statistics import Statistics
from vopkit.store.store import Store

_METRICS_OWNER = "metrics"  # the owner who may see everyone's figures

router = APIRouter(tags=["health"])
log = logging.getLogger(__name__)


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def check_health() -> dict[str, str]:
    """Succeeds whenever the process is running."""
    return {"status": "ok"}


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz")
@TRANSFERS.route
def check_readiness(service: Service) -> dict[str, str]:
    """Succeeds if the database, the broker and the storage answer, and otherwise gives 503."""
    checks = {
        "database": service.store.check_database,
        "broker": lambda: service.broker.backlog(JobRecord),
        "storage": service.store.check_storage,
    }
    for name, check in checks.items():
        try:
            check()
        except Exception as error:
            log.warning("the %s is not ready: %s", name, first_line(error))
            raise HTTPException(503, transient_cause(error) or f"the {name} cannot be used at the moment") from None
    return {"status": "ok"}


@router.get("/metrics", response_class=Response, responses=openapi.binary_answer("text/plain"))
@LISTS.route
def read_metrics(request: Request, service: Service) -> Response:
    """Where several owners share the service, each sees only its own work, and the owner `metrics` sees it all."""
    sees_all = _may_see_all(service)
    registry = CollectorRegistry()
    registry.register(_WorkCollector(service.store, None if sees_all else service.owner))
    traffic = generate_latest(request.app.state.traffic) if sees_all else b""
    return Response(generate_latest(registry) + traffic, media_type=CONTENT_TYPE_PLAIN_0_0_4)


def _may_see_all(service: Context) -> bool:
    return service.keys is None or service.owner == _METRICS_OWNER or service.keys.names == {service.owner}


class _WorkCollector:
    """A Prometheus collector of the figures in the database, on the work of `owner` or, if that is None, everyone's."""

    def __init__(self, store: Store, owner: str | None) -> None:
        self._store, self._owner = store, owner
        self._statistics = Statistics(store.engine, owner)

    def collect(self) -> Iterator[Metric]:
        for kind, states in ((JobRecord, JobState), (VideoRecord, VideoState)):
            counts = self._statistics.states(kind)
            gauge = GaugeMetricFamily(f"vopkit_{kind.NOUN}s", f"The {kind.NOUN}s in each state.", labels=["state"])
            for state in states:
                gauge.add_metric([state], counts.get(state, 0))
            yield gauge
        wait = self._statistics.longest_wait()
        yield GaugeMetricFamily("vopkit_longest_wait_seconds", "How long the oldest queued job has waited.", wait)
        yield GaugeMetricFamily("vopkit_workers", "The workers that are alive.", self._store.presence.count())
        retried = self._store.outbox.count_retried(self._owner)
        yield GaugeMetricFamily("vopkit_webhook_retries", "Webhook messages that keep failing.", retried)

        labels = ["kind", "outcome"]
        attempts = CounterMetricFamily("vopkit_attempts", "Workers' attempts that have ended.", labels=labels)
        seconds = CounterMetricFamily("vopkit_attempt_seconds", "The time that those attempts took.", labels=labels)
        for values, (count, spent) in self._statistics.attempts().items():
            attempts.add_metric(values, count)
            seconds.add_metric(values, spent)
        yield from (attempts, seconds)
