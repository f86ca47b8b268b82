"""One run: fill the mask store from a tracker or an importer, then write the package."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from vopkit.media.video.video import Video
from vopkit.pipeline.importers.sequence import MaskSequence, given_mattes, import_masks, import_warnings
from vopkit.pipeline.job import VideoJob
from vopkit.pipeline.outputs.dispatch import write_outputs
from vopkit.pipeline.outputs.writer import OutputJob
from vopkit.pipeline.package import manifest
from vopkit.pipeline.package.checks import with_finds
from vopkit.pipeline.package.summary import summarise
from vopkit.pipeline.propagation.across_cuts import Find, track_across_cuts
from vopkit.pipeline.propagation.corrections import find_and_track
from vopkit.pipeline.propagation.mask_store import MaskStore
from vopkit.pipeline.propagation.pauses import PauseQuestion
from vopkit.pipeline.propagation.sweeps import track_objects
from vopkit.pipeline.propagation.tracker_choice import ChosenTracker, choose_reidentifier
from vopkit.pipeline.spec.schema import JobSpec
from vopkit.pipeline.spec.validation import check_spec

_TRACKING_SHARE, _IMPORTING_SHARE = 0.7, 0.2  # of a run's progress


def run_job(
    spec: JobSpec,
    video: Video,
    origin: ChosenTracker | MaskSequence,
    store: MaskStore,
    package_dir: Path,
    progress: Callable[[str, float], None],
    answered: Sequence[PauseQuestion] = (),
) -> None:
    """Fill the empty `package_dir`. `progress` gets the stage and the share of the whole, and may raise to cancel.

    The masks come from `origin`: a tracker, or those of an `alpha` job, whose path in `spec` is never opened here.
    A job that pauses raises NeedsInputError. To go on, run it with the same store and that question in `answered`.
    """
    prompt_warnings = check_spec(spec, video.info)
    store.clear()
    video = video.for_job(VideoJob(spec, video).frames, deinterlace=spec.deinterlace)
    job = VideoJob(
        spec.model_copy(update={"tracker": origin.name if isinstance(origin, ChosenTracker) else None}), video
    )
    share = _TRACKING_SHARE if isinstance(origin, ChosenTracker) else _IMPORTING_SHARE

    def report(stage: str, done: float) -> None:
        progress(stage, done * share)

    scores: dict[int, float] = {}
    finds: list[Find] = []
    if not isinstance(origin, ChosenTracker):
        size = video.info.width, video.info.height
        ids = import_masks(origin, job.frames, size, store, partial(report, "reading masks"))
        warnings = import_warnings(origin, matte=spec.matte)
    elif spec.auto:
        job, findings = find_and_track(job, origin.tracker, store, answered, report)
        ids, warnings = [item.id for item in job.spec.objects], origin.warnings + findings.warnings
        scores = {found.id: found.score for found in findings.objects}
    elif spec.across_cuts:
        reidentifier, warnings = choose_reidentifier(lambda stage, done: progress(stage, 0.0))
        finds = track_across_cuts(job, origin.tracker, reidentifier, store, answered, partial(report, "tracking"))
        ids, warnings = [item.id for item in spec.objects], origin.warnings + warnings
    else:
        track_objects(job, origin.tracker, store, answered, partial(report, "tracking"))
        ids, warnings = [item.id for item in spec.objects], origin.warnings

    output = OutputJob(job.spec, video, package_dir, sorted(ids))
    write_outputs(output, store, lambda done: progress("writing", share + done * (1 - share)), given_mattes(origin))
    summary = summarise(output, store, prompt_warnings + warnings + output.warnings, scores)
    summary.checks = with_finds(summary.checks, finds, store)
    (package_dir / manifest.FILE_NAME).write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")
