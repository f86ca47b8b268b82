"""A DVD's title, read from its parts."""

import hashlib
import os

import av
import numpy as np
import pytest

from tests.sources import SECTOR, pictures, write_title
from vopkit.errors import InputError
from vopkit.media.sources.opening import Choices, open_source
from vopkit.media.video.video import Video


@pytest.fixture
def disc(tmp_path):
    folder = tmp_path / "film" / "VIDEO_TS"
    (tmp_path / "whole.vob").write_bytes(write_title(folder, 1, pictures(50), parts=3))
    return folder


def test_a_title_in_parts_is_the_stream_that_was_cut(disc, tmp_path):
    for menu in ("VIDEO_TS.VOB", "VTS_01_0.VOB", "VTS_01_0.IFO", "._VTS_01_4.VOB"):
        (disc / menu).write_bytes((tmp_path / "whole.vob").read_bytes())
    video, whole = Video.open(disc), Video.open(tmp_path / "whole.vob")
    assert (video.info.frames, video.info.title, video.warnings) == (50, 1, [])
    assert video.info.checksum == hashlib.sha256((tmp_path / "whole.vob").read_bytes()).hexdigest()
    assert video.info.model_copy(update={"title": None}) == whole.info
    expected = list(whole.frames())
    for number in np.random.default_rng(0).permutation(50).tolist():
        assert np.array_equal(video.frame(number).luma, expected[number].luma)
        assert np.array_equal(video.frame(number).vectors, expected[number].vectors)


def test_the_parent_folder_and_any_letter_case_will_do(disc):
    for part in list(disc.iterdir())[:2]:
        part.rename(part.with_name(part.name.lower()))
    disc.rename(disc.with_name("Video_ts"))
    (disc.parent / "cover.png").write_bytes(b"")
    assert Video.open(disc.parent).info.frames == 50


def test_the_title_that_plays_longest_is_taken_and_another_can_be_chosen(disc):
    larger = write_title(disc, 3, pictures(20, (320, 192), grain=2))
    assert len(larger) > 2 * sum(part.stat().st_size for part in disc.glob("VTS_01*"))
    video = Video.open(disc)
    assert (video.info.title, video.info.frames) == (1, 50)
    assert "titles 1 and 3; the longest, title 1, is taken" in video.warnings[0]
    other = Video.open(open_source(disc, Choices(title=3)), index=video.index)
    assert (other.info.title, other.info.frames, other.info.width, other.warnings) == (3, 20, 320, [])
    assert Video.open(open_source(disc, Choices(title=1)), index=video.index).index is video.index
    with pytest.raises(InputError, match="no title 2: the DVD has titles 1 and 3"):
        open_source(disc, Choices(title=2))


def test_a_title_whose_clock_restarts_is_timed_whole(disc, tmp_path):
    cell = write_title(disc, 2, pictures(30), parts=1)
    (disc / "VTS_02_2.VOB").write_bytes(cell * 2)
    write_title(disc, 3, pictures(20, (320, 192), grain=2))
    assert Video.open(disc).info.title == 2


@pytest.mark.parametrize("part", ["VTS_01_1.VOB", "VTS_01_2.VOB"])
def test_a_missing_or_empty_part_is_named(disc, part):
    (disc / part).write_bytes(b"")
    with pytest.raises(InputError, match=f"{part} is empty"):
        open_source(disc)
    (disc / part).unlink()
    with pytest.raises(InputError, match=f"{part} is missing"):
        open_source(disc)


def test_a_last_part_of_full_size_suggests_a_missing_one(disc):
    os.truncate(disc / "VTS_01_3.VOB", 2**30 - 16 * SECTOR)
    assert "a later part may be missing" in open_source(disc).warnings[0]


def test_a_disc_of_menus_alone_is_refused(disc):
    for number, part in enumerate(list(disc.iterdir()), 1):
        part.rename(disc / f"VTS_0{number}_0.VOB")
    for folder in (disc, disc.parent):
        with pytest.raises(InputError, match=r"holds no .*title.*VTS_01_1\.VOB"):
            open_source(folder)


def test_scrambled_sectors_are_recognised(disc):
    part = disc / "VTS_01_2.VOB"
    sectors = np.fromfile(part, np.uint8).reshape(-1, SECTOR)
    sectors[::2, 0x14] |= 0x10
    sectors.tofile(part)
    with pytest.raises(InputError, match=r"VTS_01_2\.VOB is scrambled \(CSS\)"):
        open_source(disc)
    assert "scrambled (CSS)" in open_source(part).warnings[-1]


def test_one_part_alone_is_read_with_a_warning(disc, tmp_path):
    video = Video.open(disc / "VTS_01_1.VOB")
    assert 0 < video.info.frames < 50
    assert "one of 3 parts of title 1" in video.warnings[0]
    assert open_source((disc / "VTS_01_1.VOB").rename(tmp_path / "VTS_01_1.VOB")).warnings == []


def test_a_title_that_has_changed_is_noticed(disc):
    video = Video.open(disc)
    os.truncate(disc / "VTS_01_3.VOB", SECTOR)
    with pytest.raises(InputError, match="has changed"):
        Video.open(disc, index=video.index)
    with pytest.raises(InputError, match=r"VTS_01_3\.VOB is cut short"):
        video.frame(49)


def test_choices_that_do_not_apply_are_refused(disc):
    with pytest.raises(InputError, match="frame_rate applies only"):
        open_source(disc, Choices(frame_rate=24))
    for choices in (Choices(title=1), Choices(frame_rate=24)):
        with pytest.raises(InputError, match="applies only"):
            open_source(disc / "VTS_01_1.VOB", choices)


def test_ffmpeg_is_handed_no_path_and_follows_no_name_in_a_part(disc, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    handed, real_open = [], av.open
    monkeypatch.setattr(av, "open", lambda file, *a, **options: handed.append(file) or real_open(file, *a, **options))
    Video.open(disc).frame(30)
    (disc / "VTS_02_1.VOB").write_text("ffconcat version 1.0\nfile whole.vob\n")
    with pytest.raises(InputError, match="not a video"):
        Video.open(open_source(disc, Choices(title=2)))
    assert {(hasattr(file, "read"), file.name) for file in handed} == {(True, "video")}


def test_a_real_title_in_two_parts(footage):
    video = Video.open(footage / "field-cases" / "split-vob" / "VIDEO_TS")
    assert (video.info.frames, video.warnings) == (100, [])
