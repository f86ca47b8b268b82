from fractions import Fraction

import av
import numpy as np
import pytest

from vopkit.media.frame import UNKNOWN_REFERENCE
from vopkit.media.sample import write_mpeg
from vopkit.media.video.video import Video


def velocity(frame):
    vectors = frame.vectors
    return tuple(np.median(vectors[axis] / (vectors["reference"] - frame.index)) for axis in ("dx", "dy"))


@pytest.mark.parametrize("codec", ["mpeg1video", "mpeg2video"])
def test_vectors_and_references_give_the_true_motion_up_to_the_last_frame(tmp_path, pan, codec):
    write_mpeg(tmp_path / "a.mpg", pan(23, (160, 128)), codec=codec)
    frames = list(Video.open(tmp_path / "a.mpg").frames())
    assert frames[-1].picture_type == "P"
    for frame in frames:
        if frame.picture_type == "I":
            assert len(frame.vectors) == 0
        else:
            assert velocity(frame) == (2, 1)
            assert (np.sign(frame.vectors["reference"] - frame.index) == frame.vectors["direction"]).all()


def test_a_field_predicted_macroblock_is_two_whole_rows(tmp_path, pan):
    even, odd = pan(6, (160, 112), step=(4, 0)), pan(6, (160, 112), step=(-4, 0), seed=1)
    for top, bottom in zip(even, odd, strict=True):
        top[1::2] = bottom[1::2]
    write_mpeg(tmp_path / "a.ts", even, interlaced=True, b_frames=0)
    frame = Video.open(tmp_path / "a.ts").frame(3)
    top, bottom = (frame.vectors[frame.vectors["field"] == field] for field in (1, 2))
    assert frame.interlaced and len(top) > 40
    assert top[["x", "y"]].tolist() == bottom[["x", "y"]].tolist()
    assert (frame.vectors["height"] == 16).all() and not (frame.vectors["y"] % 16).any()
    assert frame.vectors["y"].max() < 112
    assert (np.median(top["dx"]), np.median(bottom["dx"])) == (-4, 4)


def test_other_codecs_give_only_what_can_be_known(tmp_path, pan):
    frames = {}
    for codec in ("mpeg4", "libx264", "libvpx-vp9"):
        write_mpeg(tmp_path / "a.mkv", pan(8, (160, 128)), codec=codec)
        frames[codec] = list(Video.open(tmp_path / "a.mkv").frames())
    assert [len(frame.vectors) > 0 for frame in frames["mpeg4"]] == [f.picture_type == "P" for f in frames["mpeg4"]]
    assert velocity(frames["mpeg4"][3]) == (2, 1)
    assert set(frames["libx264"][3].vectors["reference"]) == {UNKNOWN_REFERENCE}
    assert not any(len(frame.vectors) for frame in frames["libvpx-vp9"])


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("quarter_turns", range(4))
def test_pictures_and_vectors_are_turned_upright_together(tmp_path, pan, quarter_turns, mirrored):
    write_mpeg(tmp_path / "plain.mov", pan(4, (152, 120)), b_frames=0, aspect=Fraction(20, 19))
    with av.open(str(tmp_path / "plain.mov")) as plain, av.open(str(tmp_path / "turned.mov"), "w") as turned:
        stream = turned.add_stream_from_template(plain.streams.video[0])
        stream.set_display_rotation(90 * quarter_turns, hflip=mirrored)
        for packet in plain.demux():
            if packet.size:
                packet.stream = stream
                turned.mux(packet)
    video = Video.open(tmp_path / "turned.mov")
    before, frame = video.frames(1, 3)
    expected = np.rot90(Video.open(tmp_path / "plain.mov").frame(2).luma, quarter_turns)
    assert np.array_equal(frame.luma, expected[:, ::-1] if mirrored else expected)
    assert video.info.sample_aspect_ratio == ("19:20" if quarter_turns % 2 else "20:19")
    assert frame.vectors["x"].min() == frame.vectors["y"].min() == 0
    x, y, width, height, _, _, _, dx, dy = min(frame.vectors.tolist(), key=lambda v: abs(v[0] - 50) + abs(v[1] - 50))
    predicted = before.luma[y + int(dy) :, x + int(dx) :][:height, :width]
    assert np.abs(frame.luma[y : y + height, x : x + width] - predicted.astype(int)).mean() < 2


def test_after_a_change_of_size_pictures_and_vectors_are_scaled(tmp_path, pan):
    write_mpeg(tmp_path / "small.m2v", pan(10, (96, 64)))
    write_mpeg(tmp_path / "large.m2v", pan(10, (192, 128), step=(4, 2)))
    (tmp_path / "a.m2v").write_bytes((tmp_path / "small.m2v").read_bytes() + (tmp_path / "large.m2v").read_bytes())
    video = Video.open(tmp_path / "a.m2v")
    frame = video.frame(15)
    assert "changes to 192x128" in video.warnings[0]
    assert frame.luma.shape == (64, 96) and velocity(frame) == (2, 1) and set(frame.vectors["width"]) == {8}
    orphan = video.frame(8).vectors  # its later reference is lost at the join
    assert set(orphan["reference"][orphan["direction"] > 0]) == {UNKNOWN_REFERENCE}


def test_vectors_agree_with_those_that_pyav_gives(tmp_path, pan):
    write_mpeg(tmp_path / "a.mpg", pan(6))
    with av.open(str(tmp_path / "a.mpg")) as container:
        container.streams.video[0].codec_context.options = {"flags2": "+export_mvs"}
        exported = list(container.decode(video=0))[1].side_data["MOTION_VECTORS"].to_ndarray()
    vectors = Video.open(tmp_path / "a.mpg").frame(1).vectors
    assert vectors[["x", "y", "direction", "dx", "dy"]].tolist() == [
        (row["dst_x"] - 8, row["dst_y"] - 8, row["source"], row["motion_x"] / 2, row["motion_y"] / 2)
        for row in exported
    ]
