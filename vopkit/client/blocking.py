"""`vopkit.Client`: the service's uploads, jobs and packages as plain blocking calls."""

import asyncio
import json
import os
import re
import secrets
import warnings
import zipfile
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar
from urllib.parse import quote

from anyio.from_thread import start_blocking_portal

from vopkit.client.connection import Connection, RefusalError
from vopkit.client.download import Download
from vopkit.client.state import STATE_FOLDER, StateFile
from vopkit.client.submission import check_locally, wait_until_indexed
from vopkit.client.upload import upload
from vopkit.errors import InputError, NeedsInputError, VopkitError
from vopkit.folders import existing_file, staged_file
from vopkit.media.images import is_image_name
from vopkit.media.masks.archive import find_masks
from vopkit.media.masks.reading import mask_file, read_mask
from vopkit.pipeline.package.reader import Package
from vopkit.pipeline.spec.builder import build_portable_spec, has_times
from vopkit.pipeline.spec.loading import load_json_object
from vopkit.pipeline.spec.schema import OPTIONS, ExportSpec, parse_as

T = TypeVar("T")
PathLike = str | os.PathLike[str]
Record = dict[str, Any]  # the API's JSON of a video or a job

_POLL_SECONDS = 0.25
_UNFINISHED = ("queued", "running")
_WAYS = ("mask", "box", "point", "auto", "alpha", "spec")  # of saying which objects to follow


class Client:
    """A client of a vopkit service. It holds no connection between calls, so it needs no closing.

    Videos and jobs are dicts of the HTTP API's JSON, and an id will do in place of either. A call is repeated while
    the service is busy, and for five minutes while it is down. A request that it refuses raises InputError.

    Args:
        url: The service's address, such as "http://127.0.0.1:8000".
        key: Its API key, if it needs one. The default is the variable VOPKIT_API_KEY.

    Example:
        >>> client = Client(url)
        >>> job = client.submit("sample.mpg", box=(68, 108, 155, 212), tracker="fast", outputs="alpha")
        >>> client.download(job, "balloon.zip").frames
        range(0, 5)
    """

    def __init__(self, url: str, key: str | None = None) -> None:
        key = os.environ.get("VOPKIT_API_KEY") if key is None else key
        self._connect = partial(Connection, url, key, url_option="url", key_option="key")
        self._url = self._connect().url
        self._has_answered = False

    def __repr__(self) -> str:
        return f"Client({self._url!r})"

    def upload(self, video: PathLike) -> Record:
        """Upload a video, so that several jobs can use it.

        Args:
            video: The video's file, or a folder or zip of a DVD (VIDEO_TS) or of pictures.

        Returns:
            The video: its `id` and its probe. `frames` is None until the service has indexed it.

        Example:
            >>> Client(url).upload("sample.mpg")["width"]
            640
        """
        return self._request("GET", f"/v1/videos/{self._upload(Path(video), {})}")

    def submit(self, video: PathLike | Record, **options: Any) -> Record:
        """Start a job, and return it without waiting.

        Args:
            video: A video to upload, or one that `upload` has returned.
            **options: The keywords of `vopkit.transcode`, from `mask` to `on_lost`.

        Example:
            >>> client = Client(url)
            >>> job = client.submit(client.upload("sample.mpg"), alpha="package/alpha", outputs=["coco"], end=5)
            >>> client.wait(job)["state"]
            'succeeded'
        """
        spec = _specification(options)
        alpha = spec.pop("alpha", None)
        with TemporaryDirectory() as scratch:
            masks = None if alpha is None else _as_one_file(Path(alpha), Path(scratch))
            if isinstance(video, Mapping) or (re.fullmatch("[0-9a-f]{32}", str(video)) and not Path(video).exists()):
                video_id = _id_of(video)
            else:
                video_id = self._upload(Path(video), spec)
            if has_times(spec):
                self._run(lambda connection: wait_until_indexed(connection, video_id, _SILENT))
            if masks is None:
                return self._request("POST", "/v1/jobs", json=spec | {"video_id": video_id})
            with masks.open("rb") as file:
                fields = {"video_id": video_id, "spec": json.dumps(spec)}
                return self._request("POST", "/v1/jobs", data=fields, files={"alpha": ("masks", file)})

    def wait(
        self, job: Record | str, *, timeout: float | None = None, progress: Callable[[str, float], None] | None = None
    ) -> Record:
        """Wait until a job has succeeded, and return it as it is then.

        Args:
            job: What `submit` or `export` has returned.
            timeout: The most seconds to wait. The job goes on regardless.
            progress: Called with a stage's name and the share done, from 0 to 1.

        Raises:
            VopkitError: If the job has failed or was cancelled.
            NeedsInputError: If a job with `on_lost="pause"` has stopped. Answer it in the studio, and wait again.
            TimeoutError: If the time is up.

        Example:
            >>> client = Client(url)
            >>> job = client.submit("sample.mpg", point=(140, 200), tracker="fast", outputs="alpha")
            >>> client.wait(job, timeout=600)["state"]
            'succeeded'
        """

        async def follow(connection: Connection) -> Record:
            read = partial(connection.request, "GET", f"/v1/jobs/{_id_of(job)}")
            while (found := (await connection.with_retries(read, _SILENT.show)).json())["state"] in _UNFINISHED:
                if progress:
                    progress(found["stage"] or found["state"], found["progress"])
                await asyncio.sleep(_POLL_SECONDS)
            return found

        try:
            found = self._run(follow, timeout)
        except TimeoutError:
            raise TimeoutError(f"the job {_id_of(job)} has not finished within {timeout} seconds") from None
        if found["state"] == "needs_input":
            raise NeedsInputError(found["question"]["frame"], found["question"]["objects"])
        if found["state"] != "succeeded":
            raise VopkitError(found["error"] or f"the job was {found['state']}")
        return found

    def export(self, job: Record | str, **options: Any) -> Record:
        """Wait for a job, and start one that makes other outputs or edges from its masks, with no tracking.

        Args:
            job: The job whose masks are used.
            **options: Any of `outputs`, `matte`, `grow`, `feather`, `quantiser`, `max_error`, `shape_codec`, `audio`
                and `deinterlace`, as for `vopkit.transcode`. `objects` lists the only objects to keep, as dicts with
                an `id` and perhaps a new `label` or `colour`. What is left out keeps the job's value.

        Returns:
            The new job.

        Example:
            >>> client = Client(url)
            >>> job = client.submit("sample.mpg", box=(68, 108, 155, 212), tracker="fast", outputs="alpha")
            >>> stills = client.export(job, outputs="png", objects=[{"id": 1, "label": "balloon"}])
            >>> client.download(stills, "stills.zip").cutout(0, 1).shape
            (360, 640, 4)
        """
        changes = {name: value for name, value in options.items() if value is not None}
        if isinstance(changes.get("outputs"), str):
            changes["outputs"] = changes["outputs"].replace(",", " ").split()
        body = parse_as(ExportSpec, changes).model_dump(mode="json", exclude_unset=True)
        return self._request("POST", f"/v1/jobs/{_id_of(self.wait(job))}/exports", json=body)

    def download(self, job: Record | str, path: PathLike) -> Package:
        """Wait for a job, save its package as a zip, and open that.

        Args:
            job: What `submit` or `export` has returned.
            path: The zip file. It appears whole or not at all, and replaces any file of that name.

        Example:
            >>> client = Client(url)
            >>> package = client.download(client.submit("sample.mpg", alpha="package", outputs="alpha"), "again.zip")
            >>> package.path.name, len(package)
            ('again.zip', 5)
        """
        with staged_file(Path(path)) as stage:
            job_id, target = _id_of(self.wait(job)), Path(stage.name)
            self._run(lambda link: Download(link, job_id, target, _SILENT).run())
        return Package(path)

    def _upload(self, video: Path, spec: Mapping[str, Any]) -> str:
        for warning in check_locally(video if video.is_dir() else existing_file(video), spec):
            warnings.warn(warning, stacklevel=3)
        with TemporaryDirectory() as scratch:
            Path(scratch, STATE_FOLDER).mkdir()
            state = StateFile(video, self._url, Path(scratch))
            return self._run(lambda connection: upload(connection, video, state, _SILENT))

    def _request(self, method: str, path: str, **arguments: Any) -> Record:
        if method == "POST":  # so that a lost answer cannot lead to a second job
            arguments["headers"] = {"Idempotency-Key": secrets.token_hex(16)}
        return self._run(
            lambda link: link.with_retries(partial(link.request, method, path, **arguments), _SILENT.show)
        ).json()

    def _run(self, work: Callable[[Connection], Awaitable[T]], timeout: float | None = None) -> T:
        async def connected() -> T:
            connection = self._connect()
            async with connection.http, asyncio.timeout(timeout):
                if not self._has_answered:  # a wrong address or key fails at once, and is not waited out
                    await connection.check_service()
                    self._has_answered = True
                return await work(connection)

        try:
            with start_blocking_portal() as portal:  # on its own thread, since a notebook's already runs a loop
                return portal.call(connected)
        except RefusalError as refusal:
            raise (InputError if 400 <= refusal.status < 500 else VopkitError)(str(refusal)) from None


class _Silent:
    def show(self, stage: str, done: float | None = None) -> None:
        """Ignore the progress of a transfer."""


_SILENT = _Silent()


def _id_of(record: Record | PathLike) -> str:
    return quote(str(record["id"] if isinstance(record, Mapping) else record), safe="")


def _specification(options: dict[str, Any]) -> dict[str, Any]:
    """Turn the keywords of `transcode` into a job specification's JSON. The service checks it against the video."""
    if unknown := options.keys() - {*_WAYS, "frame", *OPTIONS}:
        raise TypeError(f"submit() got an unexpected keyword argument {min(unknown)!r}")
    options, size = {name: value for name, value in options.items() if value is not None}, (0, 0)
    if (mask := options.get("mask")) is not None:
        options["mask"] = existing_file(mask) if isinstance(mask, str | os.PathLike) else mask_file(mask)
        height, width = read_mask(options["mask"]).shape
        size = width, height
    if not isinstance(options.get("spec", {}), Mapping):
        options["spec"] = load_json_object(existing_file(options["spec"]).read_bytes())
    if "alpha" in options:
        options["alpha"] = os.fspath(options["alpha"])
    return build_portable_spec(size, **options)


def _as_one_file(alpha: Path, scratch: Path) -> Path:
    """Return ready masks as the zip or the COCO file in which the service takes them."""
    masks = find_masks(alpha) if alpha.is_dir() else existing_file(alpha)
    if not masks.is_dir():
        return masks
    with zipfile.ZipFile(scratch / "masks.zip", "w", strict_timestamps=False) as archive:
        for file in filter(is_image_name, masks.iterdir()):
            archive.write(file, os.fsencode(file.name).decode(errors="replace"))
    return scratch / "masks.zip"
