"""Serves a job's label maps, timeline and polygons: from the database while it runs, and then from its files."""

from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import numpy as np

from vopkit.app.previews.cache import OpenFileCache
from vopkit.app.schemas import FramePolygons, ObjectPolygons, Polygon, Timeline, TimelineObject
from vopkit.codecs.vertex import group_rings
from vopkit.codecs.vks import ShapeReader
from vopkit.media.masks.label_maps import as_greyscale
from vopkit.media.masks.reading import decode_label_map
from vopkit.pipeline.package.manifest import Event, Manifest
from vopkit.pipeline.package.summary import JobExtent, Overview, visibility_events
from vopkit.pipeline.propagation.mask_store import ResultReader, read_confidences
from vopkit.pipeline.spec.schema import JobSpec, parse_stored_spec
from vopkit.store.models import JobRecord, JobState, VideoRecord
from vopkit.store.records import ConflictError, NotFoundError, RecordStore
from vopkit.store.storage.packages import StoredPackage
from vopkit.store.store import Store

T = TypeVar("T")

_GONE = "the job's files are gone; it may just have been deleted"


class ResultServer:
    """Reads the results of all owners' jobs. Each job is looked up in the caller's `records` before it is read."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._mask_stores: OpenFileCache[ResultReader] = OpenFileCache(store.scratch)
        self._shapes: OpenFileCache[ShapeReader] = OpenFileCache(store.scratch)
        self._timelines: OpenFileCache[Timeline] = OpenFileCache(store.scratch)
        self._manifest_in = lru_cache(16)(
            lambda folder: Manifest.model_validate_json(StoredPackage(store.files, folder).manifest())
        )

    def manifest(self, job: JobRecord) -> Manifest:
        """Return a succeeded job's manifest. Requests share it, so the caller must not change it."""
        try:
            return self._manifest_in(job.package_folder)
        except FileNotFoundError:
            raise NotFoundError(_GONE) from None

    def masks(self, job: JobRecord, frame: int, ids: Collection[int]) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Return one frame of a succeeded job: its label map, and any soft mattes that were given for these objects."""
        found = self._read_published(job, lambda masks: (masks.png(frame), masks.mattes(frame, ids)))
        if found is None or found[0] is None:
            raise NotFoundError(_GONE)
        return decode_label_map(found[0]), found[1]

    def label_map(self, records: RecordStore, job_id: str, frame: int) -> tuple[JobRecord, bytes]:
        """Return the job, and the label map of one frame as a greyscale PNG."""
        job, png = self._read(
            records, job_id, lambda job: self._store.live.png(job, frame), lambda published: published.png(frame)
        )
        if png is None:
            cause = "is not among the job's frames" if job.state == JobState.SUCCEEDED else "has not been tracked yet"
            raise NotFoundError(f"frame {frame} {cause}")
        return job, as_greyscale(png)

    def timeline(self, records: RecordStore, job_id: str) -> Timeline:
        """Return the job's confidences, prompts and events for the frames that have been tracked so far."""
        job = records.find(JobRecord, job_id)
        if job.state != JobState.SUCCEEDED:
            return self._read_timeline(records, job_id)
        # A finished job's timeline never changes, and a long one is slow to read.
        with self._timelines.use(job.mask_store_key, lambda *_: self._read_timeline(records, job_id)) as timeline:
            return timeline

    def _read_timeline(self, records: RecordStore, job_id: str) -> Timeline:
        job, found = self._read(records, job_id, self._store.live.notes, ResultReader.notes)
        notes = found or []
        spec = parse_stored_spec(records.spec_of(job))
        stored = records.extent_of(job)
        extent = JobExtent.model_validate(stored) if stored else _expected_extent(records, job, spec)
        confidences = {frame: read_confidences(text) for frame, text in notes}

        given = {item.id: item for item in spec.prompted}
        named = {item.id: item for item in Overview.model_validate(job.overview or {}).objects}
        objects = []
        for object_id in given if spec.objects else sorted({*given, *named}.union(*confidences.values())):
            item = given.get(object_id)
            name = named.get(object_id) if job.state == JobState.SUCCEEDED else item or named.get(object_id)
            objects.append(
                TimelineObject(
                    id=object_id,
                    label=name.label if name else None,
                    colour=name.colour if name else None,
                    prompt_frames=item.prompt_frames if item else [],
                    confidence=[confidences.get(frame, {}).get(object_id) for frame in range(extent.start, extent.end)],
                )
            )
        events: list[Event] = [*extent.events, *visibility_events(confidences.items(), extent.cuts)]
        events.sort(key=lambda event: event.frame)
        checks = self.manifest(job).checks if job.state == JobState.SUCCEEDED else []
        return Timeline(start=extent.start, end=extent.end, objects=objects, events=events, checks=checks)

    def polygons(self, job: JobRecord, frame: int) -> FramePolygons:
        """Return the polygons that a finished job's `shapes.vks` holds for one frame."""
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
        self._mask_stores.forget(job.folder)
        self._shapes.forget(job.folder)
        self._timelines.forget(job.folder)

    def close(self) -> None:
        self._mask_stores.forget()
        self._shapes.forget()
        self._timelines.forget()

    def _read(
        self,
        records: RecordStore,
        job_id: str,
        live: Callable[[JobRecord], T | None],
        published: Callable[[ResultReader], T | None],
    ) -> tuple[JobRecord, T | None]:
        """Read with `live` while the job runs, and otherwise with `published`.

        The label maps move when the job's state changes, so an empty result counts only if the state is still the same.
        """
        job = records.find(JobRecord, job_id)
        while True:
            if job.state in (JobState.FAILED, JobState.CANCELLED):
                raise ConflictError(f"the job has no planes, since its state is {job.state}")
            found = live(job) if job.state == JobState.RUNNING else self._read_published(job, published)
            if found:
                return job, found
            before, job = job, records.find(JobRecord, job_id)
            if (job.state, job.lease_number) == (before.state, before.lease_number):
                return job, None

    def _read_published(self, job: JobRecord, read: Callable[[ResultReader], T | None]) -> T | None:
        if job.kept_lease is None:
            return None
        try:
            with self._published_masks(job.mask_store_key) as masks:
                return read(masks)
        except FileNotFoundError:
            return None

    def _published_masks(self, key: str) -> AbstractContextManager[ResultReader]:
        def open_masks(folder: Path, cleanup: ExitStack) -> ResultReader:
            return cleanup.enter_context(closing(ResultReader(self._store.files.local_path(key, folder))))

        return self._mask_stores.use(key, open_masks)


def _expected_extent(records: RecordStore, job: JobRecord, spec: JobSpec) -> JobExtent:
    """Return the frames that a job will cover, before a worker has opened it. Until indexing ends there are none."""
    frames = None
    with suppress(NotFoundError):
        frames = records.find(VideoRecord, job.video_id or "").source["frames"]
    end = min(spec.end or frames, frames) if frames else 0
    return JobExtent(start=spec.start, end=max(end, spec.start), events=[])
