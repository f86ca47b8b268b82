"""An `auto` job's planes: the objects that were found, and over them those that the user has corrected or added."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from vopkit.pipeline.outputs.writer import OutputJob
from vopkit.pipeline.propagation.discovery import Findings, discover_objects
from vopkit.pipeline.propagation.mask_store import RESULT, MaskStore, StoredLabelMap
from vopkit.pipeline.propagation.pauses import Question
from vopkit.pipeline.propagation.sweeps import track_objects
from vopkit.pipeline.spec.schema import ObjectSpec, PromptSpec, merged
from vopkit.tracking.protocol import Tracker

_FOUND = "found"  # the leg that holds the found objects while corrections are tracked


def find_and_track(
    job: OutputJob,
    tracker: Tracker,
    store: MaskStore,
    answered: Sequence[Question],
    progress: Callable[[str, float], None],
) -> tuple[OutputJob, Findings]:
    """The job comes back with its objects, each found one prompted by the mask that it was tracked from."""
    corrected = {item.id for item in job.spec.corrections}
    leg, share = (_FOUND, 0.5) if corrected else (RESULT, 1.0)
    store.clear(leg)
    findings = discover_objects(job, tracker, store, leg, lambda stage, done: progress(stage, done * share))
    seeds = [
        ObjectSpec(id=found.id, prompts=[PromptSpec.of_mask(found.seed.frame, found.seed.unpack() > 0)])
        for found in findings.objects
    ]
    objects = merged(seeds, job.spec.corrections)
    if corrected:
        prompted = _with_objects(job, [item for item in objects if item.id in corrected])
        track_objects(prompted, tracker, store, answered, lambda done: progress("tracking", (1 + done) / 2))
        replaced_from = _first_corrections(job.spec.corrections, findings)
        for over, under in zip(store.read(job.frames), store.read(job.frames, leg), strict=True):
            replaced = {i for i in corrected if i in over.confidence or over.frame >= replaced_from[i]}
            store.put(_laid_over(over, under, replaced))
        store.clear(leg)
    return _with_objects(job, objects), findings


def _with_objects(job: OutputJob, objects: list[ObjectSpec]) -> OutputJob:
    return replace(job, spec=job.spec.model_copy(update={"objects": objects}))


def _first_corrections(corrections: list[ObjectSpec], findings: Findings) -> dict[int, int]:
    """Saying that an object is not in some frame leaves the frames before, unless that is where it was found."""
    seeds = {found.id: found.seed.frame for found in findings.objects}
    return {item.id: 0 if seeds.get(item.id) in item.prompt_frames else item.prompt_frames[0] for item in corrections}


def _laid_over(over: StoredLabelMap, under: StoredLabelMap, replaced: set[int]) -> StoredLabelMap:
    top, found = over.unpack(), under.unpack()
    plane = np.where((top > 0) | np.isin(found, list(replaced)), top, found)
    stopped = over.stopped + [i for i in under.stopped if i not in replaced]
    return StoredLabelMap.pack(over.frame, plane, under.confidence | over.confidence, stopped)
