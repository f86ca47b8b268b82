"""Finding the masks in a folder or in an untrusted zip. What a zip's directory claims is checked before unpacking."""

import errno
import json
import os
import shutil
from collections.abc import Callable
from pathlib import Path

from vopkit.errors import InputError, LimitError
from vopkit.limits import Limits
from vopkit.media.images import Size, is_image_name
from vopkit.media.masks.reading import read_mask
from vopkit.media.sources.files import File, ZipMember, ZipMembers, joined, read_span
from vopkit.media.zips import (
    HIDDEN,
    ZipDirectory,
    check_unpacked_size,
    first_two,
    is_hidden,
    name_of,
    places_with,
    shown,
)

_MOST_BYTES_A_PIXEL = 8  # 16-bit RGBA, not compressed
_MOST_METADATA_BYTES = 2**20
_MOST_SAMPLE_BYTES = 16 << 20  # a larger mask is left to the job
_MOST_FOLDER_DEPTH = 4
_COCO_FILE = "instances.json"
_DAMAGED = "alpha is not a whole zip file or a COCO file; upload a zip of the masks, never a path"


def is_json(path: Path) -> bool:
    """Tell by its first bytes whether a file holds a JSON object or list."""
    with path.open("rb") as file:
        head = file.read(1024)
    return head.decode(json.detect_encoding(head), "replace").lstrip().startswith(("{", "["))


def find_masks(folder: Path) -> Path:
    """Return the folder of images, or the COCO file, that is in `folder`. Its own images come before all else."""
    paths: list[str] = []
    for parent, subfolders, files in os.walk(folder, followlinks=True):
        inner = Path(parent).relative_to(folder).parts
        paths += ("/".join((*inner, name)) for name in files)
        if not inner and any(map(is_image_name, paths)):
            return folder
        subfolders[:] = [name for name in subfolders if len(inner) < _MOST_FOLDER_DEPTH and not is_hidden(name)]
    first = paths[_choose(paths, "folder")[0]]
    return (folder / first).parent if is_image_name(first) else folder / first


def _choose(paths: list[str], container: str) -> list[int]:
    """Return the places of the masks among a container's files: the images of one folder, or one COCO file."""
    hidden = places_with(HIDDEN, paths)
    visible = [place for place in range(len(paths)) if place not in hidden] or range(len(paths))
    homes: dict[int, str] = {}  # each image's folder
    documents = []
    for place in visible:
        home, _, name = paths[place].rpartition("/")
        if is_image_name(name):
            homes[place] = home
        elif name[1:].lower().endswith(".json") and name != "manifest.json":
            documents.append(place)
    folders = set(homes.values())
    of_packages = ["alpha"] if "alpha" in folders else [folder for folder in folders if folder.endswith("/alpha")]
    if len(of_packages) == 1:
        return [place for place, home in homes.items() if home == of_packages[0]]
    # The images beside a data set's annotations are its frames, not masks.
    instances = [place for place in documents if _is_of_a_data_set(paths[place])]
    if len(folders) == 1 and not instances:
        return list(homes)
    candidates = instances or [place for place in documents if not folders or name_of(paths[place]) == "coco.json"]
    if len(candidates) > 1:
        some = first_two(paths[place] for place in candidates)
        raise InputError(f"the {container} holds {len(candidates)} JSON files, such as {some}; give one")
    if folders and not candidates:
        found = f"{len(folders)} folders, such as {first_two(folders)}"
        raise InputError(f"the {container} holds images in {found}; put the masks in one")
    if not candidates:
        raise InputError(f"the {container} of masks holds no images and no COCO file")
    return candidates


def _is_of_a_data_set(path: str) -> bool:
    folder, _, name = path.rpartition("/")
    in_annotations = name.startswith("instances") and name_of(folder) == "annotations"
    return in_annotations or name == "_annotations.coco.json"


def check_archive(
    path: Path, size: Size, most_bytes: int, check_mask: Callable[[bytes, Size], object] = read_mask
) -> int | File:
    """Check a zip's directory and one mask against frames of `size`, and return the number of masks.

    A COCO file, in a zip or alone, is returned unread.
    """
    if is_json(path):
        return File(path, _COCO_FILE, path.stat().st_size)
    directory = ZipDirectory(path, _DAMAGED)
    places = _masks_in(directory, size)
    check_unpacked_size(directory.sizes(places), most_bytes, "masks")
    first = ZipMember(path, directory, min(places, key=directory.paths.__getitem__))
    if not is_image_name(first.name):
        return first
    if first.size <= _MOST_SAMPLE_BYTES:
        with joined([first]) as image:
            check_mask(read_span(image, 0, first.size), size)
    return len(places)


def unpack_archive(path: Path, folder: Path, size: Size) -> None:
    """Put the masks of a zip or a COCO file, and nothing else, directly into the new `folder`."""
    folder.mkdir()
    if is_json(path):
        shutil.copyfile(path, folder / _COCO_FILE)
        return
    directory = ZipDirectory(path, _DAMAGED)
    files = ZipMembers(path, directory, _masks_in(directory, size))
    if (needed := sum(file.size for file in files)) > shutil.disk_usage(folder).free:
        raise OSError(errno.ENOSPC, f"the disk has no room for the unpacked masks, which take {needed:,} bytes")
    for file in files:
        target = folder / (file.name if is_image_name(file.name) else _COCO_FILE)
        if target.parent != folder or target.exists():  # it names a drive, or the disk ignores letter case
            raise InputError(f"the mask {file} cannot be unpacked under that name; rename it")
        with joined([file]) as source, target.open("wb") as copy:
            shutil.copyfileobj(source, copy)  # it gives no more than the directory has claimed


def _masks_in(directory: ZipDirectory, size: Size) -> list[int]:
    """Return the places of the files to unpack."""
    paths = directory.paths
    places = _choose(paths, "zip")
    if not is_image_name(paths[places[0]]):
        directory.check_members(places, "the COCO file ")
        return places
    Limits().check_frame_count(len(places))
    if len({paths[place] for place in places}) < len(places):
        raise InputError("the zip holds two masks of the same name")
    directory.check_members(places, "the mask ")
    sizes = directory.sizes(places)
    if (largest := max(sizes)) > size[0] * size[1] * _MOST_BYTES_A_PIXEL + _MOST_METADATA_BYTES:
        name = shown(name_of(paths[places[sizes.index(largest)]]))
        raise LimitError(f"the mask {name} unpacks to {largest:,} bytes, too many for {size[0]}x{size[1]}")
    if 0 in sizes:
        raise InputError(f"the mask {shown(name_of(paths[places[sizes.index(0)]]))} is empty")
    return places
