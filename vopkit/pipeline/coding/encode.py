"""Code a folder of masks, or an image, to a file."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from vopkit.codecs import SHAPE_CODECS, mpeg4, roi, vks
from vopkit.errors import InputError
from vopkit.folders import staged_file
from vopkit.media.images import read_image
from vopkit.media.masks.archive import find_masks
from vopkit.media.masks.reading import MaskFolder, read_mask
from vopkit.pipeline.spec.schema import default_shape_codec
from vopkit.tracking.geometry import measure_objects

log = logging.getLogger(__name__)

_FRAME_RATE = 25  # masks have no timing, but an MPEG-4 stream must


def encode_masks(
    folder: Path,
    target: Path,
    *,
    codec: str | None,
    max_error: float,
    intra: bool,
    object_id: int | None,
    progress: Callable[[float], None],
) -> int:
    """Code a folder of masks, and return the number of frames. With `object_id`, all other objects are left out."""
    codec = codec or default_shape_codec(max_error)
    if codec not in (*SHAPE_CODECS, "mpeg4"):
        raise InputError(f"there is no codec {codec!r}; choose from {', '.join(SHAPE_CODECS)}, mpeg4, roi")
    if folder.is_file():
        raise InputError(f"{folder.name} is a file, and masks must be in a folder; for a still, add --codec roi")
    masks = MaskFolder(find_masks(folder) if folder.is_dir() else folder)
    if codec == "mpeg4" or object_id is not None:
        object_id = _one_object(masks, object_id)

    def label_maps() -> Iterator[np.ndarray]:
        for done, labels in enumerate(masks):
            progress(done / len(masks))
            yield labels if object_id is None else labels * (labels == object_id)

    with staged_file(target) as stream:
        if codec == "mpeg4":
            _write_mpeg4(stream, masks, label_maps(), object_id or 1, intra)
        else:
            shapes = vks.ShapeWriter(stream, masks.width, masks.height, codec=codec, max_error=max_error, intra=intra)
            for labels in label_maps():
                shapes.add(labels)
            shapes.close()
    for warning in masks.warnings + ["the masks are soft mattes and were made hard"] * masks.is_soft:
        _warn(warning)
    return len(masks)


def encode_image(image: Path, target: Path, mask: Path | None) -> roi.Header:
    """Code an image as a progressive still that sends all of the mask's objects first."""
    if image.is_dir():
        raise InputError(f"{image} is a folder, and the codec roi takes one image")
    rgb = read_image(image)
    region = read_mask(mask, (rgb.shape[1], rgb.shape[0]), "the image", _warn) if mask else None
    if target.exists() and any(source and target.samefile(source) for source in (image, mask)):
        raise InputError(f"{target} is an input and would be lost; choose another name for the output")
    still = roi.encode_still(rgb, region)
    with staged_file(target) as stream:
        stream.write(still)
    return roi.Header.from_bytes(still)


def _warn(warning: str) -> None:
    log.warning("warning: %s", warning)


def _one_object(masks: MaskFolder, chosen: int | None) -> int:
    ids = sorted({object_id for labels in masks for object_id in measure_objects(labels)})
    listed = ", ".join(map(str, ids)) or "none"
    if chosen is None and len(ids) > 1:
        raise InputError(f"an MPEG-4 stream holds one object, but the masks hold {listed}; pick one with --object")
    if chosen is not None and chosen not in ids:
        raise InputError(f"there is no object {chosen}; the masks hold {listed}")
    return chosen or min(ids, default=1)


def _write_mpeg4(
    stream: BinaryIO, masks: MaskFolder, label_maps: Iterator[np.ndarray], object_id: int, intra: bool
) -> None:
    layer = mpeg4.Layer(
        kind="shape", width=masks.width, height=masks.height, ticks_per_second=_FRAME_RATE, object_id=object_id
    )
    encoder = mpeg4.LayerEncoder(stream, layer)
    for tick, labels in enumerate(label_maps):
        encoder.add(tick, None, labels > 0, intra=intra)
    if warning := encoder.close():
        _warn(f"the stream {warning}")
