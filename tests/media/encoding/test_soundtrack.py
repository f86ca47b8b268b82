"""Each track of the source has a pitch of its own, by which it is known in the exports."""

from dataclasses import replace

import av
import numpy as np
import pytest
from av.stream import Disposition

from tests.broadcasts import Tone, export, heard, join, record
from vopkit.errors import InputError
from vopkit.media.encoding.soundtrack import open_tracks
from vopkit.media.video.probe import probe
from vopkit.media.video.video import Video

LANGUAGES = [Tone(440, language="eng"), Tone(1000, "5.1(side)", "ac3", "deu")]


def sound_of(video, folder, frames=range(20), **options):
    package = export(video, folder, frames, "prores,preview", **options)
    return heard(package.path / "objects/1.mov"), heard(package.path / "preview.mp4"), package.manifest["warnings"]


def test_the_probe_lists_the_tracks(tmp_path):
    tracks = probe(record(tmp_path / "a.ts", tones=LANGUAGES)).audio_streams
    assert [(t.stream, t.codec, t.channels, t.sample_rate, t.language) for t in tracks] == [
        (0, "mp2", 2, 48000, "eng"),
        (1, "ac3", 6, 48000, "deu"),
    ]


def test_prores_has_every_language_and_the_preview_the_first(tmp_path):
    tones = [LANGUAGES[0], LANGUAGES[1]._replace(hertz=[1000, 1100, 1200, 60, 1400, 1500])]
    prores, preview, warnings = sound_of(record(tmp_path / "a.ts", tones=tones), tmp_path)
    assert prores == [("eng", [440, 440]), ("deu", tones[1].hertz)]
    assert (preview, warnings) == (prores[:1], [])


@pytest.mark.parametrize(("audio", "languages"), [([1], ["deu"]), ([1, 0, 1], ["deu", "eng"]), ([], [])])
def test_the_option_chooses(tmp_path, audio, languages):
    prores, preview, _ = sound_of(record(tmp_path / "a.mkv", tones=LANGUAGES), tmp_path, audio=audio)
    assert [language for language, _ in prores] == [language for language, _ in preview] == languages


def test_a_wrong_number_is_refused_before_any_work(tmp_path):
    with pytest.raises(InputError, match="audio stream 2 does not exist: choose from 0, 1"):
        sound_of(record(tmp_path / "a.ts", tones=LANGUAGES), tmp_path, audio=[2])
    assert not (tmp_path / "out").exists()


def test_a_choice_without_an_output_for_it_gets_a_warning(tmp_path):
    package = export(record(tmp_path / "a.ts", tones=LANGUAGES), tmp_path, range(2), "alpha", audio=[1])
    assert package.manifest["warnings"] == [
        "the option audio has no effect: only the outputs prores and preview have sound"
    ]


def test_mono_tracks_are_left_and_right_in_the_preview(tmp_path):
    tones = [Tone(hertz, "mono", "pcm_s16le") for hertz in (440, 1000)]
    prores, preview, _ = sound_of(record(tmp_path / "a.mxf", tones=tones), tmp_path)
    assert (prores, preview) == ([(None, [440]), (None, [1000])], [(None, [440, 1000])])


def test_mono_tracks_in_two_languages_are_not_mixed(tmp_path):
    tones = [Tone(440, "mono", language="fra"), Tone(1000, "mono", language="nld")]
    assert sound_of(record(tmp_path / "a.ts", tones=tones), tmp_path)[1] == [("fra", [440])]


@pytest.mark.parametrize(
    "marks", [{"language": "eng", "disposition": Disposition.visual_impaired}, {"language": "qad"}]
)
def test_the_preview_passes_over_audio_description(tmp_path, marks):
    video = record(tmp_path / "a.ts", tones=[Tone(300, **marks), Tone(440, language="eng")])
    prores, preview, _ = sound_of(video, tmp_path)
    assert (len(prores), preview) == (2, [("eng", [440, 440])])


@pytest.mark.parametrize(("layout", "channels"), [("quad", 4), ("16 channels", 16), ("10 channels", 10)])
def test_every_channel_stays_apart(tmp_path, layout, channels):
    tone = Tone([300 + 100 * channel for channel in range(channels)], layout, "pcm_s16le")
    prores, preview, warnings = sound_of(record(tmp_path / "a.mov", tones=[tone]), tmp_path)
    assert (prores[0][1], warnings) == (tone.hertz, [])
    assert len(preview[0][1]) == 2 and set(preview[0][1]) <= set(tone.hertz)


def test_the_layout_is_that_of_the_jobs_own_frames(tmp_path):
    parts = [
        {"tones": [Tone(60, layout, "ac3")], "clock": 20 * n} for n, layout in enumerate(["stereo", "5.1", "stereo"])
    ]
    video = join(tmp_path / "a.ts", *parts)
    for frames, channels, changes in [
        (range(20), 2, 0),
        (range(20, 40), 6, 0),
        (range(40, 60), 2, 0),
        (range(30), 6, 1),
    ]:
        prores, _, warnings = sound_of(video, tmp_path / str(frames), frames)
        assert len(prores[0][1]) == channels
        assert len([warning for warning in warnings if "audio stream 0 changes from stereo" in warning]) == changes


@pytest.mark.parametrize(
    ("spoilt", "kept", "warning"),
    [
        (range(99), 1, "audio stream 0 cannot be decoded, and is left out"),
        (range(10, 12), 2, "audio stream 0 is damaged"),
        (range(15, 99), 2, "audio stream 0 has no sound for 1.3 of the job's 1.6 seconds"),
    ],
)
def test_sound_that_does_not_decode_gets_a_warning(tmp_path, spoilt, kept, warning):
    whole = record(tmp_path / "whole.mkv", 40, tones=[Tone(300), Tone(440)])
    data = whole.read_bytes()
    with av.open(whole) as container:
        at = 0
        for number, packet in enumerate(packet for packet in container.demux(audio=0) if packet.size):
            at = data.index(bytes(packet), at)
            if number in spoilt:
                data = data[:at] + b"\1" * packet.size + data[at + packet.size :]
            at += packet.size
    (tmp_path / "a.mkv").write_bytes(data)
    prores, preview, warnings = sound_of(tmp_path / "a.mkv", tmp_path, range(40))
    assert (len(prores), len(preview), len(warnings)) == (kept, 1, 1) and warnings[0].startswith(warning)


def test_a_video_whose_index_lists_no_sound_still_has_it(tmp_path):
    index = Video.open(record(tmp_path / "a.ts", tones=LANGUAGES)).index
    old = replace(index, info=index.info.model_copy(update={"audio_streams": None, "programmes": []}))
    with open_tracks(Video.open(tmp_path / "a.ts", index=old), range(20), None, pytest.fail) as tracks:
        assert [track.language for track in tracks] == ["eng", "deu"]
        assert all(np.any(next(track.read_until(0.5))) for track in tracks)
