"""Images that are small, but built to be costly."""

import io
import struct
import zlib

import numpy as np
import pytest
from PIL import ExifTags, Image

from vopkit.errors import LimitError
from vopkit.media.images import read_image
from vopkit.media.masks.reading import read_mask
from vopkit.pipeline.spec.masks import read_any_mask

MASK = np.tri(16, dtype=bool)


def saved(kind, **options):
    file = io.BytesIO()
    Image.fromarray(MASK).convert("L").save(file, kind, **options)
    return file.getvalue()


def png_with(kind, body, times=1, at=33):
    png = saved("PNG")
    return png[:at] + times * (len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4)) + png[at:]


def jpeg_with(marker, *bodies):
    segments = (bytes([0xFF, marker]) + (len(body) + 2).to_bytes(2) + body for body in bodies)
    return b"\xff\xd8" + b"".join(segments) + saved("JPEG")[2:]


def tags(*entries, size=60_000):
    """A TIFF directory of entries (tag, type, count, value)."""
    directory = b"".join(struct.pack("<HHII", *entry) for entry in entries)
    return (b"II*\0\x08\0\0\0" + len(entries).to_bytes(2, "little") + directory).ljust(size, b"\0")


SHARING = tags(*((40_000 + n, 7, 50_000, 8) for n in range(900)))  # each value is the same bytes
INNER = tags((ExifTags.IFD.Exif, 4, 1, 26), size=26) + SHARING[8:]
PROGRESSIVE = saved("JPEG", progressive=True)
COSTLY = {
    "chunks before the pixels": png_with(b"prVt", b"", 5000),
    "chunks after the pixels": png_with(b"prVt", b"", 9000, at=-12),
    "profiles": png_with(b"iCCP", b"a\0\0" + zlib.compress(bytes(10**6)), 300),
    "Exif in a PNG": png_with(b"eXIf", SHARING, at=-12),
    "Exif as text": png_with(b"zTXt", b"Raw profile type exif\0\0" + zlib.compress(b"\n\n\n" + SHARING.hex().encode())),
    "Exif in a WebP": saved("WEBP", exif=SHARING),
    "Exif in a JPEG": jpeg_with(0xE1, b"Exif\0\0" + INNER[:20], b"Exif\0\0" + INNER[20:]),
    "previews": jpeg_with(0xE2, b"MPF\0" + SHARING),
    "markers": jpeg_with(0xFE, *[b""] * 9000),
    "scans": PROGRESSIVE[:-2] + 300 * PROGRESSIVE[PROGRESSIVE.rindex(b"\xff\xda") : -2] + b"\xff\xd9",
    "tags": SHARING,
    "strips": tags((273, 1, 350_000, 8), size=400_000),
    "tiles": tags((322, 4, 1, 2**15)),
    "comments": saved("GIF", comment=bytes(2 * 10**6)),
}


@pytest.mark.parametrize("kind", COSTLY)
def test_a_costly_image_is_refused_as_a_mask_and_as_a_picture(kind, tmp_path):
    (tmp_path / "image").write_bytes(COSTLY[kind])
    for read in (lambda: read_any_mask(COSTLY[kind], (16, 16), print), lambda: read_image(tmp_path / "image")):
        with pytest.raises(LimitError, match="has far too many"):
            read()


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "WEBP", "TIFF"])
def test_a_cameras_metadata_is_no_obstacle(kind):
    exif = Image.Exif()
    exif.update({ExifTags.Base.Orientation: 3, ExifTags.Base.ImageDescription: "a" * 50_000})
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.MakerNote] = bytes(9000)
    image = saved(kind, exif=exif.tobytes(), icc_profile=bytes(500_000), lossless=True)
    assert np.array_equal(read_mask(image), MASK[::-1, ::-1])


def test_exif_data_that_points_to_itself_is_no_obstacle():
    assert np.array_equal(read_mask(png_with(b"eXIf", tags((ExifTags.IFD.GPSInfo, 4, 1, 8), size=30))), MASK)
