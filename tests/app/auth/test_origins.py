"""Which origins' pages may use the API. `tests/studio/test_proxy.py` asks a real browser."""

import pytest
from fastapi.testclient import TestClient

from tests.harness.in_process import ARCHIVE, KEYS, api
from tests.harness.service import assert_problem
from vopkit.errors import InputError
from vopkit.settings import load_settings, parse_origins
from vopkit.store.records import RecordStore

ORIGIN = "https://app.example"
LISTED = {"Origin": ORIGIN, "Sec-Fetch-Site": "cross-site"}
PREFLIGHT = {"Access-Control-Request-Method": "PATCH", "Access-Control-Request-Headers": "authorization,upload-offset"}


@pytest.mark.embedded_only
def test_without_keys_a_listed_origin_is_served_and_no_other(store, tmp_path):
    with api(store, tmp_path, allowed_origins=ORIGIN, allowed_hosts="host.example") as client:
        answer = client.options("/v1/uploads/any", headers=LISTED | PREFLIGHT)
        assert (answer.status_code, answer.headers["access-control-allow-origin"]) == (200, ORIGIN)
        answer = client.options("/v1/uploads", headers=LISTED)
        assert (answer.status_code, answer.headers["tus-version"]) == (204, "1.0.0")
        assert answer.headers["cross-origin-resource-policy"] == "cross-origin"
        assert "Origin" in client.get("/v1/jobs").headers["vary"]
        assert_problem(client.get("/v1/jobs", headers=LISTED | {"Host": "other.example"}), 403, "ALLOWED_HOSTS")
        for origin in ("http://app.example", f"{ORIGIN}:8443", f"{ORIGIN}.example", "https://host.example", "null"):
            for method, headers in (("OPTIONS", PREFLIGHT), ("POST", {})):
                answer = client.request(method, "/v1/uploads", headers=LISTED | headers | {"Origin": origin})
                assert_problem(answer, 403, "VOPKIT_ALLOWED_ORIGINS")
                assert not any(name.startswith("access-control") for name in answer.headers)


@pytest.mark.embedded_only
def test_a_listed_origin_needs_a_key_and_can_read_every_error(store, tmp_path, monkeypatch):
    monkeypatch.setattr(RecordStore, "page", lambda *_: 1 / 0)
    with api(store, tmp_path, api_keys=KEYS, allowed_origins=ORIGIN) as client:
        answers = [client.options("/v1/jobs", headers=LISTED | PREFLIGHT), client.get("/v1/jobs", headers=LISTED)]
        client.post("/v1/session", headers=ARCHIVE).raise_for_status()
        answers.append(client.get("/v1/jobs", headers=LISTED))  # with the cookie
        lenient = TestClient(client.app, raise_server_exceptions=False)
        answers.append(lenient.get("/v1/jobs", headers=LISTED | ARCHIVE))
    assert [answer.status_code for answer in answers] == [200, 401, 403, 500]
    for answer in answers:
        assert answer.headers["access-control-allow-origin"] == ORIGIN
        assert "access-control-allow-credentials" not in answer.headers


def test_origins_are_written_as_browsers_write_them():
    text = "HTTPS://App.example:443/, http://localhost:5173, http://[::1]:80"
    assert parse_origins(text) == {ORIGIN, "http://localhost:5173", "http://[::1]"}


@pytest.mark.parametrize("text", ["*", "null", "app.example", "https://*.example", "https://app.example/page"])
def test_an_origin_that_could_never_match_stops_the_start(text):
    with pytest.raises(InputError, match="VOPKIT_ALLOWED_ORIGINS"):
        load_settings(allowed_origins=text)
