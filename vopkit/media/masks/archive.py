"""Finding the masks in a folder or in an untrusted zip. What a zip's directory claims is checked before unpacking."""

import json
import os
import shutil
import zipfile
from collections import defaultdict
from pathlib import Path, PurePosixPath

from vopkit.errors import InputError, LimitError
from vopkit.limits import Limits
from vopkit.media.images import Size, is_image_name
from vopkit.media.masks.reading import read_mask
from vopkit.media.zips import check_member, check_unpacked_size, files_in, is_hidden, opened_zip

_MOST_BYTES_A_PIXEL = 8  # 16-bit RGBA, not compressed
_MOST_METADATA_BYTES = 2**20
_MOST_FOLDER_DEPTH = 4
_COCO_FILE = "instances.json"
_DATA_SET_FILES = ("annotations/instances*.json", "_annotations.coco.json")
_DAMAGED = "alpha is not a whole zip file or a COCO file; upload a zip of the masks, never a path"


def is_json(path: Path) -> bool:
    """Tell by its first bytes whether a file holds a JSON object or list."""
    with path.open("rb") as file:
        head = file.read(1024)
    return head.decode(json.detect_encoding(head), "replace").lstrip().startswith(("{", "["))


def find_masks(folder: Path) -> Path:
    """Return the folder of images, or the COCO file, that is in `folder`. Its own images come before all else."""
    names: list[PurePosixPath] = []
    for parent, subfolders, files in os.walk(folder, followlinks=True):
        inner = PurePosixPath(Path(parent).relative_to(folder).as_posix())
        names += (inner / name for name in files)
        if not inner.parts and any(map(is_image_name, names)):
            return folder
        deeper = len(inner.parts) < _MOST_FOLDER_DEPTH
        subfolders[:] = [name for name in subfolders if deeper and not is_hidden(PurePosixPath(name))]
    first = _choose(names, "folder")[0]
    return folder / (first.parent if is_image_name(first) else first)


def _choose(names: list[PurePosixPath], container: str) -> list[PurePosixPath]:
    """Return the masks among a container's files: the images of one folder, or one COCO file."""
    folders: dict[PurePosixPath, list[PurePosixPath]] = defaultdict(list)
    documents = []
    for name in [name for name in names if not is_hidden(name)] or names:
        if is_image_name(name):
            folders[name.parent].append(name)
        elif name.suffix.lower() == ".json" and name.name != "manifest.json":
            documents.append(name)
    of_packages = [folder for folder in folders if folder.name == "alpha"]
    if PurePosixPath("alpha") in folders or len(of_packages) == 1:
        return folders[min(of_packages, key=lambda folder: len(folder.parts))]
    # The images beside a data set's annotations are its frames, not masks.
    instances = [name for name in documents if any(map(name.match, _DATA_SET_FILES))]
    if len(folders) == 1 and not instances:
        return folders.popitem()[1]
    candidates = instances or [name for name in documents if name.name == "coco.json" or not folders]
    if len(candidates) > 1:
        first, second, *_ = sorted(candidates)
        raise InputError(f"the {container} holds {len(candidates)} JSON files, such as {first} and {second}; give one")
    if folders and not candidates:
        first, second, *_ = sorted(folders)
        found = f"{len(folders)} folders, such as {first} and {second}"
        raise InputError(f"the {container} holds images in {found}; put the masks in one")
    if not candidates:
        raise InputError(f"the {container} of masks holds no images and no COCO file")
    return candidates


def check_archive(path: Path, size: Size, most_bytes: int) -> int | None:
    """Check a zip's directory and one mask against frames of `size`, and return the number of masks.

    A COCO file, in a zip or alone, is not read here and gives None.
    """
    if is_json(path):
        return None
    with opened_zip(path, _DAMAGED) as archive:
        members = _masks_in(archive, size)
        check_unpacked_size((member.file_size for member in members.values()), most_bytes, "masks")
        if _COCO_FILE in members:
            return None
        with archive.open(members[min(members)]) as image:
            read_mask(image.read(_most_bytes_a_mask(size)), size)
    return len(members)


def unpack_archive(path: Path, folder: Path, size: Size) -> None:
    """Put the masks of a file that `check_archive` has passed, and nothing else, directly into the new `folder`."""
    folder.mkdir()
    if is_json(path):
        shutil.copyfile(path, folder / _COCO_FILE)
        return
    with opened_zip(path, _DAMAGED) as archive:
        for name, member in _masks_in(archive, size).items():
            with archive.open(member) as source, (folder / name).open("wb") as target:
                shutil.copyfileobj(source, target)  # zipfile gives no more than the directory has claimed


def _masks_in(archive: zipfile.ZipFile, size: Size) -> dict[str, zipfile.ZipInfo]:
    """Return the members to unpack, by the file names that they get."""
    chosen = _choose([name for name, _ in files_in(archive)], "zip")
    files = dict(files_in(archive))
    if not is_image_name(chosen[0]):
        check_member(files[chosen[0]], _COCO_FILE, "the COCO file")
        return {_COCO_FILE: files[chosen[0]]}
    Limits().check_frame_count(len(chosen))
    members = {name.name: files[name] for name in chosen}
    if len(members) < len(chosen):
        raise InputError("the zip holds two masks of the same name")
    for file_name, member in members.items():
        _check_member(file_name, member, size)
    return members


def _check_member(name: str, member: zipfile.ZipInfo, size: Size) -> None:
    check_member(member, name, f"the mask {name}")
    if member.file_size > _most_bytes_a_mask(size):
        raise LimitError(f"the mask {name} unpacks to {member.file_size:,} bytes, too many for {size[0]}x{size[1]}")


def _most_bytes_a_mask(size: Size) -> int:
    return size[0] * size[1] * _MOST_BYTES_A_PIXEL + _MOST_METADATA_BYTES
