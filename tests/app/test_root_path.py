"""The API under a path prefix, whether or not a proxy has stripped it."""

import logging
import re

import pytest

from tests.harness.in_process import ARCHIVE, KEYS, api, job_spec
from tests.harness.service import assert_problem
from vopkit.app.auth.access import COOKIE
from vopkit.app.previews.prompts import Segmenter
from vopkit.errors import InputError
from vopkit.settings import load_settings

TUS = {"Tus-Resumable": "1.0.0"}


@pytest.mark.embedded_only
@pytest.mark.parametrize(("root", "sent"), [("", ""), ("/v", ""), ("/v", "/v"), ("/tools/v1", "/tools/v1")])
def test_every_path_in_an_answer_has_the_prefix(store, tmp_path, clip, caplog, root, sent):
    caplog.set_level(logging.INFO)
    with api(store, tmp_path, root_path=root) as client:
        created = client.post(f"{sent}/v1/videos", content=clip.read_bytes())
        video = created.json()
        assert created.headers["location"] == video["links"]["self"] == f"{root}/v1/videos/{video['id']}"
        jobs = [client.post(f"{sent}/v1/jobs", json=job_spec(video)) for _ in range(2)]
        assert jobs[1].json()["id"] in [getattr(record, "fields", {}).get("job_id") for record in caplog.records]
        page = client.get(f"{sent}/v1/jobs?limit=1").json()
        upload = client.post(f"{sent}/v1/uploads", headers=TUS | {"Upload-Length": "9"})
        assert upload.headers["tus-resumable"] == "1.0.0"
        paths = [page["next"], upload.headers["location"], jobs[0].headers["location"], *video["links"].values()]
        paths += page["items"][0]["links"].values()
        assert [path for path in paths if not path.startswith(f"{root}/v1/")] == []
        assert client.get(page["next"]).json()["items"][0]["id"] == jobs[0].json()["id"]

        for path in ("/v1/jobs/?limit=1", "/docs/", "/healthz//"):
            answer = client.get(sent + path, follow_redirects=False)
            assert (answer.status_code, answer.headers["location"]) == (307, root + re.sub(r"/+(\?|$)", r"\1", path))
        assert client.get(f"{sent}/openapi.json").json().get("servers") == ([{"url": root}] if root else None)
        for path in (sent or "/", f"{sent}/", f"{sent}/docs"):
            links = re.findall(r"""(?:href=|src=|url: )["'](/[^"']*)""", client.get(path).text)
            assert len(links) > 3
            assert all(link.startswith(f"{root}/") and client.get(link).is_success for link in links)
        assert_problem(client.get(f"{sent}/nothing"), 404, f"at {root}/nothing; {root}/docs lists")
        assert 'route="/v1/jobs",status="202"} 2' in client.get(f"{sent}/metrics").text


@pytest.mark.embedded_only
def test_no_spelling_of_the_prefix_makes_a_private_path_public(store, tmp_path):
    with api(store, tmp_path, api_keys=KEYS, root_path="/a") as client:
        assert {client.get(path).status_code for path in ("/healthz", "/a/healthz", "/a", "/a/studio/main.js")} == {200}
        for start in ("", "/a", "/a/a", "/a/", "/%61", "/a%2F", "/ab", "/a/healthz", "/docs/a"):
            assert_problem(client.get(f"{start}/v1/jobs"), 401)
        for start in ("/studio/a", "/a/studio/%2e%2e", "/static-offline-docs/a", "/a/static-offline-docs/%2e%2e"):
            assert_problem(client.get(f"{start}/v1/jobs"), 404)


@pytest.mark.embedded_only
def test_a_cookie_belongs_to_its_prefix(store, tmp_path, monkeypatch):
    monkeypatch.setattr(Segmenter, "warm_up", lambda _: None)
    with api(store, tmp_path, api_keys=KEYS) as client:
        at_root = client.post("/v1/session", headers=ARCHIVE).cookies[COOKIE]
    with api(store, tmp_path, api_keys=KEYS, root_path="/a") as client:
        answer = client.post("/v1/session", headers=ARCHIVE | {"Forwarded": "for=127.0.0.2;proto=https"})
        assert {"Path=/a", "Secure"} <= set(answer.headers["set-cookie"].split("; "))
        both = f"theme=dark; {COOKIE}={answer.cookies[COOKIE]}; {COOKIE}={at_root}"
        assert client.get("/a/v1/jobs", headers={"Cookie": both}).status_code == 200
        assert_problem(client.get("/a/v1/jobs", headers={"Cookie": f"{COOKIE}={at_root}"}), 401)


@pytest.mark.parametrize(("text", "root"), [("/", ""), ("a/", "/a"), ("//a//b.c/", "/a/b.c")])
def test_a_prefix_is_normalised(text, root):
    assert load_settings(root_path=text).root_path == root


@pytest.mark.parametrize("text", ["https://video.example/a", "/a b", '/a"', "/a/..", "/a?b", "/é", "/studio", "/v1/a"])
def test_a_prefix_that_cannot_work_stops_the_start(text):
    with pytest.raises(InputError, match="VOPKIT_ROOT_PATH"):
        load_settings(root_path=text)
