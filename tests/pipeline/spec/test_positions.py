"""Times and timecodes in place of frame numbers."""

import random
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from tests.broadcasts import join, record
from vopkit.errors import InputError
from vopkit.media.video.video import Video
from vopkit.pipeline.spec.builder import build_portable_spec, build_spec, resolve_spec
from vopkit.pipeline.spec.positions import frame_at


@pytest.fixture(scope="module")
def drop_frame(tmp_path_factory):
    path = tmp_path_factory.mktemp("clips") / "a.ts"
    return Video.open(record(path, rate=Fraction(30000, 1001), options={"gop_timecode": "01:00:59;20"})).index


def with_times(index, times, duration):
    records = index.records.copy()
    records["time"] = times
    return replace(index, records=records, info=index.info.model_copy(update={"duration": duration}))


def test_every_frame_is_found_by_its_time_and_its_timecode(drop_frame):
    for frame, seconds in enumerate(drop_frame.times):
        timecode = drop_frame.describe(range(frame, frame + 1))[0].timecode
        spellings = f"{seconds:.3f}s", f"0:{seconds + 0.03:06.3f}", timecode, timecode.replace(";", ":"), str(frame)
        assert [frame_at("frame", text, drop_frame) for text in spellings] == [frame] * 5


@pytest.mark.parametrize("text", ["1:02.5", "62.5s", "0:01:02.5", " 62.5 S ", "01:02.50"])
def test_times_follow_the_frames_across_a_hole(drop_frame, text):
    index = with_times(drop_frame, np.r_[np.arange(10) * 0.04, 62.38 + np.arange(10) * 0.04], 62.78)
    assert (frame_at("start", text, index), frame_at("start", "30s", index)) == (13, 9)


@pytest.mark.parametrize("text", ["0.667s", "01:01:00;12"])
def test_only_end_may_be_the_end_of_the_video(drop_frame, text):
    assert frame_at("end", text, drop_frame) == 20
    with pytest.raises(InputError, match=r"past the end|outside the video"):
        frame_at("start", text, drop_frame)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("01:01:00;00", "no frame has this timecode at 30 frames a second, drop-frame"),
        ("01:00:59;19", "runs from 01:00:59;20 to 01:01:00;11"),
        ("01:01:00", "a timecode has four parts"),
        *((text, "must be a frame number") for text in ("1.5", "1:75", "1:75:00", "-1s", "", "nans", "9" * 5000)),
    ],
    ids=lambda text: text[:12],
)
def test_a_wrong_position_names_the_cause(drop_frame, text, cause):
    with pytest.raises(InputError, match=cause):
        frame_at("end", text, drop_frame)


def test_a_timecode_that_jumps_or_comes_twice(tmp_path):
    starts = "01:00:00:00", "23:59:59:20", "01:00:00:10"
    index = Video.open(join(tmp_path / "a.m2v", *({"options": {"gop_timecode": start}} for start in starts))).index
    assert [frame_at("start", text, index) for text in ("01:00:00:03", "23:59:59:22", "01:00:01:00")] == [3, 22, 55]
    with pytest.raises(InputError, match="frames 12 and 42"):
        frame_at("start", "01:00:00:12", index)


def test_junk_gives_a_number_or_an_input_error(drop_frame):
    generator, found = random.Random(0), 0
    for _ in range(5000):
        with suppress(InputError):
            text = "".join(generator.choices("0001:::;.s_- ", k=generator.randrange(12)))
            found += isinstance(frame_at("end", text, drop_frame), int)
    assert 0 < found < 5000


def test_a_specification_keeps_its_times_until_it_meets_a_video(drop_frame):
    given = {"objects": [{"id": 1, "prompts": [{"frame": "01:01:00;02", "include": [[1, 2]]}]}], "start": 3}
    portable = build_portable_spec((0, 0), spec=given, end="0.49s")
    assert (portable["end"], portable["objects"][0]["prompts"][0]["frame"]) == ("0.49s", "01:01:00;02")
    for spec in (
        resolve_spec(portable, lambda: drop_frame),
        build_spec((9, 9), lambda: drop_frame, spec=given, end="0.49s"),
    ):
        assert (spec.start, spec.objects[0].prompt_frames, spec.end) == (3, [10], 14)
    assert given["objects"][0]["prompts"][0]["frame"] == "01:01:00;02"


def test_the_video_is_not_indexed_for_numbers_or_before_other_mistakes():
    assert build_spec((9, 9), pytest.fail, point=(1, 2), frame="7", end=9).objects[0].prompt_frames == [7]
    with pytest.raises(InputError, match="no output"):
        build_spec((9, 9), pytest.fail, point=(1, 2), frame="7s", outputs="gif")
