"""Downloads a package, and gives it a file name that is not in use."""

import itertools
import json
import os
import unicodedata
import zipfile
from collections.abc import Iterator
from pathlib import Path

from vopkit.client.connection import Connection, ProgressReporter, checked
from vopkit.errors import VopkitError

_LONGEST_STEM_BYTES = 230  # most file systems allow 255 for the whole name


async def download(connection: Connection, job_id: str, target: Path, progress: ProgressReporter) -> list[str]:
    """Download a job's package to `target`, and return the warnings in its manifest."""
    progress.show("downloading")
    async with connection.http.stream("GET", f"/v1/jobs/{job_id}/package") as answer:
        await checked(answer)
        with target.open("wb") as output:
            async for chunk in answer.aiter_bytes():
                output.write(chunk)
    try:
        with zipfile.ZipFile(target) as package:
            return json.loads(package.read("manifest.json"))["warnings"]
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise VopkitError("the package arrived damaged") from None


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
