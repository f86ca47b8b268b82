"""Find a known object in a frame of another shot.

SAM 2 proposes, from its memory of the object. It readily takes one animal or person for another, so each proposal is
then verified against a gallery of the object's views: by its colours, and by DINOv2's patch features.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.media.frame import Frame
from vopkit.models.dinov2 import PATCH, SIDE, Dinov2
from vopkit.models.registry import DINOV2, SAM2
from vopkit.models.sam2.network import Sam2
from vopkit.tracking.colour import BINS, bhattacharyya, colour_bins, histograms
from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import View, YuvPicture
from vopkit.tracking.scores import ScoreMap
from vopkit.tracking.trackers.sam2.crops import CropPlan, FoveatedCrop, SearchRegion
from vopkit.tracking.trackers.sam2.distractors import large_pieces
from vopkit.tracking.trackers.sam2.memory_bank import MemoryBank, MemoryEntry

_FEATURES_IF_UNKNOWN = 0.52  # the cosine that is assumed without DINOv2, so that colour alone must be convincing
_MOST_FROM_COLOUR = 0.2  # what colour may add to the cosine, since a camel may have a dog's colours
_FRAME_TILES, _OBJECT_TILES, _MEMORY_TILES = 110, 130, 64
_LEAST_OBJECT_SCORE = 1.5
_PLAUSIBLE = 0.58  # the similarity from which a proposal is worth a closer look
_PIECE = 0.2  # the least share of a proposal that may be the object by itself
_MOST_PIECES = 3
_OUTLINE = -0.3  # the logit at the outline; at 0 thin parts are lost
_SAME_THING = 0.3  # the share of a match that another may cover
_GREY = 128


class Appearance(NamedTuple):
    colours: np.ndarray  # a histogram
    features: np.ndarray | None  # (patches, channels) unit vectors

    def similarity(self, other: "Appearance") -> float:
        """The mean of the colours' Bhattacharyya coefficient and the features' cosine, from 0 to 1."""
        cosine = _FEATURES_IF_UNKNOWN
        if self.features is not None and other.features is not None:
            cosines = self.features @ other.features.T  # each patch counts with its nearest in the other view
            cosine = float(cosines.max(axis=0).mean() + cosines.max(axis=1).mean()) / 2
        return min((bhattacharyya(self.colours, other.colours) + cosine) / 2, cosine + _MOST_FROM_COLOUR)


class Gallery(NamedTuple):
    """What one object looks like in one shot."""

    bank: MemoryBank
    views: list[Appearance]

    def similarity(self, appearance: Appearance) -> float:
        return max(view.similarity(appearance) for view in self.views)


class Candidate(NamedTuple):
    mask: np.ndarray  # (height, width) boolean
    similarity: float


class Reidentifier:
    def __init__(self, sam2: Sam2, dinov2: Dinov2 | None) -> None:
        self._sam2, self._dinov2 = sam2, dinov2
        self.identity = f"{SAM2.sha256} {dinov2 and DINOV2.sha256}"

    def learn(self, views: Sequence[tuple[Frame, np.ndarray]]) -> Gallery:
        """Make a gallery from frames and the object's boolean masks in them. The first is the user's prompt."""
        known = [(YuvPicture(frame), _score_map(mask)) for frame, mask in views]

        def remember(picture: YuvPicture, scores: ScoreMap) -> MemoryEntry:
            return MemoryEntry.of(self._sam2, self._crop(picture, scores.hull(), _MEMORY_TILES), scores)

        bank = MemoryBank(self._sam2, remember(*known[0]), recent=1)
        if len(known) > 1:
            entry = remember(*known[-1])
            bank.add(lambda: entry, whole=False)
        return Gallery(bank, [self._describe(picture, scores) for picture, scores in known])

    def search(self, frame: Frame, galleries: Mapping[int, Gallery], wanted: Collection[int]) -> dict[int, Candidate]:
        """The best match in a frame for each wanted id that has one. What is more like another gallery is no match."""
        picture = YuvPicture(frame)
        whole = self._crop(picture, picture.whole.corners, _FRAME_TILES)
        proposals = {i: found for i in wanted if (found := self._propose(picture, whole, galleries[i]))}
        matches: dict[int, Candidate] = {}
        for i, (scores, appearance) in proposals.items():
            similarities = {other: gallery.similarity(appearance) for other, gallery in galleries.items()}
            if similarities[i] == max(similarities.values()):
                matches[i] = Candidate(scores.on(View.exact(picture.whole)) > _OUTLINE, similarities[i])
        taken = np.zeros(picture.shape, bool)
        for i in sorted(matches, key=lambda i: -matches[i].similarity):
            if taken[matches[i].mask].mean() > _SAME_THING:
                del matches[i]
            else:
                taken |= matches[i].mask
        return matches

    def _propose(
        self, picture: YuvPicture, whole: FoveatedCrop, gallery: Gallery
    ) -> tuple[ScoreMap, Appearance] | None:
        """Segment in the whole frame, and if that looks plausible, again in a crop."""
        rough = self._best_candidate(picture, whole, gallery)
        if rough is None or gallery.similarity(rough[1]) < _PLAUSIBLE:
            return None
        return self._best_candidate(picture, self._crop(picture, rough[0].hull(), _OBJECT_TILES), gallery)

    def _best_candidate(
        self, picture: YuvPicture, crop: FoveatedCrop, gallery: Gallery
    ) -> tuple[ScoreMap, Appearance] | None:
        """The network's mask, or the piece of it that is most like the object, since it may take in look-alikes."""
        prediction = gallery.bank.segment(crop, picture.shape)
        if not prediction or prediction.object_score < _LEAST_OBJECT_SCORE:
            return None
        scores = prediction.scores
        pieces = sorted(large_pieces(scores, scores.mask, _PIECE * scores.area), key=lambda piece: -piece.area)
        candidates = [scores, *pieces[:_MOST_PIECES]] if len(pieces) > 1 else [scores]
        described = zip(candidates, map(partial(self._describe, picture), candidates), strict=True)
        return max(described, key=lambda pair: gallery.similarity(pair[1]))

    def _crop(self, picture: YuvPicture, points: np.ndarray, tiles: int) -> FoveatedCrop:
        region = SearchRegion.around(points, picture.shape, tiles)
        return CropPlan({0: region}, picture.shape).encode(self._sam2, picture)[0]

    def _describe(self, picture: YuvPicture, scores: ScoreMap) -> Appearance:
        """Describe an object alone on grey, so that its surroundings do not count."""
        box = scores.box
        side = round(1.1 * max(box.width, box.height))
        square = Window(0, 0, side, side).shifted(
            (box.left + box.right - side) // 2, (box.top + box.bottom - side) // 2
        )
        view = View(square, (SIDE, SIDE))
        inside = (scores.on(view) > 0).astype(np.float32)
        colours = histograms(colour_bins(picture.sample(view)), inside, BINS)[0]
        if self._dinov2 is None:
            return Appearance(colours, None)
        alpha = cv2.GaussianBlur(inside, (0, 0), 1.5)[..., None]
        patches = self._dinov2(picture.sample_rgb(view) * alpha + _GREY * (1 - alpha))
        cover = cv2.resize(inside, None, fx=1 / PATCH, fy=1 / PATCH, interpolation=cv2.INTER_AREA).ravel()
        features = patches[cover >= min(0.4, cover.max())]
        return Appearance(colours, features / np.linalg.norm(features, axis=1, keepdims=True))


def _score_map(mask: np.ndarray) -> ScoreMap:
    window = Window.of_mask(mask).padded(4, mask.shape)
    return ScoreMap.of_mask(mask[window.slices], window)
