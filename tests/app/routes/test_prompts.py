import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from tests.harness.service import FRAMES, HEIGHT, WIDTH, assert_problem
from tests.pipeline.leaving import LEAVING
from tests.scenes import mask_prompt, one_object, overlap
from vopkit.media.masks.reading import decode_label_map
from vopkit.store.models import JobRecord

MARK = 0.777


def submit(service, video, *prompts, **settings):
    spec = one_object(*prompts, **{"video_id": video["id"], "tracker": "paper", "outputs": ["alpha"]} | settings)
    return service.client.post("/v1/jobs", json=spec).raise_for_status().json()


def read_file(service, job, name):
    return service.client.get(f"{service.wait(job, 'succeeded')['links']['self']}/files/{name}").content


def copy_of_work(service, job, folder):
    key = service.store.records.find(JobRecord, job["id"]).mask_store_key
    service.store.files.copy_out(key, folder / "planes")
    return key, folder / "planes"


def mark_first_tracked_frame(service, job, folder):
    """Give frame 1 a confidence in the job's stored work which tracking it again would not give."""
    key, path = copy_of_work(service, job, folder)
    with closing(sqlite3.connect(path)) as planes, planes:
        planes.execute("UPDATE planes SET notes = json_set(notes, '$[0][0][4]', ?) WHERE frame = 1", [MARK])
    service.store.files.move_in(path, key)


def is_marked(service, job):
    return json.loads(read_file(service, job, "frames.jsonl").splitlines()[1])["objects"][0]["confidence"] == MARK


@pytest.fixture(scope="module")
def leaving(service, tmp_path_factory):
    return service.ready_video(LEAVING.write(tmp_path_factory.mktemp("leaving") / "in.mpg"))


@pytest.mark.parametrize("gone", [True, False])
def test_a_paused_job_goes_on_from_its_work(service, leaving, gone, tmp_path):
    job = service.wait(submit(service, leaving, LEAVING.prompt(0), on_lost="pause"), "needs_input")
    assert (job["question"]["objects"], 0 < job["progress"] < 1) == ([1], True)
    assert_problem(service.client.get(job["links"]["package"]), 409, "needs_input")
    past_the_end = one_object({"frame": 99, "include": [[1, 1]]})
    assert_problem(service.client.post(job["links"]["prompts"], json=past_the_end), 422, "past the end")
    assert service.read(job) == job
    link, stop = job["links"]["self"], job["question"]["frame"]
    assert [service.client.get(f"{link}/planes/{n}").status_code for n in (0, stop, stop + 1)] == [200, 200, 404]
    confidence = service.client.get(f"{link}/timeline").json()["objects"][0]["confidence"]
    assert (job["latest_frame"], confidence[0], set(confidence[stop + 1 :])) == (stop, 1, {None})

    mark_first_tracked_frame(service, job, tmp_path)
    asked = []
    while job["state"] == "needs_input":
        asked.append(job["question"]["frame"])
        answer = one_object(mask_prompt(asked[-1], np.zeros(LEAVING.size[::-1]))) if gone else {"objects": []}
        resumed = service.client.post(job["links"]["prompts"], json=answer).json()
        assert (resumed["id"], resumed["state"], resumed["question"]) == (job["id"], "queued", None)
        job = service.settled(job)
        assert len(asked) == len(set(asked)) <= (1 if gone else 3)
    assert is_marked(service, job)
    events = service.client.get(f"{link}/timeline").json()["events"]
    assert events == json.loads(read_file(service, job, "manifest.json"))["events"]
    assert not gone or "lost" in [event["kind"] for event in events]
    service.worker.wait_for_line(f"{job['id']}: succeeded")
    assert len({name.split("/")[0] for name in service.stored(f"jobs/{job['id']}")}) == 1


def test_prompts_on_a_finished_job_make_a_child_that_reuses_its_work(service, video, tmp_path):
    parent = service.wait(service.submit(video), "succeeded")
    package = service.package(parent)
    assert_problem(service.client.post(parent["links"]["prompts"], json={"objects": []}), 422, "nothing to add")
    assert_problem(service.client.post(parent["links"]["prompts"], json={"objects": [], "end": 3}), 422, "'end'")
    mark_first_tracked_frame(service, parent, tmp_path)
    correction = np.zeros((HEIGHT, WIDTH), bool)
    correction[30:60, 30:60] = True
    response = service.client.post(parent["links"]["prompts"], json=one_object(mask_prompt(16, correction)))
    child = response.json()
    assert (response.status_code, response.headers["location"]) == (202, child["links"]["self"])
    assert child["parent_id"] == parent["id"] != child["id"]
    assert np.array_equal(decode_label_map(read_file(service, child, "alpha/000016.png")), correction)
    assert (service.read(parent), service.package(parent)) == (parent, package)
    _, legs = copy_of_work(service, child, tmp_path)
    assert str(MARK).encode() in legs.read_bytes()
    service.client.delete(parent["links"]["self"])
    assert service.read(child)["parent_id"] is None


@pytest.mark.parametrize("tracker", ["paper", None])
def test_segment_gives_the_mask_that_a_job_makes(service, video, tracker):
    prompt = {"frame": 10, "box": [40, 24, 48, 48]}
    response = service.client.post(video["links"]["segment"], json=prompt | {"tracker": tracker})
    job = submit(service, video, prompt, tracker=tracker, start=10, end=11)
    assert response.content == read_file(service, job, "alpha/000010.png")
    used = json.loads(read_file(service, job, "manifest.json"))["settings"]["tracker"]
    assert used == response.headers["vopkit-tracker"] == (tracker or "balanced")
    truth = np.zeros((HEIGHT, WIDTH), bool)
    truth[28:68, 44:84] = True
    assert overlap(decode_label_map(response.content) == 1, truth) > 0.7


def test_points_mend_a_mask_in_a_preview_as_in_a_job(service, video):
    mask = np.zeros((HEIGHT, WIDTH), bool)
    mask[28:68, 24:64] = mask[30:50, 110:130] = True
    click = {"exclude": [[120, 40]]}
    preview = service.client.post(video["links"]["segment"], json=mask_prompt(0, mask) | click | {"tracker": "paper"})
    assert decode_label_map(preview.content)[[48, 40], [44, 120]].tolist() == [1, 0]
    job = submit(service, video, mask_prompt(0, mask), click, end=1)
    assert preview.content == read_file(service, job, "alpha/000000.png")


@pytest.mark.parametrize(
    ("prompt", "cause"),
    [
        ({}, "a prompt needs"),
        ({"frame": FRAMES, "include": [[1, 1]]}, "past the end"),
        ({"include": [[WIDTH, 1]]}, "outside"),
        ({"include": [[1, 1]], "tracker": "slow"}, "tracker"),
        (mask_prompt(0, np.ones((3, 4))), "4x3"),
    ],
)
def test_a_bad_prompt_to_segment(service, video, prompt, cause):
    assert_problem(service.client.post(video["links"]["segment"], json=prompt), 422, cause)
