"""Fuzz targets for the text that users and operators write: specifications, forms, headers and settings."""

import base64
import json
import struct
from contextlib import suppress
from functools import cache
from types import SimpleNamespace

import numpy as np
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException

from tests.fuzz.parser import DATA, parser
from vopkit.app import downloads
from vopkit.app.forms import options_of
from vopkit.app.uploads import tus
from vopkit.app.uploads.bodies import Form
from vopkit.errors import InputError
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.timecode import Timecode
from vopkit.media.video.frame_index import FrameIndex
from vopkit.pipeline.spec.builder import build_spec
from vopkit.pipeline.spec.schema import ExportSpec, MorePrompts, ObjectEdits, SegmentSpec, parse_as, parse_spec
from vopkit.pipeline.spec.validation import check_prompt, check_spec
from vopkit.settings import parse_api_keys, parse_hosts
from vopkit.tracking.prompts import prompt_mask
from vopkit.tracking.protocol import Prompt


@cache
def _index():
    return FrameIndex.from_bytes((DATA / "index-v2.vkix").read_bytes())


def _check_job(**options):
    info = _index().info
    spec = build_spec((info.width, info.height), _index, **options)
    check_spec(spec, info)
    parse_spec(spec.model_dump_json())  # as a worker reads it


def _specifications():
    mask = encode_label_map(np.tri(_index().info.height, _index().info.width, dtype=np.uint8))
    prompts = [
        {"frame": "0.2s", "box": [1, 2, 8, 9], "include": [[3, 4]], "exclude": [[1, 1]]},
        {"frame": "10:00:00:10", "polygon": [[1, 1], [9, 2], [4, 8.5]]},
        {"frame": 12, "mask": base64.b64encode(mask).decode()},
    ]
    job = {"objects": [{"id": 1, "label": "cat", "prompts": prompts}], "end": "0:01.0", "outputs": ["alpha", "shapes"]}
    return [json.dumps(one).encode() for one in (job, {"auto": True, "frame_rate": "30000/1001", "max_error": 1.5})]


@parser("spec", _specifications, is_json=True)
def specification(data, folder):
    _check_job(spec=data)


_OTHER_BODIES = [b'{"outputs": ["webm"], "feather": 2}', b'{"objects": [{"id": 1, "label": "cat"}]}']


@parser("spec", lambda: _OTHER_BODIES, is_json=True)
def other_body(data, folder):
    for kind in (ExportSpec, MorePrompts, ObjectEdits, SegmentSpec):
        with suppress(InputError):
            parse_as(kind, data).model_dump_json()


@parser("spec", lambda: [b"box=1,2,8,9&point=3,4&frame=0.2s&outputs=alpha,webm&audio=0", b"auto=true&end=10:00:00:20"])
def form(data, folder):
    fields = {}
    for name, _, value in (pair.partition(b"=") for pair in data.split(b"&")):
        fields.setdefault(name.decode(errors="replace"), []).append(value)
    _check_job(**options_of(Form(fields=fields)))


@parser("polygons", lambda: [struct.pack("<6f", 1, 1, 9, 2, 4, 8.5), struct.pack("<8f", 0, -9e5, 3, 9e5, 6, -9, 9, 9)])
def polygon(data, folder):
    """The input is the corners, as pairs of floats."""
    info, corners = _index().info, list(struct.iter_unpack("<2f", data[: len(data) // 8 * 8]))
    prompt = parse_as(SegmentSpec, json.dumps({"frame": 0, "polygon": corners}))
    check_prompt(prompt, 1, info)
    nothing = np.zeros((info.height, info.width), bool)
    mask = prompt_mask(None, SimpleNamespace(luma=nothing), Prompt(polygon=prompt.polygon), nothing)
    assert mask.shape == nothing.shape


@parser("headers", lambda: [b"filename YS5tcGc=,empty"], refusals=(HTTPException,))
def upload_metadata(data, folder):
    tus.parse_metadata(data.decode("latin-1"))


@parser("headers", lambda: [b"1024"], refusals=(HTTPException,))
def upload_length(data, folder):
    assert tus.byte_count(Headers(raw=[(b"upload-length", data)]), "upload-length") >= 0


@parser("headers", lambda: [b"bytes=0-99", b"bytes=-5", b"bytes=7-"], refusals=(HTTPException,))
def byte_range(data, folder):
    span = downloads._requested_span(data.decode("latin-1"), 1000)
    assert span is None or 0 <= span.start < span.stop <= 1000


@parser("headers", lambda: [b"ann:0123456789abcdef, bo:fedcba9876543210"], refusals=(ValueError,))
def api_keys(data, folder):
    assert all(parse_api_keys(data.decode(errors="surrogateescape")))


@parser("headers", lambda: [b"example.org, [::1]"], refusals=(ValueError,))
def hosts(data, folder):
    assert all(parse_hosts(data.decode(errors="surrogateescape")))


@parser("headers", lambda: [b"\x1e00:01:00;02", b"\x1923:59:59:24"], refusals=(ValueError,))
def timecode(data, folder):
    """The first byte is the rate."""
    parsed = Timecode.parse(data[1:].decode("latin-1"), int.from_bytes(data[:1]))
    assert Timecode.parse(str(parsed), parsed.rate) == parsed
    assert (parsed + 1000) - parsed == 1000
