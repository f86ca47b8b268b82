"""Generated composites with true alpha: furry, leafy, blurred and hard-edged objects over textures. None is a photo.

Pictures are float32 Y, Cb and Cr, with chroma centred on 0. Objects are drawn at twice the size and then shrunk.
"""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.random import Generator

SIDE = 192
_FINE = 2 * SIDE
_PATTERN_SIDE = 320
_SUBPIXEL = 3  # bits of fraction in the coordinates that OpenCV draws with


class Composite(NamedTuple):
    picture: np.ndarray  # (SIDE, SIDE, 3) uint8 Y, Cb and Cr
    alpha: np.ndarray  # from 0 to 1
    mask: np.ndarray  # boolean, and about as wrong as a tracker's


def between(random: Generator, low: float, high: float) -> float:
    """A log-uniform number."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def noise(random: Generator, side: int, cell: float, octaves: int = 1, falloff: float = 0.5) -> np.ndarray:
    total = np.zeros((side, side), np.float32)
    for octave in range(octaves):
        cells = int(side * 2**octave / cell) + 2
        coarse = random.standard_normal((cells, cells), np.float32)
        total += falloff**octave * cv2.resize(coarse, (side, side), interpolation=cv2.INTER_CUBIC)
    return total


def blurred(values: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(values, (0, 0), sigma) if sigma > 0.2 else values


def make_pattern(random: Generator) -> np.ndarray:
    """Three channels of about unit deviation: dead leaves, streaks, or clouds."""
    side, kind = _PATTERN_SIDE, random.random()
    cell, falloff = between(random, 30, 250), random.uniform(0.4, 1)
    clouds = np.dstack(
        [noise(random, side, cell, int(np.log2(cell)), falloff * (1 if c == 0 else 0.7)) for c in range(3)]
    )
    if kind < 0.25:
        return clouds / clouds.std()
    canvas, smallest = np.full((side, side, 3), 128, np.uint8), between(random, 1.5, 30)
    palette, direction = random.normal(128, 32, (random.integers(2, 12), 3)), random.uniform(0, 180)
    spread, thinness = between(random, 5, 180), between(random, 0.03, 0.3) if kind > 0.75 else 1
    for _ in range(min(int(40_000 / smallest**2 / thinness**0.5) + 12, 4000)):
        radius = min(smallest * random.random() ** -0.5, 150) / thinness**0.5
        axes = int(radius), max(int(radius * thinness * random.uniform(0.25, 1)), 1)
        colour = palette[random.integers(len(palette))] + random.normal(0, (16, 4, 4))
        corners = cv2.ellipse2Poly(
            random.integers(side, size=2).tolist(),
            axes,
            int(random.normal(direction, spread)),
            0,
            360,
            int(random.choice([10, 10, 72, 90])),
        )
        cv2.fillConvexPoly(canvas, corners, colour.tolist(), cv2.LINE_AA)
    bend = between(random, 0.5, 10)
    y, x = np.indices((side, side), np.float32)
    x, y = (axis + bend * noise(random, side, 60, 4, 0.6) for axis in (x, y))
    leaves = (cv2.remap(canvas, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT).astype(np.float32) - 128) / 32
    return leaves + between(random, 0.15, 0.9) * clouds / clouds.std()


def _texture(random: Generator, patterns: list[np.ndarray], colour: np.ndarray) -> np.ndarray:
    turn = cv2.getRotationMatrix2D((SIDE / 2, SIDE / 2), random.uniform(0, 360), between(random, 0.55, 2.2))
    turn[:, 2] -= random.uniform(0, 128, 2)
    pattern = cv2.warpAffine(
        patterns[random.integers(len(patterns))], turn, (SIDE, SIDE), borderMode=cv2.BORDER_REFLECT
    )
    contrast = between(random, 9, 55) if random.random() < 0.93 else 1
    mixing = np.zeros((3, 3))
    mixing[0, 0], mixing[1:, 1:] = contrast, random.normal(0, contrast * between(random, 0.05, 0.4), (2, 2))
    mixing[1:, 0] = contrast * colour[1:] / (colour[0] + 20) * random.uniform(0, 1)  # shading scales the chroma too
    return cv2.transform(pattern, np.column_stack([mixing, colour]).astype(np.float32))


def _patchwork(random: Generator, patterns: list[np.ndarray], colour: np.ndarray) -> np.ndarray:
    """A texture, often with parts of another: skin beside cloth, or sky behind leaves."""
    texture = _texture(random, patterns, colour)
    if random.random() < 0.5:
        return texture
    parts = noise(random, SIDE, between(random, 40, 200), int(random.integers(1, 6)), random.uniform(0.4, 0.8))
    share = blurred((parts > random.uniform(0, 0.8)).astype(np.float32), between(random, 0.5, 2))[..., None]
    return texture + share * (_texture(random, patterns, _colour(random)) - texture)


def _colour(random: Generator) -> np.ndarray:
    luma = 22 + 205 * random.beta(1.4, 2)
    return np.array([luma, *random.normal(0, between(random, 4, 40) * min(luma / 80, 1), 2)])


def _strands(random: Generator, roots: np.ndarray, angles: np.ndarray, length: float, curl: float) -> np.ndarray:
    """Polylines of (strands, points, 2), in OpenCV's fixed point."""
    turns = np.cumsum(random.normal(0, curl, (len(roots), 1)) + random.normal(0, curl, (len(roots), 6)), axis=1)
    steps = (length / 6 * random.lognormal(0, 0.45, (len(roots), 1, 1))) * np.dstack(
        [np.cos(angles[:, None] + turns), np.sin(angles[:, None] + turns)]
    )
    points = roots[:, None] + np.concatenate([np.zeros_like(steps[:, :1]), np.cumsum(steps, axis=1)], axis=1)
    return (points * 2**_SUBPIXEL).astype(np.int32)


def _shrunk(canvas: np.ndarray) -> np.ndarray:
    return cv2.resize(canvas, (SIDE, SIDE), interpolation=cv2.INTER_AREA).astype(np.float32) / 255


def _body(random: Generator) -> tuple[np.ndarray, np.ndarray]:
    """A solid shape at twice the size, and the smooth field whose sign it follows."""
    field = noise(random, _FINE, between(random, 180, 700))
    field -= np.quantile(field[::8, ::8], random.uniform(0.4, 0.7))
    rough = field + between(random, 0.003, 0.25) * noise(random, _FINE, between(random, 15, 90), 2)
    body = (rough > 0).astype(np.uint8) * 255
    if random.random() < 0.35:  # limbs and corners, or gaps
        for _ in range(random.integers(1, 8)):
            axes = int(between(random, 20, 160)), int(between(random, 3, 50))
            corners = cv2.ellipse2Poly(
                random.integers(_FINE, size=2).tolist(),
                axes,
                int(random.integers(180)),
                0,
                360,
                int(random.choice([5, 60, 90])),
            )
            cv2.fillConvexPoly(body, corners, 255 * int(random.random() < 0.7), cv2.LINE_AA)
    return body, field


def _object(random: Generator, texture: np.ndarray, backdrop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An object's colours and alpha."""
    body, field = _body(random)
    outline = np.argwhere(cv2.morphologyEx(body, cv2.MORPH_GRADIENT, np.ones((2, 2), np.uint8)) > 128)
    kind, alpha = random.random(), _shrunk(body)
    # Light falls off, or catches, towards the rim.
    rim = (1 - blurred(alpha, between(random, 1, 8))) * (random.normal(-0.15, 0.35) + 0.3 * noise(random, SIDE, 90))
    texture = texture * (1 + rim.clip(-0.7, 0.7))[..., None]
    if kind < 0.42 or not len(outline):
        return texture, alpha
    down, across = np.gradient(cv2.blur(body.astype(np.float32), (25, 25)) + field)
    comb = between(random, 0.1, 1.2) * noise(random, _FINE, between(random, 12, 200)) + random.normal(0, 0.5)
    growth = noise(random, _FINE, between(random, 8, 250))
    odds = np.exp(between(random, 0.2, 2.5) * growth[tuple(outline.T)])
    leafy, colours = kind > 0.89, texture * alpha[..., None]
    length = between(random, 30, 150) if leafy else between(random, 5, 110)
    count = int(between(random, 3, 25) if leafy else len(outline) * between(random, 0.02, 0.9))
    curl, scatter, sheen = between(random, 0.02, 0.3), between(random, 0.05, 0.8), between(random, 0.03, 0.3)
    width, opacity = int(random.choice([1, 1, 1, 1, 2, 2, 4])), min(between(random, 0.3, 1.6), 1)
    smooth = blurred(texture, between(random, 0.5, 6))
    for layer in range(4):
        rows, columns = outline[random.choice(len(outline), count + 1, p=odds / odds.sum())].T
        outwards = np.arctan2(-down[rows, columns], -across[rows, columns])
        depth = random.uniform(0, length * (0.3 if leafy else 1.2), (len(rows), 1))
        roots = np.column_stack([columns, rows]) - depth * np.column_stack([np.cos(outwards), np.sin(outwards)])
        angles = outwards + comb[rows, columns] + random.normal(0, scatter, len(rows))
        strands, canvas = _strands(random, roots, angles, length, curl), np.zeros_like(body)
        cv2.polylines(
            canvas, strands, False, 255, int(between(random, 1.5, 9)) if leafy else width, cv2.LINE_AA, _SUBPIXEL
        )
        if leafy and layer % 2:
            leaf = between(random, 4, 20)
            for x, y in strands[:, 3::3].reshape(-1, 2) >> _SUBPIXEL:
                axes = int(leaf * random.uniform(0.6, 2)), int(leaf * random.uniform(0.2, 1))
                cv2.ellipse(canvas, (int(x), int(y)), axes, random.uniform(0, 180), 0, 360, 255, -1, cv2.LINE_AA)
        cover = _shrunk(canvas) * (1 if leafy else opacity)
        colours += cover[..., None] * (smooth * random.lognormal(0, sheen) - colours)
        alpha += cover * (1 - alpha)
    colours = (colours + 1e-3 * texture) / (alpha[..., None] + 1e-3)
    # Some of the surroundings' light reaches the object.
    spill = (between(random, 0.01, 0.4) * (1 - blurred(alpha, 2)))[..., None]
    return colours + spill * (backdrop.mean(axis=(0, 1)) - colours), alpha


def _through_a_camera(random: Generator, layer: np.ndarray) -> np.ndarray:
    """Defocus, motion blur and interlace, on premultiplied colours with alpha."""
    layer = blurred(layer, between(random, 0.2, 0.8))
    if random.random() < 0.2:
        share = (0.7 * noise(random, SIDE, 200) + 0.6).clip(0, 1)[..., None]
        layer = layer + share * (blurred(layer, between(random, 1, 5)) - layer)
    if random.random() < 0.2:
        reach, angle, kernel = between(random, 1.5, 14), random.uniform(0, np.pi), np.zeros((31, 31), np.uint8)
        ends = [
            np.rint(8 * (15 + sign * reach * np.array([np.cos(angle), np.sin(angle)]))).astype(int) for sign in (1, -1)
        ]
        cv2.line(kernel, *(end.tolist() for end in ends), 255, 1, cv2.LINE_AA, _SUBPIXEL)
        layer = cv2.filter2D(layer, -1, kernel.astype(np.float32) / kernel.sum())
    if random.random() < 0.05:
        shift = np.column_stack([np.eye(2), random.normal(0, (5, 1.5))])
        layer[1::2] = cv2.warpAffine(layer, shift, (SIDE, SIDE), borderMode=cv2.BORDER_REFLECT)[1::2]
    return layer


def _rough_mask(random: Generator, alpha: np.ndarray) -> np.ndarray:
    kind = random.random()
    if kind < 0.15:
        return alpha > 0.5
    soft = blurred(alpha, random.uniform(1, 4))
    if kind > 0.58:  # a tracker's outline is also ragged, and strays, mostly outwards
        soft = soft + between(random, 0.05, 0.7) * soft * (1 - soft) * noise(random, SIDE, between(random, 2, 6))
        y, x = np.indices(alpha.shape, np.float32)
        stray, cell = between(random, 0.3, 2), between(random, 10, 60)
        x, y = (axis + stray * noise(random, SIDE, cell) for axis in (x, y))
        return cv2.remap(soft, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT) > random.uniform(0.25, 0.6)
    return soft > 0.5


def make_composite(random: Generator, patterns: list[np.ndarray]) -> Composite:
    back_colour, front_colour = _colour(random), _colour(random)
    front_colour += (random.random() < 0.25) * random.uniform(0.3, 0.9) * (back_colour - front_colour)
    background = blurred(_patchwork(random, patterns, back_colour), random.choice([0, 0.5, between(random, 0.5, 5)]))
    colours, alpha = _object(random, _patchwork(random, patterns, front_colour), background)
    colours[..., 0], background[..., 0] = colours[..., 0].clip(18, 235), background[..., 0].clip(18, 235)
    layer = _through_a_camera(random, np.dstack([colours * alpha[..., None], alpha]).astype(np.float32))
    alpha = layer[..., 3].clip(0, 1)
    picture = layer[..., :3] + (1 - layer[..., 3:]) * background
    if random.random() < 0.35:  # a lens mixes light, not coded values
        front = (layer[..., 0] / (alpha + 1e-4) - 16).clip(0, 219)
        picture[..., 0] = 16 + np.sqrt(alpha * front**2 + (1 - alpha) * (background[..., 0] - 16) ** 2)
    if random.random() < 0.25:  # cameras sharpen
        picture[..., 0] += random.uniform(0.2, 1) * (
            picture[..., 0] - blurred(picture[..., 0], random.uniform(0.7, 1.6))
        )
    picture[..., 0] += between(random, 0.3, 3) * random.standard_normal(alpha.shape, np.float32)
    coded = (picture + np.float32([0, 128, 128])).round().clip(16, 240).astype(np.uint8)
    return Composite(coded, alpha, _rough_mask(random, alpha))
