"""Choose the part of a frame that the network reads for each object, and encode it.

The network needs the object in detail, and its surroundings only to see where it ends, or where it has gone. So a crop
is foveated: evenly sampled over the object's box, and ever more coarsely in a rim around it. Tiles far from the
object's convex hull are left out.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from vopkit.models.sam2.image_encoder import ImageFeatures
from vopkit.models.sam2.network import Sam2
from vopkit.models.sam2.tiles import LOGIT, TILE, Tiles
from vopkit.tracking.geometry import Window
from vopkit.tracking.picture import View, YuvPicture
from vopkit.tracking.scores import SURE, ScoreMap

_RIM = 0.2  # the width that the surroundings get in the crop, as a share of the object's side
_LEAST_RIM = 8  # pixels that are added to that width
_REACH = 0.55  # the width of the frame that is squeezed into the rim, as a share of the object's side
_LEAST_REACH = 20  # pixels that are added to that width
_NEAR, _NEAR_IF_SHARED = 1.1, 1.4  # in rims: tiles further from the hull are left out
_MOST_ZOOM = 4
_FEWEST_ACROSS = 3  # tiles
_SCALE_RATIO = 1.7  # the largest ratio of scales between objects that share a crop
_ENCODER_SHARE = 0.7  # the encoder's share of a tile's time; the rest is spent again for each object that reads it


class SearchRegion(NamedTuple):
    """Where an object is expected, and at what scale to read it. All lengths are in pixels of the frame."""

    hull: np.ndarray  # (n, 2) x and y
    tile_side: float  # on the object
    rim: float  # the width of the surroundings in the crop, as if they were sampled evenly
    reach: float  # their true width

    @classmethod
    def around(cls, points: np.ndarray, shape: tuple[int, int], tiles: float, widening: float = 1.0) -> "SearchRegion":
        """Make the region that covers the convex hull of (n, 2) x and y, and its surroundings, in about `tiles`."""
        size = shape[::-1]
        hull = cv2.convexHull(np.clip(points, 0, size).astype(np.float32))[:, 0]
        low, high = hull.min(axis=0), hull.max(axis=0)
        side = math.sqrt((high - low + 1).prod())
        rim = _RIM * side + _LEAST_RIM
        inside = (np.minimum(high + rim, size) - np.maximum(low - rim, 0)).prod()
        area = min(cv2.contourArea(hull) + cv2.arcLength(hull, True) * rim + math.pi * rim**2, inside)
        return cls(
            hull, max(math.sqrt(area / tiles), TILE / _MOST_ZOOM), rim, widening * (_REACH * side + _LEAST_REACH)
        )


@dataclass(frozen=True, eq=False)
class Grid:
    """Where a crop's pixels lie in the frame: the x of each border between its columns, and the y between its rows."""

    x: np.ndarray
    y: np.ndarray

    @classmethod
    def foveated(cls, region: SearchRegion, shape: tuple[int, int]) -> "Grid":
        low, high = region.hull.min(axis=0), region.hull.max(axis=0)
        return cls(*(_foveated_axis(low[axis], high[axis], shape[1 - axis], region) for axis in (0, 1)))

    @cached_property
    def window(self) -> Window:
        return Window(int(self.x[0]), int(self.y[0]), math.ceil(self.x[-1] - 1e-6), math.ceil(self.y[-1] - 1e-6))

    @cached_property
    def step(self) -> float:
        """The pixels of the frame for one pixel of the crop, where the crop is finest."""
        return math.sqrt(np.diff(self.x).min() * np.diff(self.y).min())

    def part(self, tiles: Window) -> "Grid":
        left, top, right, bottom = np.multiply(tiles, TILE)
        return Grid(self.x[left : right + 1], self.y[top : bottom + 1])

    def from_frame(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.interp(x, self.x, np.arange(len(self.x))), np.interp(y, self.y, np.arange(len(self.y)))

    def rgb(self, picture: YuvPicture) -> np.ndarray:
        view = View.of(self.window, finest_step=max(self.step, 1))
        return self._read(picture.sample_rgb(view), view, None)

    def mask(self, scores: ScoreMap) -> np.ndarray:
        """The share of each of the crop's pixels that a mask covers."""
        return np.clip(self._read(scores.logits, scores.view, -SURE) + 0.5, 0, 1)

    def score_map(self, logits: np.ndarray) -> ScoreMap:
        """Resample the decoder's logits onto a uniform view around their mask, at twice their resolution."""
        left, top, columns, rows = cv2.boundingRect((logits > -SURE / 2).view(np.uint8))
        x = self.x[np.clip([LOGIT * (left - 2), LOGIT * (left + columns + 2)], 0, len(self.x) - 1)]
        y = self.y[np.clip([LOGIT * (top - 2), LOGIT * (top + rows + 2)], 0, len(self.y) - 1)]
        view = View.of(Grid(x, y).window, finest_step=self.step * LOGIT / 2)
        (across, down), window = view.steps, view.window
        x, y = self.from_frame(
            window.left + (np.arange(view.size[0]) + 0.5) * across, window.top + (np.arange(view.size[1]) + 0.5) * down
        )
        finer = _remap(np.maximum(logits, -2 * SURE), x / LOGIT - 0.5, y / LOGIT - 0.5, None, cv2.INTER_CUBIC)
        return ScoreMap(view, np.clip(finer, -SURE, SURE))

    def _read(self, values: np.ndarray, view: View, outside: float | None) -> np.ndarray:
        x, y = (
            ((borders[:-1] + borders[1:]) / 2 - origin) / step - 0.5
            for borders, origin, step in zip((self.x, self.y), view.window[:2], view.steps, strict=True)
        )
        return _remap(values, x, y, outside, cv2.INTER_LINEAR)


def _foveated_axis(low: float, high: float, length: int, region: SearchRegion) -> np.ndarray:
    """Place the pixel borders along one axis. Beyond the object, distance in the frame grows quadratically."""
    even, high = np.linspace(0, 1, 17), max(high, low + 0.5)
    in_crop, in_frame = region.rim * even, region.rim * even + max(region.reach - region.rim, 0) * even**2
    crop, frame = (np.concatenate([low - beyond[::-1], high + beyond]) for beyond in (in_crop, in_frame))
    first, last = np.interp([0, length], frame, crop)
    tiles = max(round((last - first) / region.tile_side), _FEWEST_ACROSS)
    return np.interp(np.linspace(first, last, tiles * TILE + 1), crop, frame)


def _remap(values: np.ndarray, x: np.ndarray, y: np.ndarray, outside: float | None, interpolation: int) -> np.ndarray:
    border = cv2.BORDER_REPLICATE if outside is None else cv2.BORDER_CONSTANT
    across, down = np.meshgrid(x.astype(np.float32), y.astype(np.float32))
    return cv2.remap(values, across, down, interpolation, None, border, outside or 0)


@dataclass(frozen=True)
class FoveatedCrop:
    """The encoded crop for one object, and where its pixels lie in the frame."""

    grid: Grid
    encoding: ImageFeatures

    @property
    def reading_cost(self) -> float:
        """The cost in tiles of segmenting one object, once the crop is encoded."""
        return (1 - _ENCODER_SHARE) * len(self.encoding.tiles)

    def without(self, masks: Iterable[ScoreMap]) -> "FoveatedCrop":
        """Return the crop without the tiles that the masks mostly cover, unless hardly any would be left."""
        chosen = self.encoding.tiles.chosen
        for scores in masks:
            chosen = chosen & (
                cv2.resize(self.grid.mask(scores), chosen.shape[::-1], interpolation=cv2.INTER_AREA) < 0.4
            )
        if np.count_nonzero(chosen) < _FEWEST_ACROSS**2:
            return self
        return replace(self, encoding=self.encoding.part(slice(None), slice(None), chosen))


class _TileLayout:
    """One grid of tiles over the regions of one or more objects."""

    def __init__(self, regions: dict[int, SearchRegion], shape: tuple[int, int]) -> None:
        self.regions = regions
        hulls, *lengths = zip(*regions.values(), strict=True)
        self.grid = Grid.foveated(SearchRegion(np.vstack(hulls), *np.exp(np.log(lengths).mean(axis=1))), shape)
        self.chosen = {i: self._tiles_near(region) for i, region in regions.items()}
        self.tiles = Tiles(np.logical_or.reduce(list(self.chosen.values())))
        read = sum(map(np.count_nonzero, self.chosen.values()))
        self.cost = float(_ENCODER_SHARE * len(self.tiles) + (1 - _ENCODER_SHARE) * read)

    def _tiles_near(self, region: SearchRegion) -> np.ndarray:
        hull = (np.column_stack(self.grid.from_frame(*region.hull.T)) / TILE - 0.5).astype(np.float32)
        columns, rows = len(self.grid.x) // TILE, len(self.grid.y) // TILE
        distances = -np.array([[cv2.pointPolygonTest(hull, (x, y), True) for x in range(columns)] for y in range(rows)])
        near = (_NEAR_IF_SHARED if len(self.regions) > 1 else _NEAR) * region.rim / (self.grid.step * TILE)
        return distances <= max(near, np.sort(distances, axis=None)[_FEWEST_ACROSS**2 - 1])

    def crop(self, encoding: ImageFeatures, object_id: int) -> FoveatedCrop:
        chosen = self.chosen[object_id]
        part = Window.of_mask(chosen)
        return FoveatedCrop(self.grid.part(part), encoding.part(*part.slices, chosen[part.slices]))


class CropPlan:
    """The crops for several objects' regions. Regions of similar scale share a crop wherever that is less work."""

    def __init__(self, regions: Mapping[int, SearchRegion], shape: tuple[int, int]) -> None:
        self._layouts: list[_TileLayout] = []
        for object_id, region in regions.items():
            self._add(_TileLayout({object_id: region}, shape), shape)
        self.cost = sum(layout.cost for layout in self._layouts)  # in tiles

    def _add(self, alone: _TileLayout, shape: tuple[int, int]) -> None:
        for number, other in enumerate(self._layouts):
            both = other.regions | alone.regions
            sides = [region.tile_side for region in both.values()]
            if alone.grid.window.meets(other.grid.window) and max(sides) <= _SCALE_RATIO * min(sides):
                joined = _TileLayout(both, shape)
                if joined.cost < alone.cost + other.cost:
                    self._layouts[number] = joined
                    return
        self._layouts.append(alone)

    def encode(self, network: Sam2, picture: YuvPicture) -> dict[int, FoveatedCrop]:
        crops: dict[int, FoveatedCrop] = {}
        for layout in self._layouts:
            encoding = network.encode_image(layout.grid.rgb(picture), layout.tiles)
            crops |= {i: layout.crop(encoding, i) for i in layout.regions}
        return crops
