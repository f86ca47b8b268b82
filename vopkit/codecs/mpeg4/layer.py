"""The description of a video object layer, and the user data that holds what MPEG-4's own headers cannot."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal, get_args

import numpy as np

from vopkit.errors import InputError

Planes = tuple[np.ndarray, np.ndarray, np.ndarray]  # 8-bit 4:2:0 luma, cb, cr; chroma sizes are rounded up
Kind = Literal["object", "grey", "shape", "rectangular"]

MATRIX_CODES = {"bt709": 1, "fcc": 4, "bt601": 6, "smpte240m": 7, "bt2020": 9}
_SIGNATURE = "vopkit "
_VERSION = 1
_NUMBER = r"(\d{1,12})"
_VERSIONED = re.compile(rf"{_SIGNATURE}{_NUMBER} ")
_USER_DATA = re.compile(
    rf"{_SIGNATURE}{_VERSION} size={_NUMBER}x{_NUMBER} aspect={_NUMBER}:{_NUMBER} "
    rf"matrix=(\w{{1,12}}) range=(full|limited) first={_NUMBER} id={_NUMBER};"
)


@dataclass(frozen=True)
class Layer:
    """The description of a video object layer.

    Args:
        kind: "object" for binary shape with texture, "grey" for grey-scale shape with texture, "shape" for binary
            shape alone, or "rectangular" for whole frames.
        width: The frame's width in samples.
        height: The frame's height in samples.
        ticks_per_second: The rate of the clock by which VOPs are timed.
        aspect: The width of a sample over its height.
        matrix: The colour matrix, one of `MATRIX_CODES`.
        full_range: Whether samples run from 0 to 255, rather than over the limited range of video.
        first_frame: The number that the first VOP has in its video.
        object_id: The object's id in the label maps.
        alpha_follows_dquant: Whether a grey layer's alpha quantiser changes within a VOP as the texture's does.
    """

    kind: Kind
    width: int
    height: int
    ticks_per_second: int
    aspect: Fraction = Fraction(1)
    matrix: str = "bt601"
    full_range: bool = False
    first_frame: int = 0
    object_id: int = 1
    alpha_follows_dquant: bool = False

    def __post_init__(self) -> None:
        if self.kind not in get_args(Kind):
            raise InputError(f"an MPEG-4 layer is an object, grey, a shape or rectangular, not {self.kind!r}")
        # A box's origin is a signed field of 13 bits, and a rectangle's size an unsigned one.
        longest = 8191 if self.kind == "rectangular" else 4096
        if not (0 < self.width <= longest and 0 < self.height <= longest):
            raise InputError(f"this MPEG-4 layer's sides must be 1 to {longest}, not {self.width}x{self.height}")
        if not 0 < self.ticks_per_second <= 0xFFFF:
            raise InputError(f"an MPEG-4 clock has 1 to 65535 ticks a second, not {self.ticks_per_second}")
        if self.matrix not in MATRIX_CODES:
            raise InputError(f"the colour matrix {self.matrix!r} is none of {', '.join(MATRIX_CODES)}")
        if self.aspect <= 0 or self.first_frame < 0 or self.object_id < 0:
            raise InputError("a layer's aspect ratio must be positive, and its first frame and id not negative")

    @property
    def plane_shapes(self) -> list[tuple[int, int]]:
        chroma = ((self.height + 1) // 2, (self.width + 1) // 2)
        return [(self.height, self.width), chroma, chroma]


def write_user_data(layer: Layer) -> bytes:
    """Describe a layer in plain text, which cannot imitate a start code."""
    text = (
        f"size={layer.width}x{layer.height} aspect={layer.aspect.numerator}:{layer.aspect.denominator} "
        f"matrix={layer.matrix} range={'full' if layer.full_range else 'limited'} "
        f"first={layer.first_frame} id={layer.object_id};"
    )
    return f"{_SIGNATURE}{_VERSION} {text}".encode()


def read_user_data(data: bytes) -> dict[str, Any]:
    """Return the fields of `Layer` that our user data gives, or none for another program's."""
    text = data.decode("ascii", "replace")
    if not text.startswith(_SIGNATURE):
        return {}
    if (versioned := _VERSIONED.match(text)) and int(versioned[1]) != _VERSION:
        raise InputError(f"the MPEG-4 stream's user data has version {versioned[1]}; it needs a newer vopkit")
    match = _USER_DATA.match(text)
    if not match or not int(match[4]):
        raise InputError("the MPEG-4 stream is damaged: its user data cannot be read")
    return {
        "width": int(match[1]),
        "height": int(match[2]),
        "aspect": Fraction(int(match[3]), int(match[4])),
        "matrix": match[5],
        "full_range": match[6] == "full",
        "first_frame": int(match[7]),
        "object_id": int(match[8]),
    }
