"""The two things that a worker does: index a video, and turn a job into a package."""

from typing import Any

from vopkit.errors import InputError
from vopkit.media.video import Video
from vopkit.pipeline.run import run_job
from vopkit.pipeline.spec import parse_spec
from vopkit.store.models import JobRecord, JobState, VideoRecord, VideoState
from vopkit.store.store import Store
from vopkit.workers.attempt import Attempt, attempt
from vopkit.workers.broker import Broker
from vopkit.workers.videos import open_indexed


def index_video(store: Store, broker: Broker, video_id: str) -> None:
    attempt(store, VideoRecord, video_id, _index)
    broker.announce(JobRecord, store.leases.claimable_ids(JobRecord, JobRecord.video_id == video_id))


def process_job(store: Store, job_id: str) -> None:
    attempt(store, JobRecord, job_id, _make_package)


def _index(current: Attempt[VideoRecord]) -> dict[str, Any]:
    path = current.store.files.local_path(current.record.source_key, current.work_dir)
    video = Video.open(path, progress=lambda fraction: current.report("indexing", fraction))
    (current.result_dir / VideoRecord.INDEX_FILE).write_bytes(video.index.to_bytes())
    return {"state": VideoState.READY, "source": video.info.model_dump(mode="json")}


def _make_package(current: Attempt[JobRecord]) -> dict[str, Any]:
    store, job = current.store, current.record
    if job.video_id is None:
        raise InputError("the job's video was deleted")
    spec = parse_spec(store.records.spec_of(job))
    record = store.records.find(VideoRecord, job.video_id)
    if spec.stream in (None, record.source["stream"]):
        video = open_indexed(store.files, record, current.work_dir)
    else:
        path = store.files.local_path(record.source_key, current.work_dir)
        video = Video.open(path, spec.stream, progress=lambda _: current.report("indexing", 0.0))
    run_job(spec, video, current.work_dir / "run", current.result_dir, current.report)
    return {"state": JobState.SUCCEEDED}
