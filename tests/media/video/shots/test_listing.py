"""An edited clip as users meet it: in `vopkit shots`, over HTTP, and in a job's events and masks."""

import json
import subprocess
import sys

import cv2
import numpy as np
import pytest

import vopkit
from tests.harness.service import assert_problem, serving
from vopkit.media.masks.reading import MaskFolder
from vopkit.media.sample import write_mpeg

BOX = [130, 90, 60, 60]
SHOTS = [
    {"start": 0, "end": 15, "start_time": 0, "end_time": 0.6, "transition": None},
    {"start": 15, "end": 30, "start_time": 0.6, "end_time": 1.2, "transition": {"kind": "cut"}},
    {
        "start": 30,
        "end": 50,
        "start_time": 1.2,
        "end_time": 2,
        "transition": {"kind": "gradual", "first": 30, "last": 34},
    },
]
EVENTS = [
    {"frame": 15, "object": None, "kind": "cut"},
    {"frame": 30, "object": None, "kind": "cut", "first": 30, "last": 34},
]


@pytest.fixture
def shots(pan):
    """Three shots, each with a disc in the same place for a track to run on to."""
    shots = np.array([pan(25, (320, 240), seed=seed, grain=24) for seed in range(3)])
    for frame in shots.reshape(-1, 240, 320, 3):
        cv2.circle(frame, (160, 120), 28, (230, 40, 30), -1)
    return shots


@pytest.fixture
def edited(shots, tmp_path):
    write_mpeg(tmp_path / "edited.mpg", [*shots[0, :15], *shots[1, :15], *0 * shots[1, :5], *shots[2, :15]])
    return tmp_path / "edited.mpg"


def test_the_command_lists_the_shots(edited):
    printed = subprocess.run([sys.executable, "-m", "vopkit", "shots", edited], capture_output=True, check=True).stdout
    assert json.loads(printed) == {"shots": SHOTS}


def test_the_service_lists_the_shots_and_a_timeline_has_their_extent(edited, tmp_path):
    with serving(tmp_path) as service:
        video = service.client.post("/v1/videos", content=edited.read_bytes()).raise_for_status().json()
        assert service.client.get(f"/v1/videos/{video['id']}/shots").json() == {"shots": SHOTS}
        assert_problem(service.client.get(f"/v1/videos/{'0' * 32}/shots"), 404)
        objects = [{"id": 1, "prompts": [{"frame": 0, "box": BOX}]}]
        spec = {"video_id": video["id"], "objects": objects, "tracker": "paper", "outputs": ["alpha"]}
        job = service.wait(service.client.post("/v1/jobs", json=spec).raise_for_status().json(), "succeeded")
        timeline = service.client.get(f"{job['links']['self']}/timeline").json()
        manifest = service.client.get(f"{job['links']['self']}/files/manifest.json").json()
        assert timeline["events"] == manifest["events"] == EVENTS


@pytest.mark.parametrize("edit", ["letterbox", "pillarbox", "dissolve", "black"])
def test_a_track_ends_at_any_transition(shots, tmp_path, edit):
    frames = np.concatenate([shots[0, :15], shots[1, 5:]])
    if edit == "letterbox":
        frames[:, :52] = frames[:, -52:] = 0
    elif edit == "pillarbox":
        frames[:, :, :108] = frames[:, :, -108:] = 0
    elif edit == "dissolve":
        share = np.linspace(0, 1, 12)[1:-1].reshape(-1, 1, 1, 1)
        frames[10:20] = shots[0, 10:20] * (1 - share) + shots[1, :10] * share
    else:
        frames[15:20] = 0
    write_mpeg(tmp_path / "clip.mpg", frames)
    package = vopkit.transcode(tmp_path / "clip.mpg", tmp_path / "out", box=BOX, tracker="fast", outputs=["alpha"])
    assert [event["frame"] for event in package.manifest["events"] if event["kind"] == "cut"] == [15]
    marked = [mask.any() for mask in MaskFolder(tmp_path / "out/alpha")]
    assert all(marked[:10]) and not any(marked[15:])


@pytest.mark.parametrize(
    ("video", "mask"),
    [
        ("bars-hide-cut/scope.mpg", "scope.png"),
        ("bars-hide-cut/upright.mpg", "upright.png"),
        ("dissolve-and-black/dissolve.mpg", "first.png"),
        ("dissolve-and-black/black.mpg", "first.png"),
    ],
)
def test_a_track_ends_at_the_transition_in_smooth_pictures(footage, tmp_path, video, mask):
    path = footage / "field-cases" / video
    package = vopkit.transcode(path, tmp_path / "out", mask=path.with_name(mask), tracker="fast", outputs=["alpha"])
    assert [event["frame"] for event in package.manifest["events"] if event["kind"] == "cut"] == [15]
    assert package.manifest["objects"][0]["last_frame"] in range(9, 15)
