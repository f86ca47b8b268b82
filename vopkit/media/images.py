"""Reading the pictures that users give, however they were saved, and saving one for them."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError

from vopkit.errors import InputError, LimitError, VopkitError
from vopkit.folders import staged_file
from vopkit.limits import Limits
from vopkit.media.image_limits import CostlyImageError, MeteredImageFile, check_exif

Size = tuple[int, int]  # width, height

# Not all that Pillow knows: some of its readers start other programs.
_FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "TGA")
_SUFFIXES = (
    ".png", ".jpg", ".jpeg", ".jfif", ".webp", ".bmp", ".tif", ".tiff", ".gif", ".pbm", ".pgm", ".ppm", ".pnm", ".tga",
)  # fmt: skip
_MOST_FILE_BYTES = 1 << 30
_MOST_PIPED_BYTES = 128 << 20
_LEADING_ZEROS = re.compile(rb"0(?<![0-9]0)0*(?=[0-9])")
_BATCH_NAMES = 2000
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "PNG": {},
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True},
    "TIFF": {},
    "BMP": {},
    "PPM": {},
    "TGA": {},
}


def is_image_name(file: PurePath | str) -> bool:
    """A string is a file's name, or a path with forward slashes."""
    name = file.rpartition("/")[2] if isinstance(file, str) else file.name
    return name.lower().endswith(_SUFFIXES) and name[0] != "."


def stem_of(name: str) -> str:
    """A file's name without its suffix and its letter case."""
    return (name.rpartition(".")[0] or name).casefold()


def natural_order(names: list[str]) -> list[int]:
    """Return the places of files' names in an order with 2.png before 10.png, whatever the letter case and suffix."""
    batches = (names[first : first + _BATCH_NAMES] for first in range(0, len(names), _BATCH_NAMES))
    keys = [key for batch in batches for key in _natural_keys(batch)]
    return sorted(range(len(keys)), key=keys.__getitem__)


def _natural_keys(names: list[str]) -> Iterator[bytes]:
    """Put each number's length before it. There may be half a million names, so it is done for many at once."""
    names = [name.replace("\0", "") for name in names]  # which parts them below; a name in a COCO file may have it
    stems = _LEADING_ZEROS.sub(b"", "\0".join(map(stem_of, names)).encode(errors="surrogatepass"))
    codes = np.frombuffer(stems, np.uint8)
    is_digit = (codes >= ord("0")) & (codes <= ord("9"))
    starts, ends = np.flatnonzero(np.diff(is_digit, prepend=False, append=False)).reshape(-1, 2).T
    marks = np.column_stack([np.ones_like(starts), np.minimum(ends - starts, 255)])  # a number precedes any letter
    marked = np.insert(codes, starts.repeat(2), marks.ravel()).tobytes().split(b"\0")
    return map(b"\0".join, zip(marked, "\0".join(names).encode(errors="surrogatepass").split(b"\0"), strict=True))


def read_image(path: Path) -> np.ndarray:
    """Any image as upright (height, width, 3) uint8 sRGB. What is transparent is put on white."""
    with opened_image(path, path.name) as file:
        Limits().check_frame_size(*file.size)
        return upright_rgb(file)[0]


def upright_rgb(file: Image.Image) -> tuple[np.ndarray, bool]:
    """An open image as `read_image` gives it, and whether any of it was transparent."""
    image = _upright_srgb(file)
    is_transparent = image.mode == "RGBA" and image.getchannel("A").getextrema() != (255, 255)
    if is_transparent:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image)
    return np.array(image if image.mode == "RGB" else image.convert("RGB")), is_transparent


def read_picture(path: Path, size: Size, pixel_aspect: Fraction) -> np.ndarray:
    """Any image as RGBA, scaled and cropped to fill a frame without distortion."""
    with opened_image(path, path.name) as file:
        shown = max(round(size[0] * min(pixel_aspect, Fraction(8))), 1), size[1]
        return np.array(ImageOps.fit(_upright_srgb(file).convert("RGBA"), shown).resize(size))


def format_to_write(path: PurePath) -> str:
    """Pillow's name of the format that a file's suffix asks for."""
    name = Image.registered_extensions().get(path.suffix.lower())
    if name not in _SAVE_OPTIONS or not is_image_name(f"image{path.suffix}"):
        raise InputError(f"{path} must end in .png, .jpg, .webp, .tif, .bmp, .ppm or .tga, which chooses the format")
    return name


def write_image(path: Path, rgb: np.ndarray) -> None:
    """Save (height, width, 3) uint8 pixels in the format of the file's suffix. Only JPEG is lossy."""
    name = format_to_write(path)
    with staged_file(path) as file:
        Image.fromarray(rgb).save(file, name, **_SAVE_OPTIONS[name])


@contextmanager
def opened_image(source: Path | str | bytes, name: str) -> Iterator[Image.Image]:
    """Whatever goes wrong while it is read becomes an InputError about `name`."""
    try:
        data = MeteredImageFile(source if isinstance(source, bytes) else _bytes_of(Path(source), name))
        with Image.open(data, "r", _FORMATS) as file:
            data.allow_rows(file.height)
            yield file
    except CostlyImageError as error:
        raise LimitError(f"{name} has far too many {error}; save it again as a plain PNG") from None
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


def _bytes_of(path: Path, name: str) -> bytes:
    with path.open("rb") as file:
        if (size := path.stat().st_size) > _MOST_FILE_BYTES:
            raise LimitError(f"{name} has {size:,} bytes, too many for an image")
        return file.read(size or _MOST_PIPED_BYTES)


def upright(file: Image.Image) -> Image.Image:
    """A copy of an image, turned as its Exif data asks. Call it within the block of `opened_image`."""
    file.load()
    check_exif(file)
    return ImageOps.exif_transpose(file)


def _upright_srgb(file: Image.Image) -> Image.Image:
    """The result is RGB, or RGBA if the image can be transparent."""
    image = upright(file)
    if image.mode.startswith(("I", "F")):  # Pillow would clip deep grey, not scale it
        samples = np.nan_to_num(np.asarray(image))
        white = 65535 if image.mode != "F" else 1 if samples.max() < 2 else 255
        image = Image.fromarray((samples * (255 / white)).round().clip(0, 255).astype(np.uint8))
    mode = "RGBA" if image.has_transparency_data else "RGB"
    if image.mode != mode and (image.mode == "P" or mode == "RGBA"):  # a profile takes no palette or colour key
        image = image.convert(mode)
    if (profile := file.info.get("icc_profile")) and image.mode in ("L", "RGB", "RGBA", "CMYK"):
        with suppress(ImageCms.PyCMSError):  # viewers too ignore a profile that they cannot use
            srgb = ImageCms.createProfile("sRGB")
            image = ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode=mode) or image
    return image if image.mode == mode else image.convert(mode)
