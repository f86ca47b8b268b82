"""DVD folders, folders of pictures and zips of either, made for the tests."""

import io
import zipfile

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


def members_of(folder, prefix=""):
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return {prefix + path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
