"""Finding objects unaided, on made clips."""

import json
from itertools import chain

import numpy as np
import pytest

import vopkit
from tests.scenes import Scene, Sprite, mask_prompt, overlap, texture
from vopkit.errors import InputError
from vopkit.media.sample import write_mpeg
from vopkit.pipeline.coding.decode import decode_file
from vopkit.pipeline.outputs import OUTPUTS

BLUE = (70, 120, 235)
PAIR = Scene(
    [Sprite(1, lambda n: (60 + 4 * n, 60)), Sprite(2, lambda n: (270 - 3 * n, 150), (18, 14), BLUE, seed=2)], frames=24
)


def find(video, folder, **options):
    return vopkit.transcode(video, folder / "out", **{"auto": True, "tracker": "fast", "outputs": "alpha"} | options)


def spans(package):
    return sorted((item["first_frame"], item["last_frame"]) for item in package.manifest["objects"])


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return PAIR.write(tmp_path_factory.mktemp("pair") / "in.mpg")


@pytest.mark.parametrize("tracker", ["paper", "fast", "balanced"])
def test_objects_are_found_ranked_and_followed_both_ways(pair, tmp_path, tracker):
    package = find(pair, tmp_path, tracker=tracker)
    first, second = package.manifest["objects"]
    assert first["score"] > second["score"] > 0
    assert spans(package) == [(0, 23), (0, 23)]
    assert min(PAIR.overlaps(package, i).mean() for i in (1, 2)) > 0.8


@pytest.mark.parametrize("repeats", [1, 2])
def test_the_cameras_motion_is_taken_out_even_where_pictures_repeat(tmp_path, repeats):
    ground, pictures, planes = texture(0, (520, 192), (50, 85, 70)), [], []
    for n in np.arange(16).repeat(repeats):  # the camera keeps the object in the middle
        pictures.append(ground[:, 5 * n : 5 * n + 320].copy())
        planes.append(np.zeros((192, 320), np.uint8))
        Sprite(1, lambda _: (160, 96)).draw(n, pictures[-1], planes[-1])
    write_mpeg(tmp_path / "in.mpg", pictures)
    package = find(tmp_path / "in.mpg", tmp_path)
    assert len(package.manifest["objects"]) == 1
    assert min(overlap(package.alpha(n) > 0, planes[n] > 0) for n in package.frames) > 0.8


def test_a_look_alike_that_enters_later_and_a_new_shot_get_new_ids(tmp_path):
    twins = [Sprite(1, lambda n: (200 + 8 * n, 60), (24, 20)), Sprite(2, lambda n: (8 * n - 230, 130), (24, 20))]
    shots = Scene(twins, frames=50), Scene(frames=20, colour=(150, 150, 190), seed=5)
    write_mpeg(tmp_path / "in.mpg", chain.from_iterable(shot.pictures() for shot in shots))
    leaving, entering, next_shot = spans(find(tmp_path / "in.mpg", tmp_path))
    assert leaving[0] == 0 and 14 <= leaving[1] <= 19
    assert 25 <= entering[0] <= 30 and entering[1] == 49
    assert next_shot == (50, 69)


def test_a_soft_shadow_and_specks_are_left_out(tmp_path):
    scene, random = Scene(frames=30, colour=(120, 150, 130)), np.random.default_rng(0)

    def pictures():
        for n in range(scene.frames):
            picture, plane = scene.render(n)
            shadow = (np.roll(plane, (34, 12), axis=(0, 1)) > 0) & (plane == 0)
            picture[shadow] = picture[shadow] * 0.8
            for y, x in random.integers(0, (188, 316), (6, 2)):
                picture[y : y + 3, x : x + 3] = 255
            yield picture

    write_mpeg(tmp_path / "in.mpg", pictures())
    package = find(tmp_path / "in.mpg", tmp_path)
    assert len(package.manifest["objects"]) == 1
    assert scene.overlaps(package).mean() > 0.85


def test_settings_limit_the_number_and_the_size(pair, tmp_path):
    package = find(pair, tmp_path, max_objects=1)
    assert len(package.manifest["objects"]) == 1 and PAIR.overlaps(package).mean() > 0.8
    assert "raise max_objects" in package.manifest["warnings"][0]
    package = find(pair, tmp_path, min_area=2000)
    assert len(package.manifest["objects"]) == 1 and not package.manifest["warnings"]


def test_past_the_limit_of_ids_it_says_so(pair, tmp_path, monkeypatch):
    monkeypatch.setenv("VOPKIT_MAX_OBJECTS", "1")
    (warning,) = find(pair, tmp_path).manifest["warnings"]
    assert "more than 1 object" in warning and "start and end" in warning


@pytest.mark.parametrize("frames", [1, 2, 12])
def test_a_video_in_which_nothing_moves_succeeds_with_a_warning(tmp_path, frames):
    video = Scene([Sprite(1, lambda n: (100, 80))], frames=frames).write(tmp_path / "in.mpg")
    package = find(video, tmp_path, outputs=list(OUTPUTS))
    assert package.manifest["objects"] == [] and not package.alpha(frames - 1).any()
    assert ["no moving object" in warning for warning in package.manifest["warnings"]] == [True]
    assert len((package.path / "frames.jsonl").read_text().splitlines()) == frames
    assert json.loads((package.path / "coco.json").read_text())["annotations"] == []
    with pytest.raises(InputError, match="holds no objects"):
        decode_file(package.path, tmp_path / "decoded", objects=[1], progress=lambda done: None)


def test_a_correction_changes_its_own_object_alone(pair, tmp_path):
    before = find(pair, tmp_path)
    planes, seed = [before.alpha(n) for n in before.frames], before.manifest["objects"][1]["prompt_frames"][0]
    corner = np.zeros((192, 320), bool)
    corner[160:, :40] = True
    corrections = [
        {"id": 2, "prompts": [mask_prompt(seed, np.zeros_like(corner))]},
        {"id": 9, "label": "corner", "prompts": [mask_prompt(0, corner)]},
    ]
    after = find(pair, tmp_path, spec={"corrections": corrections})
    assert all(np.array_equal(after.alpha(n) == 1, planes[n] == 1) for n in after.frames)
    assert np.unique([after.alpha(n) for n in after.frames]).tolist() == [0, 1, 9]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"auto": True, "box": (1, 1, 9, 9)}, "not box and auto"),
        ({"auto": True, "frame": 3}, "frame goes with mask, box or point"),
        ({"box": (1, 1, 9, 9), "max_objects": 2}, "max_objects goes with auto"),
        ({"auto": True, "max_objects": 256}, "max_objects"),
        ({"spec": {"auto": False}}, "objects is missing"),
        ({"spec": {"auto": True, "objects": [{"id": 1, "prompts": [{"box": [1, 1, 9, 9]}]}]}}, "not both"),
    ],
)
def test_mistakes_are_named(pair, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        vopkit.transcode(pair, tmp_path / "out", **options)
