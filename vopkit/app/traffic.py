"""Counts and times every request, and logs those that change something or fail."""

import logging
import re
import time
from http import HTTPMethod

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from vopkit.app.root_path import public_path

_READING = ("GET", "HEAD", "OPTIONS")
_RECORD_PATH = re.compile(r"/v1/(job|video|upload)s/([0-9a-f]{32})\b")
_BUCKETS = (0.005, 0.025, 0.1, 0.25, 1, 5, 30)

log = logging.getLogger(__name__)


class TrafficMiddleware:
    """Times each request until its response begins, since a stream lasts as long as its client wants."""

    def __init__(self, app: ASGIApp, registry: CollectorRegistry) -> None:
        self._app = app
        self._requests = Counter(
            "vopkit_http_requests",
            "Requests that this process answered.",
            ["method", "route", "status"],
            registry=registry,
        )
        self._seconds = Histogram(
            "vopkit_http_seconds", "Until an answer began.", ["method", "route"], registry=registry, buckets=_BUCKETS
        )
        ProcessCollector(registry=registry)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        began, answered = time.perf_counter(), False

        async def send_and_record(message: Message) -> None:
            nonlocal answered
            if message["type"] == "http.response.start":
                answered = True
                self._record(scope, message["status"], began, Headers(raw=message["headers"]).get("location"))
            await send(message)

        try:
            return await self._app(scope, receive, send_and_record)
        except Exception:
            if not answered:
                self._record(scope, 500, began)
            raise

    def _record(self, scope: Scope, status: int, began: float, location: str | None = None) -> None:
        seconds = time.perf_counter() - began
        # Label values come from fixed lists. Otherwise any client could fill the memory with new ones.
        method = scope["method"] if scope["method"] in HTTPMethod.__members__ else "other"
        route = getattr(scope.get("route"), "path", "none")
        self._requests.labels(method, route, status).inc()
        self._seconds.labels(method, route).observe(seconds)
        if method not in _READING or status >= 500:
            fields = {"status": status, "seconds": round(seconds, 3), "owner": scope.get("state", {}).get("owner")}
            if record := _RECORD_PATH.match((location or scope["path"]).removeprefix(public_path(""))):
                fields[f"{record[1]}_id"] = record[2]
            log.info("%s %r: %d", method, scope["path"][:200], status, extra={"fields": fields})
