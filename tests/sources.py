"""DVD folders, folders of pictures and zips of either, made for the tests."""

import io
import struct
import zipfile
import zlib

import cv2
import numpy as np
from PIL import Image

from vopkit.media.sample import write_mpeg

SECTOR = 2048


def pictures(count, size=(96, 64), grain=8):
    """A texture that moves by two pixels a frame."""
    width, height = size[0] + 2 * count, size[1]
    coarse = np.random.default_rng(0).integers(20, 236, (height // grain + 2, width // grain + 2, 3), np.uint8)
    scene = cv2.resize(coarse, (width, height))
    return [scene[:, 2 * number :][:, : size[0]].copy() for number in range(count)]


def write_pictures(folder, frames, name="{}.png", first=1):
    folder.mkdir(parents=True, exist_ok=True)
    for number, frame in enumerate(frames, first):
        Image.fromarray(frame).save(folder / name.format(number))
    return folder


def write_title(folder, title, frames, parts=2):
    """Cut one program stream at sectors, as a DVD does, and return it whole."""
    folder.mkdir(parents=True, exist_ok=True)
    whole = folder / "whole.vob"
    write_mpeg(whole, frames, gop=12)
    data = whole.read_bytes()
    whole.unlink()
    step = -(-len(data) // (SECTOR * parts)) * SECTOR
    for part in range(parts):
        (folder / f"VTS_{title:02}_{part + 1}.VOB").write_bytes(data[part * step :][:step])
    return data


def zipped(members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def crafted_zip(names, content=b"", *, extra=b"", overlapping=False):
    """A zip in which each of the `names`, given as bytes, holds `content`. Its end record claims one file."""
    files, directory = bytearray(), bytearray()
    for name in names:
        fields = struct.pack("<H8x3IH", 20, zlib.crc32(content), len(content), len(content), len(name))
        offset = 0 if overlapping else len(files)
        directory += b"PK\1\2\0\0" + fields + struct.pack("<H10xI", len(extra), offset) + name + extra
        if not (overlapping and files):
            files += b"PK\3\4" + fields + b"\0\0" + name + content
    return bytes(files + directory + b"PK\5\6" + struct.pack("<4x2H2I2x", 1, 1, len(directory), len(files)))


def members_of(folder, prefix=""):
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return {prefix + path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
