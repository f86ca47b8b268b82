"""From a box, clicks or a blob of motion to an object's mask, with SAM 2's decoder."""

import hashlib
import math
import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.models.sam2.decoder import Decoded, Role
from vopkit.models.sam2.image_encoder import Encoding
from vopkit.models.sam2.network import Sam2
from vopkit.models.sam2.tiles import LOGIT, TILE
from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import Picture, View, resample
from vopkit.tracking.prompts import box_window
from vopkit.tracking.tracker import Point, Prompt

_TILES = 196
_MOST_ZOOM = 6
_MARGIN, _LEAST_MARGIN = 0.2, 12
_KEPT_ENCODINGS = 8
_THINNEST_BOX = 5  # pixels; a thinner box is taken as it is
_FLAT = 4  # grey levels
_IOU_SLACK = 0.3
_PRIOR_LOGIT = 4.0


class Sam2Segmenter:
    """Any number of threads may use it at once. Its masks do not depend on what it has cached."""

    def __init__(self, network: Sam2) -> None:
        self._network = network
        self._encodings: OrderedDict[tuple[bytes, View], Encoding] = OrderedDict()
        self._lock = threading.Lock()

    def define(self, frame: Frame, prompt: Prompt, prior: np.ndarray) -> np.ndarray:
        """The boolean mask that a prompt means. A box starts afresh; points alone mend `prior`, if it marks anything."""
        picture = Picture(frame)
        if prompt.box is not None:
            window = box_window(prompt.box, picture.shape)
            mask = self._from_box(picture, window)
        elif prior.any():
            mask, window = prior, _bounds(prior)
        elif prompt.include:
            overview = self._crop(picture, picture.whole)
            decoded = overview.decode(Prompt(include=prompt.include[:1]))
            areas = (decoded.logits[1:] > 0).sum(axis=(1, 2))
            good = decoded.predicted_iou[1:] >= decoded.predicted_iou[1:].max() - _IOU_SLACK
            first = overview.to_frame(decoded.logits[1 + np.argmax(areas * good)]) > 0
            first[_pixels(prompt.include[:1])] = True
            window = _bounds(first)
            mask = self._from_box(picture, window)
        else:
            return prior
        mask = mask.copy()
        if not mask[_pixels(prompt.include)].all() or mask[_pixels(prompt.exclude)].any():
            around = _surroundings(window, picture)
            shown = all(around.meets(Window(int(x), int(y), int(x) + 1, int(y) + 1)) for x, y in prompt.include)
            crop = self._crop(picture, around if shown else picture.whole)
            points = Prompt(include=prompt.include, exclude=prompt.exclude)
            new = crop.to_frame(crop.decode(points, mask).logits[0]) > 0
            _, pieces = cv2.connectedComponents((new != mask).view(np.uint8), connectivity=4)
            mask ^= np.isin(pieces, pieces[_pixels([*prompt.include, *prompt.exclude])]) & (pieces > 0)
        mask[_pixels(prompt.include)] = True
        mask[_pixels(prompt.exclude)] = False
        return mask

    def segment_rough(self, frame: Frame, rough: np.ndarray) -> np.ndarray:
        """The boolean mask of the object that the boolean mask `rough` marks roughly."""
        return self._from_box(Picture(frame), _bounds(rough))

    def _from_box(self, picture: Picture, box: Window) -> np.ndarray:
        around, filled = _surroundings(box, picture), np.zeros(picture.shape, bool)
        filled[box.slices] = True
        flat = all(np.ptp(plane) <= _FLAT for plane in cv2.split(picture.pixels(around)))
        if flat or min(box.width, box.height) < _THINNEST_BOX:
            return filled
        crop = self._crop(picture, around)
        mask = filled & (crop.to_frame(crop.decode(Prompt(box.as_box())).logits[0]) > 0)
        return mask if mask.any() else filled

    def _crop(self, picture: Picture, window: Window) -> "_Crop":
        zoom = min(math.sqrt(_TILES) * TILE / window.side, _MOST_ZOOM)
        columns, rows = (max(round(side * zoom / TILE), 1) * TILE for side in (window.width, window.height))
        view = View(window, (columns, rows))
        rgb = picture.sample_rgb(view)
        key = hashlib.sha256(rgb.data).digest(), view
        with self._lock:
            if key not in self._encodings:
                self._encodings[key] = self._network.encode_image(rgb)
                if len(self._encodings) > _KEPT_ENCODINGS:
                    self._encodings.popitem(last=False)
            self._encodings.move_to_end(key)
            return _Crop(self._network, picture, view, self._encodings[key])


@dataclass(frozen=True)
class _Crop:
    network: Sam2
    picture: Picture
    view: View
    encoding: Encoding

    @cached_property
    def grid(self) -> View:
        return View(self.view.window, (self.view.size[0] // LOGIT, self.view.size[1] // LOGIT))

    def decode(self, prompt: Prompt, mask: np.ndarray | None = None) -> Decoded:
        points = [(int(x) + 0.5, int(y) + 0.5, Role.INCLUDE) for x, y in prompt.include]
        points += [(int(x) + 0.5, int(y) + 0.5, Role.EXCLUDE) for x, y in prompt.exclude]
        if prompt.box is not None:
            x, y, width, height = prompt.box
            points[:0] = (x, y, Role.TOP_LEFT), (x + width, y + height, Role.BOTTOM_RIGHT)
        (left, top, _, _), (across, down) = self.view.window, self.view.steps
        if mask is not None:
            inside = mask[self.view.window.slices].astype(np.float32)
            mask = _PRIOR_LOGIT * (2 * cv2.resize(inside, self.grid.size, interpolation=cv2.INTER_AREA) - 1)
        placed = [((x - left) / across, (y - top) / down, role) for x, y, role in points]
        return self.network.decode(self.encoding, points=placed, mask=mask)

    def to_frame(self, logits: np.ndarray) -> np.ndarray:
        whole = np.full(self.picture.shape, -1, np.float32)
        whole[self.view.window.slices] = resample(logits, self.grid, View.exact(self.view.window))
        return whole


def _pixels(points: Sequence[Point]) -> tuple[list[int], list[int]]:
    return [int(y) for _, y in points], [int(x) for x, _ in points]


def _bounds(mask: np.ndarray) -> Window:
    left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
    return Window(left, top, left + width, top + height)


def _surroundings(window: Window, picture: Picture) -> Window:
    return window.padded(round(_MARGIN * window.side) + _LEAST_MARGIN, picture.shape)
