"""Deleting what is older than the service is set to keep."""

import logging
from contextlib import suppress

from sqlalchemy import exists

from vopkit.store.database import clock
from vopkit.store.models import UNFINISHED, JobRecord, VideoRecord, VideoState
from vopkit.store.records import ConflictError
from vopkit.store.store import Store

_BATCH = 200
_DAY_SECONDS = 24 * 3600

log = logging.getLogger(__name__)


def delete_expired(store: Store) -> None:
    """Jobs that ended long enough ago, and videos as old that no job is left on. Their files become leftovers."""
    if store.settings.retention_days is None:
        return
    records, cutoff = store.records, clock(store.engine) - store.settings.retention_days * _DAY_SECONDS
    for job in records.page(JobRecord, _BATCH, None, JobRecord.changed_at < cutoff, JobRecord.state.not_in(UNFINISHED)):
        records.delete_job(job)
        log.info("%s: deleted for its age", job, extra={"fields": {"job_id": job.id}})
    unused = (VideoRecord.state != VideoState.INDEXING) & ~exists().where(JobRecord.video_id == VideoRecord.id)
    for video in records.page(VideoRecord, _BATCH, None, VideoRecord.changed_at < cutoff, unused):
        with suppress(ConflictError):  # a job has just come
            records.delete_video(video)
            log.info("%s: deleted for its age", video, extra={"fields": {"video_id": video.id}})
