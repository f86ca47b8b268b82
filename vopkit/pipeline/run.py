"""One run: track into the plane store, then write the package."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from vopkit.media.video import Video
from vopkit.pipeline import manifest
from vopkit.pipeline.checks import check_spec
from vopkit.pipeline.outputs.job import OutputJob
from vopkit.pipeline.planes import PlaneStore
from vopkit.pipeline.spec import JobSpec
from vopkit.pipeline.summary import summarise
from vopkit.pipeline.track import track_objects
from vopkit.pipeline.write import write_outputs
from vopkit.tracking.paper import PaperTracker

_TRACKING_SHARE = 0.7  # of a run's progress


def run_job(
    spec: JobSpec, video: Video, work_dir: Path, package_dir: Path, progress: Callable[[str, float], None]
) -> manifest.Manifest:
    """Fill the empty `package_dir`. `progress` gets the stage and the share of the whole, and may raise to cancel."""
    check_spec(spec, video.info)
    spec = spec.model_copy(update={"tracker": "paper"})
    job = OutputJob(spec, video, range(spec.start, spec.end or len(video.index)), package_dir)
    work_dir.mkdir(parents=True, exist_ok=True)
    with closing(PlaneStore(work_dir / "planes.sqlite")) as store:
        track_objects(
            spec, video, job.frames, PaperTracker(), store, lambda done: progress("tracking", done * _TRACKING_SHARE)
        )
        write_outputs(job, store, lambda done: progress("writing", _TRACKING_SHARE + done * (1 - _TRACKING_SHARE)))
        summary = summarise(job, store, [])
    (package_dir / manifest.FILE_NAME).write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")
    return summary
