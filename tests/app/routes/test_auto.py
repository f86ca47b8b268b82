from tests.harness.service import assert_problem


def test_a_form_can_ask_for_the_moving_objects(service, video):
    job = service.wait(service.submit(video, box="", auto="true", tracker="fast", max_objects=3), "succeeded")
    (found,) = service.client.get(job["links"]["manifest"]).json()["objects"]
    assert found["frames"] == 20
    again = service.client.post("/v1/jobs", json=service.client.get(f"{job['links']['self']}/spec").json())
    jobs = job, service.wait(again.json(), "succeeded")
    first, second = (service.client.get(f"{one['links']['self']}/files/frames.jsonl").text for one in jobs)
    assert first == second


def test_auto_must_be_true_or_false(service, video):
    form = {"video_id": (None, video["id"]), "auto": (None, "perhaps")}
    assert_problem(service.client.post("/v1/jobs", files=form), 422, "auto")
