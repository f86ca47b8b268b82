"""One run: track into the plane store, then write the package."""

from collections.abc import Callable, Sequence
from pathlib import Path

from vopkit.media.video import Video
from vopkit.pipeline import manifest
from vopkit.pipeline.checks import check_spec
from vopkit.pipeline.outputs.job import OutputJob
from vopkit.pipeline.pauses import Question
from vopkit.pipeline.planes import PlaneStore
from vopkit.pipeline.spec import JobSpec
from vopkit.pipeline.summary import summarise
from vopkit.pipeline.track import track_objects
from vopkit.pipeline.trackers import Choice
from vopkit.pipeline.write import write_outputs

_TRACKING_SHARE = 0.7  # of a run's progress


def run_job(
    spec: JobSpec,
    video: Video,
    choice: Choice,
    store: PlaneStore,
    package_dir: Path,
    progress: Callable[[str, float], None],
    answered: Sequence[Question] = (),
) -> None:
    """Fill the empty `package_dir`. `progress` gets the stage and the share of the whole, and may raise to cancel.

    A job that pauses raises NeedsInputError. To go on, run it with the same store and that question in `answered`.
    """
    check_spec(spec, video.info)
    spec = spec.model_copy(update={"tracker": choice.name})
    job = OutputJob(spec, video, range(spec.start, spec.end or len(video.index)), package_dir)
    track_objects(job, choice.tracker, store, answered, lambda done: progress("tracking", done * _TRACKING_SHARE))
    write_outputs(job, store, lambda done: progress("writing", _TRACKING_SHARE + done * (1 - _TRACKING_SHARE)))
    summary = summarise(job, store, choice.warnings)
    (package_dir / manifest.FILE_NAME).write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")
