"""Read cut-outs as (height, width, 4) uint8 RGBA with straight alpha, from a package's files or from its video."""

import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import av
import numpy as np

from vopkit.errors import InputError
from vopkit.limits import Limits
from vopkit.media.colour import full_planes_to_rgb, planes_to_rgb, to_rgb
from vopkit.media.images import opened_image
from vopkit.media.source import SourceInfo
from vopkit.media.sources.opening import open_source
from vopkit.media.video.video import Video
from vopkit.pipeline.package.files import PackageFiles
from vopkit.pipeline.package.manifest import layer_file
from vopkit.pipeline.spec.choices import parse_choices


def read_still(files: PackageFiles, name: str, mode: str) -> np.ndarray:
    with opened_image(files.read(name), name) as image:
        Limits().check_frame_size(*image.size)
        return np.array(image.convert(mode))


def decode_object(
    files: PackageFiles, output: str, object_id: int, info: SourceInfo, skip: int
) -> Iterator[np.ndarray]:
    """Yield an object's cut-outs from its file of the output `prores`, `webm` or `mpeg4`, less the first `skip`."""
    if output == "mpeg4":
        from vopkit.codecs.mpeg4 import LayerDecoder  # loads Numba
        from vopkit.pipeline.coding.compose import compose

        with files.open(layer_file(object_id)) as stream:
            yield from (
                scene.rgba for scene in islice(compose([LayerDecoder(stream)]), skip, None) if scene.rgba is not None
            )
        return
    name = f"objects/{object_id}.{'mov' if output == 'prores' else 'webm'}"
    try:
        with files.open(name) as stream, av.open(stream, "r") as movie:
            packets = movie.demux(movie.streams.video[0])
            if output == "prores":  # each picture stands alone
                for packet in islice(packets, skip, None):
                    yield from (_prores_rgba(frame, info) for frame in packet.decode())
            else:
                decoder = av.CodecContext.create("libvpx-vp9", "r")  # FFmpeg's own decoder drops the alpha
                for frame in islice((frame for packet in packets for frame in decoder.decode(packet)), skip, None):
                    luma, cb, cr, alpha = _planes(frame, np.uint8)
                    yield with_alpha(planes_to_rgb((luma, cb, cr), info.colour.matrix, info.colour.range), alpha)
    except (av.FFmpegError, IndexError):
        raise InputError(f"the package {files.path.name} is damaged: {name} cannot be decoded") from None


def _prores_rgba(frame: Any, info: SourceInfo) -> np.ndarray:
    *colours, alpha = _planes(frame, np.uint16)
    levels = 2 ** frame.format.components[0].bits
    limited = info.model_copy(update={"colour": info.colour.model_copy(update={"range": "limited"})})
    rgb = full_planes_to_rgb([plane * np.float32(256 / levels) for plane in colours], limited)
    return with_alpha(rgb.round().clip(0, 255).astype(np.uint8), np.rint(alpha * (255 / (levels - 1))).astype(np.uint8))


def _planes(frame: Any, sample: type) -> list[np.ndarray]:
    return [np.frombuffer(plane, sample).reshape(plane.height, -1)[:, : plane.width] for plane in frame.planes]


def with_alpha(rgb: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Join colours and alpha. What is wholly transparent becomes black, as in the output `png`."""
    return np.dstack([rgb, alpha]) * (alpha > 0)[..., None]


def open_video(path: Path, manifest: dict[str, Any]) -> Video:
    """Open the video that a package was made from, as its job saw it."""
    source, settings = manifest["source"], manifest["settings"]
    choices = parse_choices({}, settings)
    video = Video.open(open_source(path, choices), choices.stream)
    found, wanted = ("{width}x{height} with {frames} frames".format_map(info) for info in (dict(video.info), source))
    if found != wanted:
        raise InputError(f"{path.name} is not the package's video: it is {found}, not {wanted}")
    if video.info.checksum != source["checksum"]:
        warnings.warn(f"{path.name} is not the very file that the package was made from", stacklevel=4)
    return video.for_job(range(settings["start"], settings["end"]), deinterlace=settings.get("deinterlace", False))


def decode_pictures(video: Video, first: int) -> Iterator[np.ndarray]:
    return (to_rgb(frame, video.info) for frame in video.frames(first))
