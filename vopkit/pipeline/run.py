"""One run: fill the mask store from a tracker or an importer, then write the package."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from vopkit.kernels import COMPILING_STAGE
from vopkit.media.video.video import Video
from vopkit.pipeline import precompile
from vopkit.pipeline.importers.sequence import MaskSequence, given_labels, given_mattes, import_masks, import_warnings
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
from vopkit.pipeline.spec.schema import JobSpec, ObjectEdits
from vopkit.pipeline.spec.validation import check_spec

_TRACKING_SHARE, _IMPORTING_SHARE = 0.7, 0.2  # of a run's progress
_MADE_HARD = "the masks are soft mattes and were made hard; add the option matte to keep them as they are"


@dataclass(frozen=True)
class MaskNotes:
    """What is known of a filled mask store, beyond its label maps."""

    ids: Sequence[int]
    warnings: list[str]
    scores: Mapping[int, float] = field(default_factory=dict)  # of the objects that `auto` found
    finds: Sequence[Find] = ()  # of `across_cuts`
    given_mattes: bool = False  # the store also holds the user's own soft mattes


def run_job(
    spec: JobSpec,
    video: Video,
    origin: ChosenTracker | MaskSequence,
    store: MaskStore,
    package_dir: Path,
    progress: Callable[[str, float], None],
    answered: Sequence[PauseQuestion] = (),
    edits: ObjectEdits | None = None,
) -> manifest.Manifest:
    """Fill the empty `package_dir`. `progress` gets the stage and the share of the whole, and may raise to cancel.

    The masks come from `origin`: a tracker, or those of an `alpha` job, whose path in `spec` is never opened here.
    A job that pauses raises NeedsInputError. To go on, run it with the same store and that question in `answered`.
    `edits` are those of the export that this job corrects, if it is an `auto` job.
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
    mattes = given_mattes(origin)
    if not isinstance(origin, ChosenTracker):
        size = video.info.width, video.info.height
        ids = import_masks(origin, job.frames, size, store, partial(report, "reading masks"))
        warnings = import_warnings(origin)
        job = job.with_objects([item for item in given_labels(origin) if item.id in ids])
        if mattes is not None:
            store_mattes(mattes, job.frames, store, lambda: report("reading mattes", 1.0))
    elif spec.auto:
        job, findings = find_and_track(job, origin.tracker, store, answered, report, edits)
        ids, warnings = [item.id for item in job.spec.objects], origin.warnings + findings.warnings
        scores = {found.id: found.score for found in findings.objects}
    elif spec.across_cuts:
        reidentifier, warnings = choose_reidentifier(lambda stage, done: progress(stage, 0.0))
        finds = track_across_cuts(job, origin.tracker, reidentifier, store, answered, partial(report, "tracking"))
        ids, warnings = [item.id for item in spec.objects], origin.warnings + warnings
    else:
        track_objects(job, origin.tracker, store, answered, partial(report, "tracking"))
        ids, warnings = [item.id for item in spec.objects], origin.warnings

    precompile.wait_for_compiling(partial(report, COMPILING_STAGE, 1.0))
    notes = MaskNotes(ids, prompt_warnings + warnings, scores, finds, mattes is not None)
    return write_package(job, store, notes, package_dir, lambda done: progress("writing", share + done * (1 - share)))


def store_mattes(
    mattes: Iterable[Mapping[int, np.ndarray]], frames: range, store: MaskStore, step: Callable[[], None]
) -> None:
    """Keep given soft mattes beside the masks, where an export finds them too. `step` may raise to cancel."""
    for frame, alphas in zip(frames, mattes, strict=True):
        step()
        store.put_mattes(frame, alphas)


def write_package(
    job: VideoJob,
    store: MaskStore,
    notes: MaskNotes,
    package_dir: Path,
    progress: Callable[[float], None],
    warnings: Sequence[str] = (),
) -> manifest.Manifest:
    """The second phase: write the outputs and the manifest. `warnings` hold for this package, not for its exports."""
    output = OutputJob(job.spec, job.video, package_dir, sorted(notes.ids))
    given = (store.mattes(frame, notes.ids) for frame in job.frames) if notes.given_mattes else None
    write_outputs(output, store, progress, given)
    made_hard = [_MADE_HARD] if notes.given_mattes and not job.spec.matte else []
    own = [*job.spec.warnings, *warnings, *made_hard, *output.warnings]
    summary = summarise(output, store, notes.warnings + own, notes.scores)
    summary.checks = with_finds(summary.checks, notes.finds, store)
    summary.output_warnings, summary.given_mattes = own, notes.given_mattes
    (package_dir / manifest.FILE_NAME).write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")
    return summary
