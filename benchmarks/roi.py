"""Progressive stills of each clip's first frame, beside JPEG 2000 and plain EZW at the same size. PSNR is over RGB."""

import argparse
import io
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from benchmarks.clips import Clip, clip_parser, find_clips
from vopkit.codecs.roi import HEADER_BYTES, Header, decode_still, encode_still
from vopkit.codecs.roi.wavelet import analyse, level_count, synthesise
from vopkit.codecs.roi.zerotrees import Zerotrees, plane_count, quantise
from vopkit.media.colour import to_rgb
from vopkit.media.masks.reading import read_mask
from vopkit.media.sample import sample_frame, sample_label_map
from vopkit.media.video.video import Video

_RATES = (0.02, 0.1, 0.25, 1)  # bits a pixel; the first is a kilobyte at 854x480
_CODINGS = ("JPEG 2000", "plain EZW", "no region", "object first")
_SHOWN_BYTES = (500, 1000, 2000, 4000)


def psnr(decoded: np.ndarray, true: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean((decoded.astype(np.float32) - true) ** 2)))


def jpeg_2000(rgb: np.ndarray, size: int) -> bytes:
    """A bare codestream made for this one size, with the 9/7 wavelet, the colour transform and as many levels."""
    stream = io.BytesIO()
    options = {"irreversible": True, "mct": 1, "no_jp2": True, "num_resolutions": level_count(rgb.shape[:2]) + 1}
    Image.fromarray(rgb).save(stream, "JPEG2000", quality_mode="rates", quality_layers=[rgb.size / size], **options)
    return stream.getvalue()


def plain_ezw(rgb: np.ndarray) -> Callable[[int], np.ndarray]:
    """The picture at each file size, if the subbands' maxima are not sent. All else is as in a `.vkr` file."""
    shape, values = rgb.shape[:2], quantise(analyse(rgb))
    passes = list(Header(*shape[::-1], 1, 1, plane_count(values)).passes())

    def without_maxima(trees: Zerotrees) -> Zerotrees:
        for band in trees.parts[0]:
            band.become_significant()
        return trees

    def decode(size: int) -> np.ndarray:
        trees = without_maxima(Zerotrees(shape, None))
        trees.read(passes, payload[: size - HEADER_BYTES])
        return synthesise(trees.estimates())

    payload = without_maxima(Zerotrees(shape, None, values)).write(passes)
    return decode


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def measure(clip: Clip) -> tuple[np.ndarray, list[float]]:
    """PSNR by rate, coding and (object, picture); and the whole file's bits a pixel, PSNR and times."""
    video = Video.open(clip.video)
    rgb, mask = to_rgb(video.frame(0), video.info), read_mask(clip.first_mask) > 0
    object_first, encoding = timed(encode_still, rgb, mask)
    whole, decoding = timed(decode_still, object_first)
    no_region, plain = encode_still(rgb), plain_ezw(rgb)
    scores = []
    for rate in _RATES:
        peer = jpeg_2000(rgb, round(rate * mask.size / 8))
        size = len(peer)  # it misses its target a little
        pictures = [np.asarray(Image.open(io.BytesIO(peer))), plain(size)]
        pictures += [decode_still(data[:size]) for data in (no_region, object_first)]
        scores.append([(psnr(picture[mask], rgb[mask]), psnr(picture, rgb)) for picture in pictures])
    peer, peer_encoding = timed(jpeg_2000, rgb, len(object_first))
    _, peer_decoding = timed(Image.open(io.BytesIO(peer)).load)
    times = [encoding, decoding, peer_encoding, peer_decoding]
    return np.array(scores), [8 * len(object_first) / mask.size, psnr(whole, rgb), *times]


def report(clips: list[Clip]) -> None:
    measure(clips[0])  # loads the kernels
    results = []
    print(f"{'dB over JPEG 2000':18}  object at 0.1  no region at 1")
    for clip in clips:
        results.append(measure(clip))
        gain = results[-1][0] - results[-1][0][:, :1]
        print(f"{clip.name:18}{gain[1, 3, 0]:15.2f}{gain[3, 2, 1]:16.2f}", flush=True)
    scores, wholes = (np.array(column) for column in zip(*results, strict=True))
    print(f"\n{'object / picture':18}" + "".join(f"{coding:>16}" for coding in _CODINGS) + "  beats plain EZW")
    for rate, of_rate in zip(_RATES, scores.swapaxes(0, 1), strict=True):
        means = "".join("{:8.2f} / {:5.2f}".format(*pair) for pair in of_rate.mean(axis=0))
        wins = np.count_nonzero(of_rate[:, 2, 1] > of_rate[:, 1, 1])
        print(f"{rate:4} bits a pixel {means}  on {wins} of {len(clips)}")
    print(f"\n{'the whole file':18}    mean   least    most")
    names = ("bits a pixel", "PSNR", "encode, s", "decode, s", "JPEG 2000 encode", "JPEG 2000 decode")
    for name, column in zip(names, wholes.T, strict=True):
        print(f"{name:18}{column.mean():8.3f}{column.min():8.3f}{column.max():8.3f}")


def draw_sample(target: Path) -> None:
    """The middle of the sample at a few sizes: the balloon first, and below it with no region."""
    rgb, plane = sample_frame(30), sample_label_map(30)
    width, height = 190, 230
    y, x = (round(places.mean()) for places in plane.nonzero())
    left, top = max(x - width // 2, 0), max(y - height // 2, 0)
    sheet = Image.new("RGB", (len(_SHOWN_BYTES) * width, 2 * height))
    for row, (name, mask) in enumerate((("object first", plane), ("no region", None))):
        data = encode_still(rgb, mask)
        for column, size in enumerate(_SHOWN_BYTES):
            tile = Image.fromarray(decode_still(data[:size])).crop((left, top, left + width, top + height))
            ImageDraw.Draw(tile).text((6, 4), f"{size:,} bytes, {name}", "black", font_size=14)
            sheet.paste(tile, (column * width, row * height))
    sheet.quantize(kmeans=3).save(target, optimize=True)  # a palette keeps the file small


def main() -> None:
    drawing = argparse.ArgumentParser(add_help=False)
    drawing.add_argument("--sample", type=Path)
    if target := drawing.parse_known_args()[0].sample:
        draw_sample(target)
    else:
        report(find_clips(clip_parser(f"{__doc__} With --sample IMAGE alone, draws the sample.").parse_args()))


if __name__ == "__main__":
    main()
