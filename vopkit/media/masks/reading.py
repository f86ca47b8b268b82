"""Reading the masks that users give, one or a folder of them, as label maps and as soft mattes."""

import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from vopkit.errors import InputError
from vopkit.limits import Limits
from vopkit.media.images import Size, is_image_name, natural_order, opened_image, upright
from vopkit.media.masks.flat_colours import used_values
from vopkit.media.masks.fringes import nearest_label
from vopkit.media.masks.interpreter import MaskInterpreter, levels_of
from vopkit.media.masks.label_maps import decode_own_label_map, encode_label_map
from vopkit.media.masks.softness import DARK, Levels, MatteSequence, find_mattes

Warn = Callable[[str], object]


def ignore(warning: str) -> None:
    """The `warn` of a caller that reads a mask whose warnings are reported elsewhere."""


def read_mask(
    source: Path | str | bytes,
    size: Size | None = None,
    whose_size: str = "the video",
    warn: Warn = ignore,
) -> np.ndarray:
    """A mask image of any kind as (height, width) uint8 ids. It must have `size`, (width, height), if that is given."""
    interpreter = MaskInterpreter()
    labels = _load(source, size, "the mask", Limits(), whose_size).label_map(interpreter)
    for warning in interpreter.warnings:
        warn(warning)
    return labels


def mask_file(mask: np.ndarray | Image.Image) -> bytes:
    """A mask that is held in memory as the bytes of an image file, which `read_mask` takes.

    A (height, width) array holds booleans, ids below 255, or alpha from 0 to 1. One that reaches 255, or has colour
    channels, is read as the same picture would be.
    """
    if not isinstance(mask, Image.Image):
        values = _as_uint8(np.asarray(mask))
        if values.ndim == 2 and values.max() < 255:
            return encode_label_map(values)
        mask = Image.fromarray(values)
    if not mask.width or not mask.height:
        raise InputError("the mask has no pixels")
    file, turned = io.BytesIO(), ImageOps.exif_transpose(mask)
    if mask.format in ("JPEG", "MPO") and mask.mode in ("L", "RGB"):  # so that its noise is still known as such
        turned.save(file, "JPEG", quality=100, subsampling=0)
    elif mask.mode in ("1", "L", "LA", "P", "RGB", "RGBA", "I;16"):
        turned.save(file, "PNG")
    else:
        (turned if mask.mode.startswith(("I", "F")) else turned.convert("RGBA")).save(file, "TIFF")
    return file.getvalue()


def _as_uint8(values: np.ndarray) -> np.ndarray:
    if values.ndim == 3 and 1 in (values.shape[0], values.shape[2]):  # as networks give them
        values = values[0] if values.shape[0] == 1 else values[..., 0]
    if values.dtype.kind not in "buif":
        raise InputError("the mask must be a path, a Pillow image, or an array of booleans or numbers")
    if not values.size or not (values.ndim == 2 or (values.ndim == 3 and values.shape[2] in (3, 4))):
        raise InputError(f"the mask's array must be (height, width), not of shape {values.shape}")
    if values.dtype.kind == "f" and 0 <= values.min() <= values.max() <= 1:
        return values > 0.5 if values.ndim == 2 else (values * 255).round().astype(np.uint8)
    if not 0 <= values.min() <= values.max() <= 255 or (values.dtype.kind == "f" and (values % 1).any()):
        raise InputError(
            f"the mask's values run from {values.min():g} to {values.max():g}; "
            "give booleans, whole ids from 0 to 255, or alpha from 0 to 1"
        )
    return values.astype(np.uint8)


def decode_label_map(data: bytes) -> np.ndarray:
    """The inverse of `encode_label_map`. A label map that another program has saved again is read too, more slowly."""
    if (labels := decode_own_label_map(data)) is not None:
        return labels
    return _load(data, None, "the alpha plane", Limits()).label_map(MaskInterpreter(trust_ids=True))


class _Loaded(NamedTuple):
    image: Image.Image
    name: str
    lossy: bool
    is_own: bool  # vopkit wrote it as a label map, so its values are ids whatever they look like

    def label_map(self, interpreter: MaskInterpreter) -> np.ndarray:
        if self.is_own:
            return np.array(self.image)
        return interpreter.label_map(self.image, lossy=self.lossy, name=self.name)

    def levels(self, channel: str | None = None) -> Levels | None:
        return None if self.is_own and not channel else levels_of(self.image, self.lossy, channel)


class MaskFolder:
    """A folder's images in natural order, as label maps of one size with one mapping of colours to ids.

    If the images are soft mattes, the label maps are those made hard, and `mattes` gives them as they are.
    """

    def __init__(self, path: Path | str, size: Size | None = None) -> None:
        self._limits = Limits()
        self._files = _image_files(Path(path))
        self._limits.check_frame_count(len(self._files))
        self._interpreter = MaskInterpreter()
        self._whose_size = "the video" if size else _name(self._files[0])
        self._size = size
        self.width, self.height = self._size = self._load(self._files[0]).image.size
        self._soft = find_mattes(self._load(file).levels() for file in self._files)
        self._main_id, self._has_several = 1, False
        if self._soft:
            if self._soft.channel in ("alpha", "colour"):  # a colour of DAVIS's has its own id
                with suppress(InputError):
                    labels = self._load(self._files[self._soft.brightest]).label_map(self._interpreter)
                    self._main_id = int(np.bincount(labels[labels > 0], minlength=2)[1:].argmax()) + 1
                    self._has_several = len(used_values(labels).nonzero()[0]) > 1
            return
        # A frame of one colour may be empty or full. The first that shows both object and background tells which.
        for loaded in map(self._load, self._files):
            labels = loaded.label_map(MaskInterpreter())
            if labels.min() < labels.max():
                loaded.label_map(self._interpreter)
                break

    def __len__(self) -> int:
        return len(self._files)

    def __iter__(self) -> Iterator[np.ndarray]:
        for loaded in map(self._load, self._files):
            if self._soft:
                values, owners = self._read_matte(loaded, self._soft)
                yield self._soft.opaque(values) * owners
            else:
                yield loaded.label_map(self._interpreter)

    @property
    def is_soft(self) -> bool:
        return self._soft is not None

    @property
    def warnings(self) -> list[str]:
        """What has been left out of the images that were read so far, or guessed."""
        if self._interpreter.has_cut_soft_edges and not self._interpreter.warnings:
            return ["only some of the masks have soft edges, so all were made hard"]
        return self._interpreter.warnings

    def mattes(self) -> Iterator[dict[int, np.ndarray]]:
        """Yield each frame's uint8 alpha by object id, for the objects that show in it. `is_soft` must be true."""
        assert self._soft is not None
        for loaded in map(self._load, self._files):
            values, owners = self._read_matte(loaded, self._soft)
            alpha = self._soft.alpha(values)
            alphas = {i: alpha * (owners == i) for i in used_values(owners).tolist()}
            yield {i: own for i, own in alphas.items() if own.any()}

    def _read_matte(self, loaded: _Loaded, soft: MatteSequence) -> tuple[np.ndarray, np.ndarray]:
        """Return the levels, and the id that each pixel would belong to. Only a cut-out's colours can name several."""
        levels = loaded.levels(soft.channel)
        assert levels is not None
        values, object_id = levels.values, self._main_id
        # A fade may darken a cut-out's colours too, and the darker ones are no new objects.
        colours_count = values.max() >= (DARK if self._has_several else max(soft.peak, 255))
        if levels.channel == "alpha" and colours_count and values.min() <= values.max() // 2:
            labels = loaded.label_map(self._interpreter)
            if np.count_nonzero(used_values(labels)) > 1:
                return values, nearest_label(labels)
            object_id = int(labels.max()) or object_id
        return values, np.full(values.shape, object_id, np.uint8)

    def _load(self, file: Path) -> _Loaded:
        return _load(file, self._size, _name(file), self._limits, self._whose_size)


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
    return [files[place] for place in natural_order([file.name for file in files])]


def _load(
    source: Path | str | bytes, size: Size | None, name: str, limits: Limits, whose_size: str = "the video"
) -> _Loaded:
    def refuse_size(found: Size) -> InputError:
        assert size is not None
        return InputError(f"{name} is {found[0]}x{found[1]} but {whose_size} is {size[0]}x{size[1]}")

    with opened_image(source, name) as file:
        if size and sorted(file.size) != sorted(size):  # which way up it is may be known only after decoding
            raise refuse_size(file.size)
        limits.check_frame_size(*file.size)
        file.load()
        lossy = _is_lossy(file, source)
        is_own = file.mode == "P" and _bytes_of(source) == encode_label_map(np.asarray(file))
        image = upright(file)
    if size and image.size != tuple(size):
        raise refuse_size(image.size)
    return _Loaded(image, name, lossy, is_own)


def _bytes_of(source: Path | str | bytes) -> bytes:
    return source if isinstance(source, bytes) else Path(source).read_bytes()


def _is_lossy(image: Image.Image, source: Path | str | bytes) -> bool:
    if image.format == "WEBP":
        return b"VP8L" not in _bytes_of(source)
    return image.format in ("JPEG", "MPO") or image.info.get("compression") == "jpeg"
