"""Each video's way through the service: upload, job, package."""

import asyncio
import secrets
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from vopkit.cli.progress import Line
from vopkit.client import download as packages
from vopkit.client.connection import Connection, RefusalError
from vopkit.client.state import JobNote, Notes, digest, notes_on
from vopkit.client.upload import upload
from vopkit.errors import VopkitError

_TRANSFERS_AT_ONCE = 3  # in each direction
_POLL_SECONDS = 0.5
_SECONDS_BETWEEN_POLLS = 0.05  # of all the jobs together


class Arrival(NamedTuple):
    package: Path
    warnings: list[str]
    is_new: bool


class Journeys:
    def __init__(self, connection: Connection, spec: dict[str, Any], output: Path, videos: list[Path]) -> None:
        self._connection, self._spec, self._output = connection, spec, output
        self._spec_digest = digest(spec)
        unsaved = [video for video in videos if not self._saved_package(Notes(video, connection.url, output))]
        self._names = packages.PackageNames(output, unsaved)
        self._uploads, self._downloads = asyncio.Semaphore(_TRANSFERS_AT_ONCE), asyncio.Semaphore(_TRANSFERS_AT_ONCE)
        self._polling = asyncio.Lock()

    async def make(self, video: Path, line: Line) -> Arrival:
        with notes_on(video, self._connection.url, self._output) as notes:
            if package := self._saved_package(notes):
                return Arrival(package, [], is_new=False)
            note = notes.video.jobs.get(self._spec_digest)
            if note is None or not await self._can_go_on(note, line):
                note = notes.video.jobs[self._spec_digest] = JobNote(request_key=secrets.token_hex(16))
            job_id = note.job_id or await self._start(video, notes, note, line)
            await self._wait_for(job_id, line)
            async with self._downloads:
                download = partial(packages.download, self._connection, job_id, notes.partial_package, line)
                warnings = await self._connection.patiently(download, line.show)
            return Arrival(self._keep(video, notes, note), warnings, is_new=True)

    def _saved_package(self, notes: Notes) -> Path | None:
        note = notes.video.jobs.get(self._spec_digest)
        if note is None or note.package is None:
            return None
        package = self._output / note.package
        return package if package.is_file() and package.stat().st_size == note.package_bytes else None

    async def _can_go_on(self, note: JobNote, line: Line) -> bool:
        """An earlier run's job is not tried again unless it has failed, or was cancelled or deleted."""
        try:
            return not note.job_id or (await self._read(note.job_id, line))["state"] not in ("failed", "cancelled")
        except RefusalError as refusal:
            if refusal.status != 404:
                raise
            return False

    async def _start(self, video: Path, notes: Notes, note: JobNote, line: Line) -> str:
        async with self._uploads:
            video_id = await upload(self._connection, video, notes, line)
        notes.save()
        # With the video's id in the key, a video that had to be sent again makes a new request.
        headers = {"Idempotency-Key": f"{note.request_key}-{video_id}"}
        body = self._spec | {"video_id": video_id}
        request = partial(self._connection.request, "POST", "/v1/jobs", json=body, headers=headers)
        note.job_id = job_id = (await self._connection.patiently(request, line.show)).json()["id"]
        notes.save()
        return job_id

    async def _wait_for(self, job_id: str, line: Line) -> None:
        while (job := await self._read(job_id, line))["state"] in ("queued", "running"):
            line.show(job["stage"] or job["state"], job["progress"])
            await asyncio.sleep(_POLL_SECONDS)
        if job["state"] == "needs_input":
            studio = f"{self._connection.url}/#job={job_id}"
            raise VopkitError(f"the job asks about frame {job['question']['frame']}; answer at {studio} and run again")
        if job["state"] != "succeeded":
            raise VopkitError(job["error"] or f"the job was {job['state']}")

    async def _read(self, job_id: str, line: Line) -> dict[str, Any]:
        async with self._polling:
            await asyncio.sleep(_SECONDS_BETWEEN_POLLS)
        request = partial(self._connection.request, "GET", f"/v1/jobs/{job_id}")
        return (await self._connection.patiently(request, line.show)).json()

    def _keep(self, video: Path, notes: Notes, note: JobNote) -> Path:
        note.package_bytes, names = notes.partial_package.stat().st_size, self._names.free_for(video)
        while True:
            target = next(names)
            note.package = target.name
            notes.save()  # first, so that no package is ever there without its note
            if packages.place(notes.partial_package, target):
                return target
