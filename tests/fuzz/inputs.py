"""Fuzz targets for the files that other programs make: videos, masks, COCO files and zips."""

import io
import json
import shutil
import tempfile
import zipfile
import zlib
from itertools import islice
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from tests.broadcasts import record
from tests.fuzz.formats import read_package
from tests.fuzz.parser import DATA, parser, with_png_checksums
from tests.media.test_programmes import NULL, packets, tables
from tests.sources import zipped
from vopkit.limits import Limits
from vopkit.media.masks.archive import check_archive
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.masks.reading import MaskFolder, read_mask
from vopkit.media.masks.segmentations import compress_runs
from vopkit.media.programmes import read_programmes
from vopkit.media.sources.opening import open_source
from vopkit.media.video.scan import build_index
from vopkit.pipeline.importers.coco import CocoMasks, check_coco
from vopkit.pipeline.importers.sequence import open_masks

SIZE = (12, 8)
LABELS = np.pad(np.kron([[1, 0, 2], [0, 0, 2]], np.ones((2, 3))), ((2, 2), (1, 2))).astype(np.uint8)

_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_MODES = ("L", "P", "LA", "RGB", "RGBA", "I;16", "1", "F", "I", "CMYK")
_TABLES = tables({1: (b"One", {0x100: 2, 0x101: 3}), 2: (b"\x15Two", {0x200: 2})})


@parser("streams", lambda: [_TABLES + 4 * NULL])
def transport_packets(data, folder):
    read_programmes(io.BytesIO(data))


def _sections():
    starts = range(0, len(_TABLES), len(NULL))
    return [b"|".join(_TABLES[at + 2 : at + 3] + _TABLES[at + 5 :][: _TABLES[at + 7] - 1] for at in starts)]


@parser("streams", _sections)
def transport_sections(data, folder):
    """Bars separate the sections. Each begins with its PID, and is given its length and checksum."""
    stream = b""
    for part in filter(None, data.split(b"|")):
        section = part[1:2] + (0xB000 | len(part[:1000])).to_bytes(2) + part[4:1000]
        checksum = (zlib.crc32(section.translate(_MIRRORED)) ^ 0xFFFFFFFF).to_bytes(4, "little").translate(_MIRRORED)
        stream += packets(part[0], section + checksum)
    return read_programmes(io.BytesIO(stream + 4 * NULL))


def _videos():
    with tempfile.TemporaryDirectory() as folder:
        for name in ("a.m2v", "a.ts"):
            yield record(Path(folder, name), 8, size=(16, 16), options={"timecode": "10:00:00:00"}).read_bytes()


@parser("streams", _videos)
def video(data, folder):
    (folder / "video").write_bytes(data)
    index = build_index(folder / "video", None, Limits())
    index.from_bytes(index.to_bytes()).describe(range(len(index)))


@parser("streams", lambda: [(DATA / "indexed.mpg").read_bytes()])
def dvd_titles(data, folder):
    (folder / "VIDEO_TS").mkdir(exist_ok=True)
    (folder / "VIDEO_TS/VTS_01_1.VOB").write_bytes(data)
    (folder / "VIDEO_TS/VTS_02_1.VOB").write_bytes(data[len(data) // 2 :])
    open_source(folder)


def _saved(image, kind="PNG", **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


def _mask_files():
    grey = Image.fromarray(LABELS * 127)
    yield encode_label_map(LABELS)
    yield from (_saved(grey.convert(mode)) for mode in ("1", "L", "LA", "RGBA"))
    white = Image.fromarray(LABELS > 0).convert("RGB")
    yield from (_saved(white, kind) for kind in ("JPEG", "WEBP", "BMP", "GIF", "PPM", "TGA"))
    yield _saved(grey.convert("F"), "TIFF")
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 3
    yield from (_saved(white, kind, exif=exif) for kind in ("JPEG", "PNG"))


@parser("masks", _mask_files)
def mask_file(data, folder):
    assert read_mask(with_png_checksums(data)).dtype == np.uint8


def _mask_pixels():
    for number, mode in enumerate(_MODES):
        image = Image.fromarray(LABELS * 127).convert(mode)
        yield bytes([number, SIZE[0] - 1, SIZE[1] - 1, 0]) + 2 * image.tobytes()


@parser("masks", _mask_pixels)
def mask_pixels(data, folder):
    """The input is a mode, a size, a scale, and the samples of two masks, which a file's compression would hide."""
    number, width, height, scale = data[:4].ljust(4, b"\0")
    mode, size = _MODES[number % len(_MODES)], (width % 16 + 1, height % 16 + 1)
    length = len(Image.new(mode, size).tobytes())
    shutil.rmtree(folder / "masks", ignore_errors=True)
    (folder / "masks").mkdir()
    for frame in range(2):
        image = Image.frombytes(mode, size, data[4 + frame * length :].ljust(length, b"\0"))
        if mode == "P":
            image.putpalette(data[-48:].ljust(48, b"\0"))
        blurs = scale & 4 and mode != "I;16"
        image = image.resize([side * (scale % 4 + 1) for side in size], Image.BILINEAR if blurs else Image.NEAREST)
        kind = "TIFF" if mode in ("F", "I", "CMYK") else "JPEG" if scale & 8 and mode in ("L", "RGB") else "PNG"
        (folder / f"masks/{frame}.png").write_bytes(_saved(image, kind))
    masks = MaskFolder(folder / "masks")
    assert all(labels.shape == (masks.height, masks.width) for labels in masks)
    if masks.is_soft:
        list(masks.mattes())


def coco_file():
    runs = [10, 4, 4, 4, 74]
    shapes = [[[1, 1, 9.5, 2, 4, 7]], {"counts": runs}, {"size": [8, 12], "counts": compress_runs(runs)}]
    document = {
        "info": {"description": "Made by another"},
        "images": [{"id": n, "file_name": f"a/{n:06}.jpg", "width": 12, "height": 8} for n in range(2)],
        "categories": [{"id": 1, "name": "cat"}],
        "annotations": [
            {"image_id": n % 2, "category_id": 1, "attributes": {"track_id": n + 1}, "segmentation": shape}
            for n, shape in enumerate(shapes)
        ],
    }
    return json.dumps(document).encode()


def _read_masks(masks):
    if isinstance(masks, CocoMasks):
        masks.cover(range(2))
        "".join([*masks.labels.values(), *masks.warnings]).encode()  # they are stored as UTF-8
    assert all(labels.shape == SIZE[::-1] for labels in islice(masks, 3))


@parser("coco", lambda: [coco_file()], is_json=True)
def coco(data, folder):
    (folder / "coco.json").write_bytes(data)
    _read_masks(CocoMasks(folder / "coco.json", SIZE))


def _zips(members):
    yield from (zipped(members, method) for method in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED))
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            entry = zipfile.ZipInfo(name)
            entry.extra = b"\1\0\x18\0" + 2 * len(content).to_bytes(8, "little") + bytes(8)  # Zip64's sizes
            archive.writestr(entry, content)
    yield file.getvalue()


def _zips_of_images():
    png = _saved(Image.fromarray(LABELS))
    return _zips({"a/": b"", "a/1.png": png, "a/2.png": png, "__MACOSX/a/._1.png": b"", "a/\xe9.txt": b""})


@parser("zips", lambda: [*_zips_of_images(), *_zips({"annotations/instances.json": coco_file()})])
def zip_of_masks(data, folder):
    (folder / "masks.zip").write_bytes(data)
    if not isinstance(found := check_archive(folder / "masks.zip", SIZE, 10**7), int):
        check_coco(found, SIZE, range(2))
    _read_masks(open_masks(folder / "masks.zip", SIZE))


@parser("zips", lambda: [*_zips_of_images(), *_zips({"VIDEO_TS/VTS_01_1.VOB": b"a", "VIDEO_TS/VTS_01_2.VOB": b"b"})])
def zip_of_a_source(data, folder):
    (folder / "source.zip").write_bytes(data)
    with open_source(folder / "source.zip", most_bytes=10**7).open() as file:
        file.readall()


@parser("zips", lambda: [(DATA / "package-v1.zip").read_bytes()])
def zip_of_a_package(data, folder):
    (folder / "package.zip").write_bytes(data)
    read_package(folder / "package.zip")
