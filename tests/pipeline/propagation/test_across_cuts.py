from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import vopkit
from tests.scenes import Scene, Sprite, mask_prompt, one_object, overlap
from vopkit.errors import ModelError
from vopkit.media.sample import write_mpeg
from vopkit.media.video.video import Video
from vopkit.pipeline.propagation import tracker_choice
from vopkit.pipeline.propagation.mask_store import MaskStore
from vopkit.pipeline.run import run_job
from vopkit.pipeline.spec.schema import parse_spec
from vopkit.tracking.reidentification import Reidentifier

LENGTH = 10
ORANGE = Sprite(1, lambda n: (80 + 4 * n, 90))
BLUE = Sprite(2, lambda n: (240 - 3 * n, 60), colour=(70, 110, 235), seed=5)
SHOTS = [
    Scene([replace(ORANGE, centre=lambda n: (230 - 3 * n, 120))], colour=(40, 50, 110), seed=1),
    Scene([ORANGE], colour=(50, 110, 70), seed=2),  # the prompted one
    Scene([replace(ORANGE, id=0, colour=(200, 90, 200), seed=9)], colour=(150, 150, 150), seed=3),
    Scene([replace(ORANGE, radii=(52, 40)), BLUE], colour=(90, 40, 40), seed=4),
]
TRUTH = [scene.plane(n) for scene in SHOTS for n in range(LENGTH)]
SPEC = one_object(mask_prompt(12, TRUTH[12] == 1), across_cuts=True, outputs=["alpha"], tracker="fast")


@pytest.fixture(scope="module")
def programme(tmp_path_factory):
    path = tmp_path_factory.mktemp("programme") / "video.mpg"
    write_mpeg(path, (scene.render(n)[0] for scene in SHOTS for n in range(LENGTH)))
    return path


def shots_with(package, object_id=1):
    """The shots in which the object is marked. It must be marked rightly there."""
    marked = [n for n in package.frames if (package.alpha(n) == object_id).any()]
    assert all(overlap(package.alpha(n) == object_id, TRUTH[n] == object_id) > 0.8 for n in marked)
    assert len(marked) % LENGTH == 0
    return sorted({n // LENGTH for n in marked})


def finds(package):
    checks = [check for check in package.manifest["checks"] if check["reason"] == "found_in_shot"]
    return [(check["object"], check["first"], check["last"]) for check in checks]


@pytest.mark.parametrize("tracker", ["fast", "balanced"])
def test_the_object_is_found_in_earlier_and_later_shots_and_its_stand_in_is_not(programme, tmp_path, tracker):
    package = vopkit.transcode(programme, tmp_path, spec=SPEC, tracker=tracker)
    assert (shots_with(package), finds(package)) == ([0, 1, 3], [(1, 0, 9), (1, 30, 39)])
    assert package.manifest["objects"][0]["prompt_frames"] == [12]


def test_without_the_option_a_track_ends_with_its_shot(programme, tmp_path):
    package = vopkit.transcode(programme, tmp_path, spec=SPEC, across_cuts=False)
    assert (shots_with(package), finds(package)) == ([1], [])


def test_an_object_is_found_in_the_shot_of_another(programme, tmp_path):
    spec = SPEC | {"objects": [*SPEC["objects"], {"id": 2, "prompts": [mask_prompt(36, TRUTH[36] == 2)]}]}
    package = vopkit.transcode(programme, tmp_path, spec=spec, on_lost="pause")
    assert (shots_with(package, 1), shots_with(package, 2)) == ([0, 1, 3], [3])


def test_an_empty_mask_rejects_a_find_and_nothing_is_searched_again(programme, tmp_path, monkeypatch):
    def run(spec, name):
        (tmp_path / name).mkdir()
        with closing(MaskStore(tmp_path / "masks.sqlite")) as store:
            chosen = tracker_choice.choose_tracker("fast")
            run_job(parse_spec(spec), Video.open(programme), chosen, store, tmp_path / name, lambda *_: None)
            store.shrink(finished=True)
        return vopkit.open_package(tmp_path / name)

    run(SPEC, "first")
    monkeypatch.delattr(Reidentifier, "search")
    rejection = mask_prompt(38, np.zeros_like(TRUTH[0]))
    package = run(SPEC | one_object(*SPEC["objects"][0]["prompts"], rejection), "second")
    assert (shots_with(package), finds(package)) == ([0, 1], [(1, 0, 9)])


def test_without_dinov2_colour_decides_with_a_warning(programme, tmp_path, monkeypatch):
    def missing(progress):
        raise ModelError("it is missing")

    monkeypatch.setattr(tracker_choice, "load_dinov2", missing)
    package = vopkit.transcode(programme, tmp_path, spec=SPEC)
    assert shots_with(package) == [0, 1, 3]
    assert "colour alone" in package.manifest["warnings"][0]


def test_it_needs_prompted_objects(programme, tmp_path):
    with pytest.raises(vopkit.InputError, match="does not go with auto"):
        vopkit.transcode(programme, tmp_path, auto=True, across_cuts=True)
