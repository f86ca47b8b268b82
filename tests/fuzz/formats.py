"""Fuzz targets for the formats that vopkit writes. Checksums are made anew, so that a change reaches the parser."""

import io
import json
import sqlite3
import struct
import zipfile
import zlib
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

import numpy as np

import vopkit
from tests.codecs.mpeg4.streams import drifting, encode
from tests.fuzz.parser import DATA, parser, with_png_checksums
from tests.sources import zipped
from vopkit.codecs import roi, vks
from vopkit.codecs.mpeg4 import Layer, LayerDecoder
from vopkit.errors import InputError, VopkitError
from vopkit.media.video.frame_index import FrameIndex
from vopkit.pipeline.coding.decode import decode_file
from vopkit.pipeline.propagation.mask_store import MaskStore, StoredLabelMap
from vopkit.pipeline.spec.positions import frame_at
from vopkit.settings import Settings
from vopkit.store.storage.files import Files
from vopkit.store.storage.packages import StoredPackage

_MOST_FRAMES = 12  # that are decoded of one input
_VKS_HEADER = 22
_INDEX_PREAMBLE = struct.Struct("<4sHIII")


def _stored(pattern):
    return [path.read_bytes() for path in sorted(DATA.glob(pattern))]


def _word(number):
    return number.to_bytes(4, "little")


def _read_shapes(parts):
    file, checksum = b"", 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
        file += part + _word(checksum)
    reader = vks.ShapeReader(io.BytesIO(file))
    assert all(labels.shape == (reader.height, reader.width) for labels in islice(reader, _MOST_FRAMES))
    if reader.codec == "vertex":
        reader.rings(reader.first_frame)


def _parts_of(data):
    """The header, the groups and the end of a shape file, without their checksums."""
    parts, at = [data[:_VKS_HEADER]], _VKS_HEADER + 4
    while at < len(data):
        size = 5 + int.from_bytes(data[at + 1 : at + 5], "little") if data[at] else 1
        parts.append(data[at : at + size])
        at += size + 4
    return parts


@parser("shapes", lambda: _stored("*.vks"))
def shape_file(data, folder):
    _read_shapes(_parts_of(data))


def _first_groups():
    return [header + group[:1] + group[5:] for header, group, *_ in map(_parts_of, _stored("*.vks"))]


@parser("shapes", _first_groups)
def shape_group(data, folder):
    """The input is a header, a count of frames, and a payload of any length."""
    header, frames, payload = data[:_VKS_HEADER], data[_VKS_HEADER:][:1], data[_VKS_HEADER + 1 :]
    _read_shapes([header, frames + _word(len(payload)) + payload, b"\0"])


def _stills():
    rgb = np.random.default_rng(0).integers(0, 256, (9, 13, 3), np.uint8)
    return [*_stored("*.vkr"), roi.encode_still(rgb), roi.encode_still(rgb, np.eye(9, 13))]


@parser("still", _stills)
def still(data, folder):
    fields = data[: roi.HEADER_BYTES - 4]
    roi.decode_still(fields + _word(zlib.crc32(fields)) + data[roi.HEADER_BYTES :])


def _layers():
    pictures = drifting(0, 32, 32, count=3)
    shapes = encode(Layer("shape", 32, 32, 25), [(None, mask) for _, mask in pictures])[0]
    frames = encode(Layer("rectangular", 32, 32, 25), [(planes, None) for planes, _ in pictures], 20)[0]
    return [*_stored("*.m4v"), shapes, frames]


@parser("mpeg4", _layers)
def layer(data, folder):
    list(islice(LayerDecoder(io.BytesIO(data), (48, 32)), _MOST_FRAMES))


def _indexes():
    for data in _stored("*.vkix"):
        end = _INDEX_PREAMBLE.size + _INDEX_PREAMBLE.unpack_from(data)[2]
        yield data[: _INDEX_PREAMBLE.size] + data[_INDEX_PREAMBLE.size : end] + b"\0" + data[end:-4]


@parser("stored", _indexes)
def frame_index(data, folder):
    """A zero byte ends the summary, so that it may change its length."""
    summary, _, rows = data[_INDEX_PREAMBLE.size :].partition(b"\0")
    body = data[:6] + _word(len(summary)) + data[10 : _INDEX_PREAMBLE.size] + summary + rows
    index = FrameIndex.from_bytes(body + _word(zlib.crc32(body)))
    assert len(index.trusted) == len(index.durations) == len(index) >= len(index.transitions)
    index.describe(range(len(index) // 2, len(index)))
    index.references(len(index) - 1)
    for position in ("0.1s", "10:00:00:10"):
        with suppress(InputError):
            frame_at("start", position, index)


@parser("stored", lambda: _stored("*.bundle"), refusals=(VopkitError,))
def bundle(data, folder):
    (folder / "files/package/alpha").mkdir(parents=True, exist_ok=True)
    (folder / "files/package/alpha/000.bundle").write_bytes(data)
    contents = StoredPackage(Files(Settings(data_dir=folder)), "package").contents()
    assert all(file.span.stop <= len(data) for file in contents)


def _rows():
    labels = np.eye(6, 8, dtype=np.uint8)
    stored = StoredLabelMap.pack(0, labels + 2 * labels[::-1], {1: 0.5}, [2])
    version_1 = json.dumps([[record[:5] for record in stored.objects], []])
    return [notes.encode() + b"\0" + stored.png for notes in (stored.notes, version_1)]


@parser("stored", _rows)
def mask_store(data, folder):
    """The input is a row's notes, a zero byte, and its PNG. The file around it is SQLite's to read."""
    notes, _, png = data.partition(b"\0")
    with closing(MaskStore(folder / "masks.sqlite")) as store:
        with closing(sqlite3.connect(folder / "masks.sqlite")) as database, database:
            row = notes.decode(errors="replace"), with_png_checksums(png)
            database.execute("REPLACE INTO planes (leg, frame, notes, png) VALUES ('result', 0, ?, ?)", row)
        store.get(0).unpack()


def _package_files():
    with zipfile.ZipFile(DATA / "package-v1.zip") as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def read_package(path: Path):
    package = vopkit.open_package(path)
    assert len(package) == len(package.frames)
    with suppress(InputError):
        list(islice(package, 2))
    with suppress(InputError):
        package.cutout(1, 3)
    decode_file(path, path.with_name("decoded"), progress=lambda done: None)


def _manifests():
    manifest = json.loads(_package_files()["manifest.json"])
    for outputs in (manifest["settings"]["outputs"], ["shapes", "mpeg4"]):
        yield json.dumps(manifest | {"settings": manifest["settings"] | {"outputs": outputs}}).encode()


@parser("package", _manifests, is_json=True)
def manifest(data, folder):
    (folder / "package.zip").write_bytes(zipped(_package_files() | {"manifest.json": data}, zipfile.ZIP_STORED))
    read_package(folder / "package.zip")
