"""From the vectors that FFmpeg exports to `VECTOR` rows in the upright frame."""

import re

import av
import numpy as np

from vopkit.kernels import compiled
from vopkit.media.frame import MACROBLOCK, UNKNOWN_REFERENCE, VECTOR
from vopkit.media.source import SourceInfo
from vopkit.media.video.conversion import coded_size
from vopkit.media.video.frame_index import FRAME_PICTURE, FrameIndex

_PICTURE_CODING_EXTENSION = re.compile(rb"\x00\x00\x01\xb5[\x80-\x8f].(.)", re.DOTALL)
_TOP_FIELD = 1  # picture_structure and FIELD_NAMES agree: 1 is the top field and 2 the bottom one
# FFmpeg's AVMotionVector. PyAV's `to_ndarray` builds this type anew for each frame, which takes longer than the rest.
_EXPORTED = np.dtype(
    [
        ("source", "i4"), ("w", "u1"), ("h", "u1"), ("src_x", "i2"), ("src_y", "i2"), ("dst_x", "i2"), ("dst_y", "i2"),
        ("flags", "u8"), ("motion_x", "i4"), ("motion_y", "i4"), ("motion_scale", "u2"),
    ],
    align=True,
)  # fmt: skip


def picture_structure(packet: av.Packet) -> int:
    """The picture_structure of the first picture in an MPEG-2 packet (ISO/IEC 13818-2, 6.3.10)."""
    match = _PICTURE_CODING_EXTENSION.search(memoryview(packet))
    return (match[1][0] & 3 or FRAME_PICTURE) if match else FRAME_PICTURE


def stream_vectors(picture: av.VideoFrame, number: int, index: FrameIndex) -> np.ndarray:
    """The vectors that the stream holds for frame `number`."""
    info, picture_type = index.info, index.picture_types[number]
    exported = picture.side_data.get("MOTION_VECTORS")
    # Concealment invents vectors that cannot be told from real ones, and FFmpeg gives zeros for MPEG-4's B-frames.
    if exported is None or picture.is_corrupt or (info.codec == "mpeg4" and picture_type == "B"):
        return np.empty(0, VECTOR)
    # In H.264 any of several pictures may be the reference.
    past, future = (UNKNOWN_REFERENCE, UNKNOWN_REFERENCE) if info.codec == "h264" else index.references(number)
    structure = index.records["structure"][number]
    halves_are_fields = bool(structure == FRAME_PICTURE) and info.codec in ("mpeg2video", "mpeg4")
    rows = np.frombuffer(exported, _EXPORTED)
    vectors = np.empty(len(rows), VECTOR)
    _fill_blocks(vectors, rows, past, future if picture_type == "B" else past, halves_are_fields)
    if structure != FRAME_PICTURE:
        _place_field_pictures(vectors)
        if picture_type != "B":  # the second field may be predicted from the first, in this same frame
            vectors["reference"][vectors["field"] != structure] = UNKNOWN_REFERENCE

    vectors = vectors[: _keep_above(vectors, picture.height)]  # interlaced video is padded to pairs of macroblock rows
    if (picture.width, picture.height) != coded_size(info):
        _rescale(vectors, (picture.width, picture.height), coded_size(info))
    if info.rotation or info.mirrored:
        _turn_upright(vectors, info)
    return vectors


@compiled()
def _fill_blocks(vectors: np.ndarray, rows: np.ndarray, past: int, future: int, halves_are_fields: bool) -> None:
    """In an MPEG frame picture, what FFmpeg gives as a macroblock's upper and lower halves are its two fields."""
    for place in range(len(rows)):
        row, vector = rows[place], vectors[place]
        y, height, field = row.dst_y - row.h // 2, row.h, 0
        if halves_are_fields and row.h < row.w:
            y, height, field = y - (y & 8), row.w, _TOP_FIELD + (y >> 3 & 1)
        vector.x, vector.y = row.dst_x - row.w // 2, y
        vector.width, vector.height, vector.field = row.w, height, field
        vector.direction, vector.reference = row.source, past if row.source < 0 else future
        step = np.float32(1) / np.float32(max(row.motion_scale, 1))
        vector.dx, vector.dy = np.float32(row.motion_x) * step, np.float32(row.motion_y) * step


@compiled()
def _keep_above(vectors: np.ndarray, bottom: int) -> int:
    """Move the blocks that start above a line to the front, and count them."""
    kept = 0
    for place in range(len(vectors)):
        if vectors[place].y < bottom:
            if kept < place:
                vectors[kept] = vectors[place]
            kept += 1
    return kept


def _place_field_pictures(vectors: np.ndarray) -> None:
    """The macroblock rows of the two fields alternate, and each spans 32 lines of the frame."""
    row, within = np.divmod(vectors["y"], MACROBLOCK)
    vectors["dy"][vectors["height"] == MACROBLOCK] *= 2  # FFmpeg has doubled those of half macroblocks
    vectors["field"] = _TOP_FIELD + row % 2
    vectors["y"] = 2 * (row // 2 * MACROBLOCK + within)
    vectors["height"] *= 2


def _rescale(vectors: np.ndarray, size: tuple[int, int], new_size: tuple[int, int]) -> None:
    for (start, extent, shift), old, new in zip(
        (("x", "width", "dx"), ("y", "height", "dy")), size, new_size, strict=True
    ):
        scale = new / old
        end = np.rint((vectors[start] + vectors[extent]) * scale)
        vectors[start] = np.minimum(np.rint(vectors[start] * scale), new - 1)
        vectors[extent] = np.maximum(end - vectors[start], 1)
        vectors[shift] *= scale


def _turn_upright(vectors: np.ndarray, info: SourceInfo) -> None:
    if info.rotation % 180:
        for across, down in (("x", "y"), ("width", "height"), ("dx", "dy")):
            vectors[across], vectors[down] = vectors[down].copy(), vectors[across].copy()
    if (info.rotation in (90, 180)) != info.mirrored:
        _flip(vectors["x"], vectors["width"], vectors["dx"], info.width)
    if info.rotation in (180, 270):
        _flip(vectors["y"], vectors["height"], vectors["dy"], info.height)


def _flip(start: np.ndarray, extent: np.ndarray, shift: np.ndarray, length: int) -> None:
    """Blocks are first cut at the picture's edge, so that none starts before 0 afterwards."""
    extent[:] = np.minimum(extent, length - start)
    start[:] = length - start - extent
    shift[:] = 0 - shift
