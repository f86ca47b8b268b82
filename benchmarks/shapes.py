"""Bytes and CPU time a frame for the true masks of each clip: vertex coded intra and inter, beside palette PNG."""

import io
import time
from collections import Counter
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from PIL import Image

from benchmarks.clips import clip_parser, find_clips
from vopkit.codecs.vks import ShapeReader, ShapeWriter

Result = TypeVar("Result")
_CODINGS = ("png", "intra", "inter")


def timed(action: Callable[..., Result], *arguments: object) -> tuple[Result, float]:
    began = time.process_time()
    result = action(*arguments)
    return result, 1000 * (time.process_time() - began)


def encode_shapes(planes: list[np.ndarray], max_error: float, intra: bool) -> bytes:
    stream = io.BytesIO()
    writer = ShapeWriter(stream, planes[0].shape[1], planes[0].shape[0], max_error=max_error, intra=intra)
    for plane in planes:
        writer.add(plane)
    writer.close()
    return stream.getvalue()


def decode_shapes(data: bytes) -> None:
    for _ in ShapeReader(io.BytesIO(data)):
        pass


def encode_png(plane: np.ndarray) -> bytes:
    """As Pillow saves it by default, with a palette no longer than the ids need."""
    image, stream = Image.fromarray(plane), io.BytesIO()
    image.putpalette(bytes(3 * (int(plane.max()) + 1)))
    image.save(stream, "PNG")
    return stream.getvalue()


def decode_pngs(files: list[bytes]) -> None:
    for data in files:
        np.asarray(Image.open(io.BytesIO(data)))


def measure(planes: list[np.ndarray], max_error: float) -> dict[str, float]:
    files, encoding = timed(lambda: [encode_png(plane) for plane in planes])
    sums = {"png bytes": sum(map(len, files)), "png encode": encoding, "png decode": timed(decode_pngs, files)[1]}
    for coding in ("intra", "inter"):
        data, sums[f"{coding} encode"] = timed(encode_shapes, planes, max_error, coding == "intra")
        sums[f"{coding} bytes"], sums[f"{coding} decode"] = len(data), timed(decode_shapes, data)[1]
    return sums | {"frames": len(planes)}


def row(name: str, sums: dict[str, float]) -> str:
    each = {key: value / sums["frames"] for key, value in sums.items()}
    cells = (f"{each[f'{c} bytes']:9.1f}{each[f'{c} encode']:7.2f}{each[f'{c} decode']:7.2f}" for c in _CODINGS)
    return f"{name:18}{''.join(cells)}{sums['inter bytes'] / sums['intra bytes']:13.1%}"


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--max-error", type=float, default=1.5, metavar="PX")
    arguments = parser.parse_args()
    clips = find_clips(arguments)
    measure(clips[0].planes()[:3], arguments.max_error)  # loads the kernels
    print(f"{'a frame':18}" + "".join(f"{coding + ' B':>9} enc ms dec ms" for coding in _CODINGS) + "  inter/intra")
    totals: Counter[str] = Counter()
    for clip in clips:
        sums = measure(clip.planes(), arguments.max_error)
        totals.update(sums)
        print(row(clip.name, sums), flush=True)
    print(row("all", totals))


if __name__ == "__main__":
    main()
