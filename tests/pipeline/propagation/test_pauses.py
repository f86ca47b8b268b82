from contextlib import closing

import numpy as np
import pytest

import vopkit
from tests.pipeline.leaving import LEAVING
from tests.scenes import mask_prompt, one_object
from vopkit.media.video.video import Video
from vopkit.pipeline.propagation.mask_store import MaskStore
from vopkit.pipeline.propagation.tracker_choice import ChosenTracker
from vopkit.pipeline.run import run_job
from vopkit.pipeline.spec.schema import parse_spec
from vopkit.tracking.protocol import Tracked


class Doubter:
    """Moves nothing, and reports a doubt on the given frames. It is sure on all frames outside `unsure`."""

    identity = "doubter"

    def __init__(self, doubts, unsure=()):
        self.doubts, self.unsure, self.starts = doubts, unsure, []

    def follow(self, start, plane, frames, examples):
        for count, frame in enumerate(frames):
            if count == 0 and frame.index > start.index:
                self.starts.append(start.index)
            stopped = [1] if frame.index in self.doubts else []
            yield Tracked(frame.index, plane, {1: 0.1 if stopped or frame.index in self.unsure else 0.9}, stopped)


def questions(crossing, folder, tracker, *, answer_with_masks=False):
    video, prompts, answered = Video.open(crossing.video), [crossing.scene.prompt(0)], []
    with closing(MaskStore(folder / "planes")) as store:
        while len(answered) < 9:
            spec = parse_spec(one_object(*prompts, on_lost="pause", outputs=["alpha"]))
            try:
                run_job(spec, video, ChosenTracker("paper", tracker, []), store, folder, lambda *_: None, answered)
                break
            except vopkit.NeedsInputError as pause:
                store.shrink(finished=False)
                answered.append({"frame": pause.frame, "objects": pause.objects})
                prompts += [crossing.scene.prompt(pause.frame)] * answer_with_masks
    return [question["frame"] for question in answered]


def next_anchor(video, frame):
    types = Video.open(video).index.picture_types
    return next(n for n in range(frame, len(types)) if types[n] != "B")


@pytest.mark.parametrize("answer_with_masks", [False, True])
def test_each_doubt_is_asked_once_at_the_next_anchor_and_nothing_is_tracked_twice(
    crossing, tmp_path, answer_with_masks
):
    tracker, expected = Doubter({4, 21}), [next_anchor(crossing.video, n) for n in (4, 21)]
    assert expected[0] > 4
    assert questions(crossing, tmp_path, tracker, answer_with_masks=answer_with_masks) == expected
    assert tracker.starts == [0, *expected]


def test_one_episode_is_one_question(crossing, tmp_path):
    assert questions(crossing, tmp_path, Doubter({4, 7, 13}, unsure=range(4, 20))) == [next_anchor(crossing.video, 4)]


def test_the_library_stops_and_a_prompt_on_that_frame_lets_it_pass(tmp_path):
    video = LEAVING.write(tmp_path / "in.mpg")
    spec = one_object(LEAVING.prompt(0), on_lost="pause", tracker="paper", outputs=["alpha"])
    with pytest.raises(vopkit.NeedsInputError, match="unsure of object 1") as pause:
        vopkit.transcode(video, tmp_path / "out", spec=spec)
    assert not (tmp_path / "out").exists()
    spec["objects"][0]["prompts"].append(mask_prompt(pause.value.frame, np.zeros(LEAVING.size[::-1])))
    package = vopkit.transcode(video, tmp_path / "out", spec=spec)
    assert not package.alpha(pause.value.frame).any()
