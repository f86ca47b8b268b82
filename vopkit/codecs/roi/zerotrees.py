"""The improved embedded zerotree wavelet (EZW) code of Choi et al., II, over the region or the rest of a picture.

Each pass first says which subbands have become significant, which sends the top bit of each one's maximum when it is
needed. Subbands with nothing significant are then skipped, and those just above them need not tell IZ from ZTR.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from vopkit.codecs import arithmetic
from vopkit.codecs.roi import scans
from vopkit.codecs.roi.region import halved
from vopkit.codecs.roi.wavelet import Shape, band_layout
from vopkit.errors import InputError

Pass = tuple[int, int]  # the part, and the bit plane: its threshold is 2 ** plane steps

_STEP = 4.0  # the last threshold, which leaves errors of about one grey level
_COLOURS = 3
_FIRST_GUESS, _LATER_GUESS = 0.2, 0.1  # how far below its interval's middle a coefficient is put, in half widths
_END_OF_PASS = (1, 0, 1, 0)  # damage derails the arithmetic decoder, which then misses this mark
_BAND_CONTEXTS = 4
_NO_VALUES = np.zeros((0, 0), np.int32)
_NO_NODES = np.zeros((0, 0), np.uint8)


@dataclass
class Subband:
    """One colour of one subband, as one part sees it. Both parts share `known`."""

    orientation: int
    level: int
    known: np.ndarray
    nodes: np.ndarray
    values: np.ndarray  # this and the next two are the writer's alone
    largest_below: np.ndarray
    largest: int
    parent: "Subband | None"
    significant: bool = False
    significant_below: bool = False

    def become_significant(self) -> None:
        self.significant, above = True, self.parent
        while above:
            above.significant_below, above = True, above.parent


def quantise(bands: list[np.ndarray]) -> list[np.ndarray]:
    return [(band / _STEP).astype(np.int32) for band in bands]


def plane_count(values: list[np.ndarray]) -> int:
    """Return the number of bit planes that the largest coefficient needs."""
    return max(int(np.abs(band).max(initial=0)) for band in values).bit_length()


def longest_payload(shape: Shape) -> int:
    """Return the most bytes that a payload may have. A picture of noise takes a quarter of this."""
    return 4 * _COLOURS * shape[0] * shape[1] + 1024


class Zerotrees:
    """The zerotree coder of one picture. It writes the quantised `values`, or reads if there are none.

    Part 0 is `region`, if there is one, and the last part is the rest of the picture.
    """

    def __init__(self, shape: Shape, region: list[np.ndarray] | None, values: list[np.ndarray] | None = None) -> None:
        self._shape, self._layout = shape, band_layout(shape)
        self._known = [np.zeros((_COLOURS, height + 2, width + 2), np.int32) for _, (height, width) in self._layout]
        parts = [region, [~band for band in region]] if region else [[np.ones(s, bool) for _, s in self._layout]]
        self.parts = [self._subbands(members, values) for members in parts]
        self._contexts = arithmetic.new_contexts(scans.CONTEXTS)
        self._band_contexts = arithmetic.new_contexts(_BAND_CONTEXTS)

    def write(self, passes: Iterable[Pass]) -> bytes:
        coder, data = arithmetic.new_writer(), np.empty(longest_payload(self._shape), np.uint8)
        for part, plane in passes:
            self._code_pass(coder, data, self.parts[part], plane)
        # A reader looks four bytes ahead, and trusts only those that it has.
        return arithmetic.finish(coder, data).ljust(arithmetic.bytes_used(coder) + 4, b"\0")

    def read(self, passes: Iterable[Pass], payload: bytes) -> bool:
        """Read as far as `payload` goes, and return whether it held all the passes."""
        data = np.frombuffer(payload, np.uint8).copy()
        coder = arithmetic.new_reader(data)
        return all(self._code_pass(coder, data, self.parts[part], plane) for part, plane in passes)

    def estimates(self) -> list[np.ndarray]:
        """Reconstruct the subbands from what has been read.

        A coefficient is put below the middle of its interval, because small ones are more common even within it.
        """
        bands = []
        for bordered in self._known:
            known = bordered[:, 1:-1, 1:-1]
            found = known != 0
            middles = known[found]
            half_widths = np.sign(middles) * (middles & -middles)
            guess = np.where(middles == 3 * half_widths, _FIRST_GUESS, _LATER_GUESS)
            bands.append(np.zeros(known.shape, np.float32))
            bands[-1][found] = (middles - guess * half_widths) * (_STEP / 2)
        return bands

    def _subbands(self, members: list[np.ndarray], values: list[np.ndarray] | None) -> list[Subband]:
        """Build one part's subbands in scan order: from coarse to fine, and within that Y, Cb, Cr."""
        branches = _largest_descendants(members)
        sizes = [np.abs(band) * member for band, member in zip(values or (), members, strict=False)]
        below = _largest_descendants(sizes)
        made: dict[tuple[int, int], Subband] = {}
        for number, (level, _) in enumerate(self._layout):
            nodes = np.pad(members[number] * np.uint8(scans.MEMBER) | branches[number] * np.uint8(scans.BRANCH), 1)
            for colour in range(_COLOURS):
                made[number, colour] = Subband(
                    orientation=(number - 1) % 3 + 1 if number else scans.LL,
                    level=level,
                    known=self._known[number][colour],
                    nodes=nodes.copy(),
                    values=values[number][colour] if values else _NO_VALUES,
                    largest_below=below[number][colour] if values else _NO_VALUES,
                    largest=int(sizes[number][colour].max(initial=0)) if values else 0,
                    parent=made[number - 3, colour] if number > 3 else None,
                )
        return list(made.values())

    def _code_pass(self, coder: np.ndarray, data: np.ndarray, subbands: list[Subband], plane: int) -> bool:
        """Code one bit plane of one part. Return False if a reader's prefix ends within it."""
        for band in subbands:
            if not band.significant:
                context = (1 + band.parent.significant) if band.parent else 3 * (band.orientation == scans.LL)
                if arithmetic.code_adaptive(coder, data, int(band.largest >> plane > 0), self._band_contexts, context):
                    band.become_significant()
        for band in subbands:
            wanted = band.significant * scans.MEMBER | band.significant_below * scans.BRANCH
            above = (band.parent.known, band.parent.nodes) if band.parent else (_NO_VALUES, _NO_NODES)
            arrays = band.values, band.largest_below, band.known, band.nodes, *above
            scale = min(band.level, scans.SCALES) - 1
            if wanted and not scans.dominant_scan(
                coder, data, self._contexts, *arrays, plane, band.orientation, scale, wanted
            ):
                return False
        for band in subbands:
            if band.significant and not scans.subordinate_scan(
                coder, data, self._contexts, band.values, band.known, band.nodes, plane
            ):
                return False
        mark = tuple(arithmetic.code_bit(coder, data, bit, arithmetic.ONE // 2) for bit in _END_OF_PASS)
        if arithmetic.bytes_used(coder) > data.size:
            return False
        if mark != _END_OF_PASS:
            raise InputError("the still is damaged: one of its passes does not end as it should")
        return True


def _largest_descendants(bands: list[np.ndarray]) -> list[np.ndarray]:
    """Find the largest value in the tree below each coefficient. The roots are in the coarsest HL, LH and HH."""
    below = [np.zeros(band.shape, band.dtype) for band in bands]
    for number in range(len(bands) - 4, 0, -1):
        below[number] = halved(np.maximum(bands[number + 3], below[number + 3]), bands[number].shape[-2:])
    return below
