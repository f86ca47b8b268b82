"""What the routes work with."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request

from vopkit.app.frames import FrameServer
from vopkit.app.results import ResultServer
from vopkit.app.segments import Segmenter
from vopkit.settings import Settings
from vopkit.store.store import Store
from vopkit.workers.broker import Broker

POLL_SECONDS = 0.2  # between looks at the database, for requests that wait


@dataclass(frozen=True)
class Context:
    settings: Settings
    store: Store
    broker: Broker
    frames: FrameServer
    segmenter: Segmenter
    results: ResultServer


async def _context(request: Request) -> Context:
    return request.app.state.context


Service = Annotated[Context, Depends(_context)]
