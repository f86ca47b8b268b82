"""Made label maps, and plain ways to code and judge them."""

import io

import cv2
import numpy as np

from vopkit.codecs.vks import ShapeReader, ShapeWriter


def encode(label_maps, **options):
    stream = io.BytesIO()
    writer = ShapeWriter(stream, label_maps[0].shape[1], label_maps[0].shape[0], **options)
    for labels in label_maps:
        writer.add(labels)
    writer.close()
    return stream.getvalue()


def decode(data):
    return list(ShapeReader(io.BytesIO(data)))


def presenter(frames=30, sway=3.0, period=60):
    """A head and shoulders at QCIF that lean from the waist by `sway` pixels at the head, which also nods."""
    body = [(36, 150), (39, 118), (44, 98), (53, 88), (70, 82), (79, 76), (80, 62), (96, 62), (97, 76), (106, 82)]
    body += [(123, 88), (132, 98), (137, 118), (140, 150)]
    label_maps = []
    for frame in range(frames):
        phase = 2 * np.pi * frame / period
        head = cv2.ellipse2Poly((88 * 8, round(8 * (46 + np.sin(1.5 * phase)))), (18 * 8, 24 * 8), 0, 0, 360, 5)
        large = np.zeros((144 * 8, 176 * 8), np.uint8)
        for part in (np.array(body) * 8.0, head.astype(float)):
            part[:, 0] += sway * np.sin(phase) * (170 * 8 - part[:, 1]) / 124
            cv2.fillPoly(large, [part.round().astype(np.int32)], 255)
        small = cv2.resize(large, (176, 144), interpolation=cv2.INTER_AREA)
        label_maps.append((cv2.GaussianBlur(small, (0, 0), 1.5) > 127).astype(np.uint8))
    return label_maps


def blobs(rng, shape=(40, 56), objects=3, smoothness=2.0):
    """Objects with holes and several parts, which touch each other and the frame's edge."""
    fields = [cv2.GaussianBlur(rng.standard_normal(shape), (0, 0), smoothness) for _ in range(objects + 1)]
    return np.argmax(fields, axis=0).astype(np.uint8)


SHAPE = (40, 56)


def painted(*strokes, shape=SHAPE):
    labels = np.zeros(shape, np.uint8)
    for where, object_id in strokes:
        labels[where] = object_id
    return labels


def drifting(labels):
    return [np.roll(labels, (frame, 2 * frame), (0, 1)) for frame in (0, 1, 1, 3)]


def awkward_clips():
    rng, s = np.random.default_rng(0), np.s_
    diagonals = np.eye(*SHAPE, dtype=np.uint8) | np.eye(*SHAPE, dtype=np.uint8)[::-1]
    return {
        "nested holes": drifting(painted((s[2:36, 2:50], 1), (s[6:30, 6:40], 0), (s[10:25, 9:30], 1), (s[15, 15], 0))),
        "many parts": drifting(blobs(rng, objects=1, smoothness=1.2)),
        "specks": drifting(painted((s[::7, ::9], 1))),
        "pinholes": drifting(painted((s[:], 1), (s[::7, ::9], 0))),
        "lines": drifting(diagonals | painted((s[20, 3:50], 1), (s[:, 10], 1))),
        "slits": drifting(painted((s[4:34, 4:50], 1), (s[4:28, 8:48:6], 0))),
        "a line between objects": drifting(painted((s[5:20], 9), (s[20], 1), (s[21:35], 255))),
        "several objects": drifting(blobs(rng, objects=5)),
        "255 objects": drifting(np.arange(256, dtype=np.uint8).reshape(16, 16).repeat(3, 0).repeat(2, 1)),
        "unrelated frames": [blobs(rng) for _ in range(4)],
        "empty and full frames": [painted(), blobs(rng), painted(), painted(), painted((s[:], 7)), blobs(rng)],
        "noise": list(rng.integers(0, 2, (3, *SHAPE), np.uint8)),
        "noise of several ids": list(rng.integers(0, 4, (3, *SHAPE), np.uint8)),
        "chessboard": drifting((np.indices(SHAPE).sum(axis=0) % 2).astype(np.uint8)),
        "one pixel": [np.full((1, 1), object_id, np.uint8) for object_id in (1, 1, 0, 3)],
        "one row": list(rng.integers(0, 2, (3, 1, 50), np.uint8)),
        "one column": list(rng.integers(0, 2, (3, 50, 1), np.uint8)),
        "edges past the tables of lengths": drifting(painted((s[2:8, 600:900], 1), shape=(12, 920))),
    }


CLIPS = awkward_clips()


def distance_to(pixels):
    return cv2.distanceTransform((~pixels).astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)


def outline(mask):
    filled = mask[:-1, :-1].astype(int) + mask[1:, :-1] + mask[:-1, 1:] + mask[1:, 1:]
    return filled % 4 > 0


def is_within_bound(original, decoded, max_error):
    """The promise of `bound.py`, by distance transforms."""
    for object_id in np.setdiff1d([original, decoded], 0):
        true, found = np.pad(original == object_id, 1), np.pad(decoded == object_id, 1)
        depths = np.where(true, distance_to(~true), distance_to(true))[true != found]
        gaps = distance_to(outline(found))[outline(true)]
        if max(depths.max(initial=0), gaps.max(initial=0)) > max_error + 1:
            return False
    return True
