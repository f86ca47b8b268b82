import numpy as np
import pytest

from vopkit.media.timecode import Timecode


@pytest.mark.parametrize(("rate", "drop_frame"), [(24, False), (25, False), (30, False), (30, True), (60, True)])
def test_text_round_trip(rate, drop_frame):
    for frames in np.random.default_rng(0).integers(0, 23 * 3600 * rate, 500).tolist():
        timecode = Timecode(frames, rate, drop_frame)
        assert Timecode.parse(str(timecode), rate) == timecode


@pytest.mark.parametrize(
    ("text", "rate", "frames", "later"),
    [
        ("10:00:00:00", 25, 10, "10:00:00:10"),
        ("00:00:59;29", 30, 1, "00:01:00;02"),
        ("00:09:59;29", 30, 1, "00:10:00;00"),
        ("00:00:59.59", 60, 1, "00:01:00;04"),
        ("00:00:00;00", 30, 107892, "01:00:00;00"),
        ("23:59:59;29", 30, 2, "00:00:00;01"),
        ("00:00:00:00", 25, -1, "23:59:59:24"),
    ],
)
def test_counting(text, rate, frames, later):
    start = Timecode.parse(text, rate)
    assert (str(start + frames), Timecode.parse(later, rate) - start) == (later, frames)


@pytest.mark.parametrize(
    ("text", "rate"),
    [("", 25), ("1:02.5", 25), ("24:00:00:00", 25), ("00:00:00:25", 25), ("00:01:00;01", 30), ("00:00:01;00", 25)],
)
def test_what_no_frame_has_is_refused(text, rate):
    with pytest.raises(ValueError, match="timecode"):
        Timecode.parse(text, rate)


@pytest.mark.parametrize(
    ("text", "rate", "other", "expected"),
    [
        ("01:02:03;15", 30, 24, "01:02:03:12"),
        ("01:01:00;02", 30, 60, "01:01:00;04"),
        ("01:01:00;04", 60, 30, "01:01:00;02"),
    ],
)
def test_another_rate_keeps_the_second(text, rate, other, expected):
    assert str(Timecode.parse(text, rate).at_rate(other)) == expected
