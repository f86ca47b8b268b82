"""Reading the masks that users give, one or a folder of them, as label maps."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from vopkit.errors import InputError
from vopkit.limits import Limits
from vopkit.media.images import Size, is_image_name, natural_order, opened_image
from vopkit.media.masks.interpreter import MaskInterpreter
from vopkit.media.masks.label_maps import decode_own_label_map


def read_mask(source: Path | str | bytes, size: Size | None = None, whose_size: str = "the video") -> np.ndarray:
    """A mask image of any kind as (height, width) uint8 ids. It must have `size`, (width, height), if that is given."""
    return _read(source, size, "the mask", MaskInterpreter(), Limits(), whose_size)


def decode_label_map(data: bytes) -> np.ndarray:
    """The inverse of `encode_label_map`. A label map that another program has saved again is read too, more slowly."""
    labels = decode_own_label_map(data)
    return _read(data, None, "the alpha plane", MaskInterpreter(), Limits()) if labels is None else labels


class MaskFolder:
    """A folder's images in natural order, as label maps of one size with one mapping of colours to ids."""

    def __init__(self, path: Path | str, size: Size | None = None) -> None:
        self._limits = Limits()
        self._files = _image_files(Path(path))
        self._limits.check_frame_count(len(self._files))
        self._interpreter = MaskInterpreter()
        self._whose_size = "the video" if size else _name(self._files[0])
        self._size = size
        self.height, self.width = self._label_map(self._files[0], MaskInterpreter()).shape
        self._size = (self.width, self.height)
        # A frame of one colour may be empty or full. The first that shows both object and background tells which.
        for file in self._files:
            labels = self._label_map(file, MaskInterpreter())
            if labels.min() < labels.max():
                self._label_map(file, self._interpreter)
                break

    def __len__(self) -> int:
        return len(self._files)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self._label_map(file, self._interpreter) for file in self._files)

    def _label_map(self, file: Path, interpreter: MaskInterpreter) -> np.ndarray:
        return _read(file, self._size, _name(file), interpreter, self._limits, self._whose_size)


def _name(file: Path) -> str:
    return f"the mask {file.name}"


def _image_files(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise InputError("the masks must be in a folder" if folder.exists() else "the folder of masks does not exist")
    try:
        files = [f for f in folder.iterdir() if is_image_name(f) and f.is_file()]
    except OSError as error:
        raise InputError(f"the folder of masks cannot be read: {error.strerror}") from None
    if not files:
        raise InputError("the folder of masks holds no images")
    return sorted(files, key=natural_order)


def _read(
    source: Path | str | bytes,
    size: Size | None,
    name: str,
    interpreter: MaskInterpreter,
    limits: Limits,
    whose_size: str = "the video",
) -> np.ndarray:
    def refuse_size(found: Size) -> InputError:
        assert size is not None
        return InputError(f"{name} is {found[0]}x{found[1]} but {whose_size} is {size[0]}x{size[1]}")

    with opened_image(source, name) as file:
        if size and sorted(file.size) != sorted(size):  # which way up it is may be known only after decoding
            raise refuse_size(file.size)
        limits.check_frame_size(*file.size)
        file.load()
        lossy = _is_lossy(file, source)
        image = ImageOps.exif_transpose(file)
    if size and image.size != tuple(size):
        raise refuse_size(image.size)
    return interpreter.label_map(image, lossy=lossy, name=name)


def _is_lossy(image: Image.Image, source: Path | str | bytes) -> bool:
    if image.format == "WEBP":
        return b"VP8L" not in (source if isinstance(source, bytes) else Path(source).read_bytes())
    return image.format in ("JPEG", "MPO") or image.info.get("compression") == "jpeg"
