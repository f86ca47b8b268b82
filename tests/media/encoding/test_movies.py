"""What the source says of its pictures is read back from each movie by FFmpeg."""

from fractions import Fraction

import av
import numpy as np
import pytest

from tests.broadcasts import export, join, record
from vopkit.media.video.probe import probe
from vopkit.media.video.video import Video

MOVIES = ["objects/1.mov", "preview.mp4", "objects/1.webm"]


def test_exports_have_the_aspect_ratio_of_their_own_frames(tmp_path):
    video = join(tmp_path / "a.ts", {}, {"sample_aspect_ratio": Fraction(4, 3)})
    package = export(video, tmp_path, range(22, 26))
    assert (package.manifest["source"]["display_aspect_ratio"], package.manifest["warnings"]) == ("16:9", [])
    for name in MOVIES:
        assert float(probe(package.path / name).pixel_aspect) == pytest.approx(4 / 3, rel=0.005)


@pytest.mark.parametrize(
    ("fields", "deinterlace", "order", "flag"),
    [("tff", False, "top_first", 2), ("bff", False, "bottom_first", 3), ("bff", True, "progressive", 1)],
)
def test_exports_keep_the_field_order(tmp_path, fields, deinterlace, order, flag):
    video = record(tmp_path / "a.mpg", 4, fields=fields, size=(64, 50))
    out = export(video, tmp_path, range(4), deinterlace=deinterlace).path
    for name in MOVIES:
        with av.open(out / name) as container:
            assert container.streams.video[0].codec_context.field_order == flag, name
            coded_in_fields = [frame.interlaced_frame for frame in container.decode(video=0)]
        assert coded_in_fields == [not deinterlace and not name.endswith("webm")] * 4
        assert probe(out / name).field_order == order


def test_the_preview_tints_only_the_field_that_holds_the_object(tmp_path):
    grey, mask = np.full((48, 64, 3), 128, np.uint8), np.zeros((48, 64), np.uint8)
    mask[1::2] = 1
    video = record(tmp_path / "a.mpg", 2, fields="tff", pictures=[grey] * 2)
    cr = Video.open(export(video, tmp_path, range(2), "preview", mask).path / "preview.mp4").frame(0).cr
    assert abs(cr[::2].mean() - 128) < 3 and cr[1::2].mean() > 160


@pytest.mark.parametrize(
    ("name", "source", "expected"),
    [
        ("a.mxf", {"metadata": {"timecode": "10:00:00:00"}}, "10:00:00:10"),
        ("a.mov", {"metadata": {"timecode": "00:00:59;25"}, "rate": Fraction(30000, 1001)}, "00:01:00;07"),
        ("a.ts", {"options": {"gop_timecode": "23:59:59:20"}}, "00:00:00:05"),
        ("a.ts", {}, None),
    ],
)
def test_exports_have_the_timecode_of_their_first_frame(tmp_path, name, source, expected):
    package = export(record(tmp_path / name, **source), tmp_path, range(10, 13))
    assert package.manifest["source"]["timecode"] == expected
    assert [probe(package.path / movie).timecode for movie in MOVIES] == [expected] * 3


@pytest.mark.parametrize(("code", "transfer", "kind"), [(16, "smpte2084", "PQ"), (18, "arib-std-b67", "HLG")])
def test_hdr_is_tagged_where_it_can_be_and_else_warned_of(tmp_path, code, transfer, kind):
    tags = {"colorspace": 9, "color_primaries": 9, "color_trc": code, "pix_fmt": "yuv420p10le"}
    video = record(tmp_path / "a.mp4", 2, codec="libx264", **tags)
    package = export(video, tmp_path, range(2), "png,prores,webm,preview,alpha")
    for name in MOVIES:
        colour = probe(package.path / name).colour
        assert (colour.transfer, colour.primaries) == (transfer, "bt2020")
    untagged, tagged = package.manifest["warnings"]
    assert f"HDR ({kind})" in untagged and untagged.endswith(": png") and tagged.endswith("prores, webm, preview")
    assert export(video, tmp_path / "masks only", range(2), "alpha").manifest["warnings"] == []


def test_the_timecode_of_soft_telecine_is_given_at_the_rate_of_film(tmp_path):
    with av.open(tmp_path / "a.mov", "w") as container:
        container.metadata["timecode"] = "01:00:00;00"
        rate, tick = Fraction(30000, 1001), Fraction(1, 60000)
        stream = container.add_stream("mpeg2video", rate, width=32, height=32)
        stream.time_base = tick
        packets = [packet for _ in range(24) for packet in stream.encode(av.VideoFrame(32, 32, "yuv420p"))]
        for number, packet in enumerate(packets + stream.encode(None)):
            packet.time_base, packet.duration = tick, (2 + number % 2) * 1001
            packet.pts = packet.dts = int(number * 2.5) * 1001
            container.mux(packet)
    package = export(tmp_path / "a.mov", tmp_path, range(12, 16), "prores")
    source = package.manifest["source"]
    assert (source["timecode"], source["timecode_rate"]) == ("01:00:00;15", 30)
    assert probe(package.path / "objects/1.mov").timecode == "01:00:00:12"


@pytest.mark.parametrize(("rotation", "order"), [(90, "progressive"), (180, "bottom_first")])
def test_the_field_order_is_that_of_the_upright_picture(tmp_path, rotation, order):
    plain = record(tmp_path / "plain.mov", 2, fields="tff")
    with av.open(plain) as source, av.open(tmp_path / "a.mov", "w") as turned:
        stream = turned.add_stream_from_template(source.streams.video[0])
        stream.set_display_rotation(rotation)
        for packet in (packet for packet in source.demux() if packet.size):
            packet.stream = stream
            turned.mux(packet)
    assert probe(export(tmp_path / "a.mov", tmp_path, range(2), "prores").path / MOVIES[0]).field_order == order
