"""Lets the pages of listed origins use the API from a browser, by CORS."""

from collections.abc import Collection

from starlette.datastructures import Headers
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

_METHODS = ("GET", "HEAD", "POST", "PATCH", "DELETE", "OPTIONS")
_EXPOSED_HEADERS = (
    *("Accept-Ranges", "Content-Disposition", "Content-Range", "ETag", "Location", "Retry-After", "WWW-Authenticate"),
    *("Tus-Extension", "Tus-Max-Size", "Tus-Resumable", "Tus-Version"),
    *("Upload-Expires", "Upload-Length", "Upload-Metadata", "Upload-Offset"),
    *("Vopkit-Tracker", "Vopkit-Video-Id", "Vopkit-Warning"),
)


class OriginsMiddleware:
    """Answers the preflights of listed origins, which carry no key, and lets their pages read every answer.

    Credentials are not allowed, so such a page sends a key and cannot act on the studio's cookie.
    """

    def __init__(self, app: ASGIApp, origins: Collection[str]) -> None:
        self._app, self._origins = app, origins
        self._with_cors = CORSMiddleware(
            app, origins, _METHODS, allow_headers=["*"], allow_private_network=True, expose_headers=_EXPOSED_HEADERS
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        origin = Headers(scope=scope).get("origin") if scope["type"] == "http" else None
        # An answer to no origin gets `Vary: Origin`. Another origin gets its refusal as a problem document.
        app = self._with_cors if origin is None or origin in self._origins else self._app
        await app(scope, receive, send)
