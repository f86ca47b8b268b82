"""Puts the application together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from prometheus_client import CollectorRegistry

import vopkit
from vopkit.app import openapi
from vopkit.app.auth.access import Gate
from vopkit.app.auth.keys import Keys
from vopkit.app.context import Context
from vopkit.app.previews.frames import FrameServer
from vopkit.app.previews.prompts import Segmenter
from vopkit.app.previews.results import ResultServer
from vopkit.app.problems import answer_errors_with_problems
from vopkit.app.routes import health, jobs, metrics, review, sessions, uploads, videos
from vopkit.app.routes import studio as pages
from vopkit.app.traffic import TrafficMeter
from vopkit.app.uploads.probing import Decoders
from vopkit.app.uploads.tus import TusMiddleware
from vopkit.settings import Settings, parse_hosts
from vopkit.store.store import Store
from vopkit.workers.broker import Broker


def create_app(settings: Settings, store: Store, broker: Broker, keys: Keys | None) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        with (
            closing(FrameServer(store)) as frames,
            closing(Segmenter(frames)) as segmenter,
            closing(ResultServer(store)) as results,
            closing(Decoders(settings.max_probe_seconds)) as decoders,
        ):
            app.state.context = Context(settings, store, broker, frames, segmenter, results, decoders, keys)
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
    for routes in (jobs, review, videos, uploads, sessions, health, metrics, pages):
        app.include_router(routes.router)
    app.add_middleware(Gate, keys=keys, allowed_hosts=parse_hosts(settings.allowed_hosts))
    app.state.traffic = CollectorRegistry()
    app.add_middleware(TrafficMeter, registry=app.state.traffic)
    app.add_middleware(TusMiddleware)  # around the gate, whose refusals need its header too
    answer_errors_with_problems(app)
    openapi.complete_document(app)
    return app
