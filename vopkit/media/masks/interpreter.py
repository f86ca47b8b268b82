"""Deciding which object each pixel of a user's mask image stands for."""

import cv2
import numpy as np
from PIL import Image

from vopkit.errors import InputError, LimitError
from vopkit.media.masks.flat_colours import (
    SAME_COLOUR,
    FlatRegions,
    exact_regions,
    has_hard_edges,
    noisy_regions,
    solid_labels,
    used_values,
)
from vopkit.media.masks.fringes import VOID, Contacts, has_void_rim, occupied, without_fringe
from vopkit.media.masks.label_maps import PALETTE
from vopkit.media.masks.softness import DARK, Levels, profile_of

Rgb = tuple[int, int, int]

_WHITE: Rgb = (255, 255, 255)
_FEW_COLOURS = 16
_GREY_TOLERANCE = 12
_DAVIS_IDS = {tuple(colour): number for number, colour in enumerate(PALETTE[:DARK].tolist()) if number}


class MaskInterpreter:
    """Turns images into label maps. A colour keeps its id, and the background its colour, from image to image."""

    def __init__(self, *, trust_ids: bool = False) -> None:
        self._trust_ids = trust_ids  # the images are known to be label maps, so no id is taken for an edge
        self._ids: dict[Rgb, int] = {}
        self._background: Rgb | None = None
        self._warnings: dict[str, str] = {}  # the first of each kind
        self.has_cut_soft_edges = False

    @property
    def warnings(self) -> list[str]:
        """What has been left out of the images so far, or guessed."""
        return list(self._warnings.values())

    def label_map(self, image: Image.Image, *, lossy: bool, name: str) -> np.ndarray:
        """The image's (height, width) uint8 object ids. `name` is how errors speak of the image."""
        if image.mode == "P" and _indices_are_ids(image):
            indices = np.array(image)
            matte = self._from_matte(Levels(indices, "index", lossy), name)
            return self._from_ids(indices, name) if matte is None else matte
        if image.has_transparency_data and not _is_deep(image):
            rgba = np.asarray(image.convert("RGBA"))
            alpha = rgba[..., 3]
            if alpha.min() <= alpha.max() // 2:
                return self._from_cut_out(rgba, alpha > alpha.max() // 2)
        pixels = _grey_or_rgb(image)
        if pixels.ndim == 2 or _is_deep(image):
            matte = self._from_matte(Levels(_deep_values(image) if _is_deep(image) else pixels, "grey", lossy), name)
            if matte is not None:
                return matte
        if pixels.ndim == 2 and pixels.max() < DARK:
            return self._from_small_greys(pixels, lossy, name)
        regions = exact_regions(pixels)
        if regions is not None and not lossy and (has_hard_edges(regions) or Contacts.of(regions.labels).are_compact):
            levels = regions.colours[:, 0]
            if pixels.ndim == 2 and len(levels) > 1 and levels[0] == 0 and levels[1] < DARK:
                return self._from_ids(pixels.copy(), name)
            return self._from_regions(regions, tolerance=0)
        regions = noisy_regions(pixels if pixels.ndim == 3 else cv2.cvtColor(pixels, cv2.COLOR_GRAY2RGB))
        if regions is None:
            raise InputError(
                f"{name} looks like a photograph or a gradient; "
                "paint the objects in white or in flat colours on black, or make the background transparent"
            )
        return self._from_regions(regions, tolerance=SAME_COLOUR)

    def _from_matte(self, levels: Levels, name: str) -> np.ndarray | None:
        """One object, cut at half its height, if the levels are a soft edge. Otherwise None."""
        if self._trust_ids or (levels.values.dtype == np.uint8 and len(used_values(levels.values)) < 5):
            return None
        profile = profile_of(levels)
        if profile.kind != "soft" or profile.plateaus or len(self._ids) > 1:
            return None
        self.has_cut_soft_edges = True
        opaque = levels.values > (profile.floor + profile.peak) / 2
        if levels.channel == "index" or profile.peak < DARK:
            self._warn_of_fringe(name)
            if profile.peak < DARK:  # an id that was blurred or resized
                return opaque * np.uint8(profile.peak)
        self._background = self._background or (int(min(profile.floor, DARK)),) * 3
        return opaque * self._id_table([_WHITE], SAME_COLOUR)[0]

    def _from_ids(self, ids: np.ndarray, name: str) -> np.ndarray:
        """The values are ids, except for a rim that is marked as not labelled, and a soft brush's fringe."""
        if "void" in self._warnings:
            ids[ids == VOID] = 0
        if self._trust_ids or np.count_nonzero(used_values(ids)) < 2:
            return ids
        part = ids[occupied(ids)]
        contacts = Contacts.of(part)
        if has_void_rim(contacts):
            self._warnings["void"] = (
                f'{name} has a rim of the value {VOID}, which DAVIS and PASCAL VOC use for "not labelled"; it is read '
                "as background, so give it another id if it is an object"
            )
            return self._from_ids(ids, name)
        if (mended := without_fringe(np.ascontiguousarray(part), contacts)) is not None:
            self._warn_of_fringe(name)
            part[:] = mended
        return ids

    def _warn_of_fringe(self, name: str) -> None:
        self._warnings.setdefault(
            "fringe",
            f"{name} has a soft or dithered edge, whose values are not read as ids; "
            "if they are objects, paint each as a solid area with a hard brush",
        )

    def _from_small_greys(self, grey: np.ndarray, lossy: bool, name: str) -> np.ndarray:
        if self._ids and lossy:  # the noise of an empty frame
            return np.zeros_like(grey)
        if not lossy:
            return self._from_ids(grey.copy(), name)
        if grey.min() < grey.max():
            raise InputError(
                f"{name} is almost black, and lossy compression has mixed up any ids in it; save it as PNG"
            )
        return np.zeros_like(grey)

    def _from_cut_out(self, rgba: np.ndarray, opaque: np.ndarray) -> np.ndarray:
        """Flat colours on a transparent layer are an object each. Anything else that is opaque is one object."""
        if not opaque.any():
            return np.zeros(opaque.shape, np.uint8)
        rgb = np.where(opaque[..., None], rgba[..., :3], rgba[np.unravel_index(opaque.argmax(), opaque.shape)][:3])
        regions = exact_regions(rgb)
        if (
            regions is None
            or len(regions.colours) > _FEW_COLOURS
            or _are_grey(regions.colours)
            or len(solid_labels(regions.labels)) < len(regions.colours)
        ):
            return opaque * np.uint8(self._id_table([_WHITE], SAME_COLOUR)[0])
        return opaque * cv2.LUT(regions.labels, self._id_table(_tuples(regions.colours), tolerance=0))

    def _from_regions(self, regions: FlatRegions, tolerance: int) -> np.ndarray:
        colours: list[Rgb | None] = list(_tuples(regions.colours))
        background = self._find_background(regions)
        if background is not None:
            self._background, colours[background] = _tuples(regions.colours)[background], None
        if tolerance and len(colours) == 2 and _are_grey(regions.colours) and self._ids.keys() <= {_WHITE}:
            colours = [colour and _WHITE for colour in colours]  # a small soft object never reaches full white
        return cv2.LUT(regions.labels, self._id_table(colours, tolerance))

    def _find_background(self, regions: FlatRegions) -> int | None:
        """The background of earlier images; else black; else white; else what fills most of the border."""
        colours = regions.colours
        if self._background is not None:
            distances = np.abs(colours - self._background).max(axis=1)
            if distances.min() <= SAME_COLOUR:
                return int(distances.argmin())
        darkest, lightest = int(colours.max(axis=1).argmin()), int(colours.min(axis=1).argmax())
        has_black, has_white = colours[darkest].max() < DARK, colours[lightest].min() > 255 - DARK
        border = _border_shares(regions.labels)
        drawn_on_white = has_white and border[lightest] > 0.9 and not _are_grey(colours)
        if has_black and not drawn_on_white:
            return darkest
        if len(colours) == 1 or self._background is not None:
            return None
        if _are_grey(colours):
            return darkest
        return lightest if drawn_on_white else int(border.argmax())

    def _id_table(self, colours: list[Rgb] | list[Rgb | None], tolerance: int) -> np.ndarray:
        """A look-up table from a colour's place in the list to its id; None is the background."""
        objects = [colour for colour in colours if colour is not None]
        from_davis = all(colour in _DAVIS_IDS for colour in objects) and not _are_grey(np.array(objects))
        table = np.zeros(256, np.uint8)
        for place, colour in enumerate(colours):
            if colour is not None:
                table[place] = self._known_id(colour, tolerance) or self._new_id(colour, from_davis)
        return table

    def _known_id(self, colour: Rgb, tolerance: int) -> int | None:
        if colour in self._ids or not tolerance:
            return self._ids.get(colour)
        distances = {number: np.abs(np.subtract(known, colour)).max() for known, number in self._ids.items()}
        return min((n for n in distances if distances[n] <= tolerance), key=distances.__getitem__, default=None)

    def _new_id(self, colour: Rgb, from_davis: bool) -> int:
        free = set(range(1, 256)) - set(self._ids.values())
        if not free:
            raise LimitError("the masks hold more than 255 colours, which is past the limit of 255 objects")
        self._ids[colour] = _DAVIS_IDS[colour] if from_davis and _DAVIS_IDS[colour] in free else min(free)
        return self._ids[colour]


def levels_of(image: Image.Image, lossy: bool, channel: str | None = None) -> Levels | None:
    """The channel of an image that could be opacity, or None if it has several colours.

    With the `channel` of a sequence of mattes, there is always one.
    """
    if _is_deep(image):
        return Levels(_deep_values(image), "grey", lossy)
    if image.mode == "P" and (channel == "index" if channel else _indices_are_ids(image)):
        return Levels(np.asarray(image), "index", lossy)
    if image.has_transparency_data:
        alpha = np.asarray(image.convert("RGBA").getchannel("A"))
        if channel == "alpha" or alpha.min() <= alpha.max() // 2:
            return Levels(alpha, "alpha", lossy=False)  # even WebP keeps alpha exactly
    pixels = _grey_or_rgb(image)
    if pixels.ndim == 2:
        return Levels(pixels, "grey", lossy)
    red, green, blue = planes = cv2.split(pixels)
    brightest = cv2.max(cv2.max(red, green), blue)
    colour = pixels[np.unravel_index(brightest.argmax(), brightest.shape)]
    hue = tuple((colour / colour.max()).tolist())
    errors = (
        cv2.norm(plane, cv2.convertScaleAbs(brightest, alpha=share), cv2.NORM_INF)
        for plane, share in zip(planes, hue, strict=True)
    )
    if channel or max(errors) <= _GREY_TOLERANCE:
        return Levels(brightest, "grey" if min(hue) > 0.95 else "colour", lossy, hue)
    return None


def _indices_are_ids(image: Image.Image) -> bool:
    """True unless the palette is only how an editor stored a black-and-white mask, soft edges or a photograph."""
    indices = np.asarray(image)
    used = used_values(indices)
    palette = np.zeros((256, 3), np.uint8)
    listed = np.array(image.getpalette() or [], np.uint8).reshape(-1, 3)[:256]
    palette[: len(listed)] = listed
    colours = palette[used]
    if np.array_equal(colours, PALETTE[used]):
        return True
    if image.has_transparency_data:
        opaque = np.asarray(image.convert("RGBA"))[..., 3] > 0
        if not opaque.all():
            few_and_solid = len(used) <= _FEW_COLOURS and len(solid_labels(indices)) == len(used)
            return few_and_solid and np.array_equal(opaque, indices > 0)
    if not colours.any():  # saved without a palette, unless one black is all there is
        return len(used) > 1
    if _are_grey(colours):
        return False
    black = used[colours.max(axis=1) == 0]
    border = _border_shares(indices)
    if used[0] != 0 or (len(black) and border[black[0]] > border[0]):  # the background is not index 0
        return False
    regions = exact_regions(indices)
    return regions is not None and has_hard_edges(FlatRegions(colours.astype(int), regions.labels))


def _is_deep(image: Image.Image) -> bool:
    return image.mode.startswith(("I", "F"))


def _grey_or_rgb(image: Image.Image) -> np.ndarray:
    """8-bit pixels: (height, width) if they are all grey, and otherwise (height, width, 3)."""
    if _is_deep(image):
        return _eight_bits(_deep_values(image))
    if image.mode in ("1", "L"):
        return np.asarray(image.convert("L"))
    rgb = np.asarray(image.convert("RGBA").convert("RGB") if image.mode == "P" else image.convert("RGB"))
    red, green, blue = cv2.split(rgb)
    return red if np.array_equal(red, green) and np.array_equal(red, blue) else rgb


def _deep_values(image: Image.Image) -> np.ndarray:
    """The values as float32. Floating-point ones from 0 to 1 are scaled to 255."""
    values = np.clip(np.nan_to_num(np.asarray(image).astype(np.float32)), 0, 2**24)
    return values * 255 if image.mode == "F" and values.max() <= 1 else values


def _eight_bits(values: np.ndarray) -> np.ndarray:
    top = float(values.max())
    if top > 255:
        levels = np.unique(values)
        if not (levels % 257).any() and top < 2**16:  # widened from 8 bits
            values /= 257
        elif len(levels) <= _FEW_COLOURS and top < 2**14:  # labels too large to be ids: a colour for each
            labels = values.astype(np.uint16)
            return np.dstack([labels >> 8, labels & 255, 128 * (labels > 0)]).astype(np.uint8)
        else:
            values *= 255 / (2**16 - 1 if 2**14 <= top < 2**16 else top)
    return values.round().astype(np.uint8)


def _are_grey(colours: np.ndarray) -> bool:
    return bool((np.ptp(colours.reshape(-1, 3), axis=1) <= _GREY_TOLERANCE).all())


def _border_shares(labels: np.ndarray) -> np.ndarray:
    border = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    return np.bincount(border, minlength=256) / len(border)


def _tuples(colours: np.ndarray) -> list[Rgb]:
    return [(red, green, blue) for red, green, blue in colours.tolist()]
