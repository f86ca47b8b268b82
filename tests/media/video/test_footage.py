import csv
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

from vopkit.errors import InputError
from vopkit.media.video.probe import probe
from vopkit.media.video.video import Video


def test_real_files_give_their_frames_from_anywhere_or_a_refusal(footage):
    with (footage / "real-files/files.tsv").open() as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    for row in rows:
        path = footage / "real-files" / row["file"]
        if row["frames"] == "0":
            with pytest.raises(InputError, match=r"no video stream|no frame"):
                Video.open(path)
            continue
        video = Video.open(path)
        types = Counter(video.index.picture_types)
        assert " ".join(f"{letter}={types[letter]}" for letter in "IPB") == row["picture_types"], path.name
        assert video.info.frames == int(row["frames"]) and (video.index.durations > 0).all()
        if video.info.codec != "hevc":  # too slow at this size; made clips cover it
            assert_seeks_are_exact(video, [0, min(video.info.frames - 1, 50)])


def assert_seeks_are_exact(video, numbers):
    for frame in video.frames(0, max(numbers) + 1):
        if frame.index in numbers:
            sought = video.frame(frame.index)
            assert np.array_equal(sought.luma, frame.luma), (video.path.name, frame.index)
            assert np.array_equal(sought.vectors, frame.vectors), (video.path.name, frame.index)


def test_seeking_in_a_broadcast_with_long_open_gops(footage):
    assert_seeks_are_exact(Video.open(footage / "real-files/cable_480i_studio.ts"), [0, 20, 200])


def test_cuts_are_found_and_none_is_invented(footage):
    assert Video.open(footage / "real-files/cable_480i_studio.ts").index.cuts == [88]
    assert Video.open(footage / "real-files/h264_es_bunny.264").index.cuts == [210, 324]
    single_shots = [*footage.glob("clips/moving/*/video.mpg"), footage / "real-files/bunny_1080p_fade.ts"]
    assert len(single_shots) > 1
    assert [path for path in single_shots if Video.open(path).index.cuts] == []


def test_soft_telecine_lasts_as_long_as_film(footage):
    info = Video.open(footage / "real-files/soft_telecine.ts").info
    assert info.rate == Fraction(24000, 1001) and info.duration == pytest.approx(10.01, abs=0.02)


def test_each_program_of_a_multiplex_can_be_chosen(footage):
    path = footage / "real-files/dvb_multiplex_8_programs.ts"
    counts = [Video.open(path, entry.stream).info.frames for entry in probe(path).streams]
    assert sorted(counts) == [23, 25, 27, 30, 59]


def test_field_picture_vectors_predict_their_blocks(footage):
    frames = list(Video.open(footage / "real-files/field_pictures_ibp.ts").frames())
    errors = []
    for frame in frames[::3]:
        vectors = frame.vectors[(frame.vectors["reference"] >= 0) & (np.abs(frame.vectors["dy"]) >= 4)]
        assert set(vectors["field"]) <= {1, 2}
        for x, y, width, height, _, _, reference, dx, dy in vectors.tolist():
            block = frame.luma[y : y + height, x : x + width].astype(int)
            guesses = [
                np.roll(frames[reference].luma, (-round(dy * scale), -round(dx)), (0, 1))[y : y + height, x : x + width]
                for scale in (0.5, 1, 2)
            ]
            errors.append([np.abs(block - guess).mean() for guess in guesses])
    assert len(errors) > 50 and np.mean(errors, axis=0).argmin() == 1
