"""How well the manifest's checks point at the masks that are wrong, and how many of the others they take in."""

import json
from collections import Counter
from collections.abc import Iterable

import numpy as np

import vopkit
from benchmarks.scores import overlap
from vopkit.tracking.protocol import DOUBT

WRONG_BELOW = 0.5  # J


def flagged_shares(package: vopkit.Package, truth_label_maps: Iterable[np.ndarray]) -> Counter[str]:
    """Count a package's (object, frame) pairs, given the true label map of each of its frames.

    `wrong` is the number with J under 0.5, and `right` that of the others. `wrong flagged` and `right flagged` count
    those inside a check or under 0.5 confidence, and `wrong loss`, `right overlap` and so on those of each reason.
    The counts of several packages can be added.
    """
    log = [json.loads(line) for line in (package.path / "frames.jsonl").read_text().splitlines()]
    counts: Counter[str] = Counter()
    for frame, line, truth in zip(package.frames, log, truth_label_maps, strict=True):
        found = package.alpha(frame)
        checks = [check for check in package.manifest["checks"] if check["first"] <= frame <= check["last"]]
        doubted = {item["id"] for item in line["objects"] if item["confidence"] < DOUBT}
        for object_id in (item["id"] for item in package.manifest["objects"]):
            kind = "wrong" if overlap(found == object_id, truth == object_id) < WRONG_BELOW else "right"
            reasons = {check["reason"] for check in checks if check["object"] == object_id}
            counts.update([kind, *(f"{kind} {reason}" for reason in reasons)])
            counts[f"{kind} flagged"] += bool(reasons) or object_id in doubted
    return counts


def describe(counts: Counter[str], flag: str = "flagged") -> str:
    pairs = {kind: (counts[f"{kind} {flag}"], counts[kind]) for kind in ("wrong", "right")}
    return "   ".join(f"{n:4} of {of:4} {kind} ({n / (of or 1):4.0%})" for kind, (n, of) in pairs.items())
