"""Puts the application together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from prometheus_client import CollectorRegistry
from starlette.types import ASGIApp
from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware

import vopkit
from vopkit.app import openapi
from vopkit.app.auth.access import AuthMiddleware
from vopkit.app.auth.keys import Keys
from vopkit.app.auth.origins import OriginsMiddleware
from vopkit.app.context import Context
from vopkit.app.previews.cutouts import CutOutServer
from vopkit.app.previews.frames import FrameServer
from vopkit.app.previews.prompts import Segmenter
from vopkit.app.previews.results import ResultServer
from vopkit.app.problems import answer_errors_with_problems
from vopkit.app.root_path import RootPathMiddleware
from vopkit.app.routes import health, jobs, sessions, studio, uploads, videos
from vopkit.app.traffic import TrafficMiddleware
from vopkit.app.uploads.probing import ProbePool
from vopkit.app.uploads.tus import TusMiddleware
from vopkit.settings import Settings, parse_hosts, parse_networks, parse_origins
from vopkit.store.store import Store
from vopkit.workers.broker import Broker


def create_app(settings: Settings, store: Store, broker: Broker, keys: Keys | None) -> FastAPI:
    """Build the application. `keys` is None for a service that needs no API key."""

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        with (
            closing(FrameServer(store)) as frames,
            closing(Segmenter(frames)) as segmenter,
            closing(ResultServer(store)) as results,
            closing(ProbePool(settings.max_probe_seconds, settings.max_upload_bytes)) as probes,
        ):
            cutouts = CutOutServer(frames, results)
            app.state.context = Context(settings, store, broker, frames, segmenter, results, cutouts, probes, keys)
            yield

    app = FastAPIOffline(
        title="vopkit",
        version=vopkit.__version__,
        summary="Upload a video, point at an object, and download its alpha planes and shapes.",
        lifespan=lifespan,
        redoc_url=None,
        responses=openapi.PROBLEM_ANSWERS,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None},
    )
    for routes in (jobs, videos, uploads, sessions, health, studio):
        app.include_router(routes.router)
    hosts, origins = parse_hosts(settings.allowed_hosts), parse_origins(settings.allowed_origins)
    app.add_middleware(AuthMiddleware, keys=keys, allowed_hosts=hosts, allowed_origins=origins)
    app.state.traffic = CollectorRegistry()
    app.add_middleware(TrafficMiddleware, registry=app.state.traffic)
    app.add_middleware(TusMiddleware)  # outside AuthMiddleware, whose refusals need the tus header too
    answer_errors_with_problems(app)
    openapi.complete_document(app)
    app.middleware_stack = _outermost(app.build_middleware_stack(), settings)
    return app


def _outermost(app: ASGIApp, settings: Settings) -> ASGIApp:
    """Wrap the application in what even the answer to an internal error needs, which `add_middleware` cannot do."""
    if origins := parse_origins(settings.allowed_origins):
        app = OriginsMiddleware(app, origins)
    if proxies := parse_networks(settings.trusted_proxies):
        app = ProxyHeadersMiddleware(app, proxies)  # type: ignore[arg-type, assignment]
    return RootPathMiddleware(app, settings.root_path)
