"""The pretrained model's file: finding it, fetching it, and checking it."""

import hashlib
import io
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from vopkit.errors import ModelError
from vopkit.folders import staged_file

_REPOSITORY = "facebook/dinov2-small"
REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
FILE_NAME = "model.safetensors"
SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"
_SIZE_BYTES = 88_249_960
FOLDER_VARIABLE = "VOPKIT_MODEL_DIR"
STAGE = "fetching the model"

Progress = Callable[[str, float], None]


def model_folder() -> Path | None:
    folder = os.environ.get(FOLDER_VARIABLE)
    return Path(folder).expanduser() if folder else None


def find_model(progress: Progress | None = None) -> Path:
    """The intact file, or ModelError. Nothing is downloaded if a folder is named, or if the cache has the file."""
    folder = model_folder()
    if folder is None:
        return _from_cache(progress)
    if fault := _fault(folder / FILE_NAME):
        raise ModelError(f"{FILE_NAME} in {FOLDER_VARIABLE} {fault}; `vopkit fetch-model` puts the right file there")
    return folder / FILE_NAME


def model_is_here() -> bool:
    """Whether `find_model` would do without a download, and without failing."""
    folder = model_folder()
    return not _fault(folder / FILE_NAME if folder else _cached_path())


def fetch_model(folder: Path | None, progress: Progress | None = None) -> Path:
    """Make sure that the folder, or without one the cache, holds the intact file."""
    if folder is None:
        return _from_cache(progress)
    if _fault(folder / FILE_NAME):
        with _from_cache(progress).open("rb") as source, staged_file(folder / FILE_NAME) as copy:
            shutil.copyfileobj(source, copy)
    return folder / FILE_NAME


def _fault(path: Path) -> str | None:
    try:
        with path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
    except FileNotFoundError:
        return "is missing"
    except OSError as error:
        return f"cannot be read ({error.strerror})"
    return None if digest == SHA256 else "is damaged or another model's (its SHA-256 is wrong)"


def _cached_path() -> Path:
    from huggingface_hub.constants import HF_HUB_CACHE  # its functions take ten times as long to import

    return Path(HF_HUB_CACHE, f"models--{_REPOSITORY.replace('/', '--')}", "snapshots", REVISION, FILE_NAME)


def _from_cache(progress: Progress | None) -> Path:
    cached = _cached_path()
    if not _fault(cached):
        return cached
    # Looked at again: a file that another process has finished in the meantime must not be fetched anew.
    damaged = cached.exists() and bool(_fault(cached))
    path = _download(progress, replace=damaged)
    if fault := _fault(path):
        raise ModelError(f"the downloaded model {fault}; try again with `vopkit fetch-model`")
    return path


def _download(progress: Progress | None, *, replace: bool) -> Path:
    """The hub's client locks its cache, so any number of processes may do this at once."""
    import httpx2
    import huggingface_hub as hub

    try:
        # The download itself would retry for half a minute before it admits that there is no network.
        url = hub.hf_hub_url(_REPOSITORY, FILE_NAME, revision=REVISION)
        hub.get_hf_file_metadata(url, timeout=hub.constants.HF_HUB_ETAG_TIMEOUT)
        bar = None if progress is None else _bar_class(progress)
        return Path(
            hub.hf_hub_download(_REPOSITORY, FILE_NAME, revision=REVISION, force_download=replace, tqdm_class=bar)
        )
    except (httpx2.HTTPError, OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or type(error).__name__  # the whole message may name a path
        state = "is damaged in the cache, and " if replace else ""
        raise ModelError(
            f"the model {_REPOSITORY} {state}cannot be downloaded ({cause}); run `vopkit fetch-model -o DIR` "
            f"where huggingface.co can be reached, and set {FOLDER_VARIABLE} to that folder"
        ) from error


def _bar_class(progress: Progress) -> Any:
    """A progress bar for the hub's client, which draws nothing and calls `progress`."""
    from huggingface_hub.utils import tqdm

    furthest = 0.0  # the client may keep a bar for the transfer and another for the file

    class Bar(tqdm):
        def __init__(self, **options: Any) -> None:
            super().__init__(**options | {"file": io.StringIO(), "disable": False})

        def update(self, n: float | None = 1) -> None:
            nonlocal furthest
            super().update(n)
            furthest = max(furthest, self.n)
            progress(STAGE, min(furthest / _SIZE_BYTES, 1.0))

    progress(STAGE, 0.0)
    return Bar
