"""Downloads a package, resuming where a connection broke, and gives it a file name that is not in use."""

import asyncio
import itertools
import json
import os
import unicodedata
import zipfile
import zlib
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path

import httpx

from vopkit.client.connection import SILENCE_SECONDS, Connection, ProgressReporter, checked
from vopkit.errors import VopkitError

_LONGEST_STEM_BYTES = 230  # most file systems allow 255 for the whole name
_SEEK_TIMEOUT = httpx.Timeout(900, connect=10, pool=None)  # the service reads up to a range before it answers


class Download:
    """Downloads a job's package to `target`.

    `etag` names the zip whose start an earlier run left in `target`. `on_etag` is told whenever that changes.
    """

    def __init__(
        self,
        connection: Connection,
        job_id: str,
        target: Path,
        progress: ProgressReporter,
        etag: str | None = None,
        on_etag: Callable[[str | None], None] = lambda etag: None,
    ) -> None:
        self._connection, self._path = connection, f"/v1/jobs/{job_id}/package"
        self._target, self._progress = target, progress
        self._etag, self._on_etag = etag, on_etag
        self._furthest = 0
        self._is_pieced = self._seek_timed_out = False

    async def run(self) -> list[str]:
        """Download what is missing, and return the warnings in the package's manifest."""
        while True:
            furthest = self._furthest
            if not await self._connection.with_retries(self._attempt, self._progress.show):
                continue
            warnings = await asyncio.to_thread(_warnings_in, self._target, check_all=self._is_pieced)
            if warnings is not None:
                return warnings
            # Through a proxy that speaks HTTP/1.0, an answer that broke off looks whole, so the rest is asked for.
            if self._furthest == furthest:
                self._remember(None)
                raise VopkitError("the package arrived damaged")

    async def _attempt(self) -> bool:
        """Return whether the answer ended. A break after new bytes is no outage, and so does not count as one."""
        self._progress.show("downloading")
        furthest = self._furthest
        try:
            await self._request()
        except httpx.RequestError:
            if self._furthest == furthest:
                raise
            return False
        return True

    async def _request(self) -> None:
        offset = self._target.stat().st_size if self._etag and self._target.exists() else 0
        headers = {"Accept-Encoding": "identity"}
        if self._etag and offset and not self._seek_timed_out:
            headers |= {"Range": f"bytes={offset}-", "If-Range": self._etag}
        is_seeking, http = "Range" in headers, self._connection.http
        request = http.build_request(
            "GET", self._path, headers=headers, timeout=_SEEK_TIMEOUT if is_seeking else http.timeout
        )
        # A package may be too large to seek in before a proxy or this client gives up. It then has to start again.
        try:
            answer = await http.send(request, stream=True)
        except httpx.ReadTimeout:
            self._seek_timed_out = is_seeking
            raise
        self._seek_timed_out = is_seeking and answer.status_code == 504
        try:
            if answer.status_code == 416:  # only the end of the answer was lost
                self._is_pieced = True
            else:
                await self._save(await checked(answer))
        finally:
            await answer.aclose()

    async def _save(self, answer: httpx.Response) -> None:
        self._is_pieced = answer.status_code == 206
        with self._target.open("ab" if self._is_pieced else "wb") as output:
            if not self._is_pieced:
                self._remember(answer.headers.get("etag"))
            chunks = answer.aiter_bytes()
            while chunk := await _next_chunk(chunks):
                output.write(chunk)
                self._furthest = max(self._furthest, output.tell())

    def _remember(self, etag: str | None) -> None:
        self._etag = etag
        self._on_etag(etag)


async def _next_chunk(chunks: AsyncIterator[bytes]) -> bytes:
    """Return the next bytes of an answer, or none at its end. A request that seeks has a far longer timeout itself."""
    try:
        async with asyncio.timeout(SILENCE_SECONDS):
            return await anext(chunks, b"")
    except TimeoutError:
        raise httpx.ReadTimeout("the answer stopped coming") from None


def _warnings_in(zipped: Path, *, check_all: bool) -> list[str] | None:
    """Return the warnings in a package's manifest, or None if the zip is not whole."""
    try:
        with zipfile.ZipFile(zipped) as package:
            return None if check_all and package.testzip() else json.loads(package.read("manifest.json"))["warnings"]
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError):
        return None


class PackageNames:
    """Chooses NAME.zip, NAME-2.zip and so on. Videos that share a name are numbered in the order given."""

    def __init__(self, folder: Path, videos: list[Path]) -> None:
        self._folder = folder
        self._taken = {_folded(path.name) for path in folder.glob("*")}
        self._reserved = {video: self._reserve(video) for video in videos}

    def free_for(self, video: Path) -> Iterator[Path]:
        if video in self._reserved:
            yield self._reserved[video]
        while True:
            yield self._reserve(video)

    def _reserve(self, video: Path) -> Path:
        stem = video.resolve().name if video.is_dir() else video.stem
        while len(os.fsencode(stem)) > _LONGEST_STEM_BYTES:
            stem = stem[:-1]
        names = itertools.chain([f"{stem}.zip"], (f"{stem}-{number}.zip" for number in itertools.count(2)))
        name = next(n for n in names if _folded(n) not in self._taken and not os.path.lexists(self._folder / n))
        self._taken.add(_folded(name))
        return self._folder / name


def place(package: Path, target: Path) -> bool:
    """Move the package to `target`. Return False if that name has been taken meanwhile."""
    try:
        target.hardlink_to(package)  # unlike a rename, it never replaces
    except OSError:
        if os.path.lexists(target):
            return False
        package.rename(target)  # this file system has no links
    package.unlink(missing_ok=True)
    return True


def _folded(name: str) -> str:
    """Normalise a name's case and Unicode form, which some file systems ignore."""
    return unicodedata.normalize("NFC", name).casefold()
