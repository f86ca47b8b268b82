"""An `auto` job's label maps: the objects that were found, and over them those that the user has corrected or added."""

from collections.abc import Callable, Sequence

import numpy as np

from vopkit.pipeline.job import VideoJob
from vopkit.pipeline.propagation.discovery import Findings, discover_objects
from vopkit.pipeline.propagation.mask_store import RESULT, MaskStore, StoredLabelMap
from vopkit.pipeline.propagation.pauses import PauseQuestion
from vopkit.pipeline.propagation.sweeps import track_objects
from vopkit.pipeline.spec.builder import mask_prompt
from vopkit.pipeline.spec.schema import ObjectEdits, ObjectSpec, merged
from vopkit.tracking.protocol import Tracker

_FOUND = "found"  # the segment that holds the found objects while corrections are tracked


def find_and_track(
    job: VideoJob,
    tracker: Tracker,
    store: MaskStore,
    answered: Sequence[PauseQuestion],
    progress: Callable[[str, float], None],
    edits: ObjectEdits | None = None,
) -> tuple[VideoJob, Findings]:
    """Fill the store, and return the job with its objects: each found one has its seed mask as a prompt."""
    corrected = {item.id for item in job.spec.corrections}
    segment, share = (_FOUND, 0.5) if corrected else (RESULT, 1.0)
    store.clear(segment)
    findings = discover_objects(job, tracker, store, segment, lambda stage, done: progress(stage, done * share))
    seeds = [
        ObjectSpec(id=found.id, prompts=[mask_prompt(found.seed.frame, found.seed.unpack() > 0)])
        for found in findings.objects
    ]
    if edits:
        store.remove_objects(edits.removed, job.frames, segment)
        findings = Findings([found for found in findings.objects if found.id not in edits.removed], findings.warnings)
        named = {item.id: item for item in edits.applied_to(seeds)}
        seeds = [named.get(item.id, item) for item in seeds if item.id not in edits.removed]
    objects = merged(seeds, job.spec.corrections)
    if corrected:
        prompted = job.with_objects([item for item in objects if item.id in corrected])
        track_objects(prompted, tracker, store, answered, lambda done: progress("tracking", (1 + done) / 2))
        replaced_from = _first_corrections(job.spec.corrections, findings)
        for over, under in zip(store.read(job.frames), store.read(job.frames, segment), strict=True):
            replaced = {i for i in corrected if i in over.confidence or over.frame >= replaced_from[i]}
            store.put(_laid_over(over, under, replaced))
        store.clear(segment)
    return job.with_objects(objects), findings


def _first_corrections(corrections: list[ObjectSpec], findings: Findings) -> dict[int, int]:
    """The frame from which each correction replaces a found object: its first prompt, or 0 if it corrects the seed."""
    seeds = {found.id: found.seed.frame for found in findings.objects}
    return {item.id: 0 if seeds.get(item.id) in item.prompt_frames else item.prompt_frames[0] for item in corrections}


def _laid_over(over: StoredLabelMap, under: StoredLabelMap, replaced: set[int]) -> StoredLabelMap:
    top, found = over.unpack(), under.unpack()
    labels = np.where((top > 0) | np.isin(found, list(replaced)), top, found)
    stopped = over.stopped + [i for i in under.stopped if i not in replaced]
    return StoredLabelMap.pack(over.frame, labels, under.confidence | over.confidence, stopped)
