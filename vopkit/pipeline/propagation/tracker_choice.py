"""From a job's settings to its tracker and its re-identifier, or to what stands in where a model is missing."""

from typing import TYPE_CHECKING, NamedTuple

from vopkit.errors import ModelError
from vopkit.models.loading import load_dinov2, load_sam2
from vopkit.models.registry import DINOV2, Progress, model_is_here
from vopkit.tracking.presets import DEFAULT_TRACKER, FALLBACK_TRACKER, TRACKERS, make_tracker
from vopkit.tracking.protocol import Tracker

if TYPE_CHECKING:
    from vopkit.tracking.reidentification import Reidentifier


class ChosenTracker(NamedTuple):
    name: str
    tracker: Tracker
    warnings: list[str]


def choose_tracker(name: str | None, progress: Progress | None = None) -> ChosenTracker:
    """Make the named or the default tracker. Without the model, the default falls back and a named one raises.

    A named one falls back too on a machine that has DINOv2 alone, since an earlier release ran it with that.
    """
    wanted = name or DEFAULT_TRACKER
    try:
        network = load_sam2(progress) if TRACKERS[wanted].needs_network else None
    except ModelError as error:
        outdated = model_is_here(DINOV2)
        if name and not outdated:
            raise ModelError(f"the tracker {name} needs a model, which {FALLBACK_TRACKER} does not: {error}") from error
        cause = ", which no longer tracks with the model of the earlier release" if outdated else ""
        warning = f"the less accurate tracker {FALLBACK_TRACKER} was used in place of {wanted}{cause}: {error}"
        return ChosenTracker(FALLBACK_TRACKER, make_tracker(FALLBACK_TRACKER, None), [warning])
    return ChosenTracker(wanted, make_tracker(wanted, network), [])


def choose_reidentifier(progress: Progress) -> tuple["Reidentifier", list[str]]:
    """Make what `across_cuts` searches with, and give any warnings. It cannot do without SAM 2."""
    from vopkit.tracking.reidentification import Reidentifier  # loads ONNX Runtime

    try:
        sam2 = load_sam2(progress)
    except ModelError as error:
        raise ModelError(f"looking in other shots (across_cuts) needs a model: {error}") from error
    try:
        return Reidentifier(sam2, load_dinov2(progress)), []
    except ModelError as error:
        return Reidentifier(sam2, None), [f"across_cuts went by colour alone, which misses more: {error}"]
