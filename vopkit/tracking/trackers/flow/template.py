"""Follow an object that is smaller than a macroblock by template matching.

Such an object has no vector of its own, dense flow smooths it away, and its chroma is mixed with the background's, so
that its histogram changes wherever it goes. But it is close to rigid. The cost of a place is how much the pixels there
differ from the template's, over how much the ring around them differs from the object: near 0 on the object, and about
1 or more on plain ground of any colour.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.kernels import compiled
from vopkit.media.frame import MACROBLOCK
from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import View, YuvPicture, resample
from vopkit.tracking.trackers.flow.patch import Patch

SMALL_AREA = MACROBLOCK**2  # the largest area, in pixels, of an object that is followed by template
_RING = 2  # the ring's distance from the object in pixels, which is clear of its blurred edge
_MOST_POINTS = 48  # how many pixels of the object, and of the ring, are compared
_BLEEDING = 2.5  # in an object with this side in pixels, all of the chroma may be the background's
_NOISE = 2.0  # the colour distance of noise
_GOOD_COST, _WORST_COST = 0.3, 0.55  # a good match near the predicted place saves the wide search
_NEAR = 6  # the radius of the search around the predicted position, in pixels
_REACH = 0.15  # the radius of the wide search, as a share of the frame's longer side
_STRAYING = 4  # how many pixels a distractor may move in a frame
_FARTHEST_STRAYING = 32  # and how many in all
_ALIKE = 0.25  # a pixel of the ring has the object's colour if it differs by less than this share of the contrast
_GROWTH = 3  # how many pixels an object may grow on each side in one frame
_RESIZED = 1.2  # an object has changed size if its area changes by this factor
_UNSURE_AREA = 8  # and by this many pixels more, which blur and noise do not explain
_MOST_CANDIDATES = 6
_CERTAINTY = 4  # the logit of a match, which outweighs the hysteresis of the outline


class Match(NamedTuple):
    """A position at which a template fits, and the cost of that fit."""

    picture: YuvPicture
    box: Window
    mask: np.ndarray  # on the box
    cost: float
    resized: bool = False  # the mask is not the template's

    @property
    def confidence(self) -> float:
        return 1 - 0.7 * self.cost

    def to_patch(self, samples: int) -> Patch:
        patch = Patch.of_mask(self.picture, self.mask, View.exact(self.box), samples)
        return patch.with_logit(_CERTAINTY * patch.logit)


class _Pattern(NamedTuple):
    """A template as arrays for the kernel. Points are (n, 2) x and y, from the top left of the object's box."""

    points: np.ndarray
    colours: np.ndarray  # (n, 3), of the points
    ring: np.ndarray
    mean_colour: np.ndarray
    attached: float  # the share of the ring that has the object's colour
    contrast: float  # the ring's, which caps a match's, or any speck on a dark ground would match


class Template:
    """The pixels of a small object in the frame of one patch."""

    def __init__(self, patch: Patch, mask: np.ndarray) -> None:
        """Take the template from a patch. `mask` marks the object on the pixels of the patch's box."""
        picture, box = patch.picture, patch.box
        self._mask, self._bleeding = mask, min(_BLEEDING / np.count_nonzero(mask) ** 0.5, 1)
        around = box.padded(_RING, picture.shape)
        image, corner = self._pixels(picture, around), (box.left - around.left, box.top - around.top)
        inside = np.zeros(image.shape[:2], np.uint8)
        inside[box.shifted(-around.left, -around.top).slices] = mask
        outer, inner = (cv2.dilate(inside, np.ones((2 * reach + 1,) * 2, np.uint8)) for reach in (_RING, _RING - 1))
        points, ring = _scattered(inside), _scattered(outer > inner)
        colours = image[points[:, 1], points[:, 0]]
        mean = colours.mean(axis=0)
        distances = _colour_distances(image[ring[:, 1], ring[:, 0]], mean)
        contrast = float(distances.sum() / max(len(ring), 1))
        attached = np.count_nonzero(distances < _ALIKE * contrast) / max(len(ring), 1)
        self._pattern = _Pattern(points - corner, colours, ring - corner, mean, attached, contrast)
        blob = self._blob(picture, box)
        self._blob_area = None if blob is None else np.count_nonzero(blob)

    @classmethod
    def of(cls, patch: Patch) -> "Template | None":
        """Return the template of a patch's object, or None unless the object is small."""
        if not 0 < patch.area <= SMALL_AREA:
            return None
        mask = resample(patch.logit, patch.view, View.exact(patch.box), -1) > 0
        return cls(patch, mask) if mask.any() else None

    def matches(self, picture: YuvPicture, window: Window, worst: float = _WORST_COST) -> Iterator[Match]:
        """Yield separate places in a window, the best first. Of two that fit alike, the more central is better."""
        (height, width), shown = self._mask.shape, window.padded(_RING, picture.shape)
        if shown.width < width or shown.height < height:
            return
        costs = _costs(self._pixels(picture, shown), self._pattern, height, width, worst)
        rows, columns = np.nonzero(costs < worst)
        x, y = shown.left + columns, shown.top + rows
        apart = np.hypot(2 * x + width - window.left - window.right, 2 * y + height - window.top - window.bottom) / 2
        ranks = costs[rows, columns] + _GOOD_COST * apart / (apart + 4 * MACROBLOCK)
        for _ in range(_MOST_CANDIDATES):
            if not np.isfinite(ranks).any():
                return
            best = ranks.argmin()
            box = Window(0, 0, width, height).shifted(int(x[best]), int(y[best]))
            yield Match(picture, box, self._mask, float(costs[rows[best], columns[best]]))
            ranks[(np.abs(x - x[best]) < width) & (np.abs(y - y[best]) < height)] = np.inf

    def find(self, picture: YuvPicture, window: Window, last_seen: YuvPicture, last_box: Window | None) -> Match | None:
        """Return the best match in a window, skipping distractors: what `last_seen` showed outside `last_box`."""
        straying = min(_NEAR + _STRAYING * abs(picture.frame.index - last_seen.frame.index), _FARTHEST_STRAYING)
        for match in self.matches(picture, window):
            earlier = self.matches(last_seen, match.box.grown(straying), match.cost + _GOOD_COST / 2)
            elsewhere = (other for other in earlier if not (last_box and other.box.meets(last_box)))
            if not any(elsewhere):
                return match
        return None

    def resize(self, match: Match) -> Match:
        """Give a match the mask of the blob that is there, if the object has plainly grown or shrunk."""
        if self._blob_area and (blob := self._blob(match.picture, match.box)) is not None:
            smaller, larger = sorted((self._blob_area, np.count_nonzero(blob)))
            if larger > _RESIZED * smaller + _UNSURE_AREA:
                around = match.box.padded(_GROWTH, match.picture.shape)
                return match._replace(box=around, mask=blob, resized=True)
        return match

    def _blob(self, picture: YuvPicture, box: Window) -> np.ndarray | None:
        """Mark the pixels around a box that are nearer to the object's colour than to the background's, if isolated."""
        distances = _colour_distances(
            self._pixels(picture, box.padded(_GROWTH, picture.shape)), self._pattern.mean_colour
        )
        rim = np.concatenate([distances[0], distances[-1], distances[:, 0], distances[:, -1]])
        halfway = (distances.min() + np.median(rim)) / 2
        return distances < halfway if rim.min() > halfway else None

    def _pixels(self, picture: YuvPicture, window: Window) -> np.ndarray:
        """A window as float32 Y, Cb and Cr, less the chroma that the surroundings would bleed into the object."""
        side = 2 * (min(self._mask.shape) // 2 + 2 * _RING) + 1
        around = window.padded(side // 2, picture.shape)
        image = picture.pixels(around)
        bled = cv2.transform(cv2.blur(image, (side, side)).astype(np.float32), np.diag([0, 1, 1]) * self._bleeding)
        return np.ascontiguousarray((image - bled)[window.shifted(-around.left, -around.top).slices])


def follow_templates(
    templates: Sequence[Template], before: Patch, picture: YuvPicture, velocity: tuple[float, float]
) -> Match | None:
    """Find the object of the patch `before` in the next picture: where its velocity leads, or else further off."""
    if not templates or not (box := before.view.bounds(before.mask)):
        return None
    predicted = box.shifted(round(velocity[0]), round(velocity[1]))
    near = [(match, t) for t in templates for match in islice(t.matches(picture, predicted.grown(_NEAR)), 1)]
    found = [(match.cost, match, template) for match, template in near]
    if not any(cost < _GOOD_COST for cost, _, _ in found):
        window = predicted.grown(round(_REACH * max(picture.shape)))
        far = [(match, t) for t in templates if (match := t.find(picture, window, before.picture, box))]
        found += [(match.cost + _GOOD_COST / 2, match, template) for match, template in far]
    if not found:
        return None
    _, match, template = min(found, key=itemgetter(0))
    return template.resize(match)


def _colour_distances(colours: np.ndarray, colour: np.ndarray) -> np.ndarray:
    return np.abs(colours - colour) @ (1, 2, 2)


def _scattered(marked: np.ndarray) -> np.ndarray:
    """Return (n, 2) x and y of some marked pixels, in an order that spreads even the first few over them all."""
    points = np.argwhere(marked)[:, ::-1]
    return points[np.argsort(np.arange(len(points)) * 0.618034 % 1)[:_MOST_POINTS]]


@compiled(fastmath=True)
def _costs(image: np.ndarray, pattern: _Pattern, height: int, width: int, worst: float) -> np.ndarray:
    """Return the cost of each position of the box's top left corner, or `worst` where it is clearly no better."""
    points, colours, ring, mean_colour, usually_attached, most_contrast = pattern
    costs = np.full((image.shape[0] - height + 1, image.shape[1] - width + 1), worst)
    bound, around = worst * (most_contrast + _NOISE), np.empty(len(ring))
    for y in range(costs.shape[0]):
        for x in range(costs.shape[1]):
            error = contrast = attached = 0.0
            for i in range(len(points)):
                error += _pixel_distance(image, x + points[i, 0], y + points[i, 1], colours[i])
                if error > bound * (i + 3):
                    break
            else:
                for i in range(len(ring)):
                    around[i] = _pixel_distance(image, x + ring[i, 0], y + ring[i, 1], mean_colour)
                    contrast += around[i] / len(ring)
                for distance in around:
                    attached += (distance < _ALIKE * contrast) / len(ring)
                ratio = (error / len(points) + _NOISE) / (min(contrast, most_contrast) + _NOISE)
                costs[y, x] = ratio + max(attached - usually_attached, 0)  # or the edge of a larger thing would match
    return costs


@compiled(inline="always")
def _pixel_distance(image: np.ndarray, x: int, y: int, colour: np.ndarray) -> float:
    x, y = min(max(x, 0), image.shape[1] - 1), min(max(y, 0), image.shape[0] - 1)
    return abs(image[y, x, 0] - colour[0]) + 2 * (abs(image[y, x, 1] - colour[1]) + abs(image[y, x, 2] - colour[2]))
