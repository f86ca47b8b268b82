"""Temporary folders on this machine's disk, which are cleaned up even after `kill -9`."""

import errno
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

_LEAST_FREE_BYTES = 16 * 2**20


class Scratch:
    """Hands out temporary folders. One in use is locked, and the system drops the lock when its process dies."""

    def __init__(self, root: Path) -> None:
        root.mkdir(parents=True, exist_ok=True)
        self.root = root

    @contextmanager
    def folder(self) -> Iterator[Path]:
        folder = self.root / secrets.token_hex(8)
        with _owning(folder):
            folder.mkdir()
            yield folder

    def check_room(self) -> None:
        if shutil.disk_usage(self.root).free < _LEAST_FREE_BYTES:
            raise OSError(errno.ENOSPC, "the data folder's disk is full")

    def remove_abandoned(self) -> None:
        for folder in filter(Path.is_dir, self.root.iterdir()):
            with suppress(Timeout), _owning(folder):
                pass


@contextmanager
def _owning(folder: Path) -> Iterator[None]:
    """Lock the folder, and remove it afterwards."""
    lock_file = folder.with_suffix(".lock")
    with FileLock(lock_file, timeout=0, thread_local=False):
        try:
            yield
        finally:
            shutil.rmtree(folder, ignore_errors=True)
            lock_file.unlink(missing_ok=True)
