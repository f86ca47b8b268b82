"""Finds a package's files in the storage.

A bucket charges time and money for each object, and a package may have an image for each frame. In a bucket, small
numbered images are therefore joined into bundles of a thousand frames, as docs/formats/bundle.md specifies.
"""

import heapq
import pickle
import re
import struct
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import accumulate, islice
from pathlib import Path
from typing import NamedTuple

from vopkit.errors import VopkitError
from vopkit.store.storage.files import Files, StoredFile

NUMBERED_IMAGE = re.compile(r"(?P<thousand>(?P<folder>.+/)\d{3,})(?P<place>\d{3})\.png", re.ASCII)

_SUFFIX = ".bundle"
_MAGIC, _VERSION = b"VKPB", 1
_PLACES = 1000
_HEADER = struct.Struct(f"<4sI{_PLACES}I")
_LARGEST_IMAGE_BYTES = 2**18  # a larger one is worth a request, and not worth a copy
_RUN_FILES, _BATCH_FILES = 20_000, 200


class PackageFile(NamedTuple):
    """The file `path` of the package is the bytes `span` of the stored file `key`."""

    path: str
    key: str
    span: range


class Listing:
    """Files in the order of their paths. A package may have millions, and a download keeps its list to the end.

    They are held compressed, in sorted runs that are merged at each reading.
    """

    def __init__(self, files: Iterable[PackageFile]) -> None:
        self._runs: list[list[bytes]] = []
        rest = iter(files)
        while run := sorted((path, key, span.start, span.stop) for path, key, span in islice(rest, _RUN_FILES)):
            batches = (run[first : first + _BATCH_FILES] for first in range(0, len(run), _BATCH_FILES))
            self._runs.append([zlib.compress(pickle.dumps(batch), 1) for batch in batches])

    def __iter__(self) -> Iterator[PackageFile]:
        runs = ((row for batch in run for row in pickle.loads(zlib.decompress(batch))) for run in self._runs)
        return (PackageFile(path, key, range(start, stop)) for path, key, start, stop in heapq.merge(*runs))


def bundle_images(package: Path, step: Callable[[], object]) -> None:
    """Replace the images below a local folder by bundles, calling `step` before each, which may raise."""
    thousands: dict[str, dict[int, Path]] = defaultdict(dict)
    for path in package.rglob("*.png"):
        name = NUMBERED_IMAGE.fullmatch(path.relative_to(package).as_posix())
        if name and 0 < path.stat().st_size <= _LARGEST_IMAGE_BYTES:
            thousands[name["thousand"]][int(name["place"])] = path
    for thousand, images in thousands.items():
        step()
        sizes = (images[place].stat().st_size if place in images else 0 for place in range(_PLACES))
        with (package / f"{thousand}{_SUFFIX}").open("wb") as bundle:
            bundle.write(_HEADER.pack(_MAGIC, _VERSION, *sizes))
            for place in sorted(images):
                bundle.write(images[place].read_bytes())
                images[place].unlink()


class StoredPackage:
    """Reads a package with bundles or single images from any storage, so data can be copied to a bucket and back."""

    def __init__(self, files: Files, folder: str) -> None:
        self._files, self._folder = files, folder

    def contents(self) -> Listing:
        return Listing(self.walk())

    def walk(self) -> Iterator[PackageFile]:
        """Yield the package's files in any order."""
        return (file for stored in self._files.walk(self._folder) for file in self._held_by(stored))

    def find(self, path: str) -> PackageFile | None:
        image = NUMBERED_IMAGE.fullmatch(path)
        for name in [f"{image['thousand']}{_SUFFIX}", path] if image else [path]:
            key = f"{self._folder}/{name}"
            with suppress(FileNotFoundError):
                for file in self._held_by(StoredFile(key, self._files.size(key))):
                    if file.path == path:
                        return file
        return None

    def manifest(self) -> bytes:
        return self._files.read(f"{self._folder}/manifest.json")

    def _held_by(self, stored: StoredFile) -> list[PackageFile]:
        path = stored.key.removeprefix(f"{self._folder}/")
        if not path.endswith(_SUFFIX):
            return [PackageFile(path, stored.key, range(stored.size))]
        sizes, thousand = self._image_sizes(stored, path), path.removesuffix(_SUFFIX)
        starts = accumulate(sizes, initial=_HEADER.size)
        return [
            PackageFile(f"{thousand}{place:03}.png", stored.key, range(start, start + size))
            for place, (start, size) in enumerate(zip(starts, sizes, strict=False))
            if size
        ]

    def _image_sizes(self, bundle: StoredFile, path: str) -> list[int]:
        if bundle.size >= _HEADER.size:
            magic, version, *sizes = _HEADER.unpack(self._files.read(bundle.key, range(_HEADER.size)))
            if magic == _MAGIC and version > _VERSION:
                raise VopkitError(f"the stored {path} has format version {version}, which needs a later vopkit")
            if (magic, version) == (_MAGIC, _VERSION) and _HEADER.size + sum(sizes) == bundle.size:
                return sizes
        raise VopkitError(f"the stored {path} is damaged; restore it from a backup, or run the job again")
