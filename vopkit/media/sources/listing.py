"""Finding the files of a DVD or of a sequence of pictures, in a folder or in a zip."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from vopkit.errors import InputError
from vopkit.limits import Limits
from vopkit.media.images import is_image_name, natural_order
from vopkit.media.sources.dvd import is_title_part
from vopkit.media.sources.files import File, ZipMembers
from vopkit.media.zips import ZipDirectory, check_unpacked_size, first_two, name_of, places_with, shown

_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08")  # a member, an empty zip, and a split one
_LITTER = re.compile(r"/(?:\.|(?:__macosx|thumbs\.db|ehthumbs\.db|desktop\.ini|icon\r|@eadir)/)", re.IGNORECASE)
_ESCAPE = re.compile(r"//|/\.\./")  # a path that is absolute, or goes up
_DAMAGED = "the zip is cut short or damaged"


class Listing(NamedTuple):
    """The parts of all of a DVD's titles, or else pictures in natural order, and the names of what lies beside them."""

    files: Sequence[File]
    file_bytes: int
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
            if parts := [entry for entry in place if is_title_part(entry.name)]:
                return _on_disk(parts, True, [])
        pictures = {entry for entry in entries if is_image_name(entry) and not entry.is_dir()}
        others = [entry.name + "/" * entry.is_dir() for entry in entries if entry not in pictures]
    except OSError as error:
        raise InputError(f"the folder cannot be read: {error.strerror}") from None
    if discs:
        raise InputError("the VIDEO_TS folder holds no title: there is no file such as VTS_01_1.VOB")
    if not pictures:
        raise _holds_no_video("folder", others)
    names = [picture.name for picture in pictures]
    return _on_disk([folder / names[place] for place in natural_order(names)], False, others)


def list_zip(path: Path, most_bytes: int | None) -> Listing:
    """List the one DVD or folder of pictures in a zip, however deep it lies. `most_bytes` limits it when unpacked."""
    directory = ZipDirectory(path, _DAMAGED)
    paths = directory.paths
    if escaping := places_with(_ESCAPE, paths):
        name = shown(paths[min(escaping)])
        raise InputError(f"the zip holds {name}, a path that leads out of it; zip the folder itself")
    litter = places_with(_LITTER, paths)
    visible = [place for place in range(len(paths)) if place not in litter]
    parts = [place for place in visible if paths[place][-1] in "bB" and is_title_part(name_of(paths[place]))]
    wanted = parts or [place for place in visible if is_image_name(paths[place])]
    if not wanted:
        raise _holds_no_video("zip", [paths[place] for place in visible[:1]])
    homes = [paths[place][: paths[place].rfind("/") + 1] for place in wanted]
    folder = _main_folder(Counter(homes), is_dvd=bool(parts))
    chosen = [place for place, home in zip(wanted, homes, strict=True) if home == folder]
    if not parts:
        Limits().check_frame_count(len(chosen))
    directory.check_members(chosen)
    names = [paths[place][len(folder) :] for place in chosen]
    if len(set(names)) < len(names):
        raise InputError(f"the zip holds {shown(Counter(names).most_common(1)[0][0])} twice")
    sizes = directory.sizes(chosen)
    if not parts and 0 in sizes:
        raise InputError(f"the picture {shown(names[sizes.index(0)])} is empty")
    if most_bytes is not None:
        check_unpacked_size(sizes, most_bytes, "files of the zip")
    rest = () if parts or len(chosen) == len(visible) else set(visible).difference(chosen)
    others = {_seen_from(folder, paths[place]) for place in rest}
    chosen = [chosen[place] for place in natural_order(names)]
    return Listing(ZipMembers(path, directory, chosen), sum(sizes), bool(parts), list(others))


def _main_folder(counts: Counter[str], *, is_dvd: bool) -> str:
    """The folder with the most files, if it holds all the other folders. Each but the top one ends in a slash."""
    top = min(counts, key=len)
    if len(counts) > 1:
        some = f"{len(counts)} folders, such as {first_two(folder or './' for folder in counts)}"
        if is_dvd:
            raise InputError(f"the zip holds DVD titles in {some}; put one DVD in a zip")
        if counts[top] < max(counts.values()) or not all(folder.startswith(top) for folder in counts):
            raise InputError(f"the zip holds pictures in {some}; put the frames in one")
    return top


def _seen_from(folder: str, path: str) -> str:
    """A member's path, or that of the subfolder that holds it, as a listing of `folder` would show it."""
    return "".join(path.removeprefix(folder).partition("/")[:2]) if path.startswith(folder) else path


def _visible_in(folder: Path) -> list[Path]:
    return sorted(entry for entry in folder.iterdir() if not _is_litter(entry.name))


def _is_litter(path: str) -> bool:
    return _LITTER.search(f"/{path}/") is not None


def _on_disk(paths: list[Path], is_dvd: bool, others: list[str]) -> Listing:
    for path in paths:
        if not path.is_file():
            raise InputError(f"{shown(path.name)} is not a file, or is a link to nothing")
    files = [File(path, path.name, path.stat().st_size) for path in paths]
    return Listing(files, sum(file.size for file in files), is_dvd, others)


def _holds_no_video(container: str, names: list[str]) -> InputError:
    found = f"; it has other things, such as {shown(names[0])}, but a video file is given by itself" if names else ""
    return InputError(
        f"the {container} holds no DVD title (VTS_01_1.VOB) and no pictures "
        f"(PNG, JPEG, WebP, BMP, TIFF, GIF, PNM or TGA){found}"
    )
