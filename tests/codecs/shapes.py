"""Made planes, and plain ways to code and judge them."""

import io

import cv2
import numpy as np

from vopkit.codecs.vks import ShapeReader, ShapeWriter


def encode(planes, **options):
    stream = io.BytesIO()
    writer = ShapeWriter(stream, planes[0].shape[1], planes[0].shape[0], **options)
    for plane in planes:
        writer.add(plane)
    writer.close()
    return stream.getvalue()


def decode(data):
    return list(ShapeReader(io.BytesIO(data)))


def presenter(frames=30, sway=3.0, period=60):
    """A head and shoulders at QCIF that lean from the waist by `sway` pixels at the head, which also nods."""
    body = [(36, 150), (39, 118), (44, 98), (53, 88), (70, 82), (79, 76), (80, 62), (96, 62), (97, 76), (106, 82)]
    body += [(123, 88), (132, 98), (137, 118), (140, 150)]
    planes = []
    for frame in range(frames):
        phase = 2 * np.pi * frame / period
        head = cv2.ellipse2Poly((88 * 8, round(8 * (46 + np.sin(1.5 * phase)))), (18 * 8, 24 * 8), 0, 0, 360, 5)
        large = np.zeros((144 * 8, 176 * 8), np.uint8)
        for part in (np.array(body) * 8.0, head.astype(float)):
            part[:, 0] += sway * np.sin(phase) * (170 * 8 - part[:, 1]) / 124
            cv2.fillPoly(large, [part.round().astype(np.int32)], 255)
        small = cv2.resize(large, (176, 144), interpolation=cv2.INTER_AREA)
        planes.append((cv2.GaussianBlur(small, (0, 0), 1.5) > 127).astype(np.uint8))
    return planes


def blobs(rng, shape=(40, 56), objects=3, smoothness=2.0):
    """Objects with holes and several parts, which touch each other and the frame's edge."""
    fields = [cv2.GaussianBlur(rng.standard_normal(shape), (0, 0), smoothness) for _ in range(objects + 1)]
    return np.argmax(fields, axis=0).astype(np.uint8)
