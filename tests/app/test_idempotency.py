"""`Idempotency-Key` and the cap on queued jobs, which must both hold when requests race."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import func, select, update

from tests.harness.in_process import ARCHIVE, KEYS, NEWSROOM, api, job_spec
from tests.harness.service import BOX, assert_problem
from vopkit.store.database import transaction
from vopkit.store.models import JobRecord, LeftoverRecord

CAP = 3
PROMPTS = {"objects": [{"id": 1, "prompts": [{"include": [[40, 40]]}]}]}


@pytest.fixture
def client(store, tmp_path):
    with api(store, tmp_path, api_keys=KEYS, max_queued_jobs=CAP) as client:
        client.headers.update(ARCHIVE)
        yield client


@pytest.fixture
def video(client, clip):
    return client.post("/v1/videos", content=clip.read_bytes()).json()


def keyed(key):
    return {"Idempotency-Key": key}


def together(send, times=6):
    with ThreadPoolExecutor(times) as pool:
        return list(pool.map(lambda _: send(), range(times)))


def the_one(answers, status):
    assert {answer.status_code for answer in answers} == {status}
    assert len({(answer.json()["id"], answer.headers["location"]) for answer in answers}) == 1
    return answers[0].json()


def holdings(client, store):
    """The numbers of videos and jobs. No file may be left over."""
    videos, jobs = (client.get(f"/v1/{kind}").json()["items"] for kind in ("videos", "jobs"))
    assert len(store.files.under("videos")) == len(videos)
    with transaction(store.engine) as session:
        assert session.scalar(select(func.count()).select_from(LeftoverRecord)) == 0
    return len(videos), len(jobs)


def set_job(store, job, **values):
    with transaction(store.engine) as session:
        session.execute(update(JobRecord).where(JobRecord.id == job["id"]).values(**values))


def pause(store, job):
    set_job(store, job, state="needs_input", question={"frame": 1, "objects": [1]})


def test_a_retried_upload_makes_one_record(client, store, clip):
    def send(path, video=b"", headers=ARCHIVE, **fields):
        files = {"file": clip.read_bytes() + video}  # each request has a boundary of its own
        return client.post(path, files=files, data=fields, headers=headers | keyed("one"))

    video = the_one([*together(lambda: send("/v1/videos"), 3), send("/v1/videos")], 201)
    the_one([*together(lambda: send("/v1/jobs", box=BOX), 3), send("/v1/jobs", box=BOX)], 202)
    for other in (send("/v1/videos", b"\0"), send("/v1/jobs", b"\0", box=BOX), send("/v1/jobs", box="1,1,9,9")):
        assert_problem(other, 422, "Idempotency-Key")
    for key in ("", "k" * 256, b"\xe9"):
        assert_problem(client.post("/v1/videos", content=b"x", headers=keyed(key)), 422, "Idempotency-Key")
    assert holdings(client, store) == (2, 1)
    assert send("/v1/videos", headers=NEWSROOM).json()["id"] != video["id"]
    assert send("/v1/jobs", headers=NEWSROOM, box="1,1,9,9").status_code == 202


def test_retried_prompts_are_added_once(client, store, video):
    job = client.post("/v1/jobs", json=job_spec(video), headers=keyed("job")).json()

    def send(key, body=PROMPTS):
        return client.post(job["links"]["prompts"], json=body, headers=keyed(key))

    for key in ("first", "second"):
        pause(store, job)
        assert the_one(together(lambda key=key: send(key)), 202)["id"] == job["id"]
    pause(store, job)
    assert (send("first").json()["state"], send("second").json()["state"]) == ("needs_input", "needs_input")
    assert len(client.get(f"{job['links']['self']}/spec").json()["objects"][0]["prompts"]) == 3
    assert client.post("/v1/jobs", json=job_spec(video), headers=keyed("job")).json()["id"] == job["id"]

    client.post(job["links"]["cancel"])
    assert send("first").json()["id"] == job["id"]
    assert the_one(together(lambda: send("third")), 202)["parent_id"] == job["id"]
    for key in ("job", "first", "third"):
        assert_problem(send(key, {"objects": []}), 422, "Idempotency-Key")
    assert holdings(client, store) == (1, 2)


def test_the_cap_holds_under_a_race_and_lets_retries_through(client, store, video, clip):
    def send(**headers):
        return client.post("/v1/jobs", json=job_spec(video), headers=headers)

    paused = send().json()
    pause(store, paused)
    assert sorted(answer.status_code for answer in together(send, 16)) == [202] * CAP + [429] * (16 - CAP)
    client.post(client.get("/v1/jobs").json()["items"][0]["links"]["cancel"])
    last = the_one([*together(lambda: send(**keyed("last"))), send(**keyed("last"))], 202)

    def unread():
        raise AssertionError("the body was read")
        yield

    refusals = [send(**keyed("new")), client.post(paused["links"]["prompts"], json=PROMPTS)]
    for refusal in [*refusals, client.post("/v1/jobs", content=unread())]:
        assert_problem(refusal, 429, "VOPKIT_MAX_QUEUED_JOBS")
        assert int(refusal.headers["retry-after"]) > 0
    assert client.get(paused["links"]["self"]).json()["state"] == "needs_input"

    def send_video(**headers):
        return client.post("/v1/jobs", files={"file": clip.read_bytes()}, data={"box": BOX}, headers=headers)

    set_job(store, last, state="running")
    assert sorted(answer.status_code for answer in together(send_video, 3)) == [202, 429, 429]
    assert holdings(client, store) == (2, CAP + 3)
    assert send_video(**NEWSROOM).status_code == 202
