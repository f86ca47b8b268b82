"""Reads request bodies, and enforces each size limit as the bytes arrive.

Starlette's own form parser cannot do that: it stores a whole body before its size can be checked.

A large body waits on disk until it is whole and its turn has come, so a slow sender keeps nobody else waiting.
"""

import re
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from fastapi import HTTPException, Request
from fastapi.concurrency import contextmanager_in_threadpool
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from vopkit.app.spool import Spool
from vopkit.app.thread_pools import TRANSFERS, Turns
from vopkit.errors import InputError
from vopkit.limits import MOST_FORM_FIELDS, MOST_FORM_HEADER_BYTES
from vopkit.settings import Settings
from vopkit.store.storage.scratch import Scratch

_SMALL_BYTES = 2**17
_LARGE_DOCUMENTS = Turns(3, per_owner=1, drops_abandoned=True)
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


@dataclass
class ReceivedFile:
    """A video that has been written to a scratch folder, with the name that the client gave it."""

    path: Path
    name: str | None = None


@dataclass
class Form:
    """A parsed multipart form. The fields `file` and `alpha` are on disk, and all others are in memory."""

    upload: ReceivedFile | None = None
    masks: Path | None = None
    fields: dict[str, list[bytes]] = field(default_factory=dict)


@dataclass
class SpooledForm:
    """A form as it has arrived, whose other fields are still `spans` of `text`."""

    text: Spool
    upload: ReceivedFile | None = None
    masks: Path | None = None
    spans: dict[str, list[range]] = field(default_factory=dict)

    def read(self) -> Form:
        fields = {name: [self.text.read(span) for span in spans] for name, spans in self.spans.items()}
        return Form(self.upload, self.masks, fields)


class _ByteLimit:
    """Counts received bytes, and answers 413 when they pass a limit."""

    def __init__(self, what: str, limit: int, variable: str) -> None:
        self.left = limit
        self._refusal = f"{what} is past the limit of {limit:,} bytes ({variable})"

    def check(self, size: int) -> None:
        if size > self.left:
            raise HTTPException(413, self._refusal)

    def spend(self, size: int) -> None:
        self.check(size)
        self.left -= size


def is_form(request: Request) -> bool:
    return request.headers.get("content-type", "").lower().startswith("multipart/form-data")


def room_for(size: int) -> AbstractAsyncContextManager[None]:
    """Wait for a turn to work on a document of `size` bytes, which takes many times that once it is parsed."""
    return nullcontext() if size <= _SMALL_BYTES else _LARGE_DOCUMENTS.place()


async def receive_json(request: Request, settings: Settings, scratch: Scratch) -> Spool:
    body = Spool(scratch)
    await _receive_whole(request, _text_limit("the JSON body", settings), body.write)
    return body


async def receive_raw(request: Request, settings: Settings, folder: Path) -> ReceivedFile:
    upload = ReceivedFile(folder / "upload")
    async with contextmanager_in_threadpool(upload.path.open("wb")) as output:
        await _receive_whole(request, _upload_limit(settings), output.write)
    return upload


async def receive_form(request: Request, settings: Settings, scratch: Scratch, folder: Path) -> SpooledForm:
    boundary = parse_options_header(request.headers["content-type"])[1].get(b"boundary")
    if not boundary:
        raise HTTPException(400, "the Content-Type multipart/form-data names no boundary")
    _upload_limit(settings).check(_declared_size(request) - settings.max_json_bytes)
    async with (
        contextmanager_in_threadpool((folder / "file").open("wb")) as video,
        contextmanager_in_threadpool((folder / "alpha").open("wb")) as masks,
    ):
        try:
            reader = _FormReader(
                SpooledForm(Spool(scratch)), boundary, settings, folder, {"file": video, "alpha": masks}
            )
            async for chunk in request.stream():
                await TRANSFERS.run(reader.feed, chunk)
        except FormParserError:
            raise HTTPException(400, "the body is not valid multipart/form-data") from None
    if not reader.complete:
        raise HTTPException(400, "the multipart body ends before its closing boundary")
    return reader.form


async def _receive_whole(request: Request, limit: _ByteLimit, write: Callable[[bytes], object]) -> None:
    limit.check(_declared_size(request))
    async for chunk in request.stream():
        limit.spend(len(chunk))
        await TRANSFERS.run(write, chunk)


def _declared_size(request: Request) -> int:
    return int(request.headers.get("content-length", 0))


def _upload_limit(settings: Settings) -> _ByteLimit:
    return _ByteLimit("the upload", settings.max_upload_bytes, "VOPKIT_MAX_UPLOAD_BYTES")


def _text_limit(what: str, settings: Settings) -> _ByteLimit:
    return _ByteLimit(what, settings.max_json_bytes, "VOPKIT_MAX_JSON_BYTES")


class _FormReader:
    """Parses a multipart body chunk by chunk into a `SpooledForm`."""

    def __init__(
        self, form: SpooledForm, boundary: bytes, settings: Settings, folder: Path, outputs: dict[str, BinaryIO]
    ) -> None:
        self.form = form
        self.complete = False
        self._folder, self._outputs = folder, outputs
        self._upload_limit = _upload_limit(settings)
        self._field_limit = _text_limit("the form, apart from its video,", settings)
        self._parts = self._header_bytes = 0
        self._header_name, self._header_value = bytearray(), bytearray()
        self._disposition = b""
        self._name = ""
        self._value_start = 0
        self._parser = MultipartParser(
            boundary,
            {
                "on_header_field": lambda data, start, end: self._keep_header(self._header_name, data[start:end]),
                "on_header_value": lambda data, start, end: self._keep_header(self._header_value, data[start:end]),
                "on_header_end": self._end_header,
                "on_headers_finished": self._begin_part,
                "on_part_data": lambda data, start, end: self._take(data[start:end]),
                "on_part_end": self._end_part,
                "on_end": self._end_form,
            },
        )

    def feed(self, chunk: bytes) -> None:
        if self.complete:
            self._field_limit.spend(len(chunk))
        else:
            self._parser.write(chunk)

    def _keep_header(self, buffer: bytearray, data: bytes) -> None:
        self._field_limit.spend(len(data))
        self._header_bytes += len(data)
        if self._header_bytes > MOST_FORM_HEADER_BYTES:
            raise HTTPException(
                413, f"the headers of the form's fields have more than {MOST_FORM_HEADER_BYTES:,} bytes"
            )
        buffer.extend(data)

    def _end_header(self) -> None:
        if self._header_name.lower() == b"content-disposition":
            self._disposition = bytes(self._header_value)
        self._header_name.clear()
        self._header_value.clear()

    def _begin_part(self) -> None:
        self._parts += 1
        if self._parts > MOST_FORM_FIELDS:
            raise HTTPException(413, f"the form has more than {MOST_FORM_FIELDS} fields")
        options = parse_options_header(self._disposition)[1]
        self._disposition = b""
        if b"name" not in options:
            raise HTTPException(400, "a part of the form has no name")
        self._name = options[b"name"].decode(errors="replace")
        if self._name == "file":
            if self.form.upload is not None:
                raise InputError("the form has two fields named 'file'; send one video in each request")
            self.form.upload = ReceivedFile(self._folder / "file", printable_name(options.get(b"filename", b"")))
        elif self._name == "alpha" and self.form.masks is not None:
            raise InputError("the form has two fields named 'alpha'; send all the masks in one zip")

    def _take(self, data: bytes) -> None:
        if self._name in self._outputs:
            self._upload_limit.spend(len(data))
            self._outputs[self._name].write(data)
        else:
            self._field_limit.spend(len(data))
            self.form.text.write(data)

    def _end_part(self) -> None:
        if self._name == "alpha" and self._outputs["alpha"].tell():  # HTML forms send their empty inputs too
            self.form.masks = self._folder / "alpha"
        elif self._name not in self._outputs:
            self.form.spans.setdefault(self._name, []).append(range(self._value_start, self.form.text.size))
            self._value_start = self.form.text.size

    def _end_form(self) -> None:
        self.complete = True


def printable_name(file_name: bytes) -> str | None:
    """Decode a client's file name, without control characters and cut to the length of its column."""
    return _CONTROL_CHARACTERS.sub("", file_name.decode(errors="replace"))[:255] or None
