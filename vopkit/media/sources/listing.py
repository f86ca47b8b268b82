"""Finding the files of a DVD or of a sequence of pictures, in a folder or in a zip."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path, PurePath, PurePosixPath
from typing import NamedTuple
from zipfile import ZipInfo

from vopkit.errors import InputError
from vopkit.media.images import is_image_name
from vopkit.media.sources.dvd import is_title_part
from vopkit.media.sources.files import File, ZipMember, shown
from vopkit.media.zips import check_member, check_unpacked_size, files_in, opened_zip

_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08")  # a member, an empty zip, and a split one
_LITTER = frozenset({"__macosx", "thumbs.db", "ehthumbs.db", "desktop.ini", "icon\r", "@eadir"})
_DAMAGED = "the zip is cut short or damaged"


class Listing(NamedTuple):
    """The parts of all of a DVD's titles, or else pictures with the names of what else lies beside them."""

    files: list[File]
    is_dvd: bool
    others: list[str]


def list_source(path: Path, most_bytes: int | None) -> Listing | None:
    """List a folder or a zip, which is told by its content since an upload has no name. None for anything else."""
    is_folder = is_zip = False
    with suppress(OSError):  # opening it as a video file reports that
        is_folder = path.is_dir()
        if path.is_file():
            with path.open("rb") as file:
                is_zip = file.read(4) in _ZIP_SIGNATURES
    if is_folder:
        return list_folder(path)
    return list_zip(path, most_bytes) if is_zip else None


def list_folder(folder: Path) -> Listing:
    """List a VIDEO_TS folder, its parent, or a folder of pictures."""
    try:
        entries = _visible_in(folder)
        discs = [_visible_in(entry) for entry in entries if entry.name.upper() == "VIDEO_TS" and entry.is_dir()]
        for place in (entries, *discs):
            if parts := [entry for entry in place if is_title_part(entry)]:
                return Listing([_on_disk(part) for part in parts], True, [])
        pictures = {entry for entry in entries if is_image_name(entry) and not entry.is_dir()}
        others = [entry.name + "/" * entry.is_dir() for entry in entries if entry not in pictures]
    except OSError as error:
        raise InputError(f"the folder cannot be read: {error.strerror}") from None
    if discs:
        raise InputError("the VIDEO_TS folder holds no title: there is no file such as VTS_01_1.VOB")
    if not pictures:
        raise _holds_no_video("folder", others)
    return Listing([_on_disk(picture) for picture in sorted(pictures)], False, others)


def list_zip(path: Path, most_bytes: int | None) -> Listing:
    """List the one DVD or folder of pictures in a zip, however deep it lies. `most_bytes` limits it when unpacked."""
    with opened_zip(path, _DAMAGED) as archive:
        members = list(files_in(archive))
    for name, _ in members:
        if name.is_absolute() or ".." in name.parts:
            raise InputError(f"the zip holds {shown(str(name))}, a path that leads out of it; zip the folder itself")
    members = [(name, member) for name, member in members if not any(map(_is_litter, name.parts))]
    discs = _by_folder(members, is_title_part)
    if len(discs) > 1:
        raise InputError(f"the zip holds DVD titles in {_some_of(discs)}; put one DVD in a zip")
    folders = discs or _by_folder(members, is_image_name)
    if not folders:
        raise _holds_no_video("zip", [str(name) for name, _ in members])
    folder = max(folders, key=lambda one: (len(folders[one]), -len(one.parts)))
    if not all(other.is_relative_to(folder) for other in folders):
        raise InputError(f"the zip holds pictures in {_some_of(folders)}; put the frames in one")
    chosen = folders[folder]
    _check_members(chosen, path.stat().st_size)
    if most_bytes is not None:
        check_unpacked_size((member.file_size for _, member in chosen), most_bytes, "files of the zip")
    taken = {name for name, _ in chosen}
    others = {_seen_from(folder, name) for name, _ in members if not discs and name not in taken}
    return Listing([ZipMember(path, name.name, member) for name, member in chosen], bool(discs), sorted(others))


_Members = list[tuple[PurePosixPath, ZipInfo]]


def _by_folder(members: _Members, is_wanted: Callable[[PurePath], bool]) -> dict[PurePosixPath, _Members]:
    folders = defaultdict(list)
    for name, member in members:
        if is_wanted(name):
            folders[name.parent].append((name, member))
    return folders


def _check_members(members: _Members, zip_bytes: int) -> None:
    seen, packed_bytes = set(), 0
    for name, member in members:
        check_member(member, name.name, shown(name.name))
        if name in seen:
            raise InputError(f"the zip holds {shown(name.name)} twice")
        seen.add(name)
        packed_bytes += member.compress_size
        if packed_bytes > zip_bytes or not 0 <= member.header_offset < zip_bytes:  # members overlap, or are not there
            raise InputError(_DAMAGED)


def _seen_from(folder: PurePosixPath, name: PurePosixPath) -> str:
    """A member's name, or that of the subfolder that holds it, as a listing of `folder` would show it."""
    if name == folder or not name.is_relative_to(folder):
        return str(name)
    first, *deeper = name.relative_to(folder).parts
    return first + "/" * bool(deeper)


def _some_of(folders: dict[PurePosixPath, _Members]) -> str:
    first, second = (f"{shown(str(folder))}/" for folder in sorted(folders)[:2])
    return f"{len(folders)} folders, such as {first} and {second}"


def _visible_in(folder: Path) -> list[Path]:
    return sorted(entry for entry in folder.iterdir() if not _is_litter(entry.name))


def _is_litter(name: str) -> bool:
    return name.startswith(".") or name.casefold() in _LITTER


def _on_disk(path: Path) -> File:
    if not path.is_file():
        raise InputError(f"{shown(path.name)} is not a file, or is a link to nothing")
    return File(path, path.name, path.stat().st_size)


def _holds_no_video(container: str, names: list[str]) -> InputError:
    found = f"; it has other things, such as {shown(names[0])}, but a video file is given by itself" if names else ""
    return InputError(
        f"the {container} holds no DVD title (VTS_01_1.VOB) and no pictures "
        f"(PNG, JPEG, WebP, BMP, TIFF, GIF, PNM or TGA){found}"
    )
