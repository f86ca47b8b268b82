import gc
import hashlib
import select
import socket
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

from vopkit.errors import InputError, LimitError
from vopkit.media.colour import to_rgb
from vopkit.media.sample import SAMPLE_FRAMES, sample_frame, sample_label_map, write_mpeg, write_sample
from vopkit.media.video.frame_index import FrameIndex
from vopkit.media.video.probe import probe
from vopkit.media.video.reader import Reader
from vopkit.media.video.video import Video

KINDS = [
    ("a.mpg", "mpeg1video"), ("a.m1v", "mpeg1video"), ("a.vob", "mpeg2video"), ("a.ts", "mpeg2video"),
    ("a.m2v", "mpeg2video"), ("a.mxf", "mpeg2video"), ("a.mov", "mpeg2video"), ("a.mkv", "mpeg2video"),
    ("a.avi", "mpeg4"), ("a.m4v", "mpeg4"), ("a.mp4", "libx264"), ("a.264", "libx264"), ("a.flv", "libx264"),
    ("a.ts", "libx264"), ("a.mp4", "libx265"), ("a.webm", "libvpx-vp9"),
]  # fmt: skip


def content(frame):
    return frame.index, frame.picture_type, *(a.tobytes() for a in (frame.luma, frame.cb, frame.cr, frame.vectors))


@pytest.fixture(scope="module")
def clip(tmp_path_factory, pan):
    path = tmp_path_factory.mktemp("clip") / "clip.ts"
    write_mpeg(path, pan(60), gop=12)
    return path


@pytest.fixture
def decoded_packets(monkeypatch):
    """Every packet that reaches a decoder."""
    seen, decode = [], Reader.decode

    def counting(self, packets, first_ordinal=0):
        return decode(self, (seen.append(packet.size) or packet for packet in packets), first_ordinal)

    monkeypatch.setattr(Reader, "decode", counting)
    return seen


@pytest.mark.parametrize(("name", "codec"), KINDS)
def test_every_frame_is_reached_exactly_from_a_nearby_entry_point(tmp_path, pan, decoded_packets, name, codec):
    write_mpeg(tmp_path / name, pan(50), codec=codec, gop=9)
    video = Video.open(tmp_path / name)
    whole = [content(frame) for frame in video.frames()]
    assert (len(whole), video.info.rate, video.warnings) == (50, 25, [])
    assert video.index.times == pytest.approx(np.arange(50) / 25)
    for number in range(50):
        decoded_packets.clear()
        assert content(video.frame(number)) == whole[number]
        assert len(decoded_packets) <= 18
    assert [content(frame) for frame in video.frames_backward(3, 50)] == whole[:2:-1]


def test_identical_key_packets_are_told_apart(tmp_path, pan):
    write_mpeg(tmp_path / "once.m2v", pan(10), gop=10, b_frames=0)
    write_mpeg(tmp_path / "other.m2v", pan(1) + pan(9, seed=1), gop=10, b_frames=0)
    (tmp_path / "a.m2v").write_bytes(((tmp_path / "once.m2v").read_bytes() + (tmp_path / "other.m2v").read_bytes()) * 3)
    video = Video.open(tmp_path / "a.m2v")
    assert [content(video.frame(n)) for n in range(60)] == [content(frame) for frame in video.frames()]


def test_a_wrong_entry_point_costs_time_but_not_exactness(clip):
    video = Video.open(clip)
    entries = video.index.entries.copy()
    entries[["crc", "position", "approach"]] = entries[["crc", "position", "approach"]][::-1].copy()
    misled = Video.open(clip, index=FrameIndex(video.info, [], video.index.records, entries))
    assert [content(frame) for frame in misled.frames(50)] == [content(frame) for frame in video.frames()][50:]


def test_going_backward_through_one_long_gop(tmp_path, pan):
    write_mpeg(tmp_path / "a.mpg", pan(120), gop=300)
    video = Video.open(tmp_path / "a.mpg")
    assert [content(f) for f in video.frames_backward(0, 120)] == [content(f) for f in video.frames()][::-1]


def test_iterators_are_independent_across_threads(clip):
    video = Video.open(clip)
    whole = [content(frame) for frame in video.frames()]
    with ThreadPoolExecutor(4) as pool:
        tails = pool.map(lambda start: [content(frame) for frame in video.frames(start)], range(0, 60, 7))
    assert list(tails) == [whole[start:] for start in range(0, 60, 7)]


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs /proc")
def test_a_dropped_iterator_closes_its_file(clip):
    def open_copies():
        return sum(link.resolve() == clip.resolve() for link in Path("/proc/self/fd").iterdir())

    frames = Video.open(clip).frames(20)
    gc.disable()
    try:
        next(frames)
        assert open_copies() == 1
        del frames
        assert open_copies() == 0
    finally:
        gc.enable()


def test_probe_leaves_to_the_index_what_headers_cannot_tell(tmp_path, pan):
    path = tmp_path / "a.mpg"
    write_mpeg(path, pan(20, (720, 576)), interlaced=True, aspect=Fraction(64, 45))
    quick, whole = probe(path), Video.open(path).info
    assert (quick.frames, quick.checksum, quick.duration) == (None, None, None)
    assert (quick.sample_aspect_ratio, quick.display_aspect_ratio, quick.field_order) == ("64:45", "16:9", "top_first")
    assert (whole.frames, whole.duration) == (20, 0.8)
    assert whole.checksum == hashlib.sha256(path.read_bytes()).hexdigest()


def test_progress_rises_to_one_and_can_cancel(clip):
    reports = []
    Video.open(clip, progress=reports.append)
    assert reports == sorted(reports) and len(reports) > 2 and reports[-1] == 1
    with pytest.raises(ZeroDivisionError):
        Video.open(clip, progress=lambda _: 1 / 0)


@pytest.mark.parametrize("size", [(97, 65), (18, 10), (2, 2)])
@pytest.mark.parametrize(
    ("codec", "pixel_format"),
    [("mpeg2video", "yuv420p"), ("mpeg2video", "yuv422p"), ("ffv1", "yuv444p10le"), ("ffv1", "gray"), ("png", "rgb24")],
)
def test_any_size_and_pixel_format_becomes_420(tmp_path, size, codec, pixel_format):
    width, height = size
    colour = (120, 120, 120) if pixel_format == "gray" else (200, 90, 40)
    frames = [np.full((height, width, 3), colour, np.uint8)] * 3
    path = tmp_path / ("a.mkv" if codec == "ffv1" else "a.mov")
    write_mpeg(path, frames, codec=codec, b_frames=0, options={"pixel_format": pixel_format})
    video = Video.open(path)
    frame = video.frame(2)
    assert frame.luma.shape == (height, width) and frame.luma.flags.c_contiguous
    assert frame.cb.shape == frame.cr.shape == ((height + 1) // 2, (width + 1) // 2)
    assert np.abs(to_rgb(frame, video.info) - np.array(colour)).max() <= 3


@pytest.mark.parametrize(
    ("size", "tags", "matrix", "green"),
    [
        ((64, 576), {}, "bt601", (145, 54, 34)),
        ((64, 720), {}, "bt709", (173, 42, 26)),
        ((64, 64), {"colorspace": 1}, "bt709", (173, 42, 26)),
        ((64, 64), {"colorspace": 9}, "bt2020", (164, 47, 25)),
        ((64, 64), {"colorspace": 6, "color_range": 2}, "bt601", (150, 44, 21)),
    ],
)
def test_colour_follows_the_tags_or_the_height(tmp_path, size, tags, matrix, green):
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", rate=25, width=size[0], height=size[1], pix_fmt="yuv420p")
        picture = av.VideoFrame(*size, "yuv420p")
        for plane, value in zip(picture.planes, green, strict=True):
            plane.update(bytes([value]) * plane.buffer_size)
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)
        container.mux(stream.encode(picture) + stream.encode(None))
    video = Video.open(tmp_path / "a.mkv")
    assert (video.info.colour.matrix, video.info.colour.tagged) == (matrix, bool(tags))
    assert np.abs(to_rgb(video.frame(0), video.info) - np.array((0, 255, 0))).max() <= 2


def test_a_hole_is_reported_and_distrusted_up_to_the_next_i_frame(tmp_path, pan):
    write_mpeg(tmp_path / "a.ts", pan(60, (320, 240)), gop=12, b_frames=0)
    with av.open(str(tmp_path / "a.ts")) as container:
        position = [packet.pos for packet in container.demux()][28]
    data = (tmp_path / "a.ts").read_bytes()
    (tmp_path / "a.ts").write_bytes(data[: position + 188] + data[position + 3 * 188 :])
    video = Video.open(tmp_path / "a.ts")
    frames = list(video.frames())
    assert video.index.damaged == [28] and "frame 28 is damaged" in video.warnings[0]
    assert [frame.index for frame in frames if not frame.vectors_trusted] == list(range(28, 36))
    assert len(frames[28].vectors) == 0
    assert content(video.frame(40)) == content(frames[40])


def test_joined_recordings_have_rising_times(tmp_path, clip):
    (tmp_path / "a.ts").write_bytes(clip.read_bytes() * 3)
    video = Video.open(tmp_path / "a.ts")
    assert video.index.times == pytest.approx(np.arange(180) / 25)
    assert content(video.frame(150))[1:5] == content(video.frame(30))[1:5]


def test_a_stream_that_does_not_decode_is_passed_over(tmp_path, clip):
    with av.open(str(clip)) as source, av.open(str(tmp_path / "a.mkv"), "w") as both:
        broken, sound = (both.add_stream_from_template(source.streams.video[0]) for _ in range(2))
        broken.disposition = av.stream.Disposition.default.value
        for packet in (packet for packet in source.demux() if packet.size):
            junk = av.Packet(b"junk" * 20)
            junk.pts, junk.dts, junk.time_base, junk.stream = packet.pts, packet.dts, packet.time_base, broken
            packet.stream = sound
            both.mux([junk, packet])
    with pytest.raises(InputError, match="no frame"):
        Video.open(tmp_path / "a.mkv", 0)
    video = Video.open(tmp_path / "a.mkv")
    assert (video.info.stream, probe(tmp_path / "a.mkv").stream) == (1, 1)
    assert content(video.frame(40)) == content(Video.open(clip).frame(40))
    assert video.index.times == pytest.approx(np.arange(60) / 25)


def test_a_cut_file_says_so(tmp_path, pan):
    write_mpeg(tmp_path / "a.mkv", pan(100))
    data = (tmp_path / "a.mkv").read_bytes()
    (tmp_path / "a.mkv").write_bytes(data[: len(data) // 2])
    assert "cut short" in Video.open(tmp_path / "a.mkv").warnings[-1]


@pytest.mark.parametrize(("name", "codec"), KINDS[:11])
def test_mangled_files_are_read_consistently_or_refused(tmp_path, pan, name, codec):
    path = tmp_path / name
    write_mpeg(path, pan(30), codec=codec, gop=6)
    intact, random = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(1)
    for trial in range(8):
        data = intact[: random.integers(1, len(intact))].copy() if trial % 2 else intact.copy()
        data[random.integers(0, len(data), 3 * trial)] = random.integers(0, 256, 3 * trial)
        path.write_bytes(data.tobytes())
        try:
            video = Video.open(path)
        except InputError as refusal:
            assert str(tmp_path) not in str(refusal)
            continue
        assert [frame.index for frame in video.frames()] == list(range(video.info.frames))
        assert video.frame(video.info.frames - 1).luma.shape == (video.info.height, video.info.width)
        assert (video.index.durations > 0).all()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("list.mpg", "ffconcat version 1.0\nfile other.ts\n"),
        ("list.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\n{folder}/other.ts\n#EXT-X-ENDLIST\n"),
    ],
)
def test_a_playlist_cannot_open_another_file(tmp_path, monkeypatch, clip, name, text):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.ts").write_bytes(clip.read_bytes())
    (tmp_path / name).write_text(text.format(folder=tmp_path))
    with av.open(name) as unguarded:
        assert next(unguarded.decode(video=0)).width == 96
    with pytest.raises(InputError, match="not a video"):
        probe(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("list.mpg", "ffconcat version 1.0\nfile {url}\n"),
        ("list.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\n{url}\n#EXT-X-ENDLIST\n"),
    ],
)
def test_a_playlist_cannot_open_a_url(tmp_path, name, text):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/other.ts"
        (tmp_path / name).write_text(text.format(url=url))
        with pytest.raises(InputError, match="not a video"):
            probe(tmp_path / name)
        with pytest.raises(InputError, match="does not exist"):
            probe(url)
        assert not select.select([listener], [], [], 0)[0]

        permissive = {"protocol_whitelist": "file,http,tcp", "safe": "0"}
        with pytest.raises(av.FFmpegError):  # the listener never answers
            av.open(str(tmp_path / name), container_options=permissive, timeout=0.2)
        assert select.select([listener], [], [], 0)[0]


def test_bad_input_is_named(tmp_path, clip):
    (tmp_path / "empty.mpg").touch()
    (tmp_path / "folder").mkdir()
    (tmp_path / "notes.txt").write_text("some words\n" * 200)
    Image.new("RGB", (32, 32)).save(tmp_path / "still.png")
    causes = {
        "empty.mpg": "empty",
        "notes.txt": "not a video",
        "still.png": "not a video",
        "no": "not exist",
        "folder": "holds no DVD title",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            probe(tmp_path / name)
    with pytest.raises(InputError, match="no video stream 1"):
        probe(clip, stream=1)
    with pytest.raises(InputError, match="no frame 60: the video has frames 0 to 59"):
        Video.open(clip).frame(60)
    (tmp_path / "longer.ts").write_bytes(clip.read_bytes() * 2)
    with pytest.raises(InputError, match="changed"):
        Video.open(tmp_path / "longer.ts", index=Video.open(clip).index)


@pytest.mark.parametrize(("name", "codec"), [("a.ts", "mpeg2video"), ("a.m2v", "mpeg2video"), ("a.264", "libx264")])
def test_limits_are_enforced(tmp_path, monkeypatch, pan, name, codec):
    write_mpeg(tmp_path / name, pan(8, (640, 480)), codec=codec)
    monkeypatch.setenv("VOPKIT_MAX_FRAMES", "7")
    with pytest.raises(LimitError, match="VOPKIT_MAX_FRAMES"):
        Video.open(tmp_path / name)
    monkeypatch.setenv("VOPKIT_MAX_FRAME_WIDTH", "64")
    monkeypatch.setenv("VOPKIT_MAX_FRAME_HEIGHT", "64")
    with pytest.raises(LimitError, match="640x480"):
        probe(tmp_path / name)


def test_the_sample_is_repeatable_and_matches_its_planes(tmp_path):
    write_sample(tmp_path / "a.mpg")
    write_sample(tmp_path / "b.mpg")
    assert (tmp_path / "a.mpg").read_bytes() == (tmp_path / "b.mpg").read_bytes()
    video = Video.open(tmp_path / "a.mpg")
    assert (len(video.index), video.index.cuts, set(video.index.picture_types)) == (SAMPLE_FRAMES, [], set("IPB"))
    rgb = to_rgb(video.frame(40), video.info).astype(int)
    assert np.abs(rgb - sample_frame(40)).mean() < 3
    red = rgb[..., 0] > rgb[..., 1] + 80
    assert red.sum() > 1000 and sample_label_map(40)[red].mean() > 0.99
