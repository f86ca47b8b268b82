"""The appearance model: what an object looks like, by its colours alone.

Histograms describe any object. But their bins are coarse, and an object of flat colour has no texture for optical flow,
so that its mask would smear over the background. Such an object also gets a palette of its few exact colours.
"""

from functools import cached_property

import cv2
import numpy as np

from vopkit.kernels import compiled
from vopkit.tracking.colour import BINS, bhattacharyya, colour_bins, histogram_evidence, histograms
from vopkit.tracking.picture import View
from vopkit.tracking.trackers.flow.patch import Patch, resample_area

_PROMPT_SHARE = 0.7  # the prompt's weight in the histograms; the recent frames have the rest
_LEARNING_RATE = 0.05  # the weight of one frame in the recent frames' histograms
_OBJECT_PRIOR = np.array([[1.6], [1]], np.float32)  # a colour that a neighbour shares is still the object's
_RARE = 1e-4  # a colour with a smaller share of the samples gives no evidence
_LEAST_LIKELIHOOD = 1e-3
_FOREIGN = 0.02  # a colour is foreign below this share of a usual colour's frequency on the object
_MOST_COLOURS, _PALETTE_SAMPLES = 3, 300
_COVERED = 0.9  # the share of an object's inside that its palette must describe
_KEPT = 0.97  # the share of the prompt's mask that the palette must not reject, thin parts included
_SHARED = 0.1  # the share of the prompt's surroundings that the palette may accept
_FLAT = 10.0  # an object within this colour distance of its palette is wholly flat
_TEXTURED = 18.0  # at this colour distance from its palette, it is no longer flat at all
_NOISE = 6.0  # the colour distance that is always tolerated
_DRIFT = 24.0  # the colour distance by which the lighting may change in a frame
_FOR_OBJECT = 0.4  # the cap on the evidence of a matching colour, since the background may have it too


class AppearanceModel:
    """Colour histograms of an object and of its surroundings: mostly the prompt's, and partly the recent frames'."""

    def __init__(self, example: Patch) -> None:
        self._example = example
        self._histograms = self._prompted = self._recent = example.histograms
        self.palette = Palette.of(example)

    def learn(self, patch: Patch) -> None:
        self._recent = self._recent + (patch.histograms - self._recent) * _LEARNING_RATE
        self._histograms = _PROMPT_SHARE * self._prompted + (1 - _PROMPT_SHARE) * self._recent
        if self.palette:
            self.palette.learn(patch)

    def similarity(self, patch: Patch) -> float:
        """Return the Bhattacharyya coefficient of the object's colours and those under a patch's mask.

        A flat object leaves its one bin at the least change of light, so its palette may raise the result.
        """
        coefficient = bhattacharyya(patch.histograms[0], self._histograms[0])
        return max(coefficient, self.palette.share_of(patch)) if self.palette else coefficient

    def against_surroundings(self, bins: np.ndarray) -> np.ndarray:
        """Rate each colour bin from -1, typical of the surroundings, to 1, typical of the object."""
        return histogram_evidence(self._histograms * _OBJECT_PRIOR, bins, _RARE)

    def foreignness(self, bins: np.ndarray) -> np.ndarray:
        """Rate from 0 to 1 how much rarer each colour bin is on the object than the object's usual colours are."""
        own = self._histograms[0] / (self._histograms[0].sum() + 1e-12)
        rare = _FOREIGN * (own @ own) + 1e-12
        return (rare / (own + rare)).take(bins)

    def log_likelihood(self, bins: np.ndarray) -> np.ndarray:
        """Return each colour bin's log likelihood under the prompt's histogram, which is comparable between objects."""
        return np.log(self._prompted[0] / (self._prompted[0].sum() + 1e-12) + _LEAST_LIKELIHOOD).take(bins)

    def against_picture(self, bins: np.ndarray) -> np.ndarray:
        """Like `against_surroundings`, but against the whole prompted picture, with room for a few distractors."""
        own, example = self._histograms[0], self._example
        own = own * (4 * example.area / example.picture.whole.side**2 / own.sum())
        return histogram_evidence(np.stack([own, self._rest_of_picture]).astype(np.float32), bins, _RARE)

    @cached_property
    def _rest_of_picture(self) -> np.ndarray:
        example = self._example
        view = View.of(example.picture.whole, 20_000)
        score = resample_area(example.score, example.view, view, -1)
        return histograms(colour_bins(example.picture.sample(view)), score, BINS)[1]


class Palette:
    """The (n, 3) colours of a flat object, and the distance from them within which most of it lies."""

    def __init__(self, colours: np.ndarray, spread: float) -> None:
        self._colours, self._spread = colours, spread
        self._flatness = min((_TEXTURED - spread) / (_TEXTURED - _FLAT), 1)

    @classmethod
    def of(cls, patch: Patch) -> "Palette | None":
        """Find the fewest colours that describe a patch's object, if a few do and they differ from its surroundings."""
        inside = _inside(patch)
        colours: list[np.ndarray] = []
        left = inside[0]
        while len(colours) < _MOST_COLOURS and len(left):
            close = np.abs(left[:, None] - left) @ (1, 2, 2) < _TEXTURED
            members = close[close.sum(axis=1).argmax()]
            colours.append(left[members].mean(axis=0))
            left = left[~members]
            spread = float(np.quantile(_nearest_colours(inside, np.array(colours))[1], _COVERED))
            if spread < _TEXTURED / len(colours) ** 0.5:  # enough colours would describe any texture
                palette = cls(np.array(colours), spread)
                evidence = palette.evidence(patch.image, patch.score)
                kept, shared = evidence[_eroded(patch, 1)] >= 0, evidence[~patch.mask] > 0
                return palette if kept.mean() >= _KEPT and shared.sum() <= _SHARED * shared.size else None
        return None

    def share_of(self, patch: Patch) -> float:
        """The share of a patch's object that has these colours."""
        _, distance = _nearest_colours(_inside(patch), self._colours)
        return np.count_nonzero(distance < self._spread + _DRIFT) / max(distance.size, 1)

    def learn(self, patch: Patch) -> None:
        """Follow a change of light: move each colour to the mean of the samples that are close to it."""
        inside = _inside(patch)
        nearest, distance = _nearest_colours(inside, self._colours)
        for index in range(len(self._colours)):
            if (members := (nearest == index) & (distance < self._spread + _DRIFT)).any():
                self._colours[index] += (inside[members].mean(axis=0) - self._colours[index]) * members.mean()

    def evidence(self, image: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        """Rate each sample from -1 to 1. Across a blurred edge the sign changes halfway to the background's colour.

        The result is 0 on details of other colours that the object encloses, if the score `prediction` includes them.
        """
        _, distance = _nearest_colours(image.astype(np.float32), self._colours)
        inside = distance[prediction > 0]
        drift = min(float(np.quantile(inside, 0.25)), _DRIFT) if inside.size else 0
        limit = np.maximum(cv2.dilate(distance, np.ones((7, 7), np.uint8)) / 2, _NOISE + self._spread + 2 * drift)
        evidence = np.clip(2 * (limit - distance) / limit, -1, _FOR_OBJECT) * np.float32(self._flatness)
        count, parts = cv2.connectedComponents((evidence < 0).view(np.uint8))
        is_detail = np.bincount(parts.ravel(), prediction.ravel(), count) > 0
        is_detail[0] = False
        return np.where(is_detail.take(parts.astype(np.intp)), np.float32(0), evidence)


def _eroded(patch: Patch, pixels: int) -> np.ndarray:
    reach = max(round(pixels / patch.view.steps[0]), 1)
    return cv2.erode(patch.mask.view(np.uint8), np.ones((2 * reach + 1,) * 2, np.uint8)) > 0


def _inside(patch: Patch) -> np.ndarray:
    """Return the (1, n, 3) colours of some of the object's samples, clear of its blurred edge."""
    colours = patch.image[_eroded(patch, 2)]
    return colours[None, :: len(colours) // _PALETTE_SAMPLES + 1].astype(np.float32)


@compiled()
def _nearest_colours(image: np.ndarray, colours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each sample, the index of the nearest of `colours`, and its distance."""
    nearest, least = np.zeros(image.shape[:2], np.uint8), np.full(image.shape[:2], np.inf, np.float32)
    for index, (luma, cb, cr) in enumerate(colours):
        for y in range(image.shape[0]):
            for x in range(image.shape[1]):
                distance = abs(image[y, x, 0] - luma) + 2 * (abs(image[y, x, 1] - cb) + abs(image[y, x, 2] - cr))
                if distance < least[y, x]:
                    nearest[y, x], least[y, x] = index, distance
    return nearest, least
