"""A job's planes and polygons, frame by frame: from the database while it runs, and from its files afterwards."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing
from pathlib import Path
from typing import TypeVar

from vopkit.app.previews.cache import Recent
from vopkit.app.schemas import FramePolygons, ObjectPolygons, Polygon
from vopkit.codecs.vertex import group_rings
from vopkit.codecs.vks import ShapeReader
from vopkit.media.masks.label_maps import as_greyscale
from vopkit.pipeline.propagation.mask_store import ResultReader
from vopkit.store.models import JobRecord, JobState
from vopkit.store.records import ConflictError, NotFoundError, Records
from vopkit.store.store import Store

T = TypeVar("T")


class ResultServer:
    """All owners share it. A job is found in the caller's `records` before anything that is kept open is read."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._planes: Recent[ResultReader] = Recent(store.scratch)
        self._shapes: Recent[ShapeReader] = Recent(store.scratch)

    def plane(self, records: Records, job_id: str, frame: int) -> tuple[JobRecord, bytes]:
        """A greyscale PNG."""
        job, png = self._read(
            records, job_id, lambda job: self._store.live.png(job, frame), lambda kept: kept.png(frame)
        )
        if png is None:
            cause = "is not among the job's frames" if job.state == JobState.SUCCEEDED else "has not been tracked yet"
            raise NotFoundError(f"frame {frame} {cause}")
        return job, as_greyscale(png)

    def notes(self, records: Records, job_id: str) -> tuple[JobRecord, list[tuple[int, str]]]:
        """Those of the frames tracked so far, in order."""
        job, notes = self._read(records, job_id, self._store.live.notes, ResultReader.notes)
        return job, notes or []

    def polygons(self, job: JobRecord, frame: int) -> FramePolygons:
        key = f"{job.package_folder}/shapes.vks"

        def open_shapes(folder: Path, cleanup: ExitStack) -> ShapeReader:
            return ShapeReader(cleanup.enter_context(self._store.files.local_path(key, folder).open("rb")))

        try:
            with self._shapes.use(key, open_shapes) as shapes:
                if not 0 <= frame - shapes.first_frame < shapes.frame_count:
                    raise NotFoundError(f"frame {frame} is not among the job's frames")
                if shapes.codec != "vertex":
                    raise NotFoundError(f"the job's shape codec, {shapes.codec}, stores no polygons")
                rings = shapes.rings(frame)
        except FileNotFoundError:
            raise NotFoundError("the job was run without the output shapes, so it has no coded polygons") from None
        objects = [
            ObjectPolygons(
                id=object_id,
                polygons=[Polygon(outer=outer.tolist(), holes=[h.tolist() for h in holes]) for outer, holes in parts],
            )
            for object_id, parts in group_rings(rings).items()
        ]
        return FramePolygons(frame=frame, objects=objects)

    def forget(self, job: JobRecord) -> None:
        self._planes.forget(job.folder)
        self._shapes.forget(job.folder)

    def close(self) -> None:
        self._planes.forget()
        self._shapes.forget()

    def _read(
        self,
        records: Records,
        job_id: str,
        live: Callable[[JobRecord], T | None],
        kept: Callable[[ResultReader], T | None],
    ) -> tuple[JobRecord, T | None]:
        """The planes move when a job's state changes, so finding none counts only if it has not changed meanwhile."""
        job = records.find(JobRecord, job_id)
        while True:
            if job.state in (JobState.FAILED, JobState.CANCELLED):
                raise ConflictError(f"the job has no planes, since its state is {job.state}")
            found = live(job) if job.state == JobState.RUNNING else self._read_kept(job, kept)
            if found:
                return job, found
            before, job = job, records.find(JobRecord, job_id)
            if (job.state, job.lease_number) == (before.state, before.lease_number):
                return job, None

    def _read_kept(self, job: JobRecord, read: Callable[[ResultReader], T | None]) -> T | None:
        if job.kept_lease is None:
            return None
        try:
            with self._kept_planes(job.planes_key) as planes:
                return read(planes)
        except FileNotFoundError:
            return None

    def _kept_planes(self, key: str) -> AbstractContextManager[ResultReader]:
        def open_planes(folder: Path, cleanup: ExitStack) -> ResultReader:
            return cleanup.enter_context(closing(ResultReader(self._store.files.local_path(key, folder))))

        return self._planes.use(key, open_planes)
