"""The pretrained models' files: finding them, fetching them, and checking them."""

import hashlib
import io
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from vopkit.errors import ModelError
from vopkit.folders import staged_file

FOLDER_VARIABLE = "VOPKIT_MODEL_DIR"
STAGE = "fetching the model"

Progress = Callable[[str, float], None]


@dataclass(frozen=True)
class Model:
    """One file of weights, at a fixed revision of a Hugging Face repository."""

    repository: str
    revision: str
    sha256: str
    size_bytes: int
    hub_name: str = "model.safetensors"

    @property
    def file_name(self) -> str:
        """The file's name in a model folder. It includes the repository, since most use the same `hub_name`."""
        return f"{self.repository.replace('/', '--')}--{self.hub_name}"


SAM2 = Model(
    repository="facebook/sam2.1-hiera-tiny",
    revision="de431c4043854a71d8101e17995dfe596bf101a5",
    sha256="48c14467e5cf9e51870511feb72c89688e82dd74523142c0538b663e193ac2a7",
    size_bytes=155_908_064,
)
DINOV2 = Model(
    repository="facebook/dinov2-small",
    revision="ed25f3a31f01632728cabb09d1542f84ab7b0056",
    sha256="ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
    size_bytes=88_249_960,
)


def model_folder() -> Path | None:
    folder = os.environ.get(FOLDER_VARIABLE)
    return Path(folder).expanduser() if folder else None


def find_model(model: Model, progress: Progress | None = None) -> Path:
    """Return the intact file, or raise ModelError. It is downloaded if no folder is named and the cache lacks it."""
    folder = model_folder()
    if folder is None:
        return _from_cache(model, progress)
    path = _path_in(folder, model)
    if fault := _fault(model, path):
        raise ModelError(f"{path.name} in {FOLDER_VARIABLE} {fault}; `vopkit fetch-model` puts the right file there")
    return path


def model_is_here(model: Model) -> bool:
    """Tell whether `find_model` would succeed without a download."""
    folder = model_folder()
    return not _fault(model, _path_in(folder, model) if folder else _cached_path(model))


def fetch_model(model: Model, folder: Path | None, progress: Progress | None = None) -> Path:
    """Make sure that the folder, or without one the cache, holds the intact file. No other file is touched."""
    if folder is None:
        return _from_cache(model, progress)
    path = _path_in(folder, model)
    if _fault(model, path):
        with _from_cache(model, progress).open("rb") as source, staged_file(path) as copy:
            shutil.copyfileobj(source, copy)
    return path


def _path_in(folder: Path, model: Model) -> Path:
    """Return the model's path in a folder. The hub's own name counts too, so a copy of the repository will do."""
    plain = folder / model.hub_name
    return folder / model.file_name if _fault(model, plain) else plain


def _fault(model: Model, path: Path) -> str | None:
    """Say what is wrong with a model's file, or return None if it is intact."""
    try:
        status = path.stat()
        identity = status.st_ino, status.st_mtime_ns, status.st_ctime_ns
        intact = status.st_size == model.size_bytes and _sha256(path, identity) == model.sha256
    except FileNotFoundError:
        return "is missing"
    except OSError as error:
        return f"cannot be read ({error.strerror})"
    return None if intact else "is damaged or another model's (its SHA-256 is wrong)"


@lru_cache(maxsize=8)
def _sha256(path: Path, _identity: tuple[int, ...]) -> str:
    """Hash a file. The result is cached, since every preview asks again while a model is missing."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _cached_path(model: Model) -> Path:
    from huggingface_hub.constants import HF_HUB_CACHE  # its functions take ten times as long to import

    repository = f"models--{model.repository.replace('/', '--')}"
    return Path(HF_HUB_CACHE, repository, "snapshots", model.revision, model.hub_name)


def _from_cache(model: Model, progress: Progress | None) -> Path:
    cached = _cached_path(model)
    if not _fault(model, cached):
        return cached
    # Looked at again: a file that another process has finished in the meantime must not be fetched anew.
    damaged = cached.exists() and bool(_fault(model, cached))
    path = _download(model, progress, replace=damaged)
    if fault := _fault(model, path):
        raise ModelError(f"the downloaded model {fault}; try again with `vopkit fetch-model`")
    return path


def _download(model: Model, progress: Progress | None, *, replace: bool) -> Path:
    """Download a model into the hub's cache. That is locked, so any number of processes may do this at once."""
    import httpx2
    import huggingface_hub as hub

    file = model.repository, model.hub_name
    try:
        # The download itself would retry for half a minute before it admits that there is no network.
        url = hub.hf_hub_url(*file, revision=model.revision)
        hub.get_hf_file_metadata(url, timeout=hub.constants.HF_HUB_ETAG_TIMEOUT)
        bar = None if progress is None else _bar_class(progress, model.size_bytes)
        return Path(hub.hf_hub_download(*file, revision=model.revision, force_download=replace, tqdm_class=bar))
    except (httpx2.HTTPError, OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or type(error).__name__  # the whole message may name a path
        state = "is damaged in the cache, and " if replace else ""
        raise ModelError(
            f"the model {model.repository} {state}cannot be downloaded ({cause}); run `vopkit fetch-model -o DIR` "
            f"where huggingface.co can be reached, and set {FOLDER_VARIABLE} to that folder"
        ) from error


def _bar_class(progress: Progress, size_bytes: int) -> Any:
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
            progress(STAGE, min(furthest / size_bytes, 1.0))

    progress(STAGE, 0.0)
    return Bar
