"""Opening an untrusted zip. What its directory claims is checked before anything is unpacked."""

import io
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from vopkit.errors import InputError, LimitError
from vopkit.limits import Limits

_MOST_DIRECTORY_BYTES = 64 * 2**20  # enough for a picture for each of the most frames
_DIRECTORY_ENTRY = b"PK\x01\x02"
_ENTRIES_A_FRAME = 2  # macOS adds a hidden twin of each file
_SPARE_ENTRIES = 10_000
_LONGEST_NAME = 255
_ENCRYPTED = 1


@contextmanager
def opened_zip(path: Path, damage_message: str) -> Iterator[zipfile.ZipFile]:
    """Open a zip in bounded memory. Damage, also if the block finds it, becomes an InputError with that message."""
    try:
        with _BoundedFile(path) as file, zipfile.ZipFile(file) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError, OverflowError):
        raise InputError(damage_message) from None


def files_in(archive: zipfile.ZipFile) -> Iterator[tuple[PurePosixPath, zipfile.ZipInfo]]:
    """The members that are not folders, with their paths. Some programs on Windows write those with backslashes."""
    for member in archive.infolist():
        name = member.filename.replace("\\", "/")
        if name and not name.endswith("/"):
            yield PurePosixPath(name), member


def is_hidden(path: PurePosixPath) -> bool:
    """Tell whether a relative path is, or is inside, something that a tool left, such as .git or __MACOSX."""
    return any(part == "__MACOSX" or (part.startswith(".") and part != "..") for part in path.parts)


def check_member(member: zipfile.ZipInfo, name: str, subject: str) -> None:
    """Refuse a member that cannot be unpacked. `name` is its file name, and `subject` what a message calls it."""
    if len(name.encode()) > _LONGEST_NAME:
        raise InputError(f"the name of {subject[:72]}... is too long")
    # The other methods cannot be unpacked in bounded memory.
    if member.flag_bits & _ENCRYPTED or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{subject} is encrypted or compressed in an unusual way; make a plain zip")


def check_unpacked_size(sizes: Iterable[int], most_bytes: int, things: str) -> None:
    if sum(sizes) > most_bytes:
        raise LimitError(f"the unpacked {things} are past the limit of {most_bytes:,} bytes (VOPKIT_MAX_UPLOAD_BYTES)")


class _BoundedFile(io.FileIO):
    """zipfile reads the whole directory at once, however large it claims to be, and makes an object of each entry."""

    def __init__(self, path: Path) -> None:
        self._most_entries = _ENTRIES_A_FRAME * Limits().max_frames + _SPARE_ENTRIES
        super().__init__(path)

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size > _MOST_DIRECTORY_BYTES:
            raise LimitError("the zip lists far too many files")
        data = super().read(size)
        if data.startswith(_DIRECTORY_ENTRY) and data.count(_DIRECTORY_ENTRY) > self._most_entries:
            raise LimitError("the zip lists far too many files (VOPKIT_MAX_FRAMES)")
        return data

    def seek(self, offset: int, whence: int = 0, /) -> int:
        if whence == io.SEEK_SET and offset < 0:
            raise zipfile.BadZipFile
        return super().seek(offset, whence)
