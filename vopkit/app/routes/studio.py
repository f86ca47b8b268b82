"""The routes that serve the studio's static files from `app/studio`."""

import hashlib
import json
import re
from functools import cache
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response

from vopkit.app.root_path import public_path
from vopkit.pipeline.spec.schema import JobSpec

_FOLDER = Path(__file__).parents[1] / "studio"
_FILE_PATH = re.compile(r"(\w{1,64}/)?[\w-]{1,64}\.\w{1,16}", re.ASCII)
# The system's table calls scripts plain text on some machines, and browsers then refuse them as modules.
_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_OWN_LINK = re.compile(rb'\b(href|src)="/')
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' blob: data:; object-src 'none'; base-uri 'none'; form-action 'self'; "
        "frame-ancestors 'none'"
    ),
    "Cache-Control": "no-cache",
    "Referrer-Policy": "same-origin",  # under no-referrer, a browser may hide the Origin of our own requests
    "X-Content-Type-Options": "nosniff",
}

router = APIRouter(include_in_schema=False)


@router.api_route("/", methods=["GET", "HEAD"])
def open_studio(request: Request) -> Response:
    return read_studio_file("index.html", request)


@router.api_route("/studio/core/fields.js", methods=["GET", "HEAD"])
def read_fields(request: Request) -> Response:
    """The job specification's schema as a module, so that the page has it by the time it has loaded."""
    return _revalidated(_fields_module(), ".js", request)


@cache
def _fields_module() -> bytes:
    return f"export const FIELDS = {json.dumps(JobSpec.model_json_schema()['properties'])};\n".encode()


@router.api_route("/studio/{path:path}", methods=["GET", "HEAD"])
def read_studio_file(path: str, request: Request) -> Response:
    file = _FOLDER / path
    if not (_FILE_PATH.fullmatch(path) and file.suffix in _MEDIA_TYPES and file.is_file()):
        raise HTTPException(404)
    content = file.read_bytes()
    if file.suffix == ".html":  # relative links would break where the page is opened as /prefix, with no final slash
        content = _OWN_LINK.sub(rb'\1="' + public_path("/").encode(), content)
    return _revalidated(content, file.suffix, request)


def _revalidated(content: bytes, suffix: str, request: Request) -> Response:
    # The ETag comes from the content, since installers may give every release's files the same date.
    headers = _HEADERS | {"ETag": f'"{hashlib.sha256(content).hexdigest()[:32]}"'}
    if headers["ETag"] in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    return Response(content, headers=headers, media_type=_MEDIA_TYPES[suffix])
