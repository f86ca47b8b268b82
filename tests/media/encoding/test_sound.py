"""A beep starts with a certain frame. It must still do so in the exports."""

from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image

import vopkit
from vopkit.media.encoding.soundtrack import open_tracks
from vopkit.media.video.video import Video

FRAMES, BEEP = 40, 25
TOLERANCE = 0.004
UNMENDED_STEP = 0.012  # sound that goes on so nearly in time is not cut


def write_clip(path, codec="mp2", rate=48000, layout="stereo", clock=0, sound_from=0.0, hole=(0, 0), junk=False):
    with av.open(path, "w") as container:
        video = container.add_stream("mpeg2video", 25, {"bf": "2"}, width=32, height=32)
        audio = container.add_stream(codec, rate, layout=layout)
        packets = []
        for number in range(FRAMES):
            frame = av.VideoFrame.from_ndarray(np.full((32, 32, 3), 5 * number, np.uint8))
            frame.pts = clock * 25 + number
            packets += video.encode(frame)
        times = np.arange(round(sound_from * rate), round(FRAMES / 25 * rate)) / rate
        wave = 16000 * np.sin(2000 * np.pi * times) * (times >= BEEP / 25) * (times < BEEP / 25 + 0.1)
        block = av.AudioFrame.from_ndarray(wave.astype(np.int16).repeat(audio.channels)[None], "s16", layout)
        block.sample_rate, block.time_base, block.pts = rate, Fraction(1, rate), round((clock + sound_from) * rate)
        for packet in audio.encode(block) + audio.encode(None):
            if junk:
                packet.update(np.random.default_rng(0).bytes(packet.size))
            if not hole[0] < packet.pts * packet.time_base < hole[1]:
                packets.append(packet)
        container.mux(sorted(packets + video.encode(None), key=lambda packet: packet.dts * packet.time_base))
    return path


def beeps(samples, rate):
    loud = np.flatnonzero(np.abs(samples) > np.abs(samples).max() / 3)
    return (loud[np.diff(loud, prepend=-rate) > rate / 10] / rate).tolist()


def beeps_in(path, start=0):
    video = Video.open(path)
    with open_tracks(video, range(start, len(video.index)), None, print, for_listening=True) as (sound,):
        return beeps(np.concatenate(list(sound.read_until(video.info.duration)))[:, 0], sound.rate)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.ts", {"clock": 5000}),
        ("a.ts", {"clock": 9, "sound_from": -0.5, "codec": "ac3", "layout": "5.1"}),
        ("a.vob", {"sound_from": 0.6, "rate": 32000, "layout": "mono"}),
        ("a.mkv", {"hole": (0.3, 0.7)}),
        ("a.mkv", {"hole": (0.3, 0.32)}),  # one packet
        ("a.mov", {"codec": "aac", "rate": 44100}),
        ("a.mov", {"codec": "pcm_s16le"}),
    ],
)
def test_sound_is_in_step_with_the_frames(tmp_path, name, options):
    path = write_clip(tmp_path / name, **options)
    assert beeps_in(path) == pytest.approx([BEEP / 25], abs=TOLERANCE)
    assert beeps_in(path, 20) == pytest.approx([(BEEP - 20) / 25], abs=TOLERANCE)


@pytest.mark.parametrize("second_clock", [100, 7, 900])
def test_sound_follows_the_clock_across_a_join(tmp_path, second_clock):
    parts = [write_clip(tmp_path / "part.ts", clock=clock).read_bytes() for clock in (100, second_clock)]
    (tmp_path / "joined.ts").write_bytes(b"".join(parts))
    times = Video.open(tmp_path / "joined.ts").index.times
    assert beeps_in(tmp_path / "joined.ts") == pytest.approx(times[[BEEP, BEEP - FRAMES]], abs=UNMENDED_STEP)
    assert beeps_in(tmp_path / "joined.ts", 50) == pytest.approx([times[BEEP - FRAMES] - times[50]], abs=TOLERANCE)


def export(video, folder):
    (folder / "masks").mkdir()
    for number in range(20):
        Image.fromarray(np.eye(32, dtype=np.uint8)).save(folder / f"masks/{number}.png")
    out = vopkit.transcode(video, folder / "out", alpha=folder / "masks", start=15, end=35, outputs="preview,prores")
    return [out.path / "preview.mp4", out.path / "objects/1.mov"]


def test_the_preview_and_prores_have_the_sound_of_their_frames(tmp_path):
    video = write_clip(tmp_path / "a.ts", codec="ac3", layout="5.1", clock=77)
    for path, channels in zip(export(video, tmp_path), (2, 6), strict=True):
        with av.open(path) as container:
            track = container.streams.audio[0]
            blocks = list(container.decode(track))
            assert (track.channels, float(track.duration * track.time_base)) == (channels, pytest.approx(0.8))
        first = [b.to_ndarray()[0, :: 1 if b.format.is_planar else channels] for b in blocks]
        assert beeps(np.concatenate(first), 48000) == pytest.approx([0.4 - blocks[0].time], abs=TOLERANCE)


def test_a_track_of_junk_is_left_out(tmp_path):
    for path in export(write_clip(tmp_path / "a.mkv", codec="ac3", junk=True), tmp_path):
        with av.open(path) as container:
            assert (len(container.streams.audio), container.streams.video[0].frames) == (0, 20)


def test_each_programme_of_a_multiplex_has_its_own_sound(footage):
    heard = set()
    for stream in range(3):
        video = Video.open(footage / "real-files/dvb_multiplex_8_programs.ts", stream)
        with open_tracks(video, range(len(video.index)), None, print, for_listening=True) as (sound,):
            heard.add(next(sound.read_until(0.3)).tobytes())
    assert len(heard) == 3
