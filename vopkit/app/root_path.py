"""Serves the application under a path prefix, and keeps a proxy's inner scheme and host out of its answers.

A proxy may strip the prefix or pass it on, and a probe may know nothing of it. Routes therefore answer both with and
without it, while every path in an answer has it.
"""

import re
from contextvars import ContextVar

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_ROOT_PATH = ContextVar("root_path", default="")
_SCHEME_AND_HOST = re.compile(r"\Ahttps?://[^/]*/+")


def public_path(path: str) -> str:
    """Return the path under which the current request's client reaches a route's path, such as /v1/jobs."""
    return _ROOT_PATH.get() + path


def route_path(scope: Scope) -> str:
    """Return the current request's path without the prefix, as the routes match it."""
    return scope["path"].removeprefix(_ROOT_PATH.get())


class RootPathMiddleware:
    """Gives each request the path that its client used, and reduces each redirect to a path."""

    def __init__(self, app: ASGIApp, root_path: str) -> None:
        self._app, self._root_path = app, root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        root, path = self._root_path, scope["path"]
        if path == root:
            path += "/"
        elif not path.startswith(f"{root}/"):
            path = root + path

        async def send_relative(message: Message) -> None:
            if message["type"] == "http.response.start" and 300 <= message["status"] < 400:
                headers = MutableHeaders(scope=message)
                if "location" in headers:  # the router builds it from what it sees of the request
                    headers["location"] = _SCHEME_AND_HOST.sub("/", headers["location"])
            await send(message)

        token = _ROOT_PATH.set(root)
        try:
            return await self._app({**scope, "root_path": root, "path": path}, receive, send_relative)
        finally:
            _ROOT_PATH.reset(token)
