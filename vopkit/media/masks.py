"""Reading the masks that users give, one or a folder of them, and reading and writing alpha planes."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path, PurePath

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from vopkit.errors import InputError, LimitError, VopkitError
from vopkit.limits import Limits
from vopkit.media.mask_ids import MaskInterpreter
from vopkit.media.planes import PALETTE, decode_own_plane, encode_plane

__all__ = ["PALETTE", "MaskFolder", "decode_plane", "encode_plane", "read_mask"]

Size = tuple[int, int]  # width, height

# Not all that Pillow knows: some of its readers start other programs.
_FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "TGA")
_SUFFIXES = frozenset({
    ".png", ".jpg", ".jpeg", ".jfif", ".webp", ".bmp", ".tif", ".tiff", ".gif", ".pbm", ".pgm", ".ppm", ".pnm", ".tga",
})  # fmt: skip


def read_mask(source: Path | str | bytes, size: Size | None = None) -> np.ndarray:
    """A mask image of any kind as (height, width) uint8 ids. It must have `size`, (width, height), if that is given."""
    return _read(source, size, "the mask", MaskInterpreter(), Limits())


def decode_plane(data: bytes) -> np.ndarray:
    """The inverse of `encode_plane`. A plane that another program has saved again is read too, more slowly."""
    plane = decode_own_plane(data)
    return _read(data, None, "the alpha plane", MaskInterpreter(), Limits()) if plane is None else plane


def read_picture(path: Path, size: Size, pixel_aspect: Fraction) -> np.ndarray:
    """Any image as RGBA, scaled and cropped to fill a frame without distortion."""
    with _explained(path.name), Image.open(path, "r", _FORMATS) as file:
        image = ImageOps.exif_transpose(file)
        if image.mode.startswith("I"):  # Pillow would clip 16 bits, not scale them
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        shown = max(round(size[0] * min(pixel_aspect, Fraction(8))), 1), size[1]
        return np.array(ImageOps.fit(image.convert("RGBA"), shown).resize(size))


class MaskFolder:
    """A folder's images in natural order, as planes of one size with one mapping of colours to ids."""

    def __init__(self, path: Path | str, size: Size | None = None) -> None:
        self._limits = Limits()
        self._files = _image_files(Path(path))
        self._limits.check_frame_count(len(self._files))
        self._interpreter = MaskInterpreter()
        self._whose_size = "the video" if size else _name(self._files[0])
        self._size = size
        self.height, self.width = self._plane(self._files[0], MaskInterpreter()).shape
        self._size = (self.width, self.height)
        # A frame of one colour may be empty or full. The first that shows both object and background tells which.
        for file in self._files:
            plane = self._plane(file, MaskInterpreter())
            if plane.min() < plane.max():
                self._plane(file, self._interpreter)
                break

    def __len__(self) -> int:
        return len(self._files)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self._plane(file, self._interpreter) for file in self._files)

    def _plane(self, file: Path, interpreter: MaskInterpreter) -> np.ndarray:
        return _read(file, self._size, _name(file), interpreter, self._limits, self._whose_size)


def is_image_name(file: PurePath) -> bool:
    return file.suffix.lower() in _SUFFIXES and file.name[0] != "."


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
    return sorted(files, key=_natural_order)


def _natural_order(file: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", file.stem.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], file.name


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

    with (
        _explained(name),
        Image.open(io.BytesIO(source) if isinstance(source, bytes) else source, "r", _FORMATS) as file,
    ):
        if size and sorted(file.size) != sorted(size):  # which way up it is may be known only after decoding
            raise refuse_size(file.size)
        limits.check_frame_size(*file.size)
        file.load()
        lossy = _is_lossy(file, source)
        image = ImageOps.exif_transpose(file)
    if size and image.size != tuple(size):
        raise refuse_size(image.size)
    return interpreter.plane(image, lossy=lossy, name=name)


def _is_lossy(image: Image.Image, source: Path | str | bytes) -> bool:
    if image.format == "WEBP":
        return b"VP8L" not in (source if isinstance(source, bytes) else Path(source).read_bytes())
    return image.format in ("JPEG", "MPO") or image.info.get("compression") == "jpeg"


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except VopkitError:
        raise
    except FileNotFoundError:
        raise InputError(f"{name} does not exist") from None
    except (IsADirectoryError, PermissionError) as error:
        raise InputError(f"{name} cannot be read: {error.strerror}") from None
    except UnidentifiedImageError:
        raise InputError(f"{name} is not a PNG, JPEG, WebP, BMP, TIFF, GIF, PNM or TGA image") from None
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise LimitError(f"{name} is far past the limit on the frame size") from None
    except Exception as error:  # Pillow's parsers raise many kinds on damaged files
        raise InputError(f"{name} is cut short or damaged") from error
