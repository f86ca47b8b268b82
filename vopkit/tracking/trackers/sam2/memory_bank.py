"""One object's memory bank, and the network's prediction for a crop that is conditioned on it."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.models.sam2.decoder import UNSEEN
from vopkit.models.sam2.memory import OLDEST_POINTER, PROMPTED, Memory
from vopkit.models.sam2.network import Sam2
from vopkit.tracking.scores import ScoreMap
from vopkit.tracking.trackers.sam2.crops import FoveatedCrop

_CANVAS = 24  # tiles; see `MaskDecoder`
_POSSIBLE = -1.5  # the object score above which the object may be in the crop
_SURE_IOU = 0.7  # the predicted IoU above which a prediction is sure
_SURE_SCORE = 2.0  # the object score that it needs as well
_CUT_OFF = 0.3  # a mask is cut off if more than this share of its side lies along the edge of the tiles read


class Prediction(NamedTuple):
    """The network's mask for an object that may be in a crop."""

    crop: FoveatedCrop
    scores: ScoreMap
    predicted_iou: float
    object_score: float
    pointer: np.ndarray
    is_cut_off: bool

    @property
    def is_sure(self) -> bool:
        return self.predicted_iou > _SURE_IOU and self.object_score > _SURE_SCORE


class MemoryEntry(NamedTuple):
    """The spatial memory and the object pointer of one object in one frame."""

    memory: Memory  # with positions counted from the middle of its crop, since crops move with their object
    pointer: np.ndarray

    @classmethod
    def of(
        cls, network: Sam2, crop: FoveatedCrop, scores: ScoreMap, pointer: np.ndarray | None = None
    ) -> "MemoryEntry":
        """Encode a mask in a crop. `pointer` is the decoder's; for a given mask it is None, and is computed here."""
        mask = crop.grid.mask(scores)
        memory = network.encode_memory(crop.encoding, mask)
        pointer = network.pointer_to(crop.encoding, mask) if pointer is None else pointer
        return cls(memory._replace(positions=memory.positions - _crop_centre(crop)), pointer)


class MemoryBank:
    """The memories of the prompt, of the latest keyframes, and of the last one that showed the object whole.

    Without that last one, a part that was occluded for a while would stay forgotten.
    """

    def __init__(self, network: Sam2, prompt: MemoryEntry, recent: int) -> None:
        self._network, self._prompt = network, prompt
        self._recent: deque[MemoryEntry] = deque(maxlen=recent)  # the latest first
        self._pointers: deque[np.ndarray] = deque(maxlen=OLDEST_POINTER)
        self._whole: MemoryEntry | None = None
        self._arriving: list[tuple[Callable[[], MemoryEntry], bool]] = []

    def add(self, entry: Callable[[], MemoryEntry], *, whole: bool) -> None:
        """Add a keyframe's entry. It is fetched when first needed, so it can be encoded alongside the next crop."""
        self._arriving.append((entry, whole))

    def segment(self, crop: FoveatedCrop, shape: tuple[int, int], *, afresh: bool = False) -> Prediction | None:
        """Segment the object in a crop of a frame of `shape`, or return None if it is not there.

        With `afresh`, only the prompt and the last keyframe that showed the object whole are used.
        """
        decoded = self._network.decode(crop.encoding, self._condition(crop, afresh), canvas=_CANVAS)
        # The three candidates differ where the network is unsure, and their mean is more often right than any one.
        logits, best = decoded.logits[1:].mean(axis=0), 1 + decoded.predicted_iou[1:].argmax()
        if decoded.object_score <= _POSSIBLE or not (scores := crop.grid.score_map(logits)).area:
            return None
        predicted_iou, cut_off = float(decoded.predicted_iou[best]), _reaches_unread_tiles(logits, crop, shape)
        return Prediction(crop, scores, predicted_iou, decoded.object_score, decoded.pointers[best], cut_off)

    def _condition(self, crop: FoveatedCrop, afresh: bool) -> np.ndarray:
        for fetch, whole in self._arriving:
            self._recent.appendleft(entry := fetch())
            self._pointers.appendleft(entry.pointer)
            self._whole = entry if whole else self._whole
        self._arriving.clear()
        recent = [] if afresh else list(self._recent)
        if self._whole and not any(item is self._whole for item in recent):
            recent.append(self._whole)
        aged, middle = [(PROMPTED, self._prompt), *enumerate(recent, 1)], _crop_centre(crop)
        memories = [(age, item.memory._replace(positions=item.memory.positions + middle)) for age, item in aged]
        latest = [item.pointer for item in recent] if afresh else self._pointers
        oldest = min(len(latest) + 1, OLDEST_POINTER)
        pointers = [(oldest, self._prompt.pointer), *enumerate(latest, 1)]
        return self._network.attend_to_memory(crop.encoding, memories, pointers)


def _crop_centre(crop: FoveatedCrop) -> np.ndarray:
    return np.rint(crop.encoding.tiles.token_positions.mean(axis=0))


def _reaches_unread_tiles(logits: np.ndarray, crop: FoveatedCrop, shape: tuple[int, int]) -> bool:
    """Whether the mask runs on beyond the tiles that were read, other than at the edge of the frame."""
    left, top, right, bottom = crop.grid.window
    unread = np.pad(logits == UNSEEN, 1, constant_values=((top > 0, bottom < shape[0]), (left > 0, right < shape[1])))
    rim, mask = cv2.dilate(unread.view(np.uint8), np.ones((3, 3), np.uint8))[1:-1, 1:-1] > 0, logits > 0
    return bool(np.count_nonzero(mask & rim) > _CUT_OFF * np.count_nonzero(mask) ** 0.5)
