"""What the routes work with."""

from dataclasses import dataclass, replace
from typing import Annotated

from fastapi import Depends, Request

from vopkit.app.auth.access import NOBODY
from vopkit.app.auth.keys import Keys
from vopkit.app.previews.frames import FrameServer
from vopkit.app.previews.prompts import Segmenter
from vopkit.app.previews.results import ResultServer
from vopkit.app.uploads.probing import Decoders
from vopkit.settings import Settings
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
    decoders: Decoders
    keys: Keys | None  # None if the service needs none
    owner: str = NOBODY  # whose request it is

    @property
    def records(self) -> Records:
        """Routes find videos and jobs only through this, which hides every other owner's."""
        return self.store.records.owned_by(self.owner)


async def _context(request: Request) -> Context:
    return replace(request.app.state.context, owner=request.state.owner)


Service = Annotated[Context, Depends(_context)]
