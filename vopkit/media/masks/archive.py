"""An untrusted zip of masks. What its directory claims is checked before anything is unpacked."""

import shutil
import zipfile
from collections import defaultdict
from pathlib import Path

from vopkit.errors import InputError, LimitError
from vopkit.limits import Limits
from vopkit.media.images import Size, is_image_name
from vopkit.media.masks.reading import read_mask
from vopkit.media.zips import check_member, check_unpacked_size, files_in, opened_zip

_MOST_BYTES_A_PIXEL = 8  # 16-bit RGBA, not compressed
_MOST_METADATA_BYTES = 2**20
_DAMAGED = "alpha is not a whole zip file; upload a zip of the masks, never a path"


def check_archive(path: Path, size: Size, most_bytes: int) -> int:
    """Check the directory and one mask against frames of `size`. Returns the number of masks."""
    with opened_zip(path, _DAMAGED) as archive:
        members = _masks_in(archive, size)
        check_unpacked_size((member.file_size for member in members.values()), most_bytes, "masks")
        with archive.open(members[min(members)]) as image:
            read_mask(image.read(_most_bytes_a_mask(size)), size)
    return len(members)


def unpack_archive(path: Path, folder: Path, size: Size) -> None:
    """Put the masks of an archive that `check_archive` has passed, and nothing else, directly into the new `folder`."""
    folder.mkdir()
    with opened_zip(path, _DAMAGED) as archive:
        for name, member in _masks_in(archive, size).items():
            with archive.open(member) as source, (folder / name).open("wb") as target:
                shutil.copyfileobj(source, target)  # zipfile gives no more than the directory has claimed


def _masks_in(archive: zipfile.ZipFile, size: Size) -> dict[str, zipfile.ZipInfo]:
    """The masks by file name. They may be in any one folder; of a vopkit package, `alpha` is taken."""
    folders: dict[str, list[tuple[str, zipfile.ZipInfo]]] = defaultdict(list)
    for name, member in files_in(archive):
        if is_image_name(name):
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
    check_member(member, name, f"the mask {name}")
    if member.file_size > _most_bytes_a_mask(size):
        raise LimitError(f"the mask {name} unpacks to {member.file_size:,} bytes, too many for {size[0]}x{size[1]}")


def _most_bytes_a_mask(size: Size) -> int:
    return size[0] * size[1] * _MOST_BYTES_A_PIXEL + _MOST_METADATA_BYTES
