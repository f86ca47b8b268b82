"""Masks in a folder or a zip, which may hold them in a folder of its own, among other files."""

import shutil
import tempfile
import weakref
import zipfile
from pathlib import Path

from vopkit.errors import InputError
from vopkit.media.images import Size
from vopkit.media.masks.archive import find_masks, unpack_archive
from vopkit.media.masks.reading import MaskFolder
from vopkit.pipeline.importers.coco import CocoMasks
from vopkit.pipeline.importers.sequence import MaskSequence


def open_folder(path: Path, size: Size) -> MaskSequence:
    found = find_masks(path)
    return MaskFolder(found, size) if found.is_dir() else CocoMasks(found, size)


def open_zip(path: Path, size: Size) -> MaskSequence:
    """Unpack the masks into a temporary folder, which lasts as long as the sequence."""
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path.name} is not a whole zip file")
    scratch = Path(tempfile.mkdtemp(prefix="vopkit-masks-"))
    try:
        unpack_archive(path, scratch / "masks", size)
        masks = open_folder(scratch / "masks", size)
    except BaseException:
        shutil.rmtree(scratch)
        raise
    weakref.finalize(masks, shutil.rmtree, scratch, ignore_errors=True)
    return masks
