"""Between two anchors, blend the score carried forward from one with that carried back from the other."""

from collections.abc import Sequence

from vopkit.tracking.trackers.flow.evidence import sharpened
from vopkit.tracking.trackers.flow.forward import Step


def blend_run(run: Sequence[Step]) -> None:
    """Change the outcomes before the run's anchor, in place."""
    anchor = run[-1]
    for object_id, last in anchor.outcomes.items():
        score = last.patch.score
        for position in reversed(range(len(run) - 1)):
            step, later = run[position], run[position + 1]
            if object_id not in later.carried or object_id not in step.outcomes:
                break
            outcome, nearness = step.outcomes[object_id], (position + 1) / len(run)
            patch = outcome.patch
            score = later.carried[object_id].send_back(score, patch)
            step.outcomes[object_id] = outcome._replace(
                patch=patch.with_logit(sharpened((1 - nearness) * patch.score + nearness * score, patch.image)),
                confidence=(1 - nearness) * outcome.confidence + nearness * last.confidence,
            )
