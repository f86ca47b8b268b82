"""The masks of the frames between two keyframes: the keyframes' scores are warped along the motion, and blended.

The network's outline is coarse, and a warp misses what moves too fast. Local colour histograms, of the keyframes and of
the frame itself, correct both.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.tracking.colour import colour_bins, colour_distance, local_evidence
from vopkit.tracking.geometry import Window
from vopkit.tracking.motion.block_motion import BlockMotion
from vopkit.tracking.motion.displacement import BlockMatcher
from vopkit.tracking.picture import View, YuvPicture, resample, sample_positions, warp
from vopkit.tracking.scores import ScoreMap
from vopkit.tracking.trackers.sam2.keyframes import Detection, Span

_MARGIN = 0.1  # the margin of a view around its object, as a share of the object's side
_LEAST_MARGIN = 6  # pixels that are added to that margin
_FINEST_STEP = 0.5  # pixels from one sample to the next
_LARGEST_LOGIT = 3  # a keyframe's logits are clipped to this, so that colour can overrule them
_GOOD_MATCH = 6.0  # the colour distance at which a warp's weight is halved
_NEARNESS = 0.7  # the power of its distance in frames by which a keyframe's weight falls
_KEYFRAME_COLOUR, _OWN_COLOUR = 3.0, 1.5  # what each adds to a logit at most
_BIAS = 0.6  # added to each logit, since coarse logits lose thin parts more often than they add any
_GONE = 0.65  # the mismatch from which an object that only one keyframe shows is not there
_FLOW_PATCH, _FLOW_STRIDE, _FLOW_ITERATIONS = 4, 2, 10  # small patches keep limbs apart from their background


def interpolate_span(span: Span, samples: float) -> Iterator[tuple[YuvPicture, dict[int, Detection]]]:
    """Yield each picture after the span's first, with the objects that are visible in it."""
    tubes = {i: _Tube(span, i, samples) for i in sorted(span.first.keys() | span.last.keys())}
    for frame in range(1, len(span.pictures)):
        yield span.pictures[frame], {i: detection for i, tube in tubes.items() if (detection := tube.detection(frame))}


class _Keyframe(NamedTuple):
    confidence: float
    logits: np.ndarray
    bins: np.ndarray  # each sample's colour bin


class _Tube:
    """A view that travels with one object through a span. Frames are counted from the span's first."""

    def __init__(self, span: Span, object_id: int, samples: float) -> None:
        last = len(span.pictures) - 1
        ends = {n: seen[object_id] for n, seen in ((0, span.first), (last, span.last)) if object_id in seen}
        offsets = _offsets(span, object_id)
        window = Window.around(end.scores.box.shifted(*(-offsets[n]).tolist()) for n, end in ends.items())
        view = View.of(window.grown(round(_MARGIN * window.side + _LEAST_MARGIN)), samples, _FINEST_STEP)
        self._views = {n: view.shifted(*offset.tolist()) for n, offset in offsets.items()}
        self._images = {n: span.pictures[n].sample(view) for n, view in self._views.items()}
        self._keyframes = {
            n: _Keyframe(
                end.confidence,
                np.clip(end.scores.on(self._views[n]), -_LARGEST_LOGIT, _LARGEST_LOGIT),
                colour_bins(self._images[n]),
            )
            for n, end in ends.items()
        }
        self._flow = _Flow(self._views, self._images, span.motions)

    def detection(self, frame: int) -> Detection | None:
        if frame not in self._views:
            return None
        if frame in self._keyframes:
            confidence, logits, bins = self._keyframes[frame]
        else:
            bins = colour_bins(self._images[frame])
            logits, confidence = self._blend(frame, bins)
        logits = logits + np.float32(_BIAS)
        logits += _OWN_COLOUR * local_evidence(bins, np.clip(logits / (_LARGEST_LOGIT + 1), -1, 1), bins)
        scores = ScoreMap(self._views[frame], logits)
        return Detection(scores, confidence) if scores.area else None

    def _blend(self, frame: int, bins: np.ndarray) -> tuple[np.ndarray, float]:
        """Blend the warped keyframes, each weighted by its nearness in time and by how well it matches the picture."""
        warps, weights, colours = [], [], []
        for key, keyframe in self._keyframes.items():
            origins = self._flow.origins(frame, key)
            mismatch = cv2.blur(colour_distance(self._images[frame], warp(self._images[key], origins)), (3, 3))
            warps.append(warp(keyframe.logits, origins))
            weights.append(abs(frame - key) ** -_NEARNESS / (1 + np.square(mismatch / _GOOD_MATCH)))
            colours.append(local_evidence(keyframe.bins, keyframe.logits / _LARGEST_LOGIT, bins))
        logits = np.average(warps, axis=0, weights=weights) + _KEYFRAME_COLOUR * np.mean(colours, axis=0)

        confidence = np.interp(frame, list(self._keyframes), [key.confidence for key in self._keyframes.values()])
        one, other = warps[0] > 0, warps[-1] > 0
        agreement = (np.count_nonzero(one & other) + 1) / (np.count_nonzero(one | other) + 1) if len(warps) > 1 else 0.3
        return logits, float(confidence * agreement**0.3)


def _offsets(span: Span, object_id: int) -> dict[int, np.ndarray]:
    """Return how far the object has moved, in whole pixels, for each frame in which it may be visible."""
    last = len(span.pictures) - 1
    if object_id in span.first and object_id in span.last:
        path = span.paths[object_id]
        error = span.last[object_id].scores.centre - span.first[object_id].scores.centre - path[-1]
        return dict(enumerate(np.rint(path + np.outer(np.linspace(0, 1, last + 1), error)).astype(int)))
    # It was lost or found in this span: go from the keyframe that shows it, for as long as its colours are there.
    key, frames, seen = (
        (0, range(1, last), span.first) if object_id in span.first else (last, range(last - 1, 0, -1), span.last)
    )
    matcher = BlockMatcher(seen[object_id].scores, span.pictures[key], np.zeros(2))
    offsets = {key: np.zeros(2, int)}
    for frame in frames:
        matcher.advance(span.pictures[frame], span.motions[frame - 1] if key == 0 else None)
        if matcher.mismatch > _GONE:
            break
        offsets[frame] = np.rint(matcher.offsets[-1]).astype(int)
    return offsets


class _Flow:
    """Optical flow between the views of a tube: the stream's vectors, refined by dense inverse search."""

    def __init__(
        self, views: Mapping[int, View], images: Mapping[int, np.ndarray], motions: Sequence[BlockMotion | None]
    ) -> None:
        self._views, self._images, self._motions = views, images, motions
        self._origins: dict[tuple[int, int], np.ndarray] = {}

    def origins(self, frame: int, key: int) -> np.ndarray:
        """Return where each sample of a frame lies in the keyframe `key`, by chaining the flows between them."""
        if (frame, key) not in self._origins:
            nearer = frame + (1 if key > frame else -1)
            reached = self._step(frame, nearer) + sample_positions(self._views[frame].size)
            self._origins[frame, key] = reached if nearer == key else warp(self.origins(nearer, key), reached)
        return self._origins[frame, key]

    def _step(self, source: int, target: int) -> np.ndarray:
        later = max(source, target)
        view, guess = self._views[later], None
        if motion := self._motions[later - 1]:
            field = motion.field + np.subtract(view.window[:2], self._views[later - 1].window[:2])
            guess = resample((field / view.steps * (source - target)).astype(np.float32), motion.view, view)
        estimator = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
        finest = int(min(view.size) >= 64)
        estimator.setFinestScale(finest)
        estimator.setCoarsestScale(finest + 2)
        estimator.setPatchSize(_FLOW_PATCH)
        estimator.setPatchStride(_FLOW_STRIDE)
        estimator.setGradientDescentIterations(_FLOW_ITERATIONS)
        estimator.setUseMeanNormalization(False)
        luma, other = (cv2.extractChannel(self._images[n], 0) for n in (source, target))
        return estimator.calc(luma, other, guess)  # type: ignore[arg-type]
