"""Motion-compensated deinterlacing: a progressive picture at the instant of a frame's first field.

The first field's lines are kept. Each line between them is interpolated from that field, and then given the detail
that interpolation misses, from up to three estimates:

- the fields just before and just after it, which hold the missing lines, each warped along the optical flow
  (for luma only: chroma gains nothing by it);
- the frame's own second field as it is, which is exact where nothing moves.

Each estimate is weighted by how well it agrees with what is known around the pixel. Where none does, as at an occlusion
or where a cut falls between two fields, the interpolation stands alone.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from vopkit.kernels import compiled

Planes = Sequence[np.ndarray]

_LUMA_TAPS = np.array([[-0.04], [0.54], [0.54], [-0.04]], np.float32)  # softer than cubic, as a field is aliased
_CHROMA_TAPS = np.array([[-0.1], [0.6], [0.6], [-0.1]], np.float32)  # sharper, as chroma is smooth
_FLOW_REDUCTION = 4  # finer flow follows the fields' aliasing rather than the motion
_SMALLEST_SIDE = 32  # that OpenCV's flow accepts safely
_WINDOW = (7, 3)  # columns and field lines over which agreement is measured
_NOISE = 2.0  # the mean squared difference that coding leaves between equal pictures
_DETAIL_TRUST = 2.5  # a warped field counts as much as the interpolation if its error is this many times its detail
_STILL = (
    8.0  # the mean squared change from frame to frame at which the second field counts as much as the interpolation
)


def deinterlace(planes: Planes, top_first: bool, before: Planes | None, after: Planes | None) -> list[np.ndarray]:
    """Return new, progressive planes for a frame's Y, Cb and Cr, whose chroma may have any subsampling.

    `before` and `after` are the neighbouring frames' planes, of the same sizes, or None where the shot has none.
    """
    if min(len(plane) for plane in planes) < 2:
        return [plane.copy() for plane in planes]
    first = 0 if top_first else 1
    guide = _reduced(planes[0], first)
    # The second fields of these frames come just before and just after the first field.
    warps = [(frame[0], _flow(guide, _reduced(frame[0], 1 - first))) for frame in (before, planes) if frame]
    neighbours: Sequence[np.ndarray | None] = before or after or [None] * len(planes)
    return [
        _deinterlace_plane(planes[0], first, _LUMA_TAPS, neighbours[0], warps),
        *(_deinterlace_plane(planes[n], first, _CHROMA_TAPS, neighbours[n]) for n in range(1, len(planes))),
    ]


def _deinterlace_plane(
    plane: np.ndarray,
    first: int,
    taps: np.ndarray,
    neighbour: np.ndarray | None,
    warps: Sequence[tuple[np.ndarray, np.ndarray]] = (),
) -> np.ndarray:
    """`neighbour` shows what is still. Each of `warps` is a plane, and the flow into its second field."""
    known, missing = np.s_[first::2], np.s_[1 - first :: 2]
    interpolated = _interpolated(plane, first, taps)
    total, weights = np.zeros_like(interpolated), np.ones_like(interpolated)
    for other, flow in warps:
        positions, lines_moved = _field_positions(flow, plane.shape, 1 - first)
        warped = cv2.remap(other[missing], positions, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
        detail = warped[missing] - _interpolated(warped, first, taps)
        error = _mean_square(cv2.absdiff(warped[known], plane[known]))
        _add_warped(total, weights, detail, _mean_square(detail), error, lines_moved, first)
    if neighbour is not None:
        change = _mean_square(cv2.absdiff(plane, neighbour), (_WINDOW[0], 2 * _WINDOW[1] - 1))[missing]
        weight = np.square(_STILL / (change + np.float32(0.05)))
        total += weight * (plane[missing] - interpolated)
        weights += weight
    progressive = plane.copy()
    progressive[missing] = np.clip(interpolated + total / weights + 0.5, 0, 255)
    return progressive


def _interpolated(plane: np.ndarray, parity: int, taps: np.ndarray) -> np.ndarray:
    """The other field's lines, as float32, from the field of this parity alone."""
    field = cv2.copyMakeBorder(plane[parity::2], 0, 1, 0, 0, cv2.BORDER_REPLICATE)
    lines = cv2.filter2D(field, cv2.CV_32F, taps, anchor=(0, 1 + parity), borderType=cv2.BORDER_REPLICATE)
    return lines[: (len(plane) + parity) // 2]


def _mean_square(values: np.ndarray, window: tuple[int, int] = _WINDOW) -> np.ndarray:
    return cv2.blur(np.square(values, dtype=np.float32), window)


def _reduced(luma: np.ndarray, parity: int) -> np.ndarray:
    """A small picture of one field, placed as in the frame, so that a still scene has no flow between its fields."""
    height, width = luma.shape
    whole = luma.copy()
    whole[1 - parity :: 2] = cv2.convertScaleAbs(_interpolated(luma, parity, _LUMA_TAPS))
    size = max(width // _FLOW_REDUCTION, _SMALLEST_SIDE), max(height // _FLOW_REDUCTION, _SMALLEST_SIDE)
    return cv2.resize(cv2.resize(whole, (2 * size[0], 2 * size[1])), size, interpolation=cv2.INTER_AREA)


def _flow(picture: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where each pixel lies in `other`, as (rows, columns, 2) displacements in picture widths and heights."""
    estimator = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    estimator.setFinestScale(0)
    estimator.setVariationalRefinementIterations(0)
    flow: np.ndarray = estimator.calc(picture, other, None)  # type: ignore[call-overload]
    return flow / np.array(picture.shape[::-1], np.float32)


def _field_positions(flow: np.ndarray, shape: tuple[int, ...], parity: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's x and y in the field of this parity that `flow` leads to; and dy on the lines of that parity."""
    size = shape[1], shape[0]
    positions = cv2.resize(flow * np.array(size, np.float32), size)
    lines_moved = positions[parity::2, :, 1].copy()
    _displace(positions, parity)
    return positions, lines_moved


@compiled()
def _displace(flow: np.ndarray, parity: int) -> None:
    for y in range(flow.shape[0]):
        for x in range(flow.shape[1]):
            flow[y, x, 0] += np.float32(x)
            flow[y, x, 1] = (flow[y, x, 1] + np.float32(y - parity)) * np.float32(0.5)


@compiled(error_model="numpy")
def _add_warped(
    total: np.ndarray,
    weights: np.ndarray,
    detail: np.ndarray,
    energy: np.ndarray,
    error: np.ndarray,
    lines_moved: np.ndarray,
    first: int,
) -> None:
    """Add a warped field's detail and its weight. `error` is on the known lines, and all else on the missing ones."""
    for y in range(total.shape[0]):
        above, below = error[max(y - first, 0)], error[min(y - first + 1, len(error) - 1)]
        for x in range(total.shape[1]):
            agreement = (_NOISE + _DETAIL_TRUST * energy[y, x]) / (_NOISE + (above[x] + below[x]) / 2)
            # After moving by an odd number of lines, a field holds the lines that are known already.
            novelty = abs(lines_moved[y, x] - 2 * np.floor(lines_moved[y, x] / 2) - 1)
            weight = agreement * agreement * novelty
            total[y, x] += weight * detail[y, x]
            weights[y, x] += weight
