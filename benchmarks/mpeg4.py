"""The MPEG-4 encoder on each clip's true masks: bytes, luma PSNR and CPU time, beside a peer or a baseline.

shape: shape-only bytes, beside the ISO reference encoder's if ../peers.csv lists them.
object: shape and texture, beside decoding the source; each VOP is also decoded and compared with the reconstruction.
grey: grey-scale shape beside binary shape, and the mean error of the soft pixels. The alpha is a clip's `alpha/` if it
has one, or else its masks blurred by a pixel.
search: the source's vectors beside a full search.
rectangular: whole frames beside FFmpeg's mpeg4 encoder.
"""

import csv
import io
import time
from collections import Counter
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import NamedTuple

import av
import cv2
import numpy as np
from PIL import Image

from benchmarks.clips import Clip, clip_parser, decoding_time, find_clips
from vopkit.codecs.mpeg4 import Layer, LayerDecoder, LayerEncoder
from vopkit.codecs.mpeg4.layer import Kind
from vopkit.media.frame import Frame
from vopkit.media.video.video import Video

_QUANTISER = 4
_NEIGHBOURING_QUANTISERS = (3, 4, 5)
Frames = list[tuple[Frame, np.ndarray]]


class Result(NamedTuple):
    size: int
    psnr: float
    seconds: float = 0
    alpha_error: float = 0  # the mean over the pixels that are neither 0 nor 255


def luma_psnr(decoded: Iterable[np.ndarray], frames: Frames, whole: bool) -> float:
    squares = count = 0
    for luma, (frame, mask) in zip(decoded, frames, strict=True):
        where = np.s_[:] if whole else mask > 0
        errors = luma[where].astype(np.int32) - frame.luma[where]
        squares, count = squares + int(np.square(errors).sum()), count + errors.size
    return 10 * np.log10(255**2 * count / squares)


def encode(frames: Frames, kind: Kind, quantiser: int = _QUANTISER, full_search: bool = False) -> Result:
    stream, seconds, made = io.BytesIO(), 0.0, []
    encoder = LayerEncoder(stream, Layer(kind, *frames[0][1].shape[::-1], 25), quantiser, full_search=full_search)
    for frame, mask in frames:
        began = time.process_time()
        encoder.add(frame.index, (frame.luma, frame.cb, frame.cr), mask, frame.vectors, frame=frame.index)
        seconds += time.process_time() - began
        made.append(encoder.reconstruction())
    encoder.close()
    errors = []
    for vop, (planes, alpha), (_, mask) in zip(LayerDecoder(io.BytesIO(stream.getvalue())), made, frames, strict=True):
        same_shape = vop.mask is None or np.array_equal(vop.mask, mask > 0)
        same_alpha = vop.alpha is None or np.array_equal(vop.alpha, alpha)
        if not (same_shape and same_alpha and all(map(np.array_equal, vop.planes or (), planes or ()))):
            raise SystemExit("the decoder disagrees with the encoder")
        if vop.alpha is not None:
            errors.append(cv2.absdiff(vop.alpha, mask)[(mask > 0) & (mask < 255)])
    psnr = 0 if kind == "shape" else luma_psnr((planes[0] for planes, _ in made), frames, kind == "rectangular")
    return Result(stream.tell(), psnr, seconds, np.concatenate(errors).mean() if errors else 0)


def encode_with_ffmpeg(frames: Frames, quantiser: int) -> Result:
    """With its default tools, and I-VOPs as far apart as ours."""
    encoder, decoder = av.CodecContext.create("mpeg4", "w"), av.CodecContext.create("mpeg4", "r")
    encoder.height, encoder.width = frames[0][1].shape
    encoder.pix_fmt, encoder.time_base, encoder.thread_count = "yuv420p", Fraction(1, 25), 1
    bounds = {"qmin": quantiser, "qmax": quantiser, "lmin": 118 * quantiser, "lmax": 118 * quantiser, "g": 60, "bf": 0}
    encoder.options = {name: str(value) for name, value in bounds.items()}
    packets = []
    for frame, _ in frames:
        samples = np.concatenate([frame.luma, frame.cb, frame.cr], axis=None).reshape(-1, encoder.width)
        picture = av.VideoFrame.from_ndarray(samples, "yuv420p")
        picture.pts = frame.index
        packets += encoder.encode(picture)
    packets += encoder.encode(None)
    decoded = (picture.to_ndarray()[: encoder.height] for packet in packets for picture in decoder.decode(packet))
    return Result(sum(packet.size for packet in packets), luma_psnr(decoded, frames, True))


def size_at(psnr: float, results: list[Result]) -> float:
    """From a line through the logarithms of the sizes."""
    line = np.polyfit([result.psnr for result in results], np.log([result.size for result in results]), 1)
    return float(np.exp(np.polyval(line, psnr)))


def measure_shape(clip: Clip, frames: Frames) -> dict[str, float]:
    ours, peers = encode(frames, "shape"), clip.folder.parent.parent / "peers.csv"
    rows = csv.DictReader(peers.read_text().splitlines()) if peers.exists() else []
    listed = {row["clip"]: int(row["mpeg4_reference_shape_bytes"]) for row in rows}
    return {"bytes": ours.size, "reference bytes": listed.get(clip.name, np.nan), "ms": 1000 * ours.seconds}


def measure_object(clip: Clip, frames: Frames) -> dict[str, float]:
    ours, began = encode(frames, "object"), time.process_time()
    # On a busy machine the clock would flatter us, so the three runs' mean CPU time caps it.
    decoding = min(decoding_time(clip.video)[0], (time.process_time() - began) / 3)
    return {"bytes": ours.size, "dB": ours.psnr * len(frames), "ms": 1000 * ours.seconds, "source ms": 1000 * decoding}


def measure_grey(clip: Clip, frames: Frames) -> dict[str, float]:
    alphas = [np.array(Image.open(path).convert("L")) for path in sorted(clip.folder.glob("alpha/*.png"))]
    alphas = alphas or [cv2.GaussianBlur(mask * np.uint8(255), (0, 0), 1) for _, mask in frames]
    soft = [(frame, alpha) for (frame, _), alpha in zip(frames, alphas, strict=True)]
    encode(soft[:3], "grey")  # loads the kernels
    ours, coarse = encode(soft, "grey"), encode(soft, "grey", 31)
    binary = encode([(frame, alpha >= 128) for frame, alpha in soft], "object")
    return {
        "bytes": ours.size,
        "binary bytes": binary.size,
        "alpha error": ours.alpha_error * len(frames),
        "alpha error at quantiser 31": coarse.alpha_error * len(frames),
        "ms": 1000 * ours.seconds,
        "binary ms": 1000 * binary.seconds,
    }


def measure_search(clip: Clip, frames: Frames) -> dict[str, float]:
    reused = [encode(frames, "object", quantiser) for quantiser in _NEIGHBOURING_QUANTISERS]
    full = encode(frames, "object", full_search=True)
    times = {"reuse ms": 1000 * reused[1].seconds, "full ms": 1000 * full.seconds}
    return {"reuse bytes at that PSNR": size_at(full.psnr, reused), "full bytes": full.size} | times


def measure_rectangular(clip: Clip, frames: Frames) -> dict[str, float]:
    ours = encode(frames, "rectangular")
    peer = size_at(ours.psnr, [encode_with_ffmpeg(frames, quantiser) for quantiser in _NEIGHBOURING_QUANTISERS])
    return {"bytes": ours.size, "FFmpeg bytes at that PSNR": peer, "ms": 1000 * ours.seconds}


_MEASURES: dict[str, Callable[[Clip, Frames], dict[str, float]]] = {
    "shape": measure_shape,
    "object": measure_object,
    "grey": measure_grey,
    "search": measure_search,
    "rectangular": measure_rectangular,
}


def report(name: str, part: str, sums: Counter) -> None:
    figures = ", ".join(f"{key} {value / sums['frames']:.2f}" for key, value in sums.items() if key != "frames")
    print(f"{name:18}{part:12}a frame: {figures}", flush=True)


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=_MEASURES, default=list(_MEASURES))
    arguments = parser.parse_args()
    totals: dict[str, Counter] = {part: Counter() for part in arguments.parts}
    for clip in find_clips(arguments):
        frames = list(zip(Video.open(clip.video).frames(), (plane > 0 for plane in clip.planes()), strict=True))
        encode(frames[:3], "object")  # loads the kernels
        for part, total in totals.items():
            sums = Counter(_MEASURES[part](clip, frames) | {"frames": len(frames)})
            report(clip.name, part, sums)
            total.update(sums)
    for part, total in totals.items():
        report("all", part, total)


if __name__ == "__main__":
    main()
