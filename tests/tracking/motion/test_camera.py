import numpy as np

from vopkit.tracking.motion.camera import FIT_STRIDE, fit_affine_camera, fit_quadratic_camera

PAN_AND_ZOOM = np.array([[0.01, 0.002, 3.0], [-0.002, 0.01, -1.5]])


def camera_flow():
    y, x = np.indices((120, 160))
    return (np.dstack([x, y, np.ones_like(x)]) @ PAN_AND_ZOOM.T).astype(np.float32)


def with_an_object(flow):
    flow[40:80, 50:100] = -6, 4
    return flow


def test_the_affine_fit_ignores_an_object_that_the_mask_missed():
    flow = with_an_object(camera_flow())
    background = np.ones(flow.shape[:2], bool)[::FIT_STRIDE, ::FIT_STRIDE].copy()
    assert np.allclose(fit_affine_camera(flow, background), PAN_AND_ZOOM, atol=1e-3)


def test_the_quadratic_fit_gives_the_cameras_flow_behind_an_object():
    fitted, noise = fit_quadratic_camera(with_an_object(camera_flow()))
    assert np.allclose(fitted, camera_flow(), atol=0.01)
    assert noise < 0.1
