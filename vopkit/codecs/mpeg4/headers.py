"""Start codes, and the headers of a stream and of a VOP. Tools that this codec lacks are refused here, by name."""

from fractions import Fraction
from typing import Any, NamedTuple

from vopkit.codecs.mpeg4.layer import MATRIX_CODES, Kind, Layer, write_user_data
from vopkit.codecs.mpeg4.picture import Coding
from vopkit.errors import InputError

PREFIX = b"\0\0\1"
FIRST_LAYER, LAST_LAYER = 0x20, 0x2F
SEQUENCE, SEQUENCE_END, USER_DATA, GROUP, VISUAL_OBJECT, VOP = 0xB0, 0xB1, 0xB2, 0xB3, 0xB5, 0xB6

Box = tuple[int, int, int, int]  # x, y, width, height

_KINDS: tuple[Kind, ...] = ("rectangular", "object", "shape", "grey")  # by video_object_layer_shape
_ASPECTS = {1: Fraction(1), 2: Fraction(12, 11), 3: Fraction(10, 11), 4: Fraction(16, 11), 5: Fraction(40, 33)}
_EXTENDED_ASPECT = 15
_OBJECT_TYPES: dict[Kind, int] = {"rectangular": 1, "object": 3, "shape": 3, "grey": 4}  # Simple, Core and Main
_VIDEO, _UNSPECIFIED = 1, 2
_LONGEST_HEADER = 1 << 14  # bytes; modulo_time_base takes a bit for each second that is left out

# The flags that end the header of a layer with texture: the value that leaves a tool off, and the tool.
_TOOLS = (
    (0, "interlace"),
    (1, "overlapped motion compensation"),
    (0, "sprites"),
    (0, "a depth other than 8 bits"),
    (0, "MPEG quantisation matrices"),
    (1, "complexity estimation"),
    (1, "video packets (resync markers)"),
    (0, "data partitioning"),
    (0, "scalability"),
)
_RESYNC = _TOOLS[6:7]
_GREY_FIELDS_AT = 4  # among `_TOOLS`: no_gray_quant_update, composition_method and linear_composition


class VopHeader(NamedTuple):
    seconds: int  # since the previous VOP's whole second
    ticks: int
    coding: Coding | None  # none for an empty VOP
    box: Box = (0, 0, 0, 0)


class Fields:
    """A reader of a header's bit fields. Headers are short, so plain Python is fast enough."""

    def __init__(self, data: bytes) -> None:
        self._value, self._length = int.from_bytes(data[:_LONGEST_HEADER]), 8 * len(data[:_LONGEST_HEADER])
        self.position = 0

    def take(self, length: int) -> int:
        self.position += length
        if self.position > self._length:
            raise InputError("the MPEG-4 stream is cut short or damaged: a header is incomplete")
        return self._value >> (self._length - self.position) & (1 << length) - 1

    def marked(self, length: int) -> int:
        """Read a field and the marker bit after it."""
        value = self.take(length)
        if not self.take(1):
            raise InputError("the MPEG-4 stream is damaged: a header lacks a marker bit")
        return value

    def ones(self) -> int:
        """Count the ones before the next zero."""
        left = self._length - self.position
        count = left - (~self._value & (1 << left) - 1).bit_length()
        self.take(count + 1)
        return count


def start_code(code: int) -> bytes:
    return PREFIX + bytes([code])


def alignment(position: int) -> str:
    """Return the stuffing bits that end every header and VOP: a 0, and then ones up to the next byte."""
    return "0" + "1" * (7 - position % 8)


def packed(bits: str) -> bytes:
    """Pack a string of "0" and "1" into bytes, padded with zeros."""
    return (int(bits, 2) << -len(bits) % 8).to_bytes(-(-len(bits) // 8))


def _unit(code: int, bits: str) -> bytes:
    return start_code(code) + packed(bits + alignment(len(bits)))


def _time_bits(ticks_per_second: int) -> int:
    return max((ticks_per_second - 1).bit_length(), 1)


def _refuse(tool: str) -> InputError:
    return InputError(f"the MPEG-4 stream uses {tool}, which vopkit does not decode")


def _aspect_bits(aspect: Fraction) -> str:
    for code, known in _ASPECTS.items():
        if aspect == known:
            return f"{code:04b}"
    near = max(min(aspect, 1 / aspect).limit_denominator(255), Fraction(1, 255))
    near = near if aspect < 1 else 1 / near
    return f"{_EXTENDED_ASPECT:04b}{near.numerator:08b}{near.denominator:08b}"


def write_stream_header(layer: Layer, profile_and_level: int) -> bytes:
    """Return all that comes before the first VOP. Its length does not depend on the level."""
    rectangular = layer.kind == "rectangular"

    # Ordinary players read a rectangular layer's colour from here, and that it has no B-VOPs from its control fields.
    colour = f"{_UNSPECIFIED:08b}{_UNSPECIFIED:08b}{MATRIX_CODES[layer.matrix]:08b}"
    signal = f"1101{layer.full_range:d}1{colour}" if rectangular else "0"
    control = "10110" if rectangular else "0"

    fields = f"0{_OBJECT_TYPES[layer.kind]:08b}0{_aspect_bits(layer.aspect)}{control}"
    fields += f"{_KINDS.index(layer.kind):02b}1{layer.ticks_per_second:016b}10"
    if rectangular:
        fields += f"1{layer.width:013b}1{layer.height:013b}1"
    flags = [str(off) for off, _ in (_RESYNC if layer.kind == "shape" else _TOOLS)]
    if layer.kind == "grey":  # cross-fading, of the samples as they are coded
        flags.insert(_GREY_FIELDS_AT, f"{not layer.alpha_follows_dquant:d}00")
    fields += "".join(flags)
    return b"".join(
        [
            start_code(SEQUENCE) + bytes([profile_and_level]),
            _unit(VISUAL_OBJECT, f"0{_VIDEO:04b}{signal}"),
            start_code(layer.object_id % FIRST_LAYER),
            _unit(FIRST_LAYER, fields),
            start_code(USER_DATA) + write_user_data(layer),
        ]
    )


def read_visual_object(fields: Fields) -> dict[str, Any]:
    """Read a visual object's header, and return the fields of `Layer` that it gives."""
    _read_version(fields)
    if fields.take(4) != _VIDEO:
        raise _refuse("a visual object that is not video")
    if not fields.take(1):
        return {}
    full_range = bool(fields.take(4) & 1)
    code = fields.take(24) & 0xFF if fields.take(1) else _UNSPECIFIED
    return {
        "full_range": full_range,
        "matrix": next((name for name in MATRIX_CODES if MATRIX_CODES[name] == code), "bt601"),
    }


def _read_version(fields: Fields) -> None:
    if fields.take(1) and fields.take(7) >> 3 != 1:
        raise _refuse("the syntax of version 2 or later (Advanced Simple, quarter-sample motion, SA-DCT)")


def read_layer(fields: Fields) -> dict[str, Any]:
    """Read a video object layer's header, and return the fields of `Layer` that it gives."""
    fields.take(9)  # random_accessible_vol and the object type, which encoders do not set reliably
    _read_version(fields)
    code = fields.take(4)
    aspect = _ASPECTS.get(code, Fraction(1))
    if code == _EXTENDED_ASPECT:
        aspect = Fraction(fields.take(8) or 1, fields.take(8) or 1)
    if fields.take(1):
        if fields.take(3) >> 1 != 1:
            raise _refuse("a chroma format other than 4:2:0")
        fields.take(79 * fields.take(1))  # the buffer model
    kind = _KINDS[fields.marked(2)]
    clock = fields.marked(16)
    fields.take(_time_bits(clock) * fields.take(1))  # a fixed rate; each VOP has its time anyway
    found = {"kind": kind, "ticks_per_second": clock, "aspect": aspect}
    if kind == "rectangular":
        fields.marked(0)
        found |= {"width": fields.marked(13), "height": fields.marked(13)}
    for place, (off, tool) in enumerate(_RESYNC if kind == "shape" else _TOOLS):
        if kind == "grey" and place == _GREY_FIELDS_AT:
            found["alpha_follows_dquant"] = not fields.take(3) >> 2
        if fields.take(1) != off:
            raise _refuse(tool)
    return found


def read_group(fields: Fields) -> int:
    """Read the header of a group of VOPs, and return its time code in seconds."""
    return 3600 * fields.take(5) + 60 * fields.marked(6) + fields.take(6)


def write_vop_header(layer: Layer, header: VopHeader, predicted: bool) -> str:
    coding = header.coding
    bits = f"{predicted:02b}{'1' * header.seconds}01{header.ticks:0{_time_bits(layer.ticks_per_second)}b}1"
    if coding is None:
        return bits + "0"
    bits += "1"
    if predicted and coding.textured:
        bits += str(coding.rounding)
    if coding.shaped:
        x, y, width, height = header.box
        bits += f"{width:013b}1{height:013b}1{x:013b}1{y:013b}1{not coding.lossy_shape:d}0"
    if coding.textured:
        bits += f"{coding.dc_threshold:03b}{coding.quantiser:05b}"
        if layer.kind == "grey":
            bits += f"{coding.alpha_quantiser:06b}"
        if predicted:
            bits += f"{coding.fcode:03b}" + f"{coding.predicted_shape:d}" * coding.shaped
    return bits


def read_vop_header(fields: Fields, layer: Layer) -> VopHeader:
    vop_type = fields.take(2)
    if vop_type > 1:
        raise _refuse("B-VOPs" if vop_type == 2 else "sprites")
    seconds = fields.ones()
    fields.marked(0)
    ticks = fields.marked(_time_bits(layer.ticks_per_second))
    if not fields.take(1):
        return VopHeader(seconds, ticks, None)

    shaped, textured, predicted = layer.kind != "rectangular", layer.kind != "shape", vop_type == 1
    coding = Coding(shaped, textured, predicted, predicted, rounding=fields.take(predicted and textured))
    box = (0, 0, layer.width, layer.height)
    if shaped:
        width, height, x, y = (fields.marked(13) for _ in range(4))
        box = (x - (x & 0x1000) * 2, y - (y & 0x1000) * 2, width, height)
        coding = coding._replace(lossy_shape=not fields.take(1))
        fields.take(8 * fields.take(1))  # a constant opacity, which only compositing would use
    if textured:
        coding = coding._replace(dc_threshold=fields.take(3), quantiser=fields.take(5))
        if layer.kind == "grey":
            coding = coding._replace(alpha_quantiser=fields.take(6), alpha_follows_dquant=layer.alpha_follows_dquant)
        if predicted:
            coding = coding._replace(fcode=fields.take(3), predicted_shape=bool(fields.take(shaped)))
    if 0 in (*box[2:], coding.quantiser, coding.alpha_quantiser, coding.fcode) or (textured and (box[0] | box[1]) & 1):
        raise InputError("the MPEG-4 stream is damaged: a VOP has an impossible box, quantiser or vector range")
    return VopHeader(seconds, ticks, coding, box)
