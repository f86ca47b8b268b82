"""The user's paths. Results appear there whole or not at all, and never at the cost of someone else's files."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from vopkit.errors import InputError

_STAGE_PREFIX = ".vopkit-partial-"
_DESKTOP_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def existing_file(name: str | os.PathLike[str]) -> Path:
    """Return the path of a file that the user has named, or raise InputError."""
    path = Path(name)
    if not path.is_file():
        raise InputError(f"{path} is not a file" if path.exists() else f"{path} does not exist")
    return path


@contextmanager
def staged_folder(target: Path, seal: str, own_files: str) -> Iterator[tuple[Path, Path]]:
    """Yield a folder whose content replaces that of `target` on success, and a scratch folder.

    `seal` names the file that marks a finished result, and which arrives last. `target` must be missing, empty, or
    an earlier result: sealed, and with no file beyond the regular expression `own_files`. The stage lies inside
    `target`, which may therefore be a mount point or the current directory.
    """
    _check_replaceable(target, seal, own_files)
    created = [folder for folder in (target, *target.parents) if not folder.exists()]
    target.mkdir(parents=True, exist_ok=True)
    stage = Path(tempfile.mkdtemp(prefix=_STAGE_PREFIX, dir=target))
    try:
        new, scratch = stage / "new", stage / "scratch"
        new.mkdir()
        scratch.mkdir()
        yield new, scratch
        _check_replaceable(target, seal, own_files)
        (stage / "old").mkdir()
        for entry in sorted(target.iterdir(), key=lambda entry: entry.name != seal):
            if entry.name != stage.name:
                entry.rename(stage / "old" / entry.name)
        for entry in sorted(new.iterdir(), key=lambda entry: entry.name == seal):
            entry.rename(target / entry.name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        for folder in created:
            with suppress(OSError):  # it stays if it holds the result
                folder.rmdir()


def _check_replaceable(target: Path, seal: str, own_files: str) -> None:
    if target.exists() and not target.is_dir():
        raise InputError(f"{target} is a file; the output must be a folder")
    sealed = (target / seal).is_file() and b"vopkit" in (target / seal).read_bytes()[:200]
    for folder, subfolders, names in os.walk(target):
        links = [name for name in subfolders if Path(folder, name).is_symlink()]
        subfolders[:] = [name for name in subfolders if not name.startswith(_STAGE_PREFIX)]
        for name in {*names, *links} - _DESKTOP_LITTER:
            path = Path(folder, name).relative_to(target).as_posix()
            if not (sealed and (path == seal or re.fullmatch(own_files, path))):
                raise InputError(f"{target} holds other files, such as {path}; choose a new or empty folder")


@contextmanager
def staged_file(target: Path) -> Iterator[BinaryIO]:
    """Yield a stream whose content becomes `target` on success."""
    if target.is_dir():
        raise InputError(f"{target} is a folder; the output must be a file")
    target.parent.mkdir(parents=True, exist_ok=True)
    stage = target.with_name(f"{_STAGE_PREFIX}{os.getpid()}")
    try:
        with stage.open("wb") as stream:
            yield stream
        stage.replace(target)
    finally:
        stage.unlink(missing_ok=True)
