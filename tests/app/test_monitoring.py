"""Metrics, logs and a worker's threads."""

import json
import os

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.harness.in_process import ARCHIVE, KEYS, NEWSROOM, api, bearer, job_spec
from tests.harness.service import wait_until


def metrics(client, headers=None):
    families = text_string_to_metric_families(client.get("/metrics", headers=headers).raise_for_status().text)
    return {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}


def log_lines(command, **fields):
    lines = [json.loads(line) for line in command.output().splitlines() if line.startswith("{")]
    return [line for line in lines if fields.items() <= line.items()]


def test_a_job_shows_in_the_metrics_and_in_both_logs(service, video):
    before = metrics(service.client)
    job = service.wait(service.submit(video), "succeeded")
    service.client.request("BREW", f"/{job['id']}")
    after = metrics(service.client)
    for key in [
        ("vopkit_jobs", "succeeded"),
        ("vopkit_attempts_total", "job", "succeeded"),
        ("vopkit_http_requests_total", "/v1/jobs", "202", "POST"),
        ("vopkit_http_requests_total", "404", "none", "other"),
    ]:
        assert after[key] > before.get(key, 0), key
    assert after["vopkit_http_seconds_count", "/v1/jobs/{job_id}", "GET"] > 0
    assert job["id"] not in str(after)
    assert log_lines(service.command, job_id=job["id"], status=202, owner="default")
    wait_until(lambda: log_lines(service.worker, job_id=job["id"], outcome="succeeded"), 30)


def test_an_owner_cannot_watch_anothers_work(store, tmp_path, clip):
    with api(store, tmp_path, api_keys=f"{KEYS}, metrics:watching") as client:
        assert client.get("/metrics").status_code == 401
        before = metrics(client, NEWSROOM)
        video = client.post("/v1/videos", content=clip.read_bytes(), headers=ARCHIVE).json()
        client.post("/v1/jobs", json=job_spec(video), headers=ARCHIVE).raise_for_status()
        assert metrics(client, NEWSROOM) == before
        for seen in (metrics(client, ARCHIVE), metrics(client, bearer("watching"))):
            assert (seen["vopkit_jobs", "queued"], seen["vopkit_videos", "indexing"]) == (1, 1)
            assert seen["vopkit_longest_wait_seconds",] < 60
        assert seen["vopkit_http_requests_total", "401", "GET", "none"] == 1


@pytest.mark.embedded_only
def test_workers_divide_the_cores_and_make_the_same_planes_with_any_share(stack, tmp_path, clip, service, video):
    cores = len(os.sched_getaffinity(0))
    if cores < 2:
        pytest.skip("one core cannot be divided")

    def planes(running, video):
        job = running.wait(running.submit(video, tracker="fast"), "succeeded")
        [started] = log_lines(running.worker, job_id=job["id"], attempt=1)
        return started["threads"], running.client.get(f"{job['links']['self']}/files/alpha/000019.png").content

    with stack.serving(tmp_path, workers=2) as shared:
        (all_threads, plane), (half, same) = planes(service, video), planes(shared, shared.ready_video(clip))
    assert (half, same) == (max(all_threads // 2, 1), plane)
