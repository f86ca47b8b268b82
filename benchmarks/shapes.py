"""Bytes, error and CPU time a frame for the true masks of a folder of clips: every shape codec beside its peers."""

import io
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from PIL import Image
from pycocotools import mask as coco

from benchmarks.clips import clip_parser, find_clips
from vopkit.codecs import mpeg4
from vopkit.codecs.contour import majority_filter
from vopkit.codecs.vks import ShapeReader, ShapeWriter

Planes = list[np.ndarray]
_PLOTTED_ERRORS = (1, 1.5, 3, 6)


class Coding(NamedTuple):
    family: str
    max_error: float | None  # None for a peer
    encode: Callable[[Planes], list[bytes]]
    decode: Callable[[list[bytes], Planes], Iterable[np.ndarray]]  # the planes tell the size and the ids

    @property
    def name(self) -> str:
        return f"{self.family} {self.max_error:g}" if self.max_error else self.family


def _ids(planes: Planes) -> range:
    return range(1, max(int(plane.max()) for plane in planes) + 1)


def _encode_vks(planes: Planes, **options: Any) -> list[bytes]:
    stream = io.BytesIO()
    writer = ShapeWriter(stream, planes[0].shape[1], planes[0].shape[0], **options)
    for plane in planes:
        writer.add(plane)
    writer.close()
    return [stream.getvalue()]


def _vks(family: str, max_error: float, intra: bool = False) -> Coding:
    encode = partial(_encode_vks, codec=family, max_error=max_error, intra=intra)
    return Coding(family + " intra" * intra, max_error, encode, lambda files, _: ShapeReader(io.BytesIO(files[0])))


def _encode_png(plane: np.ndarray) -> bytes:
    """As Pillow saves it by default, with a palette no longer than the ids need."""
    image, stream = Image.fromarray(plane), io.BytesIO()
    image.putpalette(bytes(3 * (int(plane.max()) + 1)))
    image.save(stream, "PNG")
    return stream.getvalue()


def _encode_rle(planes: Planes) -> list[bytes]:
    ids = _ids(planes)
    return [coco.encode(np.asfortranarray(plane == i))["counts"] for plane in planes for i in ids]


def _decode_rle(files: list[bytes], planes: Planes) -> Iterable[np.ndarray]:
    masks = (coco.decode({"size": planes[0].shape, "counts": counts}) for counts in files)
    ids = range(1, len(files) // len(planes) + 1)
    return (sum(next(masks) * np.uint8(i) for i in ids) for _ in planes)


def _encode_cae(planes: Planes) -> list[bytes]:
    streams = [io.BytesIO() for _ in _ids(planes)]
    for object_id, stream in enumerate(streams, 1):
        layer = mpeg4.Layer(kind="shape", width=planes[0].shape[1], height=planes[0].shape[0], ticks_per_second=25)
        encoder = mpeg4.LayerEncoder(stream, layer)
        for tick, plane in enumerate(planes):
            encoder.add(tick, None, plane == object_id)
        encoder.close()
    return [stream.getvalue() for stream in streams]


def _decode_cae(files: list[bytes], _: Planes) -> Iterable[np.ndarray]:
    frames = zip(*(mpeg4.LayerDecoder(io.BytesIO(data)) for data in files), strict=True)
    return (sum(vop.mask * np.uint8(i) for i, vop in enumerate(vops, 1)) for vops in frames)


def codings(errors: Iterable[float]) -> list[Coding]:
    return [
        Coding(
            "PNG",
            None,
            lambda ps: list(map(_encode_png, ps)),
            lambda fs, _: (np.asarray(Image.open(io.BytesIO(f))) for f in fs),
        ),
        Coding("COCO RLE", None, _encode_rle, _decode_rle),
        Coding("MPEG-4 CAE", None, _encode_cae, _decode_cae),
        Coding("filtered CAE", None, lambda planes: _encode_cae(list(map(majority_filter, planes))), _decode_cae),
        _vks("lossless", 0),
        *(_vks(family, error) for family in ("vertex", "contour") for error in errors),
        _vks("vertex", 1.5, intra=True),
    ]


def distortion(decoded: np.ndarray, true: np.ndarray) -> tuple[float, float]:
    """Dn, wrong pixels over object pixels; and Dp, how far the worst of them lies from the true outline."""
    if np.array_equal(decoded, true):
        return 0.0, 0.0
    x, y, width, height = cv2.boundingRect(decoded | true)
    decoded, true = (np.pad(plane[y : y + height, x : x + width], 1) for plane in (decoded, true))
    wrong, peak = decoded != true, 0.0
    for label in np.unique(true[wrong]):
        depth = cv2.distanceTransform((true == label).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
        peak = max(peak, float(depth[wrong].max()))
    return np.count_nonzero(wrong) / max(np.count_nonzero(true), 1), peak


def measure(coding: Coding, planes: Planes) -> dict[str, float]:
    """Sums over the frames."""
    began = time.process_time()
    files = coding.encode(planes)
    encoded = time.process_time()
    decoded = list(coding.decode(files, planes))
    times = {"encode": 1000 * (encoded - began), "decode": 1000 * (time.process_time() - encoded)}
    dn, dp = np.sum([distortion(*pair) for pair in zip(decoded, planes, strict=True)], axis=0)
    return times | {"bytes": sum(map(len, files)), "Dn": 100 * dn, "Dp": dp}


def plot(means: dict[Coding, dict[str, float]], target: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    families = defaultdict(list)
    for coding, mean in means.items():
        families[coding.family].append(mean)
    for panel, key, label in zip(
        panels, ("Dn", "Dp"), ("Dn: wrong pixels, % of the object", "Dp: peak error, pixels"), strict=True
    ):
        for (family, points), marker in zip(families.items(), "sDP*Xo^v", strict=True):
            panel.plot([p[key] for p in points], [p["bytes"] for p in points], marker=marker, label=family)
        panel.set(xlabel=label, yscale="log")
        panel.set_yticks([50, 100, 200, 500, 1000, 2000], labels=["50", "100", "200", "500", "1000", "2000"])
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("bytes a frame")
    panels[1].legend(ncols=2)
    figure.savefig(target, dpi=100)


def main() -> None:
    parser = clip_parser(__doc__)
    parser.add_argument("--plot", type=Path, metavar="IMAGE", help="try several errors, and draw bytes against error")
    arguments = parser.parse_args()
    clips, tried = find_clips(arguments), codings(_PLOTTED_ERRORS if arguments.plot else [1.5])
    for coding in tried:
        measure(coding, clips[0].planes()[:3])  # loads the kernels
    totals, frames = {coding: Counter() for coding in tried}, 0
    print(f"{'bytes':18}" + "".join(f"{coding.name:>17}" for coding in tried))
    for clip in clips:
        planes = clip.planes()
        sums = {coding: measure(coding, planes) for coding in tried}
        print(f"{clip.name:18}" + "".join(f"{each['bytes']:17}" for each in sums.values()), flush=True)
        for coding in tried:
            totals[coding].update(sums[coding])
        frames += len(planes)
    means = {coding: {key: value / frames for key, value in total.items()} for coding, total in totals.items()}
    print(f"\n{'a frame':18}    bytes    Dn %    Dp px  encode ms  decode ms")
    for coding, mean in means.items():
        print(f"{coding.name:18}" + "{bytes:9.1f}{Dn:8.2f}{Dp:9.2f}{encode:11.2f}{decode:11.2f}".format(**mean))
    if arguments.plot:
        plot(means, arguments.plot)


if __name__ == "__main__":
    main()
