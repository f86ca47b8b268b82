"""Global motion estimation: fit the camera's motion to a flow field that also holds moving objects.

Both fits are iteratively reweighted least squares with Geman-McClure weights, scaled by the median error. They differ
in what is known. A tracker knows which samples are background, and needs a quick affine fit for each object in each
frame. Discovery has no mask, so it trusts the picture's border most, and a whole frame needs a quadratic model.
"""

import cv2
import numpy as np

from vopkit.kernels import compiled
from vopkit.tracking.picture import sample_positions

FIT_STRIDE = 6  # a fit reads every sixth sample of the flow, across and down
_FIT_GRID = np.s_[2::FIT_STRIDE, 2::FIT_STRIDE]
_LEAST_AFFINE_SCALE, _LEAST_QUADRATIC_SCALE = 0.02, 0.003  # floors of the median squared error, in squared samples
_REGULARISATION = 1e-3  # keeps the affine fit solvable when its points lie in one line


@compiled()
def fit_affine_camera(flow: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Return the (2, 3) affine map from x, y and 1 to the background's flow.

    `flow` is (rows, columns, 2). `outside` marks the background, with one value for every FIT_STRIDE samples.
    """
    rows, columns = np.nonzero(outside)
    x, y = columns * FIT_STRIDE, rows * FIT_STRIDE
    u, v = np.empty(len(x)), np.empty(len(x))
    for i in range(len(x)):
        u[i], v[i] = flow[y[i], x[i]]
    model = np.zeros((2, 3))
    model[0, 2], model[1, 2] = np.median(u), np.median(v)
    for _ in range(3):
        errors = (model[0, 0] * x + model[0, 1] * y + model[0, 2] - u) ** 2
        errors += (model[1, 0] * x + model[1, 1] * y + model[1, 2] - v) ** 2
        weights = 1 / (1 + errors / max(np.median(errors), _LEAST_AFFINE_SCALE)) ** 2
        _fit_plane(x, y, u, weights, model[0])
        _fit_plane(x, y, v, weights, model[1])
    return model


@compiled()
def _fit_plane(x: np.ndarray, y: np.ndarray, values: np.ndarray, weights: np.ndarray, plane: np.ndarray) -> None:
    """Set `plane` to the weighted least-squares coefficients of x, y and 1."""
    total = weights.sum()
    mean_x, mean_y, mean = (weights * x).sum() / total, (weights * y).sum() / total, (weights * values).sum() / total
    xx, yy, xy, xv, yv = _REGULARISATION, _REGULARISATION, 0.0, 0.0, 0.0
    for i in range(len(x)):
        dx, dy, weight = x[i] - mean_x, y[i] - mean_y, weights[i]
        xx, yy, xy = xx + weight * dx * dx, yy + weight * dy * dy, xy + weight * dx * dy
        xv, yv = xv + weight * dx * values[i], yv + weight * dy * values[i]
    plane[0], plane[1] = (yy * xv - xy * yv) / (xx * yy - xy * xy), (xx * yv - xy * xv) / (xx * yy - xy * xy)
    plane[2] = mean - plane[0] * mean_x - plane[1] * mean_y


def fit_quadratic_camera(flow: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the camera's flow at each sample of a (rows, columns, 2) flow, and the median error near the border."""
    size = np.array(flow.shape[1::-1], np.float32)
    x, y = cv2.split(2 * sample_positions(flow.shape[1::-1]) / size - 1)
    terms = cv2.merge([np.ones_like(x), x, y, x * x, x * y, y * y])
    known, flows = terms[_FIT_GRID].reshape(-1, 6).astype(np.float64), flow[_FIT_GRID].reshape(-1, 2)
    outwards = np.abs(known[:, 1:3]).max(axis=1) ** 2 + 0.05
    model = np.zeros((6, 2))
    model[0] = np.median(flows[outwards > 0.6], axis=0)
    for count in (3, 3, 3, 3, 6, 6, 6, 6):  # affine at first, which an object cannot bend towards itself
        errors = np.square(known @ model - flows).sum(axis=1)
        usual = max(float(np.median(errors[outwards > 0.6])), _LEAST_QUADRATIC_SCALE)
        weighted = known.T[:count] * outwards / (1 + errors / usual) ** 2
        model[:count] = np.linalg.solve(weighted @ known[:, :count] + 1e-4 * np.eye(count), weighted @ flows)
    return (terms.reshape(-1, 6) @ model.astype(np.float32)).reshape(flow.shape), usual**0.5
