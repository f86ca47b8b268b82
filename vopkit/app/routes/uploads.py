"""The routes under /v1/uploads: resumable uploads by tus 1.0."""

from typing import Any

from fastapi import APIRouter, HTTPException, Request, Response

from vopkit.app.context import Context, Service
from vopkit.app.root_path import public_path
from vopkit.app.thread_pools import STATUS, TRANSFERS
from vopkit.app.uploads import tus
from vopkit.app.uploads.bodies import printable_name
from vopkit.errors import InputError
from vopkit.store.models import UploadRecord

router = APIRouter(prefix=tus.PATH, tags=["uploads"], default_response_class=Response)

_COUNT = {"type": "integer", "minimum": 0}
_TEXT = {"type": "string"}
_HEADERS: dict[str, tuple[dict[str, Any], str]] = {
    "Tus-Resumable": ({"type": "string", "enum": [tus.VERSION]}, "The protocol's version."),
    "Tus-Version": (_TEXT, "The versions that the server speaks."),
    "Tus-Extension": (_TEXT, "The extensions that it has."),
    "Tus-Max-Size": (_COUNT, "The most bytes in an upload."),
    "Location": (_TEXT, "The upload's path."),
    "Upload-Length": (_COUNT, "The size of the whole file."),
    "Upload-Offset": (_COUNT, "How many bytes the server has. It equals the length only once the video exists."),
    "Upload-Metadata": (_TEXT, "Pairs of a key and a base64 value, with commas between. `filename` names the video."),
    "Upload-Expires": (_TEXT, "When an unfinished upload is removed, unless more of it comes."),
    tus.VIDEO_HEADER: (_TEXT, "The video's id, once the upload is finished. It is the upload's id."),
}
_STATE = ("Upload-Offset", "Upload-Expires", tus.VIDEO_HEADER)


def _documented(status: int, takes: tuple[str, ...], gives: tuple[str, ...], *, body: bool = False) -> dict[str, Any]:
    """Return a route's OpenAPI arguments. Routes parse their own headers, as tus prescribes each error's status."""

    def header(name: str) -> dict[str, Any]:
        return {"schema": _HEADERS[name][0], "description": _HEADERS[name][1]}

    taken = [{"name": name, "in": "header", "required": name != "Upload-Metadata", **header(name)} for name in takes]
    content = {tus.MEDIA_TYPE: {"schema": {"type": "string", "format": "binary"}}}
    return {
        "status_code": status,
        "responses": {status: {"headers": {name: header(name) for name in ("Tus-Resumable", *gives)}}},
        "openapi_extra": {"parameters": taken, **({"requestBody": {"content": content}} if body else {})},
    }


@router.options("", **_documented(204, (), ("Tus-Version", "Tus-Extension", "Tus-Max-Size")))
async def describe_uploads(service: Service) -> Response:
    limit = str(service.settings.max_upload_bytes)
    return Response(None, 204, {"Tus-Version": tus.VERSION, "Tus-Extension": tus.EXTENSIONS, "Tus-Max-Size": limit})


@router.post(
    "", **_documented(201, ("Tus-Resumable", "Upload-Length", "Upload-Metadata"), ("Location", *_STATE), body=True)
)
async def create_upload(request: Request, service: Service) -> Response:
    """Begins a resumable upload of a video. The body may hold its first bytes, or all of them."""
    tus.require_version(request.headers)
    length, limit = tus.byte_count(request.headers, "Upload-Length"), service.settings.max_upload_bytes
    if length > limit:
        raise HTTPException(413, f"the upload is past the limit of {limit:,} bytes (VOPKIT_MAX_UPLOAD_BYTES)")
    if length == 0:
        raise InputError("the file is empty")
    if int(request.headers.get("content-length", 0)):
        _require_bytes(request)
    metadata = request.headers.get("upload-metadata", "")
    values = tus.parse_metadata(metadata)
    name = printable_name(values.get("filename") or values.get("name", b""))
    upload = await TRANSFERS.run(service.store.uploads.create, service.owner, length, name, metadata or None)
    if tus.carries_bytes(request.headers):
        try:
            upload = await tus.receive(service, request, upload)
        except Exception:  # the client never learns the address, so it cannot resume
            await TRANSFERS.run(service.store.uploads.remove, upload)
            raise
    return Response(None, 201, {"Location": public_path(f"{tus.PATH}/{upload.id}"), **_state(service, upload)})


@router.head("/{upload_id}", **_documented(200, ("Tus-Resumable",), ("Upload-Length", "Upload-Metadata", *_STATE)))
@STATUS.route
def read_upload(upload_id: str, request: Request, service: Service) -> Response:
    """Gives the offset from which to resume."""
    upload = _find(service, request, upload_id)
    metadata = {"Upload-Metadata": upload.metadata_header} if upload.metadata_header else {}
    return Response(None, 200, {"Upload-Length": str(upload.length), **metadata, **_state(service, upload)})


@router.patch("/{upload_id}", **_documented(204, ("Tus-Resumable", "Upload-Offset"), _STATE, body=True))
async def extend_upload(upload_id: str, request: Request, service: Service) -> Response:
    """Adds bytes at the offset. The request with the last of them is answered once the video's first frame decodes."""
    upload = await STATUS.run(_find, service, request, upload_id)
    _require_bytes(request)
    offset, expected = tus.byte_count(request.headers, "Upload-Offset"), tus.offset_of(upload)
    if offset != expected:
        raise HTTPException(409, f"the upload's offset is {expected}, not {offset}", _state(service, upload))
    return Response(None, 204, _state(service, await tus.receive(service, request, upload)))


@router.delete("/{upload_id}", **_documented(204, ("Tus-Resumable",), ()))
@TRANSFERS.route
def delete_upload(upload_id: str, request: Request, service: Service) -> Response:
    """Removes what has arrived. The video of a finished upload stays."""
    service.store.uploads.remove(_find(service, request, upload_id))
    return Response(None, 204)


def _find(service: Context, request: Request, upload_id: str) -> UploadRecord:
    tus.require_version(request.headers)
    return service.store.uploads.find(service.owner, upload_id)


def _require_bytes(request: Request) -> None:
    if not tus.carries_bytes(request.headers):
        raise HTTPException(415, f"the body needs the header Content-Type: {tus.MEDIA_TYPE}")


def _state(service: Context, upload: UploadRecord) -> dict[str, str]:
    return tus.state_headers(upload, service.store.uploads.expiry_of(upload))
