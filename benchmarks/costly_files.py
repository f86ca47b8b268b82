"""The zips and COCO files that `benchmarks.cost` sends, as masks and as videos. Each is at most 32 MiB."""

import io
import json
import random
import zipfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from benchmarks.costly_requests import ROOM, Request, Targets, form
from tests.sources import crafted_zip

_PICTURE = b"P4 2 2\n\0\0"
_STREAM = (Path(__file__).parents[1] / "tests/data/indexed.mpg").read_bytes()
_STAMP = b"\0\0\1\xe0\0\0\x80\x80\5\x21\0\1\0\1"


def _filled(pattern: bytes, content: bytes = b"", extra: bytes = b"") -> bytes:
    """A zip with as many files as fit, in no order. The pattern has a place for each one's number."""
    count = ROOM // (76 + 2 * len(pattern % 999_999) + len(content) + len(extra))
    return crafted_zip([pattern % n for n in random.Random(0).sample(range(count), count)], content, extra=extra)


def _bomb(files: Iterable[tuple[str, bytes, bytes, int]]) -> bytes:
    """Each file is a name, a start, and a filling that is repeated for so many MiB."""
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, start, filling, mebibytes in files:
            with archive.open(name, "w") as member:
                member.write(start)
                for _ in range(mebibytes):
                    member.write(filling * (2**20 // len(filling)))
    return file.getvalue()


def _coco(segmentation: object, annotations: int = 1) -> bytes:
    annotation = {"image_id": 0, "segmentation": segmentation}
    document = {"images": [{"id": 0, "file_name": "0.jpg"}], "annotations": [annotation] * annotations}
    return json.dumps(document, separators=(",", ":")).encode()


_ZIPS: dict[str, Callable[[], bytes]] = {
    "empty files": partial(_filled, b"%d.png"),
    "tiny pictures": partial(_filled, b"%d.png", _PICTURE),
    "other files": partial(_filled, b"%x"),
    "a folder for each picture": partial(_filled, b"%d/1.png", _PICTURE),
    "JSON files": partial(_filled, b"%d.json"),
    "DVD titles": partial(_filled, b"%d/VTS_01_1.VOB"),
    "names that need mending": partial(_filled, b".\\\xff%d.png", _PICTURE),
    "names full of numbers": partial(_filled, b"1a" * 120 + b"%d.png", _PICTURE),
    "deep paths": partial(_filled, b"a/./" * 1000 + b"%d.png", _PICTURE),
    "extra fields": partial(_filled, b"%d.png", _PICTURE, b"\2\0\0\0" * 16_000),
    "overlapping files": lambda: crafted_zip([b"%d.png" % n for n in range(550_000)], _PICTURE, overlapping=True),
    "a PNG of empty chunks": lambda: _bomb([("0.png", b"\x89PNG\r\n\x1a\n", b"\0\0\0\0prVt\xa6\x87\x8c\x49", 4)]),
}
_VIDEOS = _ZIPS | {
    "a title of zeros": lambda: _bomb([("VTS_01_1.VOB", _STREAM, b"\0", 1024)]),
    "99 titles of timestamps": lambda: _bomb((f"VTS_{n:02}_1.VOB", b"", _STAMP, 2) for n in range(1, 100)),
}
_MASKS = _ZIPS | {
    "a COCO file of empty lists": lambda: _bomb([("a.json", b'{"info":{"a":[', b"[],", 256)]),
    "a COCO file of endless entries": lambda: _bomb([("a.json", b'{"licenses":[', b"0,", 256)]),
    "a COCO file of tiny polygons": lambda: _coco([[0, 0]] * 43_000),
    "a COCO file of many annotations": lambda: _coco([0, 0], 6000),
    "a COCO file of huge runs": lambda: _coco({"counts": "ooooooo7" * 30_000}),
}


def _as_video(make: Callable[[], bytes], targets: Targets) -> Request:
    return form("/v1/videos", [("file", make())])


def _as_masks(make: Callable[[], bytes], targets: Targets) -> Request:
    return targets.form([("alpha", make())])


CASES = {f"zip as a video: {name}": partial(_as_video, make) for name, make in _VIDEOS.items()}
CASES |= {f"file of masks: {name}": partial(_as_masks, make) for name, make in _MASKS.items()}
