"""Segment an object from a box, clicks or a blob of motion, with SAM 2's decoder.

The network reads a crop around the object. Further clicks are decoded on the same crop, whose features are cached, and
each click changes only the connected area around it.
"""

import hashlib
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.models.sam2.decoder import Role
from vopkit.models.sam2.network import Sam2
from vopkit.models.sam2.tiles import LOGIT, TILE
from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import View, YuvPicture
from vopkit.tracking.prompts import box_window, thinned
from vopkit.tracking.protocol import Point, Prompt

Pixel = tuple[int, int]  # x and y
Clicks = dict[Pixel, bool]  # whether each pixel belongs to the object

_CROP_TILES = 196  # about how many tiles the encoder reads for one crop
_MOST_ZOOM = 6
_MARGIN = 0.15  # the crop's margin on each side of an object, as a share of the object's side
_LEAST_MARGIN = 10  # pixels that are added to that margin
_BLOB_MARGIN = 0.3  # wider, since a blob may be only part of its object
_CANVAS, _CLICK_CANVAS = 28, 24  # tiles along a side; see `MaskDecoder`
_CACHED = 8  # how many crops are cached, of about 3 MB each
_INSIDE = -0.25  # the logit at the outline; at 0 thin parts are lost
_PLAUSIBLE = -1.5  # the logit above which a pixel counts towards an object's extent
_BACKGROUND_RIM_SHARE = 0.3  # a candidate that covers this much more of the crop's rim than another is background
_SPECK = 0.002  # islands and holes below this share of an object's area are noise
_THINNEST_BOX = 5  # pixels; a thinner box is taken as it is
_FLAT = 4  # a window whose planes span no more levels than this is of one colour
_PRIOR_LOGIT, _BLOB_LOGIT = 4.0, 1.0  # the confidence with which a mask is given to the decoder
_LEAST_IOU = 0.65  # the predicted IoU below which a blob is no object
_REACH = 3  # at this many times a click's distance from the outline, a change takes a logit of 1
_MOST_HYSTERESIS = 8  # a logit above this changes the mask at any distance from the click
_BUMP_SPREAD = 3.0  # logit samples over which a point is enforced, where the decoder has not obeyed it


class Sam2Segmenter:
    """Turns prompts into masks with SAM 2. It is thread-safe, and its masks do not depend on what it has cached."""

    def __init__(self, network: Sam2) -> None:
        self._network = network
        self._crop = lru_cache(_CACHED)(self._encode)
        self._from_box = lru_cache(_CACHED)(self._segment_box)
        self._from_click = lru_cache(_CACHED)(self._segment_click)

    def define(self, frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
        """Return the boolean mask for a prompt. A box starts afresh; points alone correct `prior`, if there is one.

        The points must be inside the frame. Of two on the same pixel, the one to exclude wins.
        """
        picture = _HashedPicture(frame)
        clicks = _clicks(prompt.include, True) | _clicks(prompt.exclude, False)
        if prompt.box is not None:
            mask, window = self._from_box(picture, box_window(prompt.box, prior.shape))
        elif prior.any():
            mask, window = prior, _crop_window(Window.of_mask(prior), prior.shape)
        elif any(clicks.values()):
            mask, window = self._from_click(picture, next(pixel for pixel, state in clicks.items() if state))
        else:
            mask, window = prior, picture.whole
        # The whole frame is read only for what the object's crop cannot settle.
        for region in (window, picture.whole):
            shown = {(x, y): state for (x, y), state in clicks.items() if region.meets(Window(x, y, x + 1, y + 1))}
            if any(mask[y, x] != state for (x, y), state in shown.items()):
                corrected = _apply_clicks(self._crop(picture, region), mask, shown)
                if not _is_cut_off(corrected & ~mask, region):
                    mask = corrected
        return mask.copy()

    def segment_rough(self, frame: Frame, rough: np.ndarray) -> np.ndarray:
        """Refine a rough boolean mask into the mask of an object, which is empty if no object is there."""
        picture, box = YuvPicture(frame), Window.of_mask(rough)
        if not _can_be_outlined(picture, box):
            return rough
        crop = _PromptCrop(
            self._network, picture, box.padded(round(_BLOB_MARGIN * box.side) + _LEAST_MARGIN, rough.shape)
        )
        centre = {_deepest(rough): True}
        first = crop.decode(box, centre, _BLOB_LOGIT * crop.signs(rough))
        # A blob's box takes in shadow and cuts off still limbs. The first answer's box does less of both.
        plausible = crop.mask(first.logits, _PLAUSIBLE)
        second = crop.decode(Window.of_mask(plausible) if plausible.any() else box, centre)
        if min(first.predicted_iou, second.predicted_iou) < _LEAST_IOU:
            return np.zeros_like(rough)
        return crop.mask(_despeckled(second.logits))

    def _encode(self, picture: YuvPicture, window: Window) -> "_PromptCrop":
        return _PromptCrop(self._network, picture, window)

    def _segment_box(self, picture: YuvPicture, box: Window) -> "_PromptResult":
        window, filled = _crop_window(box, picture.shape), np.zeros(picture.shape, bool)
        filled[box.slices] = True
        if not _can_be_outlined(picture, box):
            return _PromptResult(filled, window)
        crop = self._crop(picture, window)
        mask = filled & crop.mask(_despeckled(crop.decode(box, {}).logits))
        if _rim_share(mask[box.slices]) > 0.5 and not mask[box.top + box.height // 2, box.left + box.width // 2]:
            mask ^= filled  # in a very loose box the decoder may pick the ground and not the figure
        if not mask.any():
            return _PromptResult(filled, window)
        # A further click may come with this mask in place of the box. Have the crop for that ready too.
        self._crop(picture, _crop_window(Window.of_mask(mask), picture.shape))
        return _PromptResult(mask, window)

    def _segment_click(self, picture: YuvPicture, click: Pixel) -> "_PromptResult":
        """Find the object in the whole frame, settle its extent in a crop, and outline what that box holds."""
        clicks = {click: True}
        overview = self._crop(picture, picture.whole)
        coarse = overview.enlarged(overview.decode(None, clicks).whole)
        window = _crop_window(Window.of_mask(_connected(coarse > _PLAUSIBLE, [click])), picture.shape)
        crop, plausible = self._crop(picture, window), np.zeros(picture.shape, bool)
        fine = crop.enlarged(crop.decode(None, clicks).whole)
        plausible[window.slices] = (coarse[window.slices] + fine) / 2 > _PLAUSIBLE
        plausible = _connected(plausible, [click])
        logits = crop.decode(Window.of_mask(plausible), clicks).logits
        return _PromptResult(_pieces_meeting(crop.mask(_despeckled(logits)), plausible), window)


class _PromptResult(NamedTuple):
    mask: np.ndarray
    window: Window  # of the crop that it was decoded on


class _Candidates(NamedTuple):
    """Two of the decoder's candidate masks for a prompt, as logits."""

    likeliest: np.ndarray  # for one click, often a part such as a dress
    whole: np.ndarray
    predicted_iou: float  # of the likeliest

    @property
    def logits(self) -> np.ndarray:
        """The mean of the two candidates, which has fewer gaps than either."""
        return (self.likeliest + self.whole) / 2


class _HashedPicture(YuvPicture):
    """A key for the caches: frames with the same pixels are equal, whatever their video and number."""

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        digest = hashlib.sha256(repr((self.shape, frame.interlaced)).encode())
        for plane in (frame.luma, frame.cb, frame.cr):
            digest.update(plane.data)
        self._digest = digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _HashedPicture) and self._digest == other._digest


class _PromptCrop:
    """An encoded window of a frame. Boxes, points and boolean masks are the frame's; logits are on the crop's grid."""

    def __init__(self, network: Sam2, picture: YuvPicture, window: Window) -> None:
        zoom = min(math.sqrt(_CROP_TILES) * TILE / window.side, _MOST_ZOOM)
        columns, rows = (max(round(side * zoom / TILE), 1) * TILE for side in (window.width, window.height))
        self.window, self.logit_step = window, LOGIT / zoom
        self._network, self._shape, self._view = network, picture.shape, View(window, (columns, rows))
        self._encoding = network.encode_image(picture.sample_rgb(self._view))

    def decode(self, box: Window | None, clicks: Clicks, prior: np.ndarray | None = None) -> _Candidates:
        marks = [] if box is None else [(box.left, box.top, Role.TOP_LEFT), (box.right, box.bottom, Role.BOTTOM_RIGHT)]
        centres = [(x + 0.5, y + 0.5, Role.INCLUDE if clicks[x, y] else Role.EXCLUDE) for x, y in thinned(list(clicks))]
        across, down = self._view.steps
        points = [
            ((x - self.window.left) / across, (y - self.window.top) / down, role) for x, y, role in (*marks, *centres)
        ]
        canvas = _CLICK_CANVAS if box is None else _CANVAS
        decoded = self._network.decode(self._encoding, points=points, mask=prior, canvas=canvas)
        likeliest, whole = decoded.logits[:2]
        # The largest candidate may be the background: with the object if that has no parts, or else without it.
        in_whole, in_likeliest = whole > _PLAUSIBLE, likeliest > _PLAUSIBLE
        if _spills(in_whole, in_likeliest) or np.count_nonzero(in_likeliest & ~in_whole) > in_likeliest.sum() / 3:
            whole = likeliest
        return _Candidates(likeliest, whole, float(decoded.predicted_iou[0]))

    def signs(self, mask: np.ndarray) -> np.ndarray:
        """Resample a mask onto the grid of the logits, from -1 outside to 1 inside."""
        size = self._encoding.tiles.shape(LOGIT)[::-1]
        return 2 * cv2.resize(mask[self.window.slices].astype(np.float32), size, interpolation=cv2.INTER_AREA) - 1

    def distances(self, pixel: Pixel) -> np.ndarray:
        """Return the distance from a pixel to each logit, in samples."""
        rows, columns = (axis + 0.5 for axis in np.indices(self._encoding.tiles.shape(LOGIT), np.float32, sparse=True))
        across, down = self._view.steps
        x, y = (pixel[0] + 0.5 - self.window.left) / across, (pixel[1] + 0.5 - self.window.top) / down
        return np.sqrt((columns - x / LOGIT) ** 2 + (rows - y / LOGIT) ** 2)

    def enlarged(self, logits: np.ndarray) -> np.ndarray:
        """Interpolate the logits to one for each pixel of the window."""
        return cv2.resize(logits, (self.window.width, self.window.height))

    def mask(self, logits: np.ndarray, threshold: float = _INSIDE) -> np.ndarray:
        mask = np.zeros(self._shape, bool)
        mask[self.window.slices] = self.enlarged(logits) > threshold
        return mask


def _apply_clicks(crop: _PromptCrop, mask: np.ndarray, clicks: Clicks) -> np.ndarray:
    """Return `mask`, changed around the clicks that it contradicts. All clicks are inside the crop."""
    extended, prior = mask.copy(), crop.signs(mask)
    for (x, y), state in clicks.items():
        extended[y, x] |= state
    box, logits = Window.of_mask(extended), None
    if box != Window.of_mask(mask):  # the object is larger than the mask, and a box would hold it back
        logits = crop.decode(None, ({_deepest(mask): True} if mask.any() else {}) | clicks).logits
    if logits is None or _spills(logits > _INSIDE, prior > 0):
        logits = crop.decode(box, clicks, _PRIOR_LOGIT * prior).logits
    logits = _enforced(crop, logits + _hysteresis(crop, mask, clicks) * prior, clicks)
    answer, corrected = crop.enlarged(logits) > _INSIDE, mask.copy()
    window, inside = crop.window, corrected[crop.window.slices]
    for state in (True, False):
        wrong = [(x - window.left, y - window.top) for x, y in clicks if clicks[x, y] == state != corrected[y, x]]
        if wrong:
            inside[_areas_at((inside != state) & (answer == state), wrong, crop.logit_step / 2)] = state
    for (x, y), state in clicks.items():
        corrected[y, x] = state
    return corrected


def _hysteresis(crop: _PromptCrop, mask: np.ndarray, clicks: Clicks) -> np.ndarray:
    """The logit that it takes to change `mask`, which grows with the distance from the clicks that it contradicts.

    A click far from the outline means a large error, and so reaches further than one beside it.
    """
    inside = crop.signs(mask) > 0
    remoteness = np.full(inside.shape, np.inf, np.float32)
    for (x, y), state in clicks.items():
        if mask[y, x] != state:
            distances = crop.distances((x, y))
            depth = distances[inside == state].min(initial=np.inf)
            remoteness = np.minimum(remoteness, distances / (_REACH * max(depth, 1)))
    return np.minimum(remoteness**2, _MOST_HYSTERESIS)


def _enforced(crop: _PromptCrop, logits: np.ndarray, clicks: Clicks) -> np.ndarray:
    """Add a Gaussian bump or dip to the logits at each click that they contradict."""
    for pixel, state in clicks.items():
        distances = crop.distances(pixel)
        logit = logits.flat[distances.argmin()]
        if (logit > _INSIDE) != state:
            bump = np.exp(-((distances / _BUMP_SPREAD) ** 2) / 2)
            logits = logits + (_INSIDE + (1 if state else -1) - logit) * bump
    return logits


def _areas_at(difference: np.ndarray, pixels: Sequence[Pixel], sliver: float) -> np.ndarray:
    """Select the connected components of a mask at the pixels, without parts that only a thin strip joins to them.

    `sliver` is the half-width of such a strip. Two masks of one object differ by strips all along their outlines.
    """
    radius, marked = max(round(sliver), 1), difference.view(np.uint8)
    disc, near = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2), np.zeros_like(marked)
    for pixel in pixels:
        cv2.circle(near, pixel, 2 * radius, 1, cv2.FILLED)
    broad = cv2.bitwise_or(cv2.morphologyEx(marked, cv2.MORPH_OPEN, disc), near & marked)
    return difference & (cv2.dilate(_connected(broad, pixels).view(np.uint8), disc) > 0)


def _is_cut_off(mask: np.ndarray, window: Window) -> bool:
    """Whether a mask reaches a side of the window beyond which the frame goes on."""
    return bool(mask.any()) and window.union(Window.of_mask(mask).padded(1, mask.shape)) != window


def _despeckled(logits: np.ndarray) -> np.ndarray:
    """Remove tiny islands and holes from the logits' mask."""
    inside, cleaned = logits > _INSIDE, logits.copy()
    for side, replacement in ((inside, _INSIDE - 1), (~inside, _INSIDE + 1)):
        pieces = _numbered(side)
        cleaned[side & (np.bincount(pieces.ravel()) < _SPECK * np.count_nonzero(inside))[pieces]] = replacement
    return cleaned


def _connected(mask: np.ndarray, pixels: Sequence[Pixel]) -> np.ndarray:
    """Select the pixels, and the connected components of a boolean mask that they are in or beside."""
    marked = mask.astype(np.uint8)
    for x, y in pixels:
        if marked[y, x] != 2:
            marked[y, x] = 1
            cv2.floodFill(marked, None, (x, y), 2, flags=8)
    return marked == 2


def _pieces_meeting(mask: np.ndarray, other: np.ndarray) -> np.ndarray:
    pieces = _numbered(mask)
    is_met = np.zeros(pieces.max() + 1, bool)
    is_met[pieces[mask & other]] = True
    return is_met[pieces]


def _numbered(mask: np.ndarray) -> np.ndarray:
    """Label the connected components of a boolean mask, from 1."""
    return np.asarray(cv2.connectedComponents(mask.view(np.uint8))[1], np.int32)


def _crop_window(box: Window, shape: tuple[int, ...]) -> Window:
    """Choose the crop around a box, on a coarse grid so that a box and its corrected masks mostly share one."""
    left, top, right, bottom = box.grown(round(_MARGIN * box.side) + _LEAST_MARGIN)
    step = 2 ** max(round(math.log2(box.side)) - 2, 3)
    return Window(left - left % step, top - top % step, right + -right % step, bottom + -bottom % step).padded(0, shape)


def _can_be_outlined(picture: YuvPicture, box: Window) -> bool:
    """Tell whether a box is thick enough to segment, and it and its surroundings have more than one colour."""
    planes = cv2.split(picture.pixels(_crop_window(box, picture.shape)))
    return min(box.width, box.height) >= _THINNEST_BOX and any(np.ptp(plane) > _FLAT for plane in planes)


def _spills(mask: np.ndarray, other: np.ndarray) -> bool:
    """Tell whether a mask of a crop leaks into the background, covering much more of the rim than `other` does."""
    return _rim_share(mask) > _rim_share(other) + _BACKGROUND_RIM_SHARE


def _rim_share(mask: np.ndarray) -> float:
    return float(np.concatenate([mask[0], mask[-1], mask[:, 0], mask[:, -1]]).mean())


def _deepest(mask: np.ndarray) -> Pixel:
    """Return the pixel of a mask that is furthest from its outline."""
    box = Window.of_mask(mask)
    x, y = cv2.minMaxLoc(cv2.distanceTransform(np.pad(mask[box.slices], 1).view(np.uint8), cv2.DIST_L2, 3))[3]
    return box.left + x - 1, box.top + y - 1


def _clicks(points: Sequence[Point], state: bool) -> Clicks:
    return {(int(x), int(y)): state for x, y in points}
