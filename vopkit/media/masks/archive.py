"""An untrusted zip of masks. What its directory claims is checked before anything is unpacked."""

import io
import shutil
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from vopkit.errors import InputError, LimitError
from vopkit.limits import Limits
from vopkit.media.masks.reading import Size, is_image_name, read_mask

_MOST_DIRECTORY_BYTES = 64 * 2**20  # enough for a mask for each of the most frames
_MOST_BYTES_A_PIXEL = 8  # 16-bit RGBA, not compressed
_MOST_METADATA_BYTES = 2**20
_LONGEST_NAME = 255
_ENCRYPTED = 1


def check_archive(path: Path, size: Size, most_bytes: int) -> int:
    """Check the directory and one mask against frames of `size`. Returns the number of masks."""
    with _opened(path) as archive:
        members = _masks_in(archive, size)
        if sum(member.file_size for member in members.values()) > most_bytes:
            raise LimitError(f"the unpacked masks are past the limit of {most_bytes:,} bytes (VOPKIT_MAX_UPLOAD_BYTES)")
        with archive.open(members[min(members)]) as image:
            read_mask(image.read(_most_bytes_a_mask(size)), size)
    return len(members)


def unpack_archive(path: Path, folder: Path, size: Size) -> None:
    """Put the masks of an archive that `check_archive` has passed, and nothing else, directly into the new `folder`."""
    folder.mkdir()
    with _opened(path) as archive:
        for name, member in _masks_in(archive, size).items():
            with archive.open(member) as source, (folder / name).open("wb") as target:
                shutil.copyfileobj(source, target)  # zipfile gives no more than the directory has claimed


class _BoundedFile(io.FileIO):
    """zipfile reads the whole directory at once, however large it claims to be."""

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size > _MOST_DIRECTORY_BYTES:
            raise LimitError("the zip of masks lists far too many files")
        return super().read(size)

    def seek(self, offset: int, whence: int = 0, /) -> int:
        if whence == io.SEEK_SET and offset < 0:
            raise zipfile.BadZipFile
        return super().seek(offset, whence)


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with _BoundedFile(path) as file, zipfile.ZipFile(file) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError, OverflowError):
        raise InputError("alpha is not a whole zip file; upload a zip of the masks, never a path") from None


def _masks_in(archive: zipfile.ZipFile, size: Size) -> dict[str, zipfile.ZipInfo]:
    """The masks by file name. They may be in any one folder; of a vopkit package, `alpha` is taken."""
    folders: dict[str, list[tuple[str, zipfile.ZipInfo]]] = defaultdict(list)
    for member in archive.infolist():
        name = PurePosixPath(member.filename.replace("\\", "/"))
        if is_image_name(name) and not member.is_dir():
            folders[str(name.parent)].append((name.name, member))
    if not folders:
        raise InputError("the zip of masks holds no images")
    if len(folders) > 1 and "alpha" not in folders:
        raise InputError(f"the zip holds images in {len(folders)} folders; put the masks in one")
    found = folders.get("alpha") or folders.popitem()[1]
    Limits().check_frame_count(len(found))
    members = dict(found)
    if len(members) < len(found):
        raise InputError("the zip holds two masks of the same name")
    for file_name, member in found:
        _check_member(file_name, member, size)
    return members


def _check_member(name: str, member: zipfile.ZipInfo, size: Size) -> None:
    if len(name.encode()) > _LONGEST_NAME:
        raise InputError(f"the name of the mask {name[:64]}... is too long")
    # zipfile cannot unpack the other methods in bounded memory.
    if member.flag_bits & _ENCRYPTED or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"the mask {name} is encrypted or compressed in an unusual way; make a plain zip")
    if member.file_size > _most_bytes_a_mask(size):
        raise LimitError(f"the mask {name} unpacks to {member.file_size:,} bytes, too many for {size[0]}x{size[1]}")


def _most_bytes_a_mask(size: Size) -> int:
    return size[0] * size[1] * _MOST_BYTES_A_PIXEL + _MOST_METADATA_BYTES
