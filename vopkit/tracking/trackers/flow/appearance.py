"""What objects look like to the network: ridge regression from a token to the masks on the quarters of its cell."""

from collections.abc import Collection, Mapping, Sequence

import cv2
import numpy as np
from scipy.linalg import cho_factor, cho_solve

from vopkit.tracking.network import FEATURES
from vopkit.tracking.picture import View, resample
from vopkit.tracking.trackers.flow.patch import Patch, shrink
from vopkit.tracking.trackers.flow.tokens import Tokens

_PARTS = 3  # along a cell's side
_SIDES = slice(FEATURES + 1), slice(FEATURES + 1, None)  # of the normal equations
_NOISE = 0.05  # a share of a token that means nothing
_LEAD = 2.0
_FAIRNESS = 1.5  # over 1, since a small object shrinks more on new frames than on the one that was fitted
_RIDGE = 0.04
_RECENT_WEIGHT, _FADING = 0.125, 0.6  # of a tracked frame beside a prompted one, and what the next leaves of it


class Appearance:
    """One model for objects that were prompted on the same frames, since they can share the costly part of the fit.

    It keeps only the normal equations, so its size is fixed.
    """

    def __init__(self, object_ids: Sequence[int]) -> None:
        self.object_ids = list(object_ids)
        shape = FEATURES + 1, FEATURES + 1 + len(object_ids) * _PARTS**2
        self._prompted, self._recent = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
        self._weights = np.zeros((FEATURES + 1, len(object_ids), _PARTS**2), np.float32)
        self._usual_shares = np.ones(len(object_ids), np.float32)

    def learn_prompt(self, crops: Sequence[Tokens], patches: Mapping[int, Patch], weight: float) -> None:
        """An object without a patch is not in the picture. Call `fit` after the last."""
        self._add(self._prompted, crops, {i: patches.get(i) for i in self.object_ids}, weight)

    def learn_recent(self, crops: Sequence[Tokens], patches: Mapping[int, Patch]) -> None:
        """`patches` holds the objects whose masks can be trusted."""
        self._recent *= _FADING
        self._add(self._recent, crops, patches, _RECENT_WEIGHT)
        self.fit()

    def _add(
        self, equations: np.ndarray, crops: Sequence[Tokens], patches: Mapping[int, Patch | None], weight: float
    ) -> None:
        for crop in crops:
            terms = _terms(crop)
            targets = np.tensordot(terms, self._weights, 1)  # of an object in doubt, nothing new is learnt
            for position, object_id in enumerate(self.object_ids):
                if object_id in patches:
                    targets[:, position] = _coverage(crop, patches[object_id])
            terms *= weight**0.5
            equations[:, : FEATURES + 1] += terms.T @ terms
            equations[:, FEATURES + 1 :] += terms.T @ (weight**0.5 * targets.reshape(len(terms), -1))

    def fit(self) -> None:
        gram, moments = (self._prompted[:, part] + self._recent[:, part] for part in _SIDES)
        gram[np.diag_indices(len(gram))] += _RIDGE
        factor = cho_factor(gram.T, overwrite_a=True, check_finite=False)
        self._weights = cho_solve(factor, moments, check_finite=False).reshape(self._weights.shape)
        self._usual_shares = self._shares_on_own_masks()

    def _shares_on_own_masks(self) -> np.ndarray:
        """The fit shrinks a small object more than a large one. The normal equations tell by how much."""
        gram, moments = (self._prompted[:, part] for part in _SIDES)
        own_terms = (moments + gram[:, -1:]).reshape(self._weights.shape)  # twice their sum over each mask
        answers = (own_terms * self._weights).sum(axis=(0, 2)) / np.maximum(own_terms[-1].sum(axis=1), 1e-6)
        return np.clip((answers + 1) / 2, 0.3, 1) ** _FAIRNESS

    def answer(self, crops: Sequence[Tokens], object_id: int, view: View, rivals: Collection[int]) -> np.ndarray:
        """About 1 on the object and -1 off it, on `view`. `rivals` are the objects that could be there instead.

        Where crops overlap, the one that holds most of the view speaks.
        """
        answer = np.full(view.size[::-1], -1, np.float32)
        for crop in sorted(crops, key=lambda crop: crop.view.window.shared_area(view.window)):
            if crop.view.window.meets(view.window):
                parts = self._answer_crop(crop, object_id, rivals)
                source = View(crop.view.window, (parts.shape[1], parts.shape[0]))
                inside = resample(np.ones_like(parts), source, view, 0) > 0.3
                np.copyto(answer, resample(parts, source, view), where=inside)
        return answer

    def _answer_crop(self, crop: Tokens, object_id: int, rivals: Collection[int]) -> np.ndarray:
        """Whether any of the objects is there, less the lead of the likeliest over this one.

        So look-alikes, which each get a share of a token, still beat the background, and motion tells them apart.
        """
        rows, columns = crop.chosen.shape
        shares = (np.tensordot(crop.features, self._weights[:-1], 1) + self._weights[-1] + 1) / 2
        position = self.object_ids.index(object_id)
        own = shares[:, position]
        others = np.maximum(shares - _NOISE, 0).sum(axis=1) - np.maximum(own - _NOISE, 0)
        cells = np.zeros((rows, columns, _PARTS**2), np.float32)
        fair = shares / self._usual_shares[:, None]
        lead = fair[:, np.isin(self.object_ids, [object_id, *rivals])].max(axis=1) - fair[:, position]
        cells[crop.chosen] = 2 * (own + others) - 1 - _LEAD * lead
        read_nearby = np.maximum(cv2.blur(crop.chosen.astype(np.float32), (3, 3)), 1e-6)
        cells[~crop.chosen] = (cv2.blur(cells.mean(axis=2), (3, 3)) / read_nearby)[~crop.chosen, None]
        return cells.reshape(rows, columns, _PARTS, _PARTS).swapaxes(1, 2).reshape(rows * _PARTS, columns * _PARTS)


def _terms(crop: Tokens) -> np.ndarray:
    return np.column_stack([crop.features, np.ones(len(crop.features), np.float32)])


def _coverage(crop: Tokens, patch: Patch | None) -> np.ndarray | float:
    if patch is None:
        return -1.0
    rows, columns = crop.chosen.shape
    parts = shrink(patch.mask.astype(np.float32), patch.view, View(crop.view.window, (columns * _PARTS, rows * _PARTS)))
    return 2 * parts.reshape(rows, _PARTS, columns, _PARTS).swapaxes(1, 2)[crop.chosen].reshape(-1, _PARTS**2) - 1
