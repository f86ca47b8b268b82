"""Read a finished package, as a folder or a zip."""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from vopkit.errors import InputError
from vopkit.media.masks import decode_plane
from vopkit.pipeline import manifest


class Package:
    """A package's manifest and alpha planes. It keeps no file open."""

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
        self.manifest = content

    def __repr__(self) -> str:
        return f"Package({str(self.path)!r})"

    @property
    def frames(self) -> range:
        """The numbers of the frames that the package covers."""
        return range(self.manifest["settings"]["start"], self.manifest["settings"]["end"])

    def alpha(self, frame: int) -> np.ndarray:
        """The (height, width) uint8 array of object ids. Without the `alpha` output it comes from `shapes`."""
        if frame not in self.frames:
            raise InputError(f"the package covers frames {self.frames[0]} to {self.frames[-1]}, not frame {frame}")
        outputs = self.manifest["settings"]["outputs"]
        if "alpha" in outputs:
            return decode_plane(self._read(f"alpha/{frame:06d}.png"))
        if "shapes" in outputs:
            from vopkit.codecs.vks import ShapeReader  # loads Numba

            return ShapeReader(io.BytesIO(self._read("shapes.vks"))).plane(frame)
        raise InputError("the package was made without the outputs alpha and shapes")

    def _read(self, name: str) -> bytes:
        try:
            if self.path.is_dir():
                return (self.path / name).read_bytes()
            with zipfile.ZipFile(self.path) as archive:
                return archive.read(name)
        except (FileNotFoundError, KeyError):
            raise InputError(f"it holds no {name}") from None
        except (zipfile.BadZipFile, zlib.error, EOFError):
            raise InputError("it is neither a folder nor a whole zip file") from None


def open_package(path: str | os.PathLike[str]) -> Package:
    """Open a package that `transcode` wrote, or the zip that the service gave."""
    return Package(path)
