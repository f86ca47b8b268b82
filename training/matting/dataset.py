"""Make the training set: composites, coded as MPEG-2 and described as the network reads them.

python -m training.matting.dataset FILE.npy
"""

import argparse
from pathlib import Path

import av
import cv2
import numpy as np

from training.matting.composites import SIDE, make_composite, make_pattern
from vopkit.matting.network import CHANNELS, describe_pixels

_PATTERNS = 400
_QUANTISERS = (2, 2, 3, 3, 3, 4, 5, 6, 8, 12)


def through_mpeg2(picture: np.ndarray, quantiser: int) -> np.ndarray:
    """Code Y, Cb and Cr as a 4:2:0 I-frame, and give them back as full-sized planes."""
    encoder = av.CodecContext.create("mpeg2video", "w")
    encoder.width, encoder.height, encoder.pix_fmt, encoder.framerate = SIDE, SIDE, "yuv420p", 25
    encoder.options, encoder.thread_count = {"qmin": str(quantiser), "qmax": str(quantiser)}, 1
    luma, *chroma = cv2.split(picture)
    halved = [
        cv2.resize(plane, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA).reshape(-1, SIDE) for plane in chroma
    ]
    packets = encoder.encode(av.VideoFrame.from_ndarray(np.vstack([luma, *halved]), "yuv420p")) + encoder.encode(None)
    decoder = av.CodecContext.create("mpeg2video", "r")
    decoder.thread_count = 1
    planes = next(frame for packet in (*packets, None) for frame in decoder.decode(packet)).to_ndarray()
    return np.array([planes[:SIDE], *(cv2.resize(c, (SIDE, SIDE)) for c in planes[SIDE:].reshape(2, SIDE // 2, -1))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="for (count, features and alpha, height, width) in 127ths")
    parser.add_argument("--count", type=int, default=10_000)
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    random = np.random.default_rng(0)
    patterns = [make_pattern(random) for _ in range(_PATTERNS)]
    samples = np.lib.format.open_memmap(arguments.file, "w+", np.int8, (arguments.count, CHANNELS + 1, SIDE, SIDE))
    for sample in samples:
        while not 0.03 < (composite := make_composite(random, patterns)).mask.mean() < 0.97:
            pass
        features = describe_pixels(through_mpeg2(composite.picture, random.choice(_QUANTISERS)), composite.mask)
        sample[:] = np.rint(127 * np.concatenate([features, composite.alpha[None]]))


if __name__ == "__main__":
    main()
