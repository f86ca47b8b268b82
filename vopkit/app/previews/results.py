"""Serves a job's label maps, timeline and polygons: from the database while it runs, and then from its files."""

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from vopkit.app.previews.cache import FairCache
from vopkit.app.previews.timeline import SpooledTimeline
from vopkit.app.schemas import TimelineObject
from vopkit.app.spool import json_array
from vopkit.codecs.outlines import Rings
from vopkit.codecs.vertex import PolygonWithHoles, group_rings
from vopkit.codecs.vks import ShapeReader
from vopkit.errors import LimitError
from vopkit.media.masks.label_maps import as_greyscale
from vopkit.media.masks.reading import decode_label_map
from vopkit.pipeline.package.manifest import Manifest
from vopkit.pipeline.package.summary import JobExtent, Overview
from vopkit.pipeline.propagation.mask_store import ResultReader
from vopkit.pipeline.spec.stored import parse_stored_spec
from vopkit.store.models import JobRecord, JobState, VideoRecord
from vopkit.store.records import ConflictError, NotFoundError, RecordStore
from vopkit.store.storage.packages import StoredPackage
from vopkit.store.store import Store

T = TypeVar("T")

_GONE = "the job's files are gone; it may just have been deleted"
_NOTES_AT_ONCE = 1000  # frames
_MOST_RINGS = 200_000
_MOST_HOLE_TESTS = 200_000_000  # vertices


class ResultServer:
    """Reads the results of all owners' jobs. Each job is looked up in the caller's `records` before it is read."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._mask_stores: FairCache[ResultReader] = FairCache()
        self._shapes: FairCache[ShapeReader] = FairCache()
        self._timelines: FairCache[SpooledTimeline] = FairCache()
        self._manifests: FairCache[Manifest] = FairCache()

    def manifest(self, job: JobRecord) -> Manifest:
        """Return a succeeded job's manifest without its events. Requests share it, so the caller must not change it."""

        def read() -> Manifest:
            manifest = Manifest.model_validate_json(StoredPackage(self._store.files, job.package_folder).manifest())
            return manifest.model_copy(update={"events": []})

        try:
            return self._manifests.get(job.owner, job.package_folder, read)
        except FileNotFoundError:
            raise NotFoundError(_GONE) from None

    def labels(self, job: JobRecord, frame: int) -> np.ndarray:
        """Return the label map of one frame of a succeeded job."""
        if (png := self._read_published(job, lambda masks: masks.png(frame))) is None:
            raise NotFoundError(_GONE)
        return decode_label_map(png)

    def count_mattes(self, job: JobRecord, frame: int) -> int:
        """Return how many soft mattes were given for one frame of a succeeded job. They are decoded together."""
        return self._read_published(job, lambda masks: masks.count_mattes(frame)) or 0

    def mattes(self, job: JobRecord, frame: int, ids: Collection[int]) -> dict[int, np.ndarray]:
        """Return any soft mattes that were given for these objects in one frame of a succeeded job."""
        return self._read_published(job, lambda masks: masks.mattes(frame, ids)) or {}

    def label_map(self, records: RecordStore, job_id: str, frame: int) -> tuple[JobRecord, bytes]:
        """Return the job, and the label map of one frame as a greyscale PNG."""
        job = records.find(JobRecord, job_id)
        while True:
            _require_label_maps(job)
            if job.state == JobState.RUNNING:
                png = self._store.live.png(job, frame)
            else:
                png = self._read_published(job, lambda masks: masks.png(frame))
            if png:
                return job, as_greyscale(png)
            before, job = job, records.find(JobRecord, job_id)
            if not _has_moved(before, job):
                has_ended = job.state == JobState.SUCCEEDED
                cause = "is not among the job's frames" if has_ended else "has not been tracked yet"
                raise NotFoundError(f"frame {frame} {cause}")

    def timeline(self, records: RecordStore, job_id: str) -> SpooledTimeline:
        """Return the job's confidences, prompts and events for the frames that have been tracked so far."""
        job = records.find(JobRecord, job_id)
        while job.state != JobState.SUCCEEDED:
            _require_label_maps(job)
            timeline = self._read_timeline(records, job)
            before, job = job, records.find(JobRecord, job_id)
            if not _has_moved(before, job):
                return timeline
        # A finished job's timeline never changes, and a long one is slow to read.
        return self._timelines.get(job.owner, job.mask_store_key, partial(self._read_timeline, records, job))

    def _read_timeline(self, records: RecordStore, job: JobRecord) -> SpooledTimeline:
        spec = parse_stored_spec(records.spec_of(job))
        stored = records.extent_of(job)
        extent = JobExtent.model_validate(stored) if stored else _expected_extent(records, job, spec.start, spec.end)
        timeline = SpooledTimeline(self._store.scratch, extent, self._notes(job))

        given = {item.id: item for item in spec.prompted}
        named = {item.id: item for item in Overview.model_validate(job.overview or {}).objects}
        objects = []
        for object_id in given if spec.objects else sorted({*given, *named, *timeline.seen}):
            item = given.get(object_id)
            name = named.get(object_id) if job.state == JobState.SUCCEEDED else item or named.get(object_id)
            objects.append(
                TimelineObject(
                    id=object_id,
                    label=name.label if name else None,
                    colour=name.colour if name else None,
                    prompt_frames=item.prompt_frames if item else [],
                    confidence=[],
                )
            )
        timeline.finish(objects, self.manifest(job).checks if job.state == JobState.SUCCEEDED else [])
        return timeline

    def _notes(self, job: JobRecord) -> Iterator[tuple[int, str]]:
        """Yield each tracked frame's notes. Other requests can read the job's label maps between the batches."""

        def batch_from(first: int) -> list[tuple[int, str]] | None:
            if job.state == JobState.RUNNING:
                return self._store.live.notes(job, first, _NOTES_AT_ONCE)
            return self._read_published(job, lambda masks: masks.notes(first, _NOTES_AT_ONCE))

        batch = batch_from(0)
        while batch:
            yield from batch
            batch = batch_from(batch[-1][0] + 1) if len(batch) == _NOTES_AT_ONCE else None

    def polygons(self, job: JobRecord, frame: int) -> Iterator[bytes]:
        """Yield the polygons that a finished job's `shapes.vks` holds for one frame, as JSON of `FramePolygons`."""
        key = f"{job.package_folder}/shapes.vks"

        def open_shapes(cleanup: ExitStack) -> ShapeReader:
            return ShapeReader(cleanup.enter_context(self._local_path(key, cleanup).open("rb")))

        try:
            with self._shapes.use(job.owner, key, open_shapes) as shapes:
                if not 0 <= frame - shapes.first_frame < shapes.frame_count:
                    raise NotFoundError(f"frame {frame} is not among the job's frames")
                if shapes.codec != "vertex":
                    raise NotFoundError(f"the job's shape codec, {shapes.codec}, stores no polygons")
                rings = shapes.rings(frame)
        except FileNotFoundError:
            raise NotFoundError("the job was run without the output shapes, so it has no coded polygons") from None
        yield b'{"frame":%d,"objects":[' % frame
        for place, (object_id, parts) in enumerate(_polygons_of(rings).items()):
            polygons = ({"outer": outer.tolist(), "holes": [h.tolist() for h in holes]} for outer, holes in parts)
            yield from json_array(polygons, b'%s{"id":%d,"polygons":' % (b"," if place else b"", object_id), b"}")
        yield b"]}"

    def forget(self, job: JobRecord) -> None:
        self._forget(job.folder)

    def close(self) -> None:
        self._forget("")

    def _forget(self, prefix: str) -> None:
        for cache in (self._mask_stores, self._shapes, self._timelines, self._manifests):
            cache.forget(prefix)

    def _read_published(self, job: JobRecord, read: Callable[[ResultReader], T | None]) -> T | None:
        if job.kept_lease is None:
            return None
        try:
            with self._published_masks(job) as masks:
                return read(masks)
        except FileNotFoundError:
            return None

    def _published_masks(self, job: JobRecord) -> AbstractContextManager[ResultReader]:
        def open_masks(cleanup: ExitStack) -> ResultReader:
            return cleanup.enter_context(closing(ResultReader(self._local_path(job.mask_store_key, cleanup))))

        return self._mask_stores.use(job.owner, job.mask_store_key, open_masks)

    def _local_path(self, key: str, cleanup: ExitStack) -> Path:
        return self._store.files.local_path(key, cleanup.enter_context(self._store.scratch.folder()))


def _polygons_of(rings: Rings) -> dict[int, list[PolygonWithHoles]]:
    tests = 0

    def spend(vertices: int) -> None:
        nonlocal tests
        tests += vertices
        if tests > _MOST_HOLE_TESTS or len(rings.ids) > _MOST_RINGS:
            raise LimitError(
                f"the frame's {len(rings.ids):,} outlines are too many to sort into polygons while you wait; "
                "export the output polygons instead"
            )

    spend(0)
    return group_rings(rings, spend)


def _require_label_maps(job: JobRecord) -> None:
    if job.state in (JobState.FAILED, JobState.CANCELLED):
        raise ConflictError(f"the job has no planes, since its state is {job.state}")


def _has_moved(before: JobRecord, after: JobRecord) -> bool:
    """The label maps move when the job's state changes, so what was read meanwhile may be incomplete."""
    return (after.state, after.lease_number) != (before.state, before.lease_number)


def _expected_extent(records: RecordStore, job: JobRecord, start: int, end: int | None) -> JobExtent:
    """Return the frames that a job will cover, before a worker has opened it. Until indexing ends there are none."""
    frames = None
    with suppress(NotFoundError):
        frames = records.find(VideoRecord, job.video_id or "").source["frames"]
    return JobExtent(start=start, end=max(min(end or frames, frames) if frames else 0, start), events=[])
