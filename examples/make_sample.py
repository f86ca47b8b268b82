"""Write the generated files that the manual's examples use.

    python examples/make_sample.py [FOLDER]

FOLDER, by default `sample`, gets video.mpg (a balloon over hills), first.png (the balloon's mask in frame 0) and
sunset.png (a new background).
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image

# This module is internal, so the script belongs with the checkout that it came in.
from vopkit.media.sample import SAMPLE_SIZE, sample_label_map, write_sample


def sunset(width: int, height: int) -> Image.Image:
    """Draw an evening sky over the sea."""
    y, x = np.mgrid[:height, :width] / height
    horizon = 0.78
    heights = (0, 0.45, horizon, horizon + 0.005, 1)
    colours = np.array([(24, 22, 72), (128, 62, 122), (252, 156, 84), (70, 56, 104), (14, 20, 52)])
    picture = np.dstack([np.interp(y, heights, channel) for channel in colours.T])
    sun = np.clip((0.09 - np.hypot(x - 0.4, y - 0.73)) * height, 0, 1) * (y < horizon)
    return Image.fromarray((picture + sun[..., None] * ((255, 232, 170) - picture)).astype(np.uint8))


def main() -> None:
    parser = argparse.ArgumentParser(description="Write a sample video, its first mask and a new background.")
    parser.add_argument("folder", nargs="?", type=Path, default=Path("sample"))
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    write_sample(folder / "video.mpg")
    Image.fromarray(sample_label_map(0) * 255).save(folder / "first.png")
    sunset(*SAMPLE_SIZE).save(folder / "sunset.png")
    print(f"{folder}: video.mpg, first.png and sunset.png")


if __name__ == "__main__":
    main()
