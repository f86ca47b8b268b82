"""What the routes work with."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request

from vopkit.app.frames import FrameServer
from vopkit.app.results import ResultServer
from vopkit.app.segments import Segmenter
from vopkit.settings import Settings
from vopkit.store.models import DEFAULT_OWNER
from vopkit.store.records import Records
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
    owner: str = DEFAULT_OWNER  # whose request it is

    @property
    def records(self) -> Records:
        """Routes find videos and jobs only through this, which hides every other owner's."""
        return self.store.records.owned_by(self.owner)


async def _context(request: Request) -> Context:
    return request.app.state.context


Service = Annotated[Context, Depends(_context)]
