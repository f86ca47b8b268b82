"""The dependency through which routes reach the store, the broker and the preview servers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated

from fastapi import Depends, Request, Response

from vopkit.app.auth.access import NOBODY
from vopkit.app.auth.keys import Keys
from vopkit.app.previews.cutouts import CutOutServer
from vopkit.app.previews.frames import FrameServer
from vopkit.app.previews.prompts import Segmenter
from vopkit.app.previews.results import ResultServer
from vopkit.app.spool import spooled_response
from vopkit.app.thread_pools import REQUEST
from vopkit.app.uploads.probing import ProbePool
from vopkit.settings import Settings
from vopkit.store.records import RecordStore
from vopkit.store.store import Store
from vopkit.workers.broker import Broker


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

    def answer(
        self,
        content: bytes | Iterable[bytes],
        media_type: str = "application/json",
        headers: Mapping[str, str] | None = None,
    ) -> Response:
        """Make an answer that may be large. This blocks, so it belongs in the turn that made the content."""
        return spooled_response(self.store.scratch, content, media_type, headers or {})


async def _context(request: Request) -> Context:
    REQUEST.set(request)
    return replace(request.app.state.context, owner=request.state.owner)


Service = Annotated[Context, Depends(_context)]
