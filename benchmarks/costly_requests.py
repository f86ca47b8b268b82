"""The requests that `benchmarks.cost` sends. To add one, add a name and a function that makes it to `CASES`."""

import base64
import io
import json
import struct
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cv2
import httpx
import numpy as np
from PIL import Image

from vopkit.limits import MOST_CLICKS, MOST_CORNERS, MOST_ESCAPES, MOST_POINTS
from vopkit.media.masks.label_maps import encode_label_map

SIZES = {"sd": (720, 576), "hd": (1920, 1080), "4k": (4080, 2304)}  # MPEG-2 cannot be 4096 wide
ROOM = 32 * 2**20 - 2000  # what a body's filling may take
_BOX = {"box": [100, 100, 200, 200]}


class Request(NamedTuple):
    path: str
    body: bytes = b""
    content_type: str = "application/json"
    method: str = "POST"
    copies: int = 1  # that are sent at once


@dataclass
class Targets:
    """What the service holds, and requests on it."""

    client: httpx.Client
    videos: dict[str, str]  # the id of a video of each of `SIZES`
    finished: str  # the id of a job that has succeeded
    paths: dict[str, str]  # of what `costly_previews` has prepared

    def warm_up(self) -> None:
        """What is loaded once is no part of any request's cost."""
        for size in SIZES:
            for tracker in ("fast", "paper", "balanced"):
                self.send(self.preview(_BOX | {"exclude": [[200, 200]], "tracker": tracker}, size))
        self.client.post("/v1/videos/sample").raise_for_status()

    def send(self, request: Request) -> httpx.Response:
        headers = {"Content-Type": request.content_type}
        return self.client.post(request.path, content=request.body, headers=headers).raise_for_status()

    def job(self, prompts: list[dict[str, Any]], size: str = "sd") -> Request:
        return Request("/v1/jobs", as_json({"video_id": self.videos[size], "objects": [{"id": 1, "prompts": prompts}]}))

    def job_with(self, members: bytes) -> Request:
        """An ordinary job with more members, given as JSON."""
        return Request("/v1/jobs", self.job([_BOX]).body[:-1] + b"," + members + b"}")

    def preview(self, prompt: dict[str, Any], size: str = "sd") -> Request:
        return Request(f"/v1/videos/{self.videos[size]}/segment", as_json({"tracker": "fast"} | prompt))

    def form(self, fields: Iterable[tuple[str, bytes]], size: str = "sd") -> Request:
        return form("/v1/jobs", [("video_id", self.videos[size].encode()), *fields])

    def cancelled(self, job: Request) -> str:
        """Submit a job, and return its path once it can be corrected."""
        links = self.send(job).json()["links"]
        self.send(Request(links["cancel"]))
        return links["self"]


def as_json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def form(path: str, fields: Iterable[tuple[str, bytes]]) -> Request:
    parts = (
        b'--boundary\r\nContent-Disposition: form-data; name="%s"\r\n\r\n%s\r\n' % (name.encode(), value)
        for name, value in fields
    )
    return Request(path, b"".join(parts) + b"--boundary--\r\n", "multipart/form-data; boundary=boundary")


def _listed(item: bytes, count: int | None = None) -> bytes:
    return b"[" + b",".join([item] * (count or ROOM // (len(item) + 1))) + b"]"


def _keys(count: int) -> bytes:
    return b",".join(b'"k%d":0' % number for number in range(count))


def _scribble(corners: int, size: str = "sd", digits: int = 2) -> list[list[float]]:
    return (np.random.default_rng(0).random((corners, 2)) * np.subtract(SIZES[size], 1)).round(digits).tolist()


def _zigzag(corners: int) -> list[list[float]]:
    return [[720 * number / corners, 1e6 if number % 2 else -1e6] for number in range(corners)]


def _disc(size: str) -> np.ndarray:
    width, height = SIZES[size]
    return cv2.circle(np.zeros((height, width), np.uint8), (width // 2, height // 2), height // 3, 255, -1)


def _noise(size: str, levels: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, levels, SIZES[size][::-1], np.uint8)


def _saved(pixels: np.ndarray, kind: str = "PNG") -> bytes:
    Image.fromarray(pixels).save(file := io.BytesIO(), kind)
    return file.getvalue()


def _mask(image: bytes) -> dict[str, str]:
    return {"mask": base64.b64encode(image).decode()}


def _masks(image: bytes) -> list[dict[str, Any]]:
    return [_mask(image)] * min(1000, ROOM // (len(image) * 4 // 3 + 20))


def _chequered(size: str) -> bytes:
    """A PNG of a few kilobytes in which no pixel has its neighbour's colour."""
    odd = np.indices(SIZES[size][::-1]).sum(axis=0) % 2
    return _saved(np.array([[255, 0, 0, 255], [0, 0, 255, 255]], np.uint8)[odd])


def _with_chunks(kind: bytes, body: bytes) -> bytes:
    png = _saved(_disc("sd"))
    chunk = struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
    return png[:33] + chunk * ((ROOM * 3 // 4 - len(png)) // len(chunk)) + png[33:]


def _largest_job(targets: Targets) -> Request:
    """As many corners as a job may have, and masks for the rest of the body."""
    polygons = [{"polygon": _scribble(MOST_CORNERS)}] * (MOST_POINTS // MOST_CORNERS)
    mask = _mask(_saved(_noise("sd", 2) * 255))
    return targets.job(polygons + [mask] * ((ROOM - len(as_json(polygons))) // (len(mask["mask"]) + 20)))


def _correction(path: str, prompts: list[dict[str, Any]]) -> Request:
    return Request(f"{path}/prompts", as_json({"objects": [{"id": 1, "prompts": prompts}]}))


def _clicks(size: str, tracker: str) -> dict[str, Any]:
    points = _scribble(2 * MOST_CLICKS, size)
    return {"include": points[::2], "exclude": points[1::2], "tracker": tracker}


_EMOJI = "\U0001f600".encode()

CASES: dict[str, Callable[[Targets], Request]] = {
    "ordinary: a job with a box": lambda t: t.job([_BOX]),
    "ordinary: a preview of a lasso": lambda t: t.preview(
        {"polygon": [[360 + 200 * np.cos(a), 288 + 200 * np.sin(a)] for a in np.linspace(0, 6.28, 5000)]}
    ),
    "json: a million zeros": lambda t: t.job_with(b'"objects":' + _listed(b"0", 10**6)),
    "json: zeros": lambda t: t.job_with(b'"objects":' + _listed(b"0")),
    "json: empty lists": lambda t: t.job_with(b'"objects":' + _listed(b"[]")),
    "json: empty objects": lambda t: t.job_with(b'"objects":' + _listed(b"{}")),
    "json: as many objects as are parsed": lambda t: t.job_with(b'"objects":' + _listed(b"{}", 99_000)),
    "json: as many lists as are parsed": lambda t: t.job_with(b'"objects":' + _listed(b"[" * 500 + b"]" * 500, 1190)),
    "json: as many numbers as are parsed": lambda t: t.job_with(
        b'"objects":' + _listed(b"[2.2250738585072011e-308,2.2250738585072011e-308]", 549_000)
    ),
    "json: as many strings as are parsed": lambda t: t.job_with(
        b'"outputs":' + _listed(b'"%s"' % (b"a" * 330), 99_000)
    ),
    "json: unknown keys": lambda t: t.job_with(_keys(2_500_000)),
    "json: as many keys as are parsed": lambda t: t.job_with(b'"objects":' + _listed(b"{%s}" % _keys(1000), 99)),
    "json: a repeated key": lambda t: t.job_with(b",".join([b'"grow":1'] * (ROOM // 9))),
    "json: one long key": lambda t: t.job_with(b'"%s":0' % (b"k" * ROOM)),
    "json: deep nesting": lambda t: t.job_with(b'"objects":' + b"[" * 500_000),
    "json: one long number": lambda t: t.job_with(b'"grow":0.' + b"1" * ROOM),
    "json: long integers": lambda t: t.job_with(b'"audio":' + _listed(b"9" * 200)),
    "json: white space and an emoji": lambda t: t.job_with(b" " * ROOM + b'"tracker":"%s"' % _EMOJI),
    "json: a long string with an emoji": lambda t: t.job_with(b'"tracker":"%s\\ud83d\\ude00"' % (b"a" * ROOM)),
    "json: escapes": lambda t: t.job_with(b'"tracker":"%s"' % (b'\\"' * (ROOM // 2))),
    "json: as many escapes as are parsed": lambda t: t.job([{"mask": "\0AAAAAAAAAA" * MOST_ESCAPES}]),
    "json: UTF-16": lambda t: Request("/v1/jobs", ('{"tracker":"' + "\u4e00" * (ROOM // 2) + '"}').encode("utf-16")),
    "json: outputs a million times": lambda t: t.job_with(b'"outputs":' + _listed(b'"alpha"', 10**6)),
    "json: a long list as text": lambda t: t.job_with(b'"audio":"%s"' % (b"10," * (ROOM // 3))),
    "json: 30,000 prompts": lambda t: t.job([{"include": [[1, 1]]}] * 30_000),
    "json: 1,000 prompts of 2,000 points": lambda t: t.job(
        [{"include": [[1, 1]] * 1000, "exclude": [[2, 2]] * 1000}] * 1000
    ),
    "json: 1,000 prompts of 500 points, with long times": lambda t: t.job(
        [{"include": _scribble(500, digits=14), "frame": "0." + "0" * 190 + "s"}] * 1000
    ),
    "json: the largest job": _largest_job,
    "stored: the largest job's specification": lambda t: Request(f"{t.cancelled(_largest_job(t))}/spec", method="GET"),
    "stored: the largest job's timeline": lambda t: Request(
        t.send(_largest_job(t)).json()["links"]["self"] + "/timeline", method="GET"
    ),
    "stored: a correction of the largest job": lambda t: _correction(t.cancelled(_largest_job(t)), [_BOX]),
    "stored: the largest correction of the largest job": lambda t: Request(
        f"{t.cancelled(job := _largest_job(t))}/prompts", b"{" + job.body.partition(b",")[2]
    ),
    "export: a million zeros": lambda t: Request(
        f"/v1/jobs/{t.finished}/exports", b'{"objects":%s}' % _listed(b"0", 10**6)
    ),
    "export: one object 49,000 times": lambda t: Request(
        f"/v1/jobs/{t.finished}/exports", b'{"objects":%s}' % _listed(b'{"id":1}', 49_000)
    ),
    "masks: 1,000 at HD": lambda t: t.job(_masks(_saved(_disc("hd"))), "hd"),
    "masks: 1,000 at 4K": lambda t: t.job(_masks(_saved(_disc("4k"))), "4k"),
    "masks: chequered, at 4K": lambda t: t.job(_masks(_chequered("4k")), "4k"),
    "masks: tiny chunks": lambda t: t.job([_mask(_with_chunks(b"abCd", b""))]),
    "masks: compressed text": lambda t: t.job([_mask(_with_chunks(b"zTXt", b"k\0\0" + zlib.compress(bytes(10**6))))]),
    "masks: spaces in base64": lambda t: t.job([{"mask": "AA " * (ROOM // 3)}]),
    "form: 255 objects in a 4K mask": lambda t: t.form([("mask", encode_label_map(_noise("4k", 256)))], "4k"),
    "form: a JPEG mask at 4K": lambda t: t.form([("mask", _saved(_disc("4k"), "JPEG"))], "4k"),
    "form: a chequered mask at 4K": lambda t: t.form([("mask", _chequered("4k"))], "4k"),
    "form: a mask of tiny chunks": lambda t: t.form([("mask", _with_chunks(b"abCd", b""))]),
    "form: the largest job": lambda t: t.form([("spec", _largest_job(t).body)]),
    "form: many fields": lambda t: t.form([("box", b"1,1,9,9")] * 400_000),
    "form: long headers": lambda t: t.form([('box"' + ";" * 4000 + 'a="', b"1,1,9,9")] * 999),
    "form: one long header": lambda t: t.form([("n" * ROOM, b"")]),
    "form: near boundaries": lambda t: t.form([("spec", b"\r\n--boundary-x" * (ROOM // 14))]),
    "form: padded boundaries": lambda t: t.form([("spec", b"\r\n--boundary x" * (ROOM // 14))]),
    "form: a long time": lambda t: t.form([("box", b"1,1,9,9"), ("start", b"0." + b"0" * ROOM + b"s")]),
    "form: a long box": lambda t: t.form([("box", b"10," * (ROOM // 3) + _EMOJI)]),
    "form: outputs a million times": lambda t: t.form([("box", b"1,1,9,9"), ("outputs", b"alpha," * 10**6)]),
    "preview: a zigzag of 3,000 corners": lambda t: t.preview({"polygon": _zigzag(3000)}),
    "preview: a zigzag of 85,000 corners": lambda t: t.preview({"polygon": _zigzag(85_000)}),
    "preview: a scribble of 30,000 corners at 4K": lambda t: t.preview({"polygon": _scribble(30_000, "4k")}, "4k"),
    "preview: a scribble of 100,000 corners at 4K": lambda t: t.preview({"polygon": _scribble(100_000, "4k")}, "4k"),
    "preview: 2,000 clicks at 4K": lambda t: t.preview(_clicks("4k", "fast"), "4k"),
    "preview: 2,000 clicks at 4K, by regions": lambda t: t.preview(_clicks("4k", "paper"), "4k"),
    "preview: 2,000 clicks at 4K, by the network": lambda t: t.preview(_clicks("4k", "balanced"), "4k"),
    "preview: 2,000 clicks on noise, by the network": lambda t: t.preview(
        _clicks("4k", "balanced") | _mask(_saved(_noise("4k", 2) * 255)), "4k"
    ),
    "preview: 2,000 clicks on noise": lambda t: t.preview(
        _clicks("4k", "fast") | _mask(_saved(_noise("4k", 2) * 255)), "4k"
    ),
    "preview: a chequered mask at 4K": lambda t: t.preview(_mask(_chequered("4k")), "4k"),
}
