"""Reading the pictures that users give, however they were saved."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path

import numpy as np
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError

from vopkit.errors import InputError, LimitError, VopkitError
from vopkit.limits import Limits

Size = tuple[int, int]  # width, height

# Not all that Pillow knows: some of its readers start other programs.
_FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "TGA")


def read_image(path: Path) -> np.ndarray:
    """Any image as upright (height, width, 3) uint8 sRGB. What is transparent is put on white."""
    with opened_image(path, path.name) as file:
        Limits().check_frame_size(*file.size)
        image = _upright_rgba(file)
    return np.array(Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB"))


def read_picture(path: Path, size: Size, pixel_aspect: Fraction) -> np.ndarray:
    """Any image as RGBA, scaled and cropped to fill a frame without distortion."""
    with opened_image(path, path.name) as file:
        shown = max(round(size[0] * min(pixel_aspect, Fraction(8))), 1), size[1]
        return np.array(ImageOps.fit(_upright_rgba(file), shown).resize(size))


@contextmanager
def opened_image(source: Path | str | bytes, name: str) -> Iterator[Image.Image]:
    """Whatever goes wrong while it is read becomes an InputError about `name`."""
    try:
        with Image.open(io.BytesIO(source) if isinstance(source, bytes) else source, "r", _FORMATS) as file:
            yield file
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


def _upright_rgba(file: Image.Image) -> Image.Image:
    image = ImageOps.exif_transpose(file)
    if image.mode.startswith(("I", "F")):  # Pillow would clip deep grey, not scale it
        samples = np.nan_to_num(np.asarray(image))
        white = 65535 if image.mode != "F" else 1 if samples.max() < 2 else 255
        image = Image.fromarray((samples * (255 / white)).round().clip(0, 255).astype(np.uint8))
    if (profile := file.info.get("icc_profile")) and image.mode in ("RGB", "RGBA", "CMYK"):
        mode = "RGBA" if image.mode == "RGBA" else "RGB"
        with suppress(ImageCms.PyCMSError):  # viewers too ignore a profile that they cannot use
            srgb = ImageCms.createProfile("sRGB")
            image = ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode=mode) or image
    return image.convert("RGBA")
