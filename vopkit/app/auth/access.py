"""Finds the owner of each request before any route sees it. Every path that is not listed as public needs one."""

import re
from collections.abc import Collection

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from vopkit.app.auth.keys import LONG_KEY_CHARACTERS, Keys, is_loopback
from vopkit.app.auth.throttle import Throttle
from vopkit.app.problems import problem_response
from vopkit.app.root_path import route_path
from vopkit.store.models import DEFAULT_OWNER

COOKIE = "vopkit_session"
NOBODY = ""  # the owner of requests for public paths, who has no records

_PUBLIC_PATHS = {"/", "/healthz", "/readyz", "/docs", "/openapi.json"}
_PUBLIC_FOLDERS = ("/studio/", "/static-offline-docs/")
_COOKIE_VALUE = re.compile(rf"(?:^|;) *{COOKIE}=([^;]*)")


class AuthMiddleware:
    """Middleware that sets `request.state.owner`, or refuses the request with its body unread."""

    def __init__(
        self, app: ASGIApp, keys: Keys | None, allowed_hosts: Collection[str], allowed_origins: Collection[str]
    ) -> None:
        self._app, self._keys, self._throttle = app, keys, Throttle()
        self._allowed_hosts, self._allowed_origins = allowed_hosts, allowed_origins

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        request = HTTPConnection(scope)
        try:
            request.state.owner = owner = await self._owner_of(request)
        except HTTPException as refusal:
            return await problem_response(refusal.status_code, refusal.detail, refusal.headers)(scope, receive, send)

        async def send_privately(message: Message) -> None:
            if message["type"] == "http.response.start":
                _make_private(MutableHeaders(scope=message), self._is_listed(request.headers))
            await send(message)

        return await self._app(scope, receive, send if owner == NOBODY else send_privately)

    async def _owner_of(self, request: HTTPConnection) -> str:
        if self._keys is None:
            self._check_host(request.headers.get("host", "localhost"))  # browsers always send a Host
        if is_public(route_path(request.scope)):
            return NOBODY
        if self._keys is None:
            if not self._is_listed(request.headers):
                self._check_origin(request.headers, "unless that is in VOPKIT_ALLOWED_ORIGINS")
            return DEFAULT_OWNER
        return await self._authenticate(request, self._keys)

    async def _authenticate(self, request: HTTPConnection, keys: Keys) -> str:
        """Return the owner of the request's key or cookie.

        A long key or a cookie cannot be guessed at any speed, so a right one never waits. That keeps its owner in while
        someone else guesses from the same address.
        """
        if (key := bearer_key(request.headers)) is not None:
            owner, cause = keys.owner_of_key(key), "the API key is not one of this service's"
        elif (cookie := _session_cookie(request.headers)) is not None:
            self._check_origin(request.headers, "with the studio's cookie")
            owner, cause = keys.owner_of_cookie(cookie), "the session has ended; sign in again"
        else:
            raise unauthorised("the service needs an API key; send it as the header 'Authorization: Bearer KEY'")
        if owner is None or (key is not None and len(key) < LONG_KEY_CHARACTERS):
            await self._throttle.take_turn(request.client.host if request.client else "", is_wrong=owner is None)
        if owner is None:
            raise unauthorised(cause)
        return owner

    def _is_listed(self, headers: Headers) -> bool:
        return headers.get("origin") in self._allowed_origins

    def _check_host(self, host: str) -> None:
        """Refuse an unknown Host, which guards a service without keys against DNS rebinding."""
        name = _without_port(host)
        if not (name == "localhost" or is_loopback(name) or name in self._allowed_hosts):
            detail = f"the service has no API keys, so it answers to the host {name[:255]!r} only if that is in"
            raise HTTPException(403, f"{detail} VOPKIT_ALLOWED_HOSTS")

    def _check_origin(self, headers: Headers, condition: str) -> None:
        """Refuse a cross-origin request from a browser.

        Sec-Fetch-Site is preferred, since a proxy may have changed Host. Browsers send it only to https and loopback
        addresses, so elsewhere Origin is compared with Host.
        """
        if "sec-fetch-site" in headers:
            ours = headers["sec-fetch-site"] in ("same-origin", "none")
        elif "origin" in headers:
            host = headers["origin"].partition("://")[2].lower()
            addressed = (headers.get(name, "").lower() for name in ("host", "x-forwarded-host"))
            ours = bool(host) and (host in addressed or host in self._allowed_hosts)
        else:
            ours = True
        if not ours:
            detail = "the request comes from a page of another origin, which may not use the service"
            raise HTTPException(403, f"{detail} {condition}")


def is_public(path: str) -> bool:
    return path in _PUBLIC_PATHS or path.startswith(_PUBLIC_FOLDERS)


def bearer_key(headers: Headers) -> str | None:
    """Return the request's bearer token. Other authorization schemes are ignored, as they may be meant for a proxy."""
    scheme, _, key = headers.get("authorization", "").partition(" ")
    return key.strip() if scheme.lower() == "bearer" else None


def _session_cookie(headers: Headers) -> str | None:
    """Return the first session cookie. Browsers put the longest path first, so a later one is another service's."""
    found = _COOKIE_VALUE.search(";".join(headers.getlist("cookie")))
    return found[1].strip(' "') if found else None


def unauthorised(cause: str) -> HTTPException:
    return HTTPException(401, cause, {"WWW-Authenticate": 'Bearer realm="vopkit"'})


def _without_port(host: str) -> str:
    name, colon, port = host.rpartition(":")
    return (name if colon and port.isdigit() else host).removeprefix("[").removesuffix("]").lower()


def _make_private(headers: MutableHeaders, is_for_listed_origin: bool) -> None:
    """Set the headers that keep a response out of shared caches and out of the pages of unlisted origins."""
    headers.setdefault("Cache-Control", "no-store")
    headers.add_vary_header("Authorization, Cookie")
    headers["Cross-Origin-Resource-Policy"] = "cross-origin" if is_for_listed_origin else "same-origin"
    headers["X-Content-Type-Options"] = "nosniff"
