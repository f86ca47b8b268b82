"""One run: track into the plane store, then write the package."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from vopkit.media.masks.reading import MaskFolder
from vopkit.media.video.video import Video
from vopkit.pipeline.importers import import_planes
from vopkit.pipeline.outputs.dispatch import write_outputs
from vopkit.pipeline.outputs.writer import OutputJob
from vopkit.pipeline.package import manifest
from vopkit.pipeline.package.summary import summarise
from vopkit.pipeline.propagation.corrections import find_and_track
from vopkit.pipeline.propagation.mask_store import MaskStore
from vopkit.pipeline.propagation.pauses import Question
from vopkit.pipeline.propagation.sweeps import track_objects
from vopkit.pipeline.propagation.tracker_choice import Choice
from vopkit.pipeline.spec.schema import JobSpec
from vopkit.pipeline.spec.validation import check_spec

_TRACKING_SHARE, _IMPORTING_SHARE = 0.7, 0.2  # of a run's progress


def run_job(
    spec: JobSpec,
    video: Video,
    origin: Choice | MaskFolder,
    store: MaskStore,
    package_dir: Path,
    progress: Callable[[str, float], None],
    answered: Sequence[Question] = (),
) -> None:
    """Fill the empty `package_dir`. `progress` gets the stage and the share of the whole, and may raise to cancel.

    The planes come from `origin`: a tracker, or the masks of an `alpha` job, whose name in `spec` is never opened here.
    A job that pauses raises NeedsInputError. To go on, run it with the same store and that question in `answered`.
    """
    check_spec(spec, video.info)
    store.clear()
    spec = spec.model_copy(update={"tracker": origin.name if isinstance(origin, Choice) else None})
    job = OutputJob(spec, video, range(spec.start, spec.end or len(video.index)), package_dir)
    scores: dict[int, float] = {}
    if isinstance(origin, Choice) and spec.auto:
        share = _TRACKING_SHARE
        job, findings = find_and_track(
            job, origin.tracker, store, answered, lambda stage, done: progress(stage, done * share)
        )
        warnings, scores = origin.warnings + findings.warnings, {found.id: found.score for found in findings.objects}
    elif isinstance(origin, Choice):
        share, warnings = _TRACKING_SHARE, origin.warnings
        track_objects(job, origin.tracker, store, answered, lambda done: progress("tracking", done * share))
    else:
        share, warnings = _IMPORTING_SHARE, []
        ids = import_planes(origin, job.frames, store, lambda done: progress("reading masks", done * share))
        job = replace(job, ids=ids)
    write_outputs(job, store, lambda done: progress("writing", share + done * (1 - share)))
    summary = summarise(job, store, warnings, scores)
    (package_dir / manifest.FILE_NAME).write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")
