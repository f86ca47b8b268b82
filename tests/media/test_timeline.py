"""A job is described by its own frames, whatever the start of the file says."""

import re
from fractions import Fraction

import av
import pytest

from tests.broadcasts import join, record
from vopkit.media.video.frame_index import FrameIndex
from vopkit.media.video.probe import probe
from vopkit.media.video.video import Video

NTSC = Fraction(30000, 1001)
BT709 = {"colorspace": 1, "color_primaries": 1, "color_trc": 1}
H264 = {"codec": "libx264"}


def stored_index(path):
    return FrameIndex.from_bytes(Video.open(path).index.to_bytes())


def value_of(info, key):
    return getattr(info.colour if key in ("matrix", "range", "transfer") else info, key)


@pytest.mark.parametrize(
    ("name", "before", "after", "key", "values", "subject"),
    [
        ("a.ts", {}, {"sample_aspect_ratio": Fraction(4, 3)}, "display_aspect_ratio", ("4:3", "16:9"), "aspect ratio"),
        ("a.vob", {"sample_aspect_ratio": Fraction(4, 3)}, {}, "sample_aspect_ratio", ("4:3", "1:1"), "aspect ratio"),
        ("a.ts", H264, H264 | {"sample_aspect_ratio": Fraction(2)}, "sample_aspect_ratio", ("1:1", "2:1"), "aspect"),
        ("a.m2v", {}, {"size": (128, 72)}, "sample_aspect_ratio", ("1:1", "4:3"), "aspect ratio"),
        ("a.ts", {}, {"fields": "bff"}, "field_order", ("progressive", "bottom_first"), "field order"),
        ("a.ts", {"fields": "bff"}, {"fields": "tff"}, "field_order", ("bottom_first", "top_first"), "field order"),
        ("a.ts", H264 | {"fields": "tff"}, H264, "field_order", ("top_first", "progressive"), "field order"),
        ("a.ts", {}, BT709, "matrix", ("bt601", "bt709"), "colour"),
        ("a.ts", BT709, {}, "matrix", ("bt709", "bt601"), "colour"),
        ("a.ts", H264, H264 | {"color_range": 2}, "range", ("limited", "full"), "colour"),
        ("a.ts", BT709, BT709 | {"color_trc": 18}, "transfer", ("bt709", "arib-std-b67"), "colour"),
        ("a.ts", {"rate": 50}, {"rate": 25}, "rate", (50, 25), "frame rate"),
        ("a.m2v", {"rate": 25}, {"rate": NTSC}, "rate", (25, NTSC), "frame rate"),
        ("a.ts", H264 | {"rate": 25}, H264 | {"rate": 50}, "rate", (25, 50), "frame rate"),
    ],
)
def test_a_change_in_mid_stream(tmp_path, name, before, after, key, values, subject):
    path = join(tmp_path / name, before, after | {"frames": 30})
    index = stored_index(path)
    described = [index.describe(frames) for frames in (range(18), range(20, 45), range(45))]
    assert [value_of(info, key) for info, _ in described] == [*values, values[1]]
    assert key == "rate" or value_of(probe(path), key) == values[0]  # until it is indexed, the rate is a guess
    assert (described[0][1], described[1][1], index.damaged) == ([], [], [])
    (warning,) = described[2][1]
    assert warning.startswith(f"the {subject}") and re.search("at frame (18|19|20);", warning)  # a join loses some


def test_another_size_of_the_same_shape_is_no_change(tmp_path):
    index = stored_index(join(tmp_path / "a.m2v", {}, {"size": (48, 48), "sample_aspect_ratio": Fraction(4, 3)}))
    info, warnings = index.describe(range(5, 35))
    assert (info.sample_aspect_ratio, warnings) == ("1:1", [])


@pytest.mark.parametrize(("fields", "order"), [("tff", "top_first"), ("bff", "bottom_first")])
@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.mpg", "mpeg2video"),
        ("a.m2v", "mpeg2video"),
        ("a.mov", "mpeg2video"),
        ("a.mp4", "libx264"),
        ("a.avi", "mpeg4"),
    ],
)
def test_the_field_order_is_probed(tmp_path, name, codec, fields, order):
    path = record(tmp_path / name, 4, fields=fields, codec=codec)
    assert probe(path).field_order == Video.open(path).info.field_order == order


def timecodes(path, *frames):
    index = stored_index(path)
    assert probe(path).timecode == index.info.timecode
    return [index.describe(range(frame, frame + 1))[0].timecode for frame in frames]


@pytest.mark.parametrize("name", ["a.mxf", "a.mov", "a.mkv"])
def test_the_timecode_of_the_container(tmp_path, name):
    path = record(tmp_path / name, metadata={"timecode": "10:00:00:00"}, options={"gop_timecode": "05:00:00:00"})
    assert timecodes(path, 0, 10) == ["10:00:00:00", "10:00:00:10"]


def test_the_timecode_of_gop_headers_drops_frames(tmp_path):
    path = record(tmp_path / "a.ts", rate=NTSC, options={"gop_timecode": "01:00:59;20"})
    assert timecodes(path, 0, 9, 10, 19) == ["01:00:59;20", "01:00:59;29", "01:01:00;02", "01:01:00;11"]
    assert stored_index(path).describe(range(20))[1] == []


def test_a_gop_whose_first_frames_cannot_be_decoded(tmp_path):
    data = record(tmp_path / "a.m2v", options={"gop_timecode": "10:00:00:00"}).read_bytes()
    (tmp_path / "cut.m2v").write_bytes(data[data.index(b"\0\0\1\xb3", 4) :])
    assert len(stored_index(tmp_path / "cut.m2v")) == 14
    assert timecodes(tmp_path / "cut.m2v", 0, 13) == ["10:00:00:06", "10:00:00:19"]


def test_the_timecode_jumps_at_a_join(tmp_path):
    path = join(tmp_path / "a.ts", *({"options": {"gop_timecode": f"0{hour}:00:00:00"}} for hour in (1, 2, 0)))
    assert timecodes(path, 19, 20, 39, 45) == ["01:00:00:19", "02:00:00:00", "02:00:00:19", None]
    assert "jumps from 01:00:00:19 to 02:00:00:00 at frame 20" in stored_index(path).describe(range(10, 30))[1][0]


def test_a_count_from_zero_or_a_frozen_timecode_is_none(tmp_path):
    assert timecodes(record(tmp_path / "zero.ts"), 0, 15) == [None, None]
    first, *gops = record(tmp_path / "a.m2v", options={"gop_timecode": "10:00:00:00"}).read_bytes().split(b"\0\0\1\xb8")
    frozen = [gops[0][:3] + bytes([gop[3] & 0x7F]) + gop[4:] for gop in gops]
    (tmp_path / "frozen.m2v").write_bytes(b"\0\0\1\xb8".join([first, *frozen]))
    assert timecodes(tmp_path / "frozen.m2v", 0, 15) == [None, None]


def test_pulldown_that_ends_changes_the_rate(tmp_path):
    stamps = [int(n * 2.5) * 3003 // 2 for n in range(24)] + [90090 + 3003 * n for n in range(30)]
    with av.open(tmp_path / "a.mov", "w") as container:
        stream = container.add_stream("libx264", NTSC, {"bf": "0"}, width=32, height=32, time_base=Fraction(1, 90000))
        for stamp in stamps:
            frame = av.VideoFrame(32, 32, "yuv420p")
            frame.pts, frame.time_base = stamp, Fraction(1, 90000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    index = stored_index(tmp_path / "a.mov")
    rates = [index.describe(frames)[0].rate for frames in (range(20), range(3, 4), range(26, 54))]
    assert rates == pytest.approx([NTSC * 4 / 5, NTSC * 4 / 5, NTSC], rel=0.002)
