"""From the vectors that FFmpeg exports to `VECTOR` rows in the upright frame."""

import re

import av
import numpy as np

from vopkit.media.frame import UNKNOWN_REFERENCE, VECTOR
from vopkit.media.index import FRAME_PICTURE, FrameIndex
from vopkit.media.pictures import coded_size
from vopkit.media.source import SourceInfo

_PICTURE_CODING_EXTENSION = re.compile(rb"\x00\x00\x01\xb5[\x80-\x8f].(.)", re.DOTALL)
_TOP_FIELD = 1  # picture_structure and FIELD_NAMES agree: 1 is the top field and 2 the bottom one
_MACROBLOCK = 16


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
    vectors = _as_blocks(exported.to_ndarray())  # type: ignore[attr-defined]
    if info.codec == "h264":  # any of several pictures may be the reference
        vectors["reference"] = UNKNOWN_REFERENCE
    else:
        past, future = index.references(number)
        vectors["reference"] = np.where(vectors["direction"] < 0, past, future) if picture_type == "B" else past

    structure = index.records["structure"][number]
    if structure != FRAME_PICTURE:
        _place_field_pictures(vectors)
        if picture_type != "B":  # the second field may be predicted from the first, in this same frame
            vectors["reference"][vectors["field"] != structure] = UNKNOWN_REFERENCE
    elif info.codec in ("mpeg2video", "mpeg4"):
        _place_field_predictions(vectors)

    inside = vectors["y"] < picture.height  # interlaced video is padded to pairs of macroblock rows
    if not inside.all():
        vectors = vectors.compress(inside)
    if (picture.width, picture.height) != coded_size(info):
        _rescale(vectors, (picture.width, picture.height), coded_size(info))
    if info.rotation or info.mirrored:
        _turn_upright(vectors, info)
    return vectors


def _as_blocks(exported: np.ndarray) -> np.ndarray:
    vectors = np.zeros(len(exported), VECTOR)
    width, height = exported["w"].astype(np.int16), exported["h"].astype(np.int16)
    vectors["x"], vectors["y"] = exported["dst_x"] - (width >> 1), exported["dst_y"] - (height >> 1)
    vectors["width"], vectors["height"] = width, height
    vectors["direction"] = exported["source"]
    step = np.float32(1 / exported["motion_scale"][0] if len(exported) else 1)
    vectors["dx"] = exported["motion_x"].astype(np.float32) * step
    vectors["dy"] = exported["motion_y"].astype(np.float32) * step
    return vectors


def _place_field_predictions(vectors: np.ndarray) -> None:
    """In a frame picture, what FFmpeg gives as a macroblock's upper and lower halves are its two fields."""
    is_field = vectors["height"] < vectors["width"]
    if is_field.any():
        y = vectors["y"].copy()
        vectors["field"] = is_field * (_TOP_FIELD + (y >> 3 & 1))
        vectors["y"] = y - is_field * (y & 8)
        vectors["height"] = vectors["width"]


def _place_field_pictures(vectors: np.ndarray) -> None:
    """The macroblock rows of the two fields alternate, and each spans 32 lines of the frame."""
    row, within = np.divmod(vectors["y"], _MACROBLOCK)
    vectors["dy"][vectors["height"] == _MACROBLOCK] *= 2  # FFmpeg has doubled those of half macroblocks
    vectors["field"] = _TOP_FIELD + row % 2
    vectors["y"] = 2 * (row // 2 * _MACROBLOCK + within)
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
