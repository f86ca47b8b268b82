"""The headers of tus 1.0 (https://tus.io/protocols/resumable-upload)."""

import base64
import re
from email.utils import formatdate

from fastapi import HTTPException
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from vopkit.store.models import UploadRecord

PATH = "/v1/uploads"
VERSION = "1.0.0"
EXTENSIONS = "creation,creation-with-upload,expiration,termination"
MEDIA_TYPE = "application/offset+octet-stream"
VIDEO_HEADER = "Vopkit-Video-Id"
_LONGEST_METADATA = 4096


class TusMiddleware:
    """What holds for every request under PATH, whichever route or error handler answers it."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_version(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update({"Tus-Resumable": VERSION, "Cache-Control": "no-store"})
            await send(message)

        if scope["type"] != "http" or not f"{scope['path']}/".startswith(f"{PATH}/"):
            return await self._app(scope, receive, send)
        if scope["method"] == "POST" and (method := Headers(scope=scope).get("x-http-method-override")):
            scope = {**scope, "method": method.upper()}  # a copy: the server frames its answer by the true method
        return await self._app(scope, receive, send_with_version)


def require_version(headers: Headers) -> None:
    if headers.get("tus-resumable") != VERSION:
        raise HTTPException(412, f"the request needs the header Tus-Resumable: {VERSION}", {"Tus-Version": VERSION})


def carries_bytes(headers: Headers) -> bool:
    return headers.get("content-type", "").partition(";")[0].strip().lower() == MEDIA_TYPE


def byte_count(headers: Headers, name: str) -> int:
    text = ",".join(headers.getlist(name))
    if not re.fullmatch(r"[0-9]{1,30}", text):
        raise HTTPException(400, f"the request needs the header {name}, with a whole number of bytes")
    return int(text)


def parse_metadata(header: str) -> dict[str, bytes]:
    if len(header) > _LONGEST_METADATA:
        raise HTTPException(400, f"Upload-Metadata is longer than {_LONGEST_METADATA} characters")
    values: dict[str, bytes] = {}
    for pair in header.split(",") if header else []:
        key, _, coded = pair.strip(" \t").partition(" ")
        if not re.fullmatch(r"[!-~]+", key) or key in values:
            raise HTTPException(400, "each key in Upload-Metadata must be an ASCII word, and be given once")
        try:
            values[key] = base64.b64decode(coded, validate=True)
        except ValueError:
            raise HTTPException(400, f"the value of {key[:64]!r} in Upload-Metadata is not base64") from None
    return values


def offset_of(upload: UploadRecord) -> int:
    """A client that sees its whole length believes that it is done, so the last byte counts only with the video."""
    return upload.length if upload.video_id else min(upload.received, upload.length - 1)


def state_headers(upload: UploadRecord, expiry: float) -> dict[str, str]:
    outlook = (
        {VIDEO_HEADER: upload.video_id} if upload.video_id else {"Upload-Expires": formatdate(expiry, usegmt=True)}
    )
    return {"Upload-Offset": str(offset_of(upload)), **outlook}
