"""Decoding a video object layer, one video object plane (VOP) at a time."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from vopkit.codecs.jit import int64, kernel
from vopkit.codecs.mpeg4 import headers
from vopkit.codecs.mpeg4.bits import Bits, bits_left, bits_over
from vopkit.codecs.mpeg4.grey import decode_alpha, framed_alpha, new_grey_plane
from vopkit.codecs.mpeg4.headers import PREFIX, Fields
from vopkit.codecs.mpeg4.layer import Layer, Planes, read_user_data
from vopkit.codecs.mpeg4.picture import Coding, VopBuffer, Workspace, framed, new_picture, new_workspace, opaque_blocks
from vopkit.codecs.mpeg4.shape.syntax import decode_shape
from vopkit.codecs.mpeg4.texture.macroblock import FOUR_VECTORS, INTRA, read_texture, rebuild_macroblock
from vopkit.codecs.mpeg4.texture.motion import compensate
from vopkit.codecs.mpeg4.texture.padding import pad
from vopkit.errors import InputError
from vopkit.limits import Limits

_PIECE = 1 << 16
_END_OF_HEADERS = -1
_MAX_BYTES_PER_PIXEL = 13  # more than any VOP can need
_BOX_MARGIN = 64  # samples by which a VOP's box may exceed the largest frame


class Vop(NamedTuple):
    """A decoded video object plane, at the frame's size."""

    time: Fraction  # seconds
    planes: Planes | None  # none in a shape-only layer; black outside the object
    mask: np.ndarray | None  # the binary shape; none in a rectangular layer
    alpha: np.ndarray | None = None  # a grey layer's uint8 opacity, which can be 0 inside the shape too


def is_mpeg4(head: bytes) -> bool:
    """Tell whether a file that begins with `head` is an MPEG-4 Visual elementary stream. Eight bytes are enough."""
    if len(head) < 4 or not head.startswith(PREFIX):
        return False
    if head[3] < headers.FIRST_LAYER:  # MPEG-1/2 has these codes too, but never without a payload
        return head[4:7] == PREFIX
    return head[3] in (headers.SEQUENCE, headers.VISUAL_OBJECT) or head[3] <= headers.LAST_LAYER


class LayerDecoder:
    """Decodes one video object layer. It can be iterated once, and yields each `Vop`.

    The attribute `layer` describes the stream. `LayerEncoder` has an example.

    Args:
        stream: An MPEG-4 Visual elementary stream. It need not be seekable.
        size: The frame's (width, height), for the shaped streams of other encoders, which do not state it.
    """

    def __init__(self, stream: BinaryIO, size: tuple[int, int] | None = None) -> None:
        self._limits = Limits()
        self._longest_unit = _PIECE
        self._units = self._split(stream)
        self._seconds = 0
        self._reference: VopBuffer | None = None
        self._grey_reference: VopBuffer | None = None
        self._work = new_workspace()

        standard: dict[str, Any] = {}
        ours: dict[str, Any] = {}
        for code, data in self._units:
            if code == _END_OF_HEADERS:
                break
            if code == headers.USER_DATA:
                ours |= read_user_data(data)
            elif code == headers.VISUAL_OBJECT:
                standard |= headers.read_visual_object(Fields(data))
            elif code < headers.FIRST_LAYER:
                standard["object_id"] = code
            elif code <= headers.LAST_LAYER:
                self._layer_fields = headers.read_layer(Fields(data))
                standard |= self._layer_fields
        self.layer = self._make_layer(standard, ours, size)
        self._needs_end = bool(ours) and self.layer.kind != "rectangular"
        self._longest_unit += (
            _MAX_BYTES_PER_PIXEL * (self.layer.width + _BOX_MARGIN) * (self.layer.height + _BOX_MARGIN)
        )

    def __iter__(self) -> Iterator[Vop]:
        count, code = 0, None
        for code, data in self._units:
            if code == headers.VOP:
                self._limits.check_frame_count(count + 1)
                yield self._decode_vop(data, count)
                count += 1
            elif code == headers.GROUP:
                self._seconds = headers.read_group(Fields(data))
            elif headers.FIRST_LAYER <= code <= headers.LAST_LAYER:
                if headers.read_layer(Fields(data)) != self._layer_fields:
                    raise InputError("the MPEG-4 stream holds several different layers; vopkit decodes one a file")
            elif code > headers.LAST_LAYER and not headers.SEQUENCE <= code <= headers.VISUAL_OBJECT:
                raise InputError(f"the MPEG-4 stream is damaged: an unknown start code follows {count} VOPs")
        if self._needs_end and code != headers.SEQUENCE_END:
            raise InputError(f"the MPEG-4 stream is cut short after {count} VOPs")

    def _make_layer(self, standard: dict[str, Any], ours: dict[str, Any], size: tuple[int, int] | None) -> Layer:
        if "kind" not in standard:
            raise InputError("the MPEG-4 stream is cut short or damaged: it has no video object layer header")
        if any(key in standard and key in ours and standard[key] != ours[key] for key in ("width", "height")):
            raise InputError("the MPEG-4 stream is damaged: its headers disagree on the frame size")
        fields: dict[str, Any] = ({"width": size[0], "height": size[1]} if size else {}) | standard | ours
        if "width" not in fields:
            raise InputError("this shaped MPEG-4 stream does not say its frame size; give it with --size WIDTHxHEIGHT")
        self._limits.check_frame_size(fields["width"], fields["height"])
        return Layer(**fields)

    def _split(self, stream: BinaryIO) -> Iterator[tuple[int, bytes]]:
        """Yield each start code of the stream, with the bytes up to the next one.

        `_END_OF_HEADERS` comes before the first VOP is read, since the headers tell how long that may be.
        """
        held = bytearray()
        while len(held) < 8 and (piece := stream.read(_PIECE)):
            held += piece
        if not is_mpeg4(bytes(held[:8])):
            raise InputError("this is not an MPEG-4 Visual elementary stream")
        searched, in_headers = 4, True
        while held:
            if in_headers and len(held) > 3 and held[3] in (headers.VOP, headers.GROUP, headers.SEQUENCE_END):
                in_headers = False
                yield _END_OF_HEADERS, b""
            end = held.find(PREFIX, searched)
            if end < 0:
                if len(held) > self._longest_unit:
                    raise InputError("the MPEG-4 stream is damaged: a part of it is too long for its frame size")
                if piece := stream.read(_PIECE):
                    searched = max(len(held) - 2, 4)
                    held += piece
                    continue
                end = len(held)
            if end < 4:
                raise InputError("the MPEG-4 stream is cut short in a start code")
            yield held[3], bytes(held[4:end])
            del held[:end]
            searched = 4

    def _decode_vop(self, data: bytes, number: int) -> Vop:
        fields = Fields(data)
        header = headers.read_vop_header(fields, self.layer)
        self._seconds += header.seconds
        time = self._seconds + Fraction(header.ticks, self.layer.ticks_per_second)
        damaged = InputError(f"the MPEG-4 stream is cut short or damaged in VOP {number}")
        bits, coding, grey = bits_over(data), header.coding, None
        bits.position[0] = fields.position
        if coding is None:  # an object is absent, but a rectangular picture stays
            picture = self._reference if self.layer.kind == "rectangular" else None
        else:
            if coding.predicted and self._reference is None:
                raise InputError("the MPEG-4 stream begins with a P-VOP: its first I-VOP is missing")
            width, height = header.box[2:]
            if (width // 16) * (height // 16) > 8 * len(data):  # each macroblock takes a bit at least
                raise damaged
            self._limits.check_frame_size(width - _BOX_MARGIN, height - _BOX_MARGIN)
            picture = new_picture(*header.box, coding)
            grey = new_grey_plane(picture) if self.layer.kind == "grey" else None
            greys = (grey, self._grey_reference or grey) if grey else None
            if not _decode_macroblocks(bits, coding, picture, self._reference or picture, greys, self._work):
                raise damaged
            if coding.shaped and coding.textured:
                pad(picture.planes, picture.alpha, picture.blocks)
            if grey:
                pad(grey.planes, picture.alpha, picture.blocks)
            self._reference, self._grey_reference = picture, grey
        if not _ends_at(data, int(bits.position[0])):
            raise damaged
        alpha = framed_alpha(grey, self.layer) if self.layer.kind == "grey" else None
        return Vop(time, *framed(picture, self.layer), alpha)


def _ends_at(data: bytes, position: int) -> bool:
    """Tell whether only stuffing follows bit `position`, and perhaps zero bytes before the next start code."""
    rest, expected = data[position // 8 :], headers.alignment(position)
    return bool(rest) and f"{rest[0]:08b}".endswith(expected) and not rest[1:].strip(b"\0")


@kernel
def _decode_macroblocks(
    bits: Bits,
    coding: Coding,
    picture: VopBuffer,
    reference: VopBuffer,
    greys: tuple[VopBuffer, VopBuffer] | None,
    work: Workspace,
) -> bool:
    """`greys` holds the grey plane and its reference. Where it is None, Numba compiles nothing of grey-scale shape."""
    quantiser = int64(0)
    for row in range(picture.blocks.shape[0]):
        for column in range(picture.blocks.shape[1]):
            if coding.shaped:
                decode_shape(bits, coding, picture, reference, row, column, work)
                picture.blocks[row, column] = opaque_blocks(picture.alpha, row, column)
            blocks = picture.blocks[row, column]
            if coding.textured and blocks:
                mb_type, filled, quantiser = read_texture(bits, coding, picture, row, column, quantiser, work)
                if mb_type < INTRA:
                    compensate(picture, reference, row, column, mb_type == FOUR_VECTORS, coding.rounding, work)
                rebuild_macroblock(picture.planes, blocks, row, column, mb_type >= INTRA, filled, quantiser, work)
                if greys is not None:
                    grey, before = greys
                    decode_alpha(bits, coding, grey, before, row, column, blocks, mb_type >= INTRA, quantiser, work)
            if bits_left(bits) < 0:
                return False
    return True
