"""Track the sample's balloon from Python, and paste its cut-outs from several frames on one background.

    python examples/make_sample.py
    python examples/composite.py

The result is sample/composite.png.
"""

from pathlib import Path

from PIL import Image

import vopkit

folder = Path("sample")
package = vopkit.transcode(
    folder / "video.mpg",
    folder / "cutouts",
    mask=folder / "first.png",
    tracker="fast",
    outputs=["alpha", "png"],
    feather=1,
)

picture = Image.open(folder / "sunset.png").convert("RGBA")
for frame in package.frames[::37]:
    label_map = package.alpha(frame)
    print(f"frame {frame}: the balloon covers {(label_map == 1).sum()} pixels")
    picture.alpha_composite(Image.open(package.path / f"objects/1/{frame:06d}.png"))
picture.save(folder / "composite.png")
