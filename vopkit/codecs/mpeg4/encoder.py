"""Encoding a video object layer, one video object plane (VOP) at a time."""

from collections.abc import Callable
from typing import BinaryIO

import numpy as np

from vopkit.codecs.jit import kernel
from vopkit.codecs.mpeg4 import headers
from vopkit.codecs.mpeg4.bits import Bits
from vopkit.codecs.mpeg4.grey import as_planes, encode_alpha, framed_alpha, motion_guide, new_grey_plane, soft_error
from vopkit.codecs.mpeg4.layer import Layer, Planes
from vopkit.codecs.mpeg4.levels import Demands
from vopkit.codecs.mpeg4.picture import (
    Coding,
    VopBuffer,
    Workspace,
    framed,
    is_solid,
    new_picture,
    new_workspace,
    opaque_blocks,
)
from vopkit.codecs.mpeg4.shape.mode_decision import encode_shape
from vopkit.codecs.mpeg4.texture.estimation import UNKNOWN, estimate_motion, source_motion
from vopkit.codecs.mpeg4.texture.macroblock import quantise_macroblock, rebuild_macroblock, write_texture
from vopkit.codecs.mpeg4.texture.motion import compensate
from vopkit.codecs.mpeg4.texture.padding import pad
from vopkit.errors import InputError

# Bounds the cost of seeking, and the drift of decoders whose inverse DCT rounds differently.
_INTRA_INTERVAL = 60
_MAX_MACROBLOCK_BYTES = 3200  # 640 levels of 30 bits, 256 shape samples of 20, and the headers
# An error in alpha shows as much as the backgrounds differ, so alpha stays fine however coarse the texture is.
_COARSEST_ALPHA = 4
_MAX_SOFT_ERROR = 4.0  # levels, on average over a VOP's soft samples
_NO_MOTION = np.full((1, 1, 2, 2), UNKNOWN, np.int64)

_Greys = tuple[Planes, VopBuffer, VopBuffer]  # the source's alpha, the grey plane, and its reference


class LayerEncoder:
    """Encodes one video object layer. It holds one reference VOP, however long the video is.

    Args:
        stream: Where the layer is written. It is left open. If it can seek, `close` corrects the level in the header.
        layer: The kind, frame size, clock and colours of the layer.
        quantiser: From 1, the finest, to 31.
        full_search: Whether to try every vector within 16 samples instead of reusing the source's, as a baseline for
            benchmarks.

    Example:
        >>> import io
        >>> from vopkit.codecs.mpeg4 import LayerDecoder
        >>> stream, mask = io.BytesIO(), np.tri(24, 32, dtype=bool)
        >>> encoder = LayerEncoder(stream, Layer("shape", width=32, height=24, ticks_per_second=25))
        >>> encoder.add(0, None, mask)
        >>> encoder.close()
        >>> (vop,) = LayerDecoder(io.BytesIO(stream.getvalue()))
        >>> np.array_equal(vop.mask, mask)
        True
    """

    def __init__(self, stream: BinaryIO, layer: Layer, quantiser: int = 4, *, full_search: bool = False) -> None:
        if not 1 <= quantiser <= 31:
            raise InputError(f"the quantiser must be 1 to 31, not {quantiser}")
        self.layer = layer
        self._stream, self._quantiser, self._full_search = stream, int(quantiser), full_search
        self._work = new_workspace()
        self._buffer = np.zeros(0, np.uint8)
        self._reference: VopBuffer | None = None
        self._grey_reference: VopBuffer | None = None
        self._absent = True
        self._motion = _NO_MOTION
        self._tick = -1
        self._since_intra = _INTRA_INTERVAL
        self._closed = False
        self._demands = Demands(layer)
        self._level = self._demands.level()
        self._header_at = stream.tell() if stream.seekable() else None
        stream.write(headers.write_stream_header(layer, self._level.code))

    def add(
        self,
        tick: int,
        planes: Planes | None,
        mask: np.ndarray | None,
        vectors: np.ndarray | None = None,
        *,
        frame: int = 0,
        coarse: np.ndarray | None = None,
        intra: bool = False,
    ) -> None:
        """Encode the next picture. Its planes and masks have the frame's size.

        Args:
            tick: The picture's time on the layer's clock. It must rise from call to call.
            planes: The Y, Cb and Cr planes, or None in a shape-only layer.
            mask: An array that is true on the object; in a grey layer, its uint8 opacity; in a rectangular one, None.
            vectors: The source's motion vectors for this picture, as `vopkit.media.frame.VECTOR` rows.
            frame: The picture's frame number in the source, against which the vectors' references are counted.
            coarse: A mask of the pixels that will be hidden, which a rectangular layer codes coarsely.
            intra: Whether to make the next VOP that is not empty an I-VOP.
        """
        self._check(tick, planes, mask, coarse)
        clock = self.layer.ticks_per_second
        modulo_time_base = tick // clock - max(self._tick, 0) // clock  # whole seconds since the last VOP
        header = headers.VopHeader(modulo_time_base, tick % clock, None)
        self._tick = tick
        if intra:
            self._since_intra = _INTRA_INTERVAL
        shaped, textured = self.layer.kind != "rectangular", self.layer.kind != "shape"
        alpha = mask if self.layer.kind == "grey" else None
        mask = mask.astype(bool, copy=False) if shaped and mask is not None else None
        box = (0, 0, self.layer.width, self.layer.height) if mask is None else _tight_box(mask)
        self._absent = box is None
        if box is None:
            self._motion = _NO_MOTION
            self._write_vop(self._finish_vop(self._start_vop(header, self._reference is not None, 0)), 0)
            return

        predicted = self._since_intra < _INTRA_INTERVAL
        self._since_intra = self._since_intra + 1 if predicted else 1
        rounding = self._since_intra % 2  # alternating keeps half-sample averages from drifting upwards
        coding = Coding(
            shaped, textured, predicted, predicted_shape=predicted, rounding=rounding, quantiser=self._quantiser
        )
        picture = new_picture(*box, coding)
        if mask is not None:
            x, y, width, height = box
            part = mask[y : y + height, x : x + width]
            picture.alpha[: part.shape[0], : part.shape[1]] = part
            _mark_blocks(picture.alpha, picture.blocks)
        source = tuple(np.require(plane, np.uint8, ["C", "W"]) for plane in planes or picture.planes)
        intra_macroblocks = np.full(picture.blocks.shape, not predicted)
        if textured:
            motion = self._source_motion(vectors, frame)
            if predicted:
                self._estimate_motion(source[0], alpha, picture, box, motion, intra_macroblocks)
                # The smallest f_code whose range, 16 << f_code half samples, holds every vector.
                coding = coding._replace(fcode=max(int(np.abs(picture.vectors).max()).bit_length() - 4, 1))

        reference = self._reference or picture
        hidden = _covered_macroblocks(None if shaped else coarse, picture.blocks.shape)
        packed = np.packbits(reference.alpha, axis=1, bitorder="little")

        def code(coding: Coding, greys: _Greys | None) -> bytes:
            bits = self._start_vop(header._replace(coding=coding, box=box), predicted, picture.blocks.size)
            _encode_macroblocks(
                bits, coding, source, picture, reference, packed, intra_macroblocks, hidden, greys, self._work
            )
            return self._finish_vop(bits)

        if alpha is None:
            data = code(coding, None)
        else:
            data = self._code_with_alpha(code, coding, alpha, picture, intra_macroblocks)
        self._write_vop(data, picture.blocks.size)
        if shaped and textured:
            pad(picture.planes, picture.alpha, picture.blocks)
        self._reference = picture

    def reconstruction(self) -> tuple[Planes | None, np.ndarray | None]:
        """Return the planes and the mask, or a grey layer's opacity, that a decoder makes of the latest VOP."""
        planes, mask = framed(None if self._absent else self._reference, self.layer)
        if self.layer.kind == "grey":
            return planes, framed_alpha(None if self._absent else self._grey_reference, self.layer)
        return planes, mask

    def close(self) -> str | None:
        """Finish the layer, and return a warning if it exceeds the level in its header. The stream stays open."""
        # FFmpeg takes an end code for a damaged picture, so the layers that it can play go without.
        if not self._closed and self.layer.kind != "rectangular":
            self._stream.write(headers.start_code(headers.SEQUENCE_END))
        self._closed = True
        if self._header_at is not None and (level := self._demands.level()) != self._level:
            self._level, end = level, self._stream.tell()
            self._stream.seek(self._header_at)
            self._stream.write(headers.write_stream_header(self.layer, level.code))
            self._stream.seek(end)
        excess = self._demands.excess(self._level)
        return excess and f"exceeds the MPEG-4 level that it claims ({self._level.name}): {excess}"

    def _check(self, tick: int, planes: Planes | None, mask: np.ndarray | None, coarse: np.ndarray | None) -> None:
        layer = self.layer
        if self._closed:
            raise ValueError("the encoder is closed")
        if tick <= self._tick:
            raise ValueError(f"ticks must rise from 0, but {tick} follows {self._tick}")
        if layer.kind != "shape" and [plane.shape for plane in planes or ()] != layer.plane_shapes:
            raise ValueError(f"this layer needs planes of the shapes {layer.plane_shapes}")
        if mask is None and layer.kind != "rectangular":
            raise ValueError("a shaped layer needs a mask")
        if mask is not None and layer.kind == "grey" and mask.dtype != np.uint8:
            raise ValueError(f"a grey layer needs its opacity as uint8, not {mask.dtype}")
        if any(marks is not None and marks.shape != layer.plane_shapes[0] for marks in (mask, coarse)):
            raise ValueError(f"this layer needs masks of the shape {layer.plane_shapes[0]}")

    def _source_motion(self, vectors: np.ndarray | None, frame: int) -> np.ndarray:
        """Convert the source's vectors. For a frame without any, such as an I-frame, reuse the frame before's."""
        before, self._motion = self._motion, _NO_MOTION
        if vectors is None or not len(vectors) or self._full_search:
            return before
        self._motion = source_motion(vectors, frame, self.layer.width, self.layer.height)
        return self._motion

    def _estimate_motion(
        self,
        luma: np.ndarray,
        alpha: np.ndarray | None,
        picture: VopBuffer,
        box: headers.Box,
        motion: np.ndarray,
        intra_macroblocks: np.ndarray,
    ) -> None:
        reference = self._reference or picture
        if alpha is not None and self._grey_reference:
            before = motion_guide(reference.planes[0], self._grey_reference.planes[0])
            luma, reference = motion_guide(luma, alpha), reference._replace(planes=as_planes(before))
        settings = self._quantiser, self._full_search
        estimate_motion(luma, picture, reference, box[2:], motion, *settings, intra_macroblocks, self._work)

    def _code_with_alpha(
        self,
        code: Callable[[Coding, _Greys], bytes],
        coding: Coding,
        alpha: np.ndarray,
        picture: VopBuffer,
        intra_macroblocks: np.ndarray,
    ) -> bytes:
        """Code a grey VOP, and again more finely while its alpha is too far off, as that of thin strands can be."""
        grey = new_grey_plane(picture)
        greys = as_planes(alpha), grey, self._grey_reference or grey
        for quantiser in range(min(self._quantiser, _COARSEST_ALPHA), 0, -1):
            data = code(coding._replace(alpha_quantiser=quantiser), greys)
            if soft_error(grey, alpha) <= _MAX_SOFT_ERROR:
                break
        else:  # the residual of a lone sample is too faint for any quantiser, but an intra block carries it as its mean
            intra_macroblocks[:], picture.vectors[:] = True, 0
            data = code(coding._replace(alpha_quantiser=1), greys)
        pad(grey.planes, picture.alpha, picture.blocks)
        self._grey_reference = grey
        return data

    def _start_vop(self, header: headers.VopHeader, predicted: bool, macroblocks: int) -> Bits:
        fields = headers.write_vop_header(self.layer, header, predicted)
        start = np.frombuffer(headers.packed(fields), np.uint8)
        needed = len(start) + macroblocks * _MAX_MACROBLOCK_BYTES + 1
        if len(self._buffer) < needed:
            self._buffer = np.zeros(needed, np.uint8)
        self._buffer[: len(start)] = start
        return Bits(self._buffer, np.array([len(fields)], np.int64))

    def _finish_vop(self, bits: Bits) -> bytes:
        position = int(bits.position[0])
        written = self._buffer[: position // 8 + 1]
        written[-1] |= int(headers.alignment(position), 2)
        data = headers.start_code(headers.VOP) + written.tobytes()
        written[:] = 0
        return data

    def _write_vop(self, data: bytes, macroblocks: int) -> None:
        self._stream.write(data)
        self._demands.add(self._tick, macroblocks, 8 * len(data))


def _tight_box(mask: np.ndarray) -> headers.Box | None:
    """Return the VOP's bounding box, or None for an empty mask.

    Its origin is even and its sides are multiples of 16, so it ends less than 16 samples past the frame.
    """
    rows = np.flatnonzero(mask.any(axis=1))
    if not len(rows):
        return None
    columns = np.flatnonzero(mask[rows[0] : rows[-1] + 1].any(axis=0))
    x, y = int(columns[0]) & ~1, int(rows[0]) & ~1
    return x, y, (int(columns[-1]) - x + 16) & ~15, (int(rows[-1]) - y + 16) & ~15


def _covered_macroblocks(coarse: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    """Flag the macroblocks that `coarse` covers entirely."""
    if coarse is None:
        return np.zeros(shape, bool)
    covered = np.ones((16 * shape[0], 16 * shape[1]), bool)
    covered[: coarse.shape[0], : coarse.shape[1]] = coarse
    return np.asarray(covered.reshape(shape[0], 16, -1).all(axis=1)).reshape(*shape, 16).min(axis=2)


@kernel
def _mark_blocks(alpha: np.ndarray, blocks: np.ndarray) -> None:
    for row in range(blocks.shape[0]):
        for column in range(blocks.shape[1]):
            blocks[row, column] = opaque_blocks(alpha, row, column)


@kernel
def _encode_macroblocks(
    bits: Bits,
    coding: Coding,
    source: Planes,
    picture: VopBuffer,
    reference: VopBuffer,
    packed: np.ndarray,
    intra_macroblocks: np.ndarray,
    hidden: np.ndarray,
    greys: _Greys | None,
    work: Workspace,
) -> None:
    """Where `greys` is None, Numba compiles nothing of grey-scale shape."""
    quantiser = coding.quantiser
    for row in range(picture.blocks.shape[0]):
        for column in range(picture.blocks.shape[1]):
            solid = not coding.shaped or is_solid(picture.alpha, 16 * column, 16 * row)
            if coding.shaped:
                encode_shape(bits, coding, picture, reference, packed, row, column, solid, work)
            blocks, intra, coarse = picture.blocks[row, column], intra_macroblocks[row, column], hidden[row, column]
            if not (coding.textured and blocks):
                continue
            if not intra:
                compensate(picture, reference, row, column, False, coding.rounding, work)
            filled = quantise_macroblock(source, picture, row, column, intra, solid, coarse, quantiser, work)
            write_texture(bits, coding, picture, row, column, intra, filled, work)
            rebuild_macroblock(picture.planes, blocks, row, column, intra, filled, quantiser, work)
            if greys is not None:
                alpha, grey, before = greys
                encode_alpha(bits, coding, alpha, grey, before, row, column, intra, solid, work)
