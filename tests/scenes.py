"""Made clips whose true planes are known."""

import base64
from collections.abc import Callable
from dataclasses import dataclass, field

import cv2
import numpy as np

from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.sample import write_mpeg


def texture(seed, size, colour, contrast=22):
    """Blotches of several sizes around a colour, as (height, width, 3) RGB."""
    random = np.random.default_rng(seed)
    width, height = size
    noise = sum(
        cv2.resize(random.normal(size=(height // cell + 2, width // cell + 2)), size, interpolation=cv2.INTER_CUBIC)
        for cell in (4, 9, 23)
    )
    return np.clip(noise[..., None] * contrast / 1.7 + colour, 0, 255).astype(np.uint8)


@dataclass
class Sprite:
    """A rigid textured ellipse. One with the id 0 is scenery that can hide an object."""

    id: int
    centre: Callable[[int], tuple[float, float]]
    radii: tuple[int, int] = (40, 30)
    colour: tuple[int, int, int] = (225, 150, 70)
    seed: int = 1

    def draw(self, n, picture, plane):
        x, y = (round(value) for value in self.centre(n))
        rx, ry = self.radii
        rows, columns = np.nonzero(np.hypot(*np.mgrid[-1 : 1 : 2j * ry, -1 : 1 : 2j * rx]) <= 1)
        colours = texture(self.seed, (2 * rx, 2 * ry), self.colour)[rows, columns]
        rows, columns = rows + y - ry, columns + x - rx
        inside = (rows >= 0) & (rows < plane.shape[0]) & (columns >= 0) & (columns < plane.shape[1])
        picture[rows[inside], columns[inside]] = colours[inside]
        plane[rows[inside], columns[inside]] = self.id


@dataclass
class Scene:
    sprites: list[Sprite] = field(default_factory=lambda: [Sprite(1, lambda n: (60 + 4 * n, 80 + n))])
    frames: int = 46
    size: tuple[int, int] = (320, 192)
    colour: tuple[int, int, int] = (50, 85, 70)
    seed: int = 0

    def render(self, n):
        picture = texture(self.seed, self.size, self.colour)
        plane = np.zeros(self.size[::-1], np.uint8)
        for sprite in self.sprites:
            sprite.draw(n, picture, plane)
        return picture, plane

    def pictures(self):
        return (self.render(n)[0] for n in range(self.frames))

    def plane(self, n):
        return self.render(n)[1]

    def write(self, path, **encoding):
        write_mpeg(path, self.pictures(), **encoding)
        return path

    def write_mask(self, path, n=0):
        path.write_bytes(encode_label_map(self.plane(n)))
        return path

    def prompt(self, n, object_id=1):
        return mask_prompt(n, self.plane(n) == object_id)

    def overlaps(self, package, object_id=1):
        """J for each frame of a package."""
        return np.array([overlap(package.alpha(n) == object_id, self.plane(n) == object_id) for n in package.frames])


def mask_prompt(n, mask):
    return {"frame": n, "mask": base64.b64encode(encode_label_map(mask.astype(np.uint8))).decode()}


def one_object(*prompts, **settings):
    return {"objects": [{"id": 1, "prompts": list(prompts)}], **settings}


def overlap(a, b):
    return np.count_nonzero(a & b) / np.count_nonzero(a | b) if (a | b).any() else 1.0
