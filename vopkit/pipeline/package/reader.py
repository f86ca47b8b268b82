"""Read a finished package, as a folder or a zip."""

import io
import json
import operator
import os
import zipfile
import zlib
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from vopkit.errors import InputError
from vopkit.media.masks.reading import decode_label_map
from vopkit.pipeline.package import manifest


class Package:
    """A finished package: its manifest and its masks. It keeps no file open.

    Attributes:
        path: The package's folder or zip file.
        manifest: The content of its manifest.json.
    """

    path: Path
    manifest: dict[str, Any]

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not self.path.exists():
            raise InputError(f"{self.path} does not exist")
        try:
            content = json.loads(self._read(manifest.FILE_NAME))
        except ValueError as error:
            raise InputError(f"{self.path.name} is not a vopkit package: {error}") from None
        if not isinstance(content, dict) or content.get("format") != manifest.FORMAT:
            raise InputError(f"{self.path.name} is not a vopkit package: its manifest is another program's")
        if content.get("version") != manifest.VERSION:
            raise InputError(f"the package has version {content.get('version')}; upgrade vopkit to read it")
        if not (isinstance(content.get("settings"), dict) and {"start", "end", "outputs"} <= set(content["settings"])):
            raise InputError(f"the package {self.path.name} is damaged: its manifest lacks its settings")
        self.manifest = content

    def __repr__(self) -> str:
        return f"Package({str(self.path)!r})"

    @property
    def frames(self) -> range:
        """The numbers of the frames that the package covers."""
        return range(self.manifest["settings"]["start"], self.manifest["settings"]["end"])

    def alpha(self, frame: int) -> np.ndarray:
        """Read one frame's label map, from the output `alpha` or else from `shapes`.

        Args:
            frame: One of `frames`.

        Returns:
            A (height, width) uint8 array with each pixel's object id, or 0.
        """
        frame = operator.index(frame)
        if frame not in self.frames:
            raise InputError(f"the package covers frames {self.frames[0]} to {self.frames[-1]}, not frame {frame}")
        outputs = self.manifest["settings"]["outputs"]
        if "alpha" in outputs:
            return decode_label_map(self._read_part(f"alpha/{frame:06d}.png"))
        if "shapes" in outputs:
            from vopkit.codecs.vks import ShapeReader  # loads Numba

            return ShapeReader(io.BytesIO(self._read_part("shapes.vks"))).label_map(frame)
        raise InputError("the package was made without the outputs alpha and shapes")

    def _read_part(self, name: str) -> bytes:
        try:
            return self._read(name)
        except InputError as error:
            raise InputError(f"the package {self.path.name} is damaged: {error}") from None

    def _read(self, name: str) -> bytes:
        try:
            if self.path.is_dir():
                return (self.path / name).read_bytes()
            status = self.path.stat()
            return _archive(self.path.absolute(), status.st_size, (status.st_ino, status.st_mtime_ns)).read(name)
        except (FileNotFoundError, KeyError):
            raise InputError(f"it holds no {name}") from None
        except (zipfile.BadZipFile, zlib.error, EOFError):
            raise InputError("it is neither a folder nor a whole zip file") from None
        except RuntimeError:
            raise InputError("it is encrypted, or compressed in an unusual way") from None


@lru_cache(maxsize=4)
def _archive(path: Path, size: int, _identity: tuple[int, int]) -> zipfile.ZipFile:
    """Cache a zip's directory. It lists every frame, so reading it for each would take quadratic time."""
    return zipfile.ZipFile(_UnheldFile(path, size))


class _UnheldFile(io.RawIOBase):
    """A file that is open only during each read: it may be deleted meanwhile, and forks share no position."""

    def __init__(self, path: Path, size: int) -> None:
        self._path, self._size, self._position = path, size, 0

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        if position < 0:
            raise zipfile.BadZipFile
        self._position = position
        return position

    def read(self, size: int = -1, /) -> bytes:
        with self._path.open("rb") as file:
            file.seek(min(self._position, self._size))
            data = file.read(min(size, self._size))
        self._position += len(data)
        return data


def open_package(path: str | os.PathLike[str]) -> Package:
    """Open a package.

    Args:
        path: The folder that `transcode` wrote, or the zip that the service gave.

    Raises:
        InputError: If it is missing, damaged, or no package.

    Example:
        >>> package = open_package("package")
        >>> [item["id"] for item in package.manifest["objects"]], package.alpha(0).shape
        ([1], (360, 640))
    """
    return Package(path)
