"""Points, times and timecodes in a job's form and JSON."""

import pytest

from tests.broadcasts import record
from tests.harness.in_process import job_spec
from tests.harness.service import assert_problem

pytestmark = pytest.mark.embedded_only


def spec_of(service, answer):
    assert answer.status_code == 202, answer.text
    return service.client.get(f"{service.wait(answer.json(), 'succeeded')['links']['self']}/spec").json()


def test_a_form_with_its_video_takes_points_and_timecodes(service, tmp_path):
    path = record(tmp_path / "a.mov", metadata={"timecode": "10:00:00:00"})
    fields = {"point": ["10,10", "50,40"], "frame": "10:00:00:06", "start": "0.2s", "end": "8", "tracker": "fast"}
    answer = service.client.post("/v1/jobs", data=fields | {"outputs": "alpha"}, files={"file": path.read_bytes()})
    spec = spec_of(service, answer)
    prompts = [(prompt["frame"], prompt["include"]) for item in spec["objects"] for prompt in item["prompts"]]
    assert (spec["start"], spec["end"], prompts) == (5, 8, [(6, [[10, 10]]), (6, [[50, 40]])])


def test_json_takes_times_for_a_stored_video(service, video):
    assert spec_of(service, service.client.post("/v1/jobs", json=job_spec(video, end="0:00.2")))["end"] == 5
    assert_problem(service.client.post("/v1/jobs", json=job_spec(video, end="10:00:00:00")), 422, "has none")
