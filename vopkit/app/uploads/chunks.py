"""Refuses a body that comes in very many tiny chunks.

The server parses each chunk of `Transfer-Encoding: chunked` in Python and on the event loop, before the application
sees any of it. A few megabytes in chunks of one byte would keep the loop from everything else for many seconds.
"""

from typing import Any

import h11
from uvicorn.protocols.http.h11_impl import H11Protocol

from vopkit.limits import CHUNK_BYTES, MOST_TINY_CHUNKS

_REFUSAL = f"the body comes in too many tiny chunks; send {CHUNK_BYTES} bytes or more at a time"


class _CountingConnection(h11.Connection):
    spare_bytes = 0  # each chunk spends `CHUNK_BYTES`, and earns what it holds

    def next_event(self) -> Any:
        event = super().next_event()
        if isinstance(event, h11.Request):
            self.spare_bytes = MOST_TINY_CHUNKS * CHUNK_BYTES
        elif isinstance(event, h11.Data):
            earned = len(event.data) - CHUNK_BYTES * event.chunk_end
            self.spare_bytes = min(self.spare_bytes + earned, MOST_TINY_CHUNKS * CHUNK_BYTES)
            if self.spare_bytes < 0:
                raise h11.RemoteProtocolError(_REFUSAL)
        return event


class ChunkLimitingProtocol(H11Protocol):
    """Uvicorn's HTTP/1.1, with that limit."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.conn = self._counting = _CountingConnection(h11.SERVER)

    def send_400_response(self, msg: str) -> None:
        if self.conn.our_state in (h11.IDLE, h11.SEND_RESPONSE):
            super().send_400_response(_REFUSAL if self._counting.spare_bytes < 0 else msg)
        else:  # the request has had its answer
            self.transport.close()
