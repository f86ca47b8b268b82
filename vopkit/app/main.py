"""Puts the application together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

import vopkit
from vopkit.app import health, jobs, openapi, pages, review, videos
from vopkit.app.context import Context
from vopkit.app.frames import FrameServer
from vopkit.app.problems import answer_errors_with_problems
from vopkit.app.results import ResultServer
from vopkit.app.segments import Segmenter
from vopkit.settings import Settings
from vopkit.store.store import Store
from vopkit.workers.broker import Broker


def create_app(settings: Settings, store: Store, broker: Broker) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        with (
            closing(FrameServer(store)) as frames,
            closing(Segmenter(frames)) as segmenter,
            closing(ResultServer(store)) as results,
        ):
            app.state.context = Context(settings, store, broker, frames, segmenter, results)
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
    for routes in (jobs, review, videos, health, pages):
        app.include_router(routes.router)
    answer_errors_with_problems(app)
    openapi.add_referenced_schemas(app)
    return app
