"""The two things that a worker does: index a video, and turn a job into a package."""

import logging
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from vopkit.errors import InputError, NeedsInputError
from vopkit.media.masks.archive import unpack_archive
from vopkit.media.video.video import Video
from vopkit.pipeline.export import run_export
from vopkit.pipeline.importers.sequence import MaskSequence, open_masks
from vopkit.pipeline.package.manifest import Manifest
from vopkit.pipeline.package.summary import JobExtent, Overview
from vopkit.pipeline.precompile import start_compiling
from vopkit.pipeline.propagation.mask_store import MaskStore
from vopkit.pipeline.propagation.pauses import PauseQuestion
from vopkit.pipeline.propagation.tracker_choice import ChosenTracker, choose_tracker
from vopkit.pipeline.run import run_job
from vopkit.pipeline.spec.choices import choices_of
from vopkit.pipeline.spec.schema import EXPORT_OPTIONS, ExportSpec, JobSpec, ObjectEdits
from vopkit.pipeline.spec.stored import StoredSpec, text_to_store
from vopkit.runtime.transient_errors import OUTAGES
from vopkit.store.models import JobRecord, JobState, VideoRecord, VideoState
from vopkit.store.records import NotFoundError
from vopkit.store.storage.packages import StoredPackage, bundle_images
from vopkit.store.store import Store
from vopkit.workers.attempt import Attempt, attempt
from vopkit.workers.broker import Broker
from vopkit.workers.checkpoints import Checkpoints
from vopkit.workers.live_feed import live_feed

log = logging.getLogger(__name__)


def index_video(store: Store, broker: Broker) -> None:
    """Index the next video, and then queue the jobs that were waiting for it."""
    if video := attempt(store, VideoRecord, _index):
        with suppress(*OUTAGES):  # the sweep then queues them
            broker.announce(JobRecord, store.leases.claimable_ids(JobRecord, JobRecord.video_id == video.id))


def process_job(store: Store) -> None:
    """Run the next job until it has a package, needs input or fails."""
    attempt(store, JobRecord, _make_package)
    with suppress(*OUTAGES):
        store.live.remove_stale()


def _index(current: Attempt[VideoRecord]) -> dict[str, Any]:
    path = current.store.files.local_path(current.record.source_key, current.work_dir)
    stream = current.record.source.get("stream")
    video = Video.open(path, stream, progress=lambda fraction: current.report("indexing", fraction))
    (current.result_dir / VideoRecord.INDEX_FILE).write_bytes(video.index.to_bytes())
    return {"state": VideoState.READY, "source": video.info.model_dump(mode="json")}


def _make_package(current: Attempt[JobRecord]) -> dict[str, Any]:
    store, job = current.store, current.record
    if job.video_id is None:
        raise InputError("the job's video was deleted")
    stored = StoredSpec(store.records.spec_of(job))
    record = store.records.find(VideoRecord, job.video_id)
    choices = choices_of(stored.spec)
    video = store.open_video(record, current.work_dir, choices, lambda _: current.report("indexing", 0.0))
    spec = stored.resolved(video.index)
    if stored.has_times:
        store.leases.replace_spec(job, text_to_store(spec))
    store.live.put(job, [], course=JobExtent.of(spec, video).model_dump(), latest_frame=None)
    package_dir = current.result_dir / JobRecord.PACKAGE_FOLDER
    package_dir.mkdir()
    edits = ObjectEdits.model_validate(job.edits) if job.edits else None
    try:
        manifest = (_export if job.is_export else _run)(current, spec, edits, video, package_dir)
    except NeedsInputError as pause:
        question = PauseQuestion(frame=pause.frame, objects=pause.objects)
        return {"state": JobState.NEEDS_INPUT, "question": question, "progress": current.progress}
    if store.files.is_bucket:
        bundle_images(package_dir, lambda: current.report("storing", current.progress))
    return {"state": JobState.SUCCEEDED, "overview": Overview.of(manifest).model_dump()}


def _run(
    current: Attempt[JobRecord], spec: JobSpec, edits: ObjectEdits | None, video: Video, package_dir: Path
) -> Manifest:
    store, job, masks_path = current.store, current.record, current.result_dir / JobRecord.MASK_STORE_FILE
    start_compiling(spec)
    origin = _tracker(current, spec) if spec.alpha is None else _uploaded_masks(current, video)
    _copy_earlier_masks(store, job, masks_path)
    answered = [PauseQuestion(frame=asked["frame"], objects=asked["objects"]) for asked in job.answered]
    with live_feed(store.live, job) as show, closing(MaskStore(masks_path, show)) as masks:
        checkpoints = Checkpoints(current, masks)

        def report(stage: str, progress: float) -> None:
            current.report(stage, progress)
            checkpoints.save_if_due()

        try:
            manifest = run_job(spec, video, origin, masks, package_dir, report, answered, edits)
        except SystemExit:
            checkpoints.save()
            raise
        except NeedsInputError:
            masks.shrink(finished=False)
            raise
        masks.shrink(finished=True)
    return manifest


def _export(
    current: Attempt[JobRecord], spec: JobSpec, edits: ObjectEdits | None, video: Video, package_dir: Path
) -> Manifest:
    """The export keeps a whole copy of its parent's mask store, so that it outlasts the parent and can be corrected."""
    store, masks_path = current.store, current.result_dir / JobRecord.MASK_STORE_FILE
    current.report("reading masks", 0.0)
    try:
        parent = store.records.find(JobRecord, current.record.parent_id or "")
        finished = Manifest.model_validate_json(StoredPackage(store.files, parent.package_folder).manifest())
        store.files.copy_out(parent.mask_store_key, masks_path)
    except (NotFoundError, FileNotFoundError):
        raise InputError("the job that was to be exported has been deleted, and its masks with it") from None
    options = spec.model_dump(include={*EXPORT_OPTIONS, "repeated_keys"})
    changes = ExportSpec.model_validate(options | {"objects": edits.kept if edits and edits.kept else None})
    with closing(MaskStore(masks_path)) as masks:
        return run_export(finished, changes, video, masks, package_dir, current.report)


def _tracker(current: Attempt[JobRecord], spec: JobSpec) -> ChosenTracker:
    choice = choose_tracker(spec.tracker, lambda stage, _: current.report(stage, 0.0))
    for warning in choice.warnings:
        log.warning("%s: %s", current.record, warning)
    return choice


def _uploaded_masks(current: Attempt[JobRecord], video: Video) -> MaskSequence:
    current.report("unpacking masks", 0.0)
    archive = current.store.files.local_path(current.record.masks_key, current.work_dir)
    folder, size = current.work_dir / "masks", (video.info.width, video.info.height)
    unpack_archive(archive, folder, size)
    return open_masks(folder, size)


def _copy_earlier_masks(store: Store, job: JobRecord, path: Path) -> None:
    """Copy the mask store of the job's last pause, or else of its nearest ancestor that has one.

    If that ancestor was deleted, nothing is copied and the job tracks from the start.
    """
    with suppress(NotFoundError, FileNotFoundError):
        while job.kept_lease is None and job.parent_id is not None:
            job = store.records.find(JobRecord, job.parent_id)
        if job.kept_lease is not None:
            store.files.copy_out(job.mask_store_key, path)
