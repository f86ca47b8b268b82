"""The container: seeking, the stored format, and files that are cut, damaged or lying."""

import hashlib
import io
import struct
import zlib
from pathlib import Path

import cv2
import numpy as np
import pytest

from tests.codecs.shapes import blobs, decode, encode
from vopkit.codecs import vks
from vopkit.codecs.vertex import group_rings
from vopkit.codecs.vks import ShapeReader, ShapeWriter
from vopkit.errors import InputError

VERSION_1 = (Path(__file__).parents[1] / "data" / "shapes-v1.vks").read_bytes()


def forged(*groups, version=1, codec=1, width=56, height=40, max_error=1.5):
    """A file built as docs/formats/vks.md says, with sound checksums whatever it holds."""
    header = struct.pack("<4sBBHHId", b"\x89VKS", version, codec, width, height, 0, max_error)
    data, checksum = b"", 0
    for part in (header, *groups, b"\0"):
        checksum = zlib.crc32(part, checksum)
        data += part + struct.pack("<I", checksum)
    return data


def group(payload, frames=1, size=None):
    return struct.pack("<BI", frames, len(payload) if size is None else size) + payload


def wandering_square(frames):
    label_maps = np.zeros((frames, 24, 32), np.uint8)
    for frame, labels in enumerate(label_maps):
        labels[frame % 17 :, frame % 23 :][:6, :8] = 1 + frame // 100
    return label_maps


def test_the_stored_version_1_file_still_decodes():
    reader = ShapeReader(io.BytesIO(VERSION_1))
    assert (reader.codec, reader.width, reader.height, reader.max_error) == ("vertex", 400, 144, 1.5)
    assert (reader.first_frame, reader.frame_count) == (7, 8)
    digest = hashlib.sha256(np.stack(list(reader)).tobytes()).hexdigest()
    assert digest == "43fe41d64ed32587f7da10d13b70b485b8624104bd47f885ecacebd5894111fc"


def test_any_frame_is_read_from_its_own_group_alone():
    label_maps = wandering_square(520)
    stream = io.BytesIO(encode(label_maps, max_error=0, first_frame=1000))
    reader = ShapeReader(stream)
    for frame in (519, 0, 250, 249, 377, 500, 499):
        np.testing.assert_array_equal(reader.label_map(1000 + frame), label_maps[frame])
    stream.getbuffer()[40] ^= 1
    np.testing.assert_array_equal(reader.label_map(1250), label_maps[250])
    with pytest.raises(InputError, match="changed while"):
        reader.label_map(1249)
    for frame in (999, 1520):
        with pytest.raises(InputError, match="holds frames 1000 to 1519"):
            reader.label_map(frame)


def test_groups_that_end_early_for_their_size_decode(monkeypatch):
    label_maps = wandering_square(60)
    whole = encode(label_maps, max_error=0)
    monkeypatch.setattr(vks, "GROUP_BYTES", 20)
    split = encode(label_maps, max_error=0)
    assert len(split) > len(whole)
    np.testing.assert_array_equal(decode(split), label_maps)


def test_a_file_may_hold_no_frames():
    stream = io.BytesIO()
    ShapeWriter(stream, 56, 40).close()
    assert stream.getvalue() == forged()
    assert decode(forged()) == []


def test_a_file_cut_anywhere_is_refused():
    for size in range(1, len(VERSION_1)):
        with pytest.raises(InputError, match="cut short"):
            decode(VERSION_1[:size])


def test_a_change_to_any_byte_is_refused():
    for at in range(len(VERSION_1)):
        data = bytearray(VERSION_1)
        data[at] ^= 1 << at % 8
        with pytest.raises(InputError, match="shape file"):
            decode(data)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not a .vks"),
        (b"\x89PNG\r\n\x1a\n", "not a .vks"),
        (forged() + b"\0", "bytes after its end"),
        (forged(version=2), "version 2"),
        (forged(codec=200), "codec number 200"),
        (forged(width=0), "holds no pixels"),
        (forged(width=65535, height=65535), "65535x65535 is past the limit"),
        (forged(max_error=float("nan")), "max_error"),
        (forged(group(b"", size=2**32 - 1)), "impossible size"),
        (forged(group(b"", size=100_000)), "cut short"),
        (forged(group(b"", frames=251)), "impossible size"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_lying_container_is_refused_on_opening(data, cause):
    with pytest.raises(InputError, match=cause):
        ShapeReader(io.BytesIO(data))


def test_the_frame_limit_holds_for_reading(monkeypatch):
    monkeypatch.setenv("VOPKIT_MAX_FRAMES", "5")
    with pytest.raises(InputError, match="VOPKIT_MAX_FRAMES"):
        decode(VERSION_1)


def test_junk_behind_sound_checksums_is_refused_or_gives_label_maps():
    rng = np.random.default_rng(0)
    labels = blobs(rng, smoothness=4)
    payload = encode([np.roll(labels, frame, axis=1) for frame in range(3)])[31:-9]
    assert len(decode(forged(group(payload, frames=3)))) == 3
    refused = 0
    for trial in range(600):
        changed = bytearray(payload)
        changed[rng.integers(len(payload))] ^= 1 << trial % 8
        junk = (bytes(changed), payload[: rng.integers(len(payload))], rng.bytes(trial))[trial % 3]
        try:
            assert np.shape(decode(forged(group(junk, frames=3)))) == (3, 40, 56)
        except InputError:
            refused += 1
    assert 400 <= refused < 600


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"codec": "spline"}, "choose from"), ({"max_error": -1}, "max_error"), ({"first_frame": -1}, "frame -1")],
)
def test_bad_settings_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        ShapeWriter(io.BytesIO(), 8, 8, **options)


@pytest.mark.parametrize("labels", [np.zeros((8, 9), np.uint8), np.zeros((8, 8), np.int32)])
def test_a_label_map_of_another_size_or_type_is_refused(labels):
    with pytest.raises(InputError, match=r"uint8 of shape \(8, 8\)"):
        ShapeWriter(io.BytesIO(), 8, 8).add(labels)


def test_coded_rings_are_grouped_with_each_hole_in_its_own_polygon():
    labels = np.zeros((64, 96), np.uint8)
    for inset, value in ((2, 3), (8, 0), (16, 3), (24, 0)):  # a ring inside a ring
        labels[inset : 64 - inset, inset : 64 - inset] = value
    labels[10:20, 70:90] = 5
    stream = io.BytesIO()
    writer = ShapeWriter(stream, 96, 64, max_error=0, first_frame=4)
    writer.add(np.zeros_like(labels))
    writer.add(labels)
    writer.close()
    reader = ShapeReader(io.BytesIO(stream.getvalue()))
    assert group_rings(reader.rings(4)) == {}
    corners = {
        i: sorted((int(outer.min()), [int(hole.min()) for hole in holes]) for outer, holes in polygons)
        for i, polygons in group_rings(reader.rings(5)).items()
    }
    assert corners == {3: [(2, [8]), (16, [24])], 5: [(10, [])]}


@pytest.mark.parametrize("max_error", [0, 3])
def test_each_hole_goes_where_a_search_of_all_polygons_puts_it(max_error):
    labels = cv2.resize(np.random.default_rng(0).random((40, 50)), (200, 160)) < 0.55
    writer = ShapeWriter(stream := io.BytesIO(), 200, 160, max_error=max_error)
    writer.add(labels.view(np.uint8))
    writer.close()
    (polygons,) = group_rings(ShapeReader(io.BytesIO(stream.getvalue())).rings(0)).values()

    def misfit(outer, hole):
        area, distance = cv2.contourArea(outer), -cv2.pointPolygonTest(outer, hole[0].tolist(), True)
        return area < cv2.contourArea(hole), max(distance, 0), area

    pairs = [(outer, hole) for outer, holes in polygons for hole in holes]
    assert len(pairs) > 20 < len(polygons)
    assert all(misfit(outer, hole) == min(misfit(one.outer, hole) for one in polygons) for outer, hole in pairs)
