"""Each release's data, in SQLite and in PostgreSQL and with work in every state, opens whole.

A file is numbered by its last migration. Its `answers.json`, if any, holds what the release itself said of its videos
and jobs, and the digests of their packages.
"""

import hashlib
import io
import json
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
from celery import Celery
from PIL import Image
from sqlalchemy import update

from tests.harness.receiver import Receiver
from tests.harness.service import environment, names_in, serving, wait_until
from tests.pipeline.test_stored_files import DATA, SCENE, soft_matte
from tests.scenes import mask_prompt, one_object, overlap
from vopkit.media.masks.reading import decode_label_map
from vopkit.runtime.embedded_broker import embedded_broker, embedded_url
from vopkit.runtime.supervisor import python_module, supervised
from vopkit.settings import Settings
from vopkit.store.database import migrate, transaction
from vopkit.store.models import JobRecord, VideoRecord
from vopkit.store.store import Store

TUS = {"Tus-Resumable": "1.0.0"}


def test_a_released_data_folder_opens_and_its_work_goes_on(tmp_path):
    with zipfile.ZipFile(DATA / "service-v1.zip") as archive:
        archive.extractall(tmp_path / "data")
        (upload_id,) = {name.split("/")[2] for name in archive.namelist() if name.startswith("files/uploads/")}
    with serving(tmp_path, api_keys="archive:another-key", upload_expiry_hours=1e6) as service:
        client = service.client
        client.headers["Authorization"] = "Bearer another-key"
        queued, paused, done = client.get("/v1/jobs").json()["items"]
        video = client.get(f"/v1/videos/{done['video_id']}").json()
        assert (video["name"], video["state"], video["frames"]) == ("tape 1.mpg", "ready", 9)
        assert client.get(video["links"]["frames"].format(n=7)).is_success
        (shot,) = client.get(f"{video['links']['self']}/shots").json()["shots"]
        assert (shot["start"], shot["end"], shot["transition"]) == (0, 9, None)

        link = done["links"]["self"]
        assert {"manifest.json", "shapes.vks", "alpha/000008.png"} <= set(names_in(service.package(done)))
        plane = decode_label_map(client.get(f"{link}/planes/8").content)
        assert np.array_equal(plane, decode_label_map(client.get(f"{link}/files/alpha/000008.png").content))
        assert overlap(plane > 0, SCENE.plane(8) > 0) > 0.7
        assert len(client.get(f"{link}/timeline").json()["objects"][0]["confidence"]) == 9
        assert client.get(f"{link}/polygons/8").json()["objects"][0]["polygons"]
        assert client.get(f"{link}/spec").json()["tracker"] == "fast"

        assert ([item["id"] for item in done["objects"]], done["poster_frame"], done["is_export"]) == ([1], 0, False)
        export = service.wait(client.post(f"{link}/exports", json={"outputs": ["alpha", "coco"]}).json(), "succeeded")
        for name in ("frames.jsonl", "alpha/000008.png"):
            assert (
                client.get(f"{export['links']['self']}/files/{name}").content
                == client.get(f"{link}/files/{name}").content
            )
        assert (export["latest_frame"], client.get(f"{link}/timeline").json()["checks"]) == (None, [])
        assert client.get(f"{link}/cutouts/8").is_success

        service.wait(queued, "succeeded")
        correction = one_object({"frame": 6, "box": [22, 9, 28, 22]})
        service.wait(client.post(done["links"]["prompts"], json=correction).json(), "succeeded")
        assert (paused["state"], paused["question"]["objects"]) == ("needs_input", [1])
        while service.settled(paused)["state"] == "needs_input":
            client.post(paused["links"]["prompts"], json={"objects": []}).raise_for_status()
        service.wait(paused, "succeeded")

        offset = client.head(f"/v1/uploads/{upload_id}", headers=TUS).headers["upload-offset"]
        headers = TUS | {"Upload-Offset": offset, "Content-Type": "application/offset+octet-stream"}
        rest = (DATA / "indexed.mpg").read_bytes()[int(offset) :]
        client.patch(f"/v1/uploads/{upload_id}", headers=headers, content=rest).raise_for_status()
        resumed = service.wait(client.get(f"/v1/videos/{upload_id}").json(), "ready")
        assert (offset, resumed["checksum"]) == ("1000", video["checksum"])


def test_a_released_postgresql_database_opens_and_its_work_goes_on(servers, tmp_path):
    with zipfile.ZipFile(DATA / "service-postgresql-v1.zip") as archive:
        archive.extractall(tmp_path / "data")
    released = json.loads((tmp_path / "data/answers.json").read_bytes())
    settings = {"api_keys": "archive:another-key", "upload_expiry_hours": 1e6}
    url = servers.postgres.restore(tmp_path / "data/dump.sql")
    servers.postgres.execute("UPDATE jobs SET lease_expires = 0 WHERE state = 'running'", url)  # whatever today's date
    with serving(tmp_path, database_url=url, **settings) as service:
        service.client.headers["Authorization"] = "Bearer another-key"
        assert_nothing_has_changed(service, released)
        assert_the_work_goes_on(service, released)


def test_released_exports_mattes_times_and_undelivered_webhooks_go_on(tmp_path):
    with zipfile.ZipFile(DATA / "service-v3.zip") as archive:
        archive.extractall(tmp_path / "data")
    released = json.loads((tmp_path / "data/answers.json").read_bytes())
    jobs, keys = released["jobs"], "archive:another-key"
    with closing(sqlite3.connect(tmp_path / "data/vopkit.sqlite")) as database, database:
        database.execute("UPDATE webhook_messages SET due = 0")  # whatever today's date
    with (
        Receiver() as receiver,
        serving(tmp_path, api_keys=keys, webhook_url=receiver.url, webhook_secret=receiver.secret) as service,
    ):
        client = service.client
        client.headers["Authorization"] = "Bearer another-key"
        assert_nothing_has_changed(service, released)
        wait_until(lambda: set(receiver.events()) == {("job.succeeded", job["id"]) for job in jobs.values()})
        assert "coco.json" in names_in(service.package(jobs["queued_export"]))
        assert client.get(f"/v1/jobs/{jobs['queued']['id']}/timeline").json()["end"] == 8  # stored as 0.32s

        for name in ("mattes", "hardened"):
            export = child(service, jobs[name], "exports", {"outputs": ["mattes"], "matte": True})
            matte = client.get(f"/v1/jobs/{export['id']}/files/mattes/1/000005.png").content
            assert np.array_equal(Image.open(io.BytesIO(matte)), soft_matte(5))
            assert client.get(export["links"]["manifest"]).json()["warnings"] == []
        corrected = child(service, jobs["pictures"], "prompts", one_object({"frame": 6, "box": [22, 9, 28, 22]}))
        assert client.get(corrected["links"]["manifest"]).json()["source"]["frame_rate"] == 24
        corrected = child(service, jobs["export"], "prompts", {"objects": [{"id": 3, "prompts": [SCENE.prompt(6, 3)]}]})
        assert corrected["objects"] == [{"id": 3, "label": "ball", "colour": "#ff8800"}]


def child(service, job, route, body):
    answer = service.client.post(f"/v1/jobs/{job['id']}/{route}", json=body)
    return service.wait(answer.raise_for_status().json(), "succeeded")


def assert_nothing_has_changed(service, released):
    for path, before in (("videos", released["videos"]), ("jobs", released["jobs"].values())):
        now = {item["id"]: item for item in service.client.get(f"/v1/{path}").json()["items"]}
        assert now.keys() == {item["id"] for item in before}
        for item in before:
            if item["state"] not in ("indexing", "queued", "running"):
                assert is_kept(item, now[item["id"]]), (item, now[item["id"]])
    for name, digests in released["packages"].items():
        with zipfile.ZipFile(io.BytesIO(service.package(released["jobs"][name]))) as package:
            assert {path: hashlib.sha256(package.read(path)).hexdigest()[:16] for path in package.namelist()} == digests


def is_kept(before, now):
    """A later version may add keys."""
    if isinstance(before, dict):
        return all(is_kept(value, now[key]) for key, value in before.items())
    return all(is_kept(*pair) for pair in zip(before, now, strict=True)) if isinstance(before, list) else before == now


def assert_the_work_goes_on(service, released):
    client, jobs = service.client, released["jobs"]

    def plane(job):
        return decode_label_map(client.get(f"/v1/jobs/{job['id']}/planes/7").raise_for_status().content)

    for name in ("queued", "running"):
        service.wait(jobs[name], "succeeded")
    for name in ("tracked", "correction", "auto", "uploaded"):
        export = child(service, jobs[name], "exports", {"outputs": ["alpha", "coco"]})
        assert plane(export).any() and np.array_equal(plane(export), plane(jobs[name]))
    assert service.read(jobs["correction"])["objects"][0]["label"] == "風船"

    corner = np.zeros((64, 128), bool)
    corner[10:40, 20:70] = True
    for name in ("tracked", "correction", "auto", "failed", "cancelled"):
        corrected = child(service, jobs[name], "prompts", one_object(mask_prompt(7, corner)))
        assert np.array_equal(plane(corrected) == 1, corner)

    while service.settled(jobs["paused"])["state"] == "needs_input":
        client.post(jobs["paused"]["links"]["prompts"], json={"objects": []}).raise_for_status()
    service.wait(jobs["paused"], "succeeded")

    upload, whole = (
        f"/v1/uploads/{released['upload']}",
        service.store.records.find(VideoRecord, jobs["auto"]["video_id"]),
    )
    headers = TUS | {"Upload-Offset": "1000", "Content-Type": "application/offset+octet-stream"}
    client.patch(upload, headers=headers, content=service.store.files.read(whole.source_key)[1000:]).raise_for_status()
    resumed = service.wait(client.get(f"/v1/videos/{released['upload']}").json(), "ready")
    assert (resumed["name"], resumed["checksum"]) == ("half.mpg", whole.source["checksum"])


def test_messages_that_the_first_release_queued_are_still_run(tmp_path):
    """The workers run without the sweep, which would hide a refused message by queueing the record again."""
    with zipfile.ZipFile(DATA / "service-v1.zip") as archive:
        archive.extractall(tmp_path)
    store = Store(Settings(data_dir=tmp_path))
    migrate(store.engine)
    (job,) = store.records.page(JobRecord, 10, None, JobRecord.state == "queued")

    def state_after_message(name, kind, record_id):
        """A released message has a task and a queue of the same name, and the record's id as its one argument."""

        def state():
            return store.records.find(kind, record_id).state

        with Celery(broker=embedded_url(tmp_path), set_as_current=False) as released:
            released.send_task(name, args=[record_id], queue=name)
        with supervised([*python_module("vopkit.workers"), name], environment(data_dir=tmp_path)):
            wait_until(lambda: state() not in ("queued", "running", "indexing"))
        return state()

    with embedded_broker(tmp_path):
        assert state_after_message("vopkit.job", JobRecord, job.id) == "succeeded"
        with transaction(store.engine) as session:
            session.execute(update(VideoRecord).values(state="indexing"))
        assert state_after_message("vopkit.index", VideoRecord, job.video_id) == "ready"
    store.engine.dispose()
