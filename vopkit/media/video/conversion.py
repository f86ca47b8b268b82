"""From the decoder's pictures, of any format and size, to upright 8-bit 4:2:0 planes."""

import re
import zlib
from fractions import Fraction
from functools import cache

import av
import cv2
import numpy as np
from av.video.plane import VideoPlane

from vopkit.media.fields import resample_fields
from vopkit.media.source import SourceInfo

_PLANAR_YUV = re.compile(r"yuv[ja]?4\d\dp(?:(\d+)le)?")
_TURNS = {90: cv2.ROTATE_90_CLOCKWISE, 180: cv2.ROTATE_180, 270: cv2.ROTATE_90_COUNTERCLOCKWISE}
_SWSCALE_MATRICES = {"bt601": "ITU601", "bt709": "ITU709", "bt2020": "BT2020", "smpte240m": "SMPTE240M", "fcc": "FCC"}
_FINGERPRINT_STEP = 15  # odd, to take lines of both fields; under 16, to cross every macroblock


def coded_size(info: SourceInfo) -> tuple[int, int]:
    """The (width, height) of the first picture before it is turned."""
    return (info.height, info.width) if info.rotation % 180 else (info.width, info.height)


def coded_planes(picture: av.VideoFrame, info: SourceInfo, count: int = 3) -> list[np.ndarray]:
    """The first `count` of Y, Cb and Cr, in 8 bits. They may be the decoder's own memory: never write to them."""
    depth = _planar_depth(picture.format.name)
    if depth is None:
        picture, depth = _to_planar(picture, info), 8
    planes = picture.planes[:count]
    if depth == 8:
        return [_view(plane, np.uint8) for plane in planes]
    return [cv2.convertScaleAbs(_view(plane, np.uint16), alpha=2.0 ** (8 - depth)) for plane in planes]


def upright_planes(planes: list[np.ndarray], info: SourceInfo, *, interlaced: bool) -> list[np.ndarray]:
    """Copies of `coded_planes` as a `Frame` holds them. The fields of an interlaced picture are kept apart."""
    width, height = coded_size(info)
    chroma_size = ((width + 1) // 2, (height + 1) // 2)
    sizes = ((width, height), chroma_size, chroma_size)
    if interlaced:
        planes = [_fields_at_height(plane, len(planes[0]), info, 2 if n else 1) for n, plane in enumerate(planes)]
    return [_turned(_copy_at_size(plane, size), info) for plane, size in zip(planes, sizes, strict=True)]


def is_top_field_first(picture: av.VideoFrame) -> bool:
    """Whether an interlaced picture's top field is the earlier one. PyAV shows that flag only to a filter."""
    graph = av.filter.Graph()
    graph.threads = 1
    source = graph.add_buffer(
        width=picture.width, height=picture.height, format=picture.format, time_base=Fraction(1, 25)
    )
    graph.link_nodes(source, graph.add("select", "eq(interlace_type,TOPFIRST)"), graph.add("buffersink")).configure()
    graph.vpush(picture)
    try:
        graph.vpull()
    except av.BlockingIOError:
        return False
    return True


def fingerprint(luma: np.ndarray) -> int:
    """A cheap checksum that tells whether a picture was decoded as it was before."""
    return zlib.crc32(luma[::_FINGERPRINT_STEP].tobytes())


@cache
def _planar_depth(pixel_format: str) -> int | None:
    match = _PLANAR_YUV.fullmatch(pixel_format)
    return int(match[1] or 8) if match else None


def _to_planar(picture: av.VideoFrame, info: SourceInfo) -> av.VideoFrame:
    # The scaler would mix the fields if it halved the chroma's lines.
    keep_lines = picture.interlaced_frame and picture.format.chroma_height(2) == 2
    return picture.reformat(
        format="yuv422p" if keep_lines else "yuv420p",
        dst_colorspace=av.video.reformatter.Colorspace[_SWSCALE_MATRICES[info.colour.matrix]],
        dst_color_range="JPEG" if info.colour.range == "full" else "MPEG",
        threads=1,
    )


def _view(plane: VideoPlane, dtype: type[np.unsignedinteger]) -> np.ndarray:
    return np.frombuffer(plane, dtype).reshape(plane.height, -1)[:, : plane.width]  # type: ignore[call-overload]


def _fields_at_height(plane: np.ndarray, luma_lines: int, info: SourceInfo, subsampling: int) -> np.ndarray:
    """A plane of an interlaced picture with as many lines as a `Frame` has: one for every `subsampling` of its luma."""
    height = coded_size(info)[1]
    lines = -(-height // subsampling)
    step = luma_lines / height * subsampling / round(luma_lines / len(plane))
    reverses_lines = (info.rotation == 90) != info.mirrored if info.rotation % 180 else info.rotation == 180
    if reverses_lines and (height - lines) % 2:
        # Reversed as they are, luma's first line would belong to one field and chroma's to the other.
        return resample_fields(resample_fields(plane, height, step / subsampling)[::-1], lines, subsampling)[::-1]
    return plane if step == 1 and len(plane) == lines else resample_fields(plane, lines, step)


def _copy_at_size(plane: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    if plane.shape == size[::-1]:
        return plane.copy()
    shrinks_much = plane.shape[1] > 2 * size[0] or plane.shape[0] > 2 * size[1]
    return cv2.resize(plane, size, interpolation=cv2.INTER_AREA if shrinks_much else cv2.INTER_LINEAR)


def _turned(plane: np.ndarray, info: SourceInfo) -> np.ndarray:
    if info.rotation:
        plane = cv2.rotate(plane, _TURNS[info.rotation])
    return cv2.flip(plane, 1) if info.mirrored else plane
