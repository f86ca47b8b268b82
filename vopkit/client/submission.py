"""Takes each video through the service: upload, job and download. An interrupted run resumes where it stopped."""

import asyncio
import secrets
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from vopkit.client.connection import Connection, ProgressReporter, RefusalError
from vopkit.client.download import Download, PackageNames, place
from vopkit.client.state import SavedJob, StateFile, digest, locked_state
from vopkit.client.upload import upload
from vopkit.errors import VopkitError
from vopkit.media.sources.opening import open_source
from vopkit.pipeline.spec.builder import has_times
from vopkit.pipeline.spec.choices import parse_choices

_TRANSFERS_AT_ONCE = 3  # in each direction
_POLL_SECONDS = 0.5
_SECONDS_BETWEEN_POLLS = 0.05  # of all the jobs together


class SavedPackage(NamedTuple):
    """A video's package on disk. `is_new` is False if an earlier run had saved it."""

    package: Path
    warnings: list[str]
    is_new: bool


async def wait_until_indexed(connection: Connection, video_id: str, progress: ProgressReporter) -> None:
    """Wait for the index, in which the service looks up a job's times and timecodes."""
    request = partial(connection.request, "GET", f"/v1/videos/{video_id}")
    while (video := (await connection.with_retries(request, progress.show)).json())["state"] == "indexing":
        progress.show(video.get("stage") or "indexing")
        await asyncio.sleep(2 * _POLL_SECONDS)


class Submitter:
    """Runs one specification on many videos, and limits how many transfers and polls happen at once."""

    def __init__(self, connection: Connection, spec: dict[str, Any], output: Path, videos: list[Path]) -> None:
        self._connection, self._spec, self._output = connection, spec, output
        self._spec_digest = digest(spec)
        unsaved = [video for video in videos if not self._saved_package(StateFile(video, connection.url, output))]
        self._names = PackageNames(output, unsaved)
        self._uploads, self._downloads = asyncio.Semaphore(_TRANSFERS_AT_ONCE), asyncio.Semaphore(_TRANSFERS_AT_ONCE)
        self._polling = asyncio.Lock()

    async def submit(self, video: Path, progress: ProgressReporter) -> SavedPackage:
        """Upload a video, wait for its job and save the package, skipping the steps that an earlier run finished."""
        with locked_state(video, self._connection.url, self._output) as state:
            if package := self._saved_package(state):
                return SavedPackage(package, [], is_new=False)
            local_warnings = await asyncio.to_thread(check_locally, video, self._spec)
            saved_job = state.video.jobs.get(self._spec_digest)
            if saved_job is None or not await self._can_resume(saved_job, progress):
                saved_job = state.video.jobs[self._spec_digest] = SavedJob(request_key=secrets.token_hex(16))
            job_id = saved_job.job_id or await self._start(video, state, saved_job, progress)
            await self._wait_for(job_id, progress)
            async with self._downloads:
                target, etag = state.partial_package, state.video.partial_etag
                download = Download(self._connection, job_id, target, progress, etag, state.save_partial_etag)
                warnings = await download.run()
            warnings = list(dict.fromkeys(local_warnings + warnings))
            return SavedPackage(self._save_package(video, state, saved_job), warnings, is_new=True)

    def _saved_package(self, state: StateFile) -> Path | None:
        saved_job = state.video.jobs.get(self._spec_digest)
        if saved_job is None or saved_job.package is None:
            return None
        package = self._output / saved_job.package
        return package if package.is_file() and package.stat().st_size == saved_job.package_bytes else None

    async def _can_resume(self, saved_job: SavedJob, progress: ProgressReporter) -> bool:
        """Return whether an earlier run's job is still usable: it has not failed, been cancelled or been deleted."""
        if not saved_job.job_id:
            return True
        try:
            job = await self._read(saved_job.job_id, progress)
        except RefusalError as refusal:
            if refusal.status != 404:
                raise
            return False
        return job["state"] not in ("failed", "cancelled")

    async def _start(self, video: Path, state: StateFile, saved_job: SavedJob, progress: ProgressReporter) -> str:
        async with self._uploads:
            video_id = await upload(self._connection, video, state, progress)
        state.save()
        if has_times(self._spec):
            await wait_until_indexed(self._connection, video_id, progress)
        # With the video's id in the key, a video that had to be sent again makes a new request.
        headers = {"Idempotency-Key": f"{saved_job.request_key}-{video_id}"}
        body = self._spec | {"video_id": video_id}
        request = partial(self._connection.request, "POST", "/v1/jobs", json=body, headers=headers)
        saved_job.job_id = job_id = (await self._connection.with_retries(request, progress.show)).json()["id"]
        state.save()
        return job_id

    async def _wait_for(self, job_id: str, progress: ProgressReporter) -> None:
        while (job := await self._read(job_id, progress))["state"] in ("queued", "running"):
            progress.show(job["stage"] or job["state"], job["progress"])
            await asyncio.sleep(_POLL_SECONDS)
        if job["state"] == "needs_input":
            studio = f"{self._connection.url}/#job={job_id}"
            raise VopkitError(f"the job asks about frame {job['question']['frame']}; answer at {studio} and run again")
        if job["state"] != "succeeded":
            raise VopkitError(job["error"] or f"the job was {job['state']}")

    async def _read(self, job_id: str, progress: ProgressReporter) -> dict[str, Any]:
        async with self._polling:
            await asyncio.sleep(_SECONDS_BETWEEN_POLLS)
        request = partial(self._connection.request, "GET", f"/v1/jobs/{job_id}")
        return (await self._connection.with_retries(request, progress.show)).json()

    def _save_package(self, video: Path, state: StateFile, saved_job: SavedJob) -> Path:
        """Move the downloaded package to a free name, and record that name."""
        saved_job.package_bytes, names = state.partial_package.stat().st_size, self._names.free_for(video)
        while True:
            target = next(names)
            saved_job.package = target.name
            state.save()  # first, so that no package ever exists without its state file naming it
            if place(state.partial_package, target):
                state.save_partial_etag(None)
                return target


def check_locally(video: Path, spec: Mapping[str, Any]) -> list[str]:
    """Refuse a bad folder before it is sent, and return warnings, since the service never sees what is left out."""
    if not video.is_dir() and video.suffix.lower() != ".vob":
        return []
    return open_source(video, parse_choices(spec)).warnings
