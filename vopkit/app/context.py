"""The dependency through which routes reach the store, the broker and the preview servers."""

from dataclasses import dataclass, replace
from typing import Annotated

from fastapi import Depends, Request

from vopkit.app.auth.access import NOBODY
from vopkit.app.auth.keys import Keys
from vopkit.app.previews.cutouts import CutOutServer
from vopkit.app.previews.frames import FrameServer
from vopkit.app.previews.prompts import Segmenter
from vopkit.app.previews.results import ResultServer
from vopkit.app.uploads.probing import ProbePool
from vopkit.settings import Settings
from vopkit.store.records import RecordStore
from vopkit.store.store import Store
from vopkit.workers.broker import Broker

POLL_SECONDS = 0.2  # how often a waiting request polls the database


@dataclass(frozen=True)
class Context:
    """The application's shared objects, together with the owner of the current request."""

    settings: Settings
    store: Store
    broker: Broker
    frames: FrameServer
    segmenter: Segmenter
    results: ResultServer
    cutouts: CutOutServer
    probes: ProbePool
    keys: Keys | None  # None if the service needs none
    owner: str = NOBODY  # whose request it is

    @property
    def records(self) -> RecordStore:
        """The owner's videos and jobs. Routes find records only through this, which hides those of other owners."""
        return self.store.records.owned_by(self.owner)


async def _context(request: Request) -> Context:
    return replace(request.app.state.context, owner=request.state.owner)


Service = Annotated[Context, Depends(_context)]
