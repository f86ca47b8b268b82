"""Sends a package: all of it as a zip that is built while it streams, or one file with support for `Range`."""

import hashlib
import mimetypes
import re
import stat
import unicodedata
import zlib
from collections import Counter, defaultdict, deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, nullcontext
from datetime import datetime
from functools import cache, partial
from importlib.metadata import version
from itertools import chain, islice
from pathlib import PurePosixPath
from urllib.parse import quote

from fastapi import HTTPException
from stream_zip import ZIP_AUTO, Method, stream_zip

import vopkit
from vopkit.app.resumption import ResumableResponse
from vopkit.app.schemas import PackageItem
from vopkit.app.spool import ChunkedResponse, in_chunks
from vopkit.app.thread_pools import Turns
from vopkit.pipeline.spec.schema import ObjectChoice
from vopkit.store.models import JobRecord
from vopkit.store.records import NotFoundError
from vopkit.store.storage.files import Files
from vopkit.store.storage.packages import PackageFile, StoredPackage

_PACKAGE_PATH = re.compile(r"([\w-]{1,64}/){0,4}[\w-]{1,64}\.\w{1,16}", re.ASCII)
_FRAME_FILE = re.compile(r"(?P<folder>.+/)\d{6,}\.(png|jpg|txt)", re.ASCII)
_OBJECT_FILE = re.compile(r"(?P<folder>objects|mattes)/(?P<id>\d+)(?P<rest>[/.].+)", re.ASCII)
_MOST_NAME_BYTES = 80  # of the video's name and of a label, so that a whole name stays within a file system's 255
_BYTE_RANGE = re.compile(r"bytes=(\d{0,20})-(\d{0,20})", re.ASCII)
_TEXT_TYPES = {".json": "application/json", ".jsonl": "application/jsonl", ".csv": "text/csv"}
# Our own formats, and MPEG-4 elementary streams, which the system's table takes for MP4 files.
_OPAQUE_SUFFIXES = {".vks", ".vkr", ".m4v"}
# Each piece is a request of its own to the storage, so a slow client cannot make a bucket's answer time out.
_PIECE_BYTES = 2**20
_PIECES_AHEAD = 16
_ZIP_WRITERS = version("stream-zip"), zlib.ZLIB_RUNTIME_VERSION
_READING_AHEAD = Turns(12, per_owner=4)  # any further download reads a piece at a time


class DownloadNames:
    """Names a job's downloads after its video and its objects, such as holiday-balloon.mov.

    `fallback` stands for a video that has no name.
    """

    def __init__(self, video_name: str | None, fallback: str, objects: Sequence[ObjectChoice]) -> None:
        self._video = _name_part(re.sub(r"\.[A-Za-z0-9]{1,5}$", "", video_name or "")) or fallback
        self._labels = {item.id: _name_part(item.label or "") for item in objects}

    def of_package(self) -> str:
        only = list(self._labels.values()) if len(self._labels) == 1 else []
        return "-".join(filter(None, [self._video, *only])) + ".zip"

    def of_file(self, path: str) -> str:
        if found := _OBJECT_FILE.fullmatch(path):
            path = self._of_object(int(found["id"])) + ("-matte" if found["folder"] == "mattes" else "") + found["rest"]
        return f"{self._video}-{path.replace('/', '-')}"

    def _of_object(self, object_id: int) -> str:
        label = self._labels.get(object_id)
        is_unique = label and Counter(map(str.casefold, self._labels.values()))[label.casefold()] == 1
        return f"{label}" if is_unique else f"{label or 'object'}-{object_id}"


def _name_part(text: str) -> str:
    """Keep any script, but nothing that a file system refuses, or that hides or reorders the rest of a name."""
    text = unicodedata.normalize("NFC", text)
    joiners = "\u200c\u200d"  # Persian, the Indic scripts and emoji need them
    shown = "".join(char if char.isprintable() or char in joiners else " " for char in text)
    words = re.sub(r'[\s/\\:*?"<>|%]+', " ", shown).strip(" .-")
    return words.encode()[:_MOST_NAME_BYTES].decode(errors="ignore").rstrip(" .-")


def _disposition(kind: str, name: str) -> dict[str, str]:
    """The header of RFC 6266: the name in ASCII for simple clients, and in full for the others."""
    letters = "".join(char for char in unicodedata.normalize("NFD", name) if not unicodedata.combining(char))
    plain = re.sub(r"[^\w .()-]", "_", letters, flags=re.ASCII)
    full = "" if plain == name else f"; filename*=UTF-8''{quote(name, safe='')}"
    return {"Content-Disposition": f'{kind}; filename="{plain}"{full}'}


def package_response(files: Files, job: JobRecord, names: DownloadNames) -> ChunkedResponse:
    headers = _disposition("attachment", names.of_package())
    contents = StoredPackage(files, job.package_folder).contents()
    build = partial(_zip, files, contents, job.created_at)
    return ResumableResponse(build, _zip_etag(contents, job.created_at), headers, "application/zip")


def _zip_etag(contents: Iterable[PackageFile], date: datetime) -> str:
    """Return a digest of all that decides a zip's bytes. Stored files never change, so their keys stand for them."""
    digest = hashlib.sha256(f"{vopkit.__version__} {_ZIP_WRITERS} {date}".encode())
    for path, key, span in contents:
        digest.update(f"{path} {key} {span}".encode())
    return digest.hexdigest()[:32]


def package_items(files: Files, job: JobRecord) -> list[PackageItem]:
    """List a package's files, with each folder of numbered images as one item."""
    sizes: dict[str, int] = defaultdict(int)
    counts: dict[str, int] = defaultdict(int)
    for path, _, span in StoredPackage(files, job.package_folder).walk():
        if image := _FRAME_FILE.fullmatch(path):
            path = image["folder"]
            counts[path] += 1
        sizes[path] += len(span)
    return [PackageItem(path=path, bytes=sizes[path], count=counts.get(path)) for path in sorted(sizes)]


def file_response(
    files: Files, job: JobRecord, path: str, range_header: str | None, names: DownloadNames
) -> ChunkedResponse:
    file = StoredPackage(files, job.package_folder).find(path) if _PACKAGE_PATH.fullmatch(path) else None
    if file is None:
        raise NotFoundError(f"the package has no file {path[:200]!r}")
    size = len(file.span)
    span = _requested_span(range_header, size)
    headers = {"Accept-Ranges": "bytes", "Content-Length": str(len(span) if span else size)}
    headers["X-Content-Type-Options"] = "nosniff"
    headers |= _disposition("inline", names.of_file(path))
    if span:
        headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{size}"
        file = file._replace(span=file.span[span.start : span.stop])
    content = _read_ahead(files, _pieces([file]))
    return ChunkedResponse(content, 206 if span else 200, headers, _media_type(path))


def _requested_span(header: str | None, size: int) -> range | None:
    """Return the bytes that a Range header asks for, or None for the whole file.

    RFC 9110 lets a server ignore a header that is malformed or that has several ranges.
    """
    match = _BYTE_RANGE.fullmatch(header or "")
    first, last = match.groups() if match else ("", "")
    if (not first and not last) or (first and last and int(last) < int(first)):
        return None
    if first:
        span = range(int(first), min(int(last) + 1, size) if last else size)
    else:
        span = range(max(size - int(last), 0), size)
    if not span:
        detail = f"the range {header} is outside the file, which has {size} bytes"
        raise HTTPException(416, detail, {"Content-Range": f"bytes */{size}"})
    return span


def _media_type(path: str) -> str:
    suffix = PurePosixPath(path).suffix
    known = None if suffix in _OPAQUE_SUFFIXES else _TEXT_TYPES.get(suffix) or mimetypes.guess_type(path)[0]
    return known or "application/octet-stream"


def _pieces(contents: Iterable[PackageFile]) -> Iterator[tuple[str, range]]:
    """Return the keys and byte ranges to read from the storage. Neighbouring images in a bundle share a read."""
    runs = _runs(contents)
    return ((key, run[start : start + _PIECE_BYTES]) for key, run in runs for start in range(0, len(run), _PIECE_BYTES))


def _runs(contents: Iterable[PackageFile]) -> Iterator[tuple[str, range]]:
    run_key, run = "", range(0)
    for _, key, span in contents:
        if key == run_key and run.stop == span.start:
            run = range(run.start, span.stop)
        else:
            yield run_key, run
            run_key, run = key, span
    yield run_key, run


def _read_ahead(files: Files, pieces: Iterator[tuple[str, range]]) -> Generator[bytes]:
    """Yield the pieces in order, with several reads in flight to hide a bucket's latency."""
    download, first = files.download(), list(islice(pieces, 2))
    with _READING_AHEAD.spare_place() if len(first) > 1 else nullcontext(False) as may_read_ahead:
        if not may_read_ahead:
            yield from (download.read(key, span) for key, span in chain(first, pieces))
            return
        coming: deque[Future[bytes]] = deque()
        readers = ThreadPoolExecutor(_PIECES_AHEAD, "read-ahead")
        try:
            for key, span in chain(first, pieces):
                coming.append(readers.submit(download.read, key, span))
                if len(coming) == _PIECES_AHEAD:
                    yield coming.popleft().result()
            while coming:
                yield coming.popleft().result()
        finally:
            readers.shutdown(wait=False, cancel_futures=True)


def _zip(files: Files, contents: Iterable[PackageFile], date: datetime) -> Generator[bytes]:
    """Yield the archive. `contents` is read twice, side by side."""
    unread, text = memoryview(b""), tuple(_TEXT_TYPES)

    def take(size: int) -> Iterator[bytes]:
        nonlocal unread
        while size:
            unread = unread or memoryview(next(pieces))
            taken, unread = unread[:size], unread[size:]
            size -= len(taken)
            yield bytes(taken)

    members = (
        (path, date, stat.S_IFREG | 0o644, _method(path.endswith(text), len(span) >= 2**31), take(len(span)))
        for path, _, span in contents
    )
    with closing(_read_ahead(files, _pieces(contents))) as pieces:
        yield from in_chunks(stream_zip(members, extended_timestamps=False))


@cache
def _method(is_text: bool, is_large: bool) -> Method:
    """Streaming readers accept sizes after the data only with deflate, so compressed files get deflate's level 0.

    A large file gets Zip64, as some readers take the ordinary sizes for signed.
    """
    return ZIP_AUTO(2**32 if is_large else 2**31, 3 if is_text else 0)
