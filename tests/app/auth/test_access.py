"""Who gets in: keys, cookies, Host and Origin."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.in_process import ARCHIVE, KEYS, NEWSROOM, api, bearer
from tests.harness.service import assert_problem
from vopkit.app.auth.access import COOKIE
from vopkit.app.auth.keys import COOKIE_SECONDS, Keys, required_keys
from vopkit.app.previews.prompts import Segmenter
from vopkit.errors import InputError
from vopkit.settings import Settings, load_settings, parse_api_keys

FOREIGN = [
    {"Origin": "http://other.example"},
    {"Origin": "http://localhost:8001"},
    {"Origin": "null"},
    {"Sec-Fetch-Site": "cross-site"},
    {"Sec-Fetch-Site": "same-site", "Origin": "http://localhost:8000"},
]
OWN = [
    {},
    {"Origin": "http://localhost:8000"},
    {"Sec-Fetch-Site": "none"},
    {"Origin": "https://video.example", "Sec-Fetch-Site": "same-origin"},
    {"Origin": "https://video.example:8443", "X-Forwarded-Host": "video.example:8443"},
]


@pytest.fixture(autouse=True)
def warm_ups(monkeypatch):
    calls = []
    monkeypatch.setattr(Segmenter, "warm_up", lambda _: calls.append(1))
    return calls


@pytest.mark.embedded_only
def test_without_keys_only_our_own_hosts_and_pages_are_served(store, tmp_path):
    with api(store, tmp_path, allowed_hosts="Video.example, [fd00::1]") as client:
        for host in ("localhost", "LOCALHOST:1", "127.0.0.2:80", "[::1]:8000", "[::1]", "video.example", "[fd00::1]:1"):
            assert client.get("/v1/jobs", headers={"Host": host}).status_code == 200
        for host in ("other.example", "localhost.other.example", "127.0.0.1.other.example", "a@localhost", "[", ""):
            for path in ("/", "/v1/jobs"):
                assert_problem(client.get(path, headers={"Host": host}), 403, "VOPKIT_ALLOWED_HOSTS")
        for headers in FOREIGN:
            assert_problem(client.post("/v1/videos/sample", headers=headers), 403, "another origin")
            assert_problem(client.get("/v1/videos", headers=headers), 403, "another origin")
        for headers in [*OWN, {"Origin": "https://video.example"}]:
            assert client.get("/v1/videos", headers=headers).json()["items"] == []
        assert client.get("/", headers={"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate"}).is_success


def test_other_addresses_get_one_key_that_is_kept(store, tmp_path):
    for address in ("127.0.0.1", "127.8.8.8", "::1", "::ffff:127.0.0.1"):
        assert required_keys(Settings(), store.engine, address) is None
    with ThreadPoolExecutor(4) as pool:
        addresses = ["0.0.0.0", "::", "192.0.2.1", "::ffff:192.0.2.1"]
        [key] = set(pool.map(lambda address: required_keys(Settings(), store.engine, address).made, addresses))
    with api(store, tmp_path, "0.0.0.0") as client:
        assert_problem(client.get("/v1/jobs"), 401, "Bearer")
        answer = client.get("/v1/session", headers=bearer(key) | {"Host": "video.example"})
        assert answer.json() == {"owner": "default", "key_required": True}
    with api(store, tmp_path, "0.0.0.0", api_keys=KEYS) as client:
        assert_problem(client.get("/v1/jobs", headers=bearer(key)), 401)


@pytest.mark.embedded_only
def test_all_but_the_public_paths_need_a_key(store, tmp_path, warm_ups):
    with api(store, tmp_path, api_keys=KEYS) as client:
        document = client.get("/openapi.json").json()
        assert document["components"]["securitySchemes"]["key"]["scheme"] == "bearer"
        for path, operations in document["paths"].items():
            for method, operation in operations.items():
                public = path in ("/healthz", "/readyz")
                assert (client.request(method, path).status_code != 401, not operation["security"]) == (public, public)
        for path in ("/", "/docs", "/studio/main.js", "/static-offline-docs/swagger-ui.css"):
            assert client.get(path).status_code == 200
        for path in ("/metrics", "/v1/not-yet-written", "/v1/session"):
            assert client.get(path).headers["www-authenticate"].startswith("Bearer")
        for wrong in (b"Bearer", b"Bearer first-ke", b"Bearer archive", b"Basic first-key", b"Bearer \xff"):
            assert_problem(client.get("/v1/jobs", headers={"Authorization": wrong}), 401, "key")
        assert warm_ups == []
        for key, owner in (("first-key", "archive"), ("second-key", "archive"), ("third:key", "newsroom")):
            assert client.get("/v1/session", headers={"Authorization": f"bearer {key}"}).json()["owner"] == owner
        assert warm_ups
        assert client.get("/metrics", headers=NEWSROOM).status_code == 200


@pytest.mark.embedded_only
def test_a_cookie_stands_for_its_key_on_our_own_pages(store, tmp_path):
    with api(store, tmp_path, api_keys=KEYS) as client:
        for headers in ({"X-Forwarded-Proto": "https"}, {"Origin": "https://video.example"}, {}):
            line = client.post("/v1/session", headers=ARCHIVE | headers).headers["set-cookie"]
            assert ("HttpOnly" in line, "SameSite=strict" in line, "Secure" in line) == (True, True, bool(headers))
            assert "first-key" not in line
        cookie = {"Cookie": f"{COOKIE}={client.cookies[COOKIE]}"}
        for headers in OWN:
            assert client.get("/v1/session", headers=headers).json()["owner"] == "archive"
        for headers in FOREIGN:
            assert_problem(client.post("/v1/videos/sample", headers=headers), 403, "another origin")
        assert_problem(client.post("/v1/session"), 401, "key itself")
        assert_problem(client.get("/v1/jobs", headers=bearer(client.cookies[COOKIE])), 401)
        assert client.delete("/v1/session").status_code == 204
        assert_problem(client.get("/v1/jobs"), 401)
    for keys, status in (("archive:first-key", 200), ("archive:second-key", 401)):
        with api(store, tmp_path, api_keys=keys) as another:
            assert another.get("/v1/jobs", headers=cookie).status_code == status


def test_a_cookie_that_is_changed_or_old_is_worthless(monkeypatch):
    keys, chance = Keys({"key": "archive"}, "secret"), random.Random(0)
    cookie = keys.cookie_for("key")
    assert keys.owner_of_cookie(cookie) == "archive"
    assert Keys({"key": "archive"}, "another").owner_of_cookie(cookie) is None
    for at in range(len(cookie)):
        changed = cookie[:at] + chance.choice("0123456789.é ".replace(cookie[at], "")) + cookie[at + 1 :]
        assert [keys.owner_of_cookie(changed), keys.owner_of_cookie(cookie[:at])] == [None, None]
    later = time.time() + COOKIE_SECONDS + 1
    monkeypatch.setattr(time, "time", lambda: later)
    assert keys.owner_of_cookie(cookie) is None


@pytest.mark.parametrize("keys", ["s3cret", ":s3cret", "s3cret:", "a:s3cret x", "a:s3cret,b:s3cret", "a:s3creté", ","])
def test_malformed_keys_stop_the_start_and_are_not_shown(monkeypatch, keys):
    monkeypatch.setenv("VOPKIT_API_KEYS", keys)
    with pytest.raises(InputError, match="VOPKIT_API_KEYS cannot be used: entry") as refusal:
        load_settings()
    assert "s3cret" not in str(refusal.value)


def test_any_text_is_keys_or_is_refused():
    chance, parsed = random.Random(0), 0
    for _ in range(2000):
        try:
            owners = parse_api_keys("".join(chance.choices("aabb::, \né", k=chance.randrange(10))))
        except ValueError as error:
            assert str(error).startswith("entry")
        else:
            parsed += 1
            assert parse_api_keys(",".join(f"{name}:{key}" for key, name in owners.items())) == owners != {}
    assert parsed > 50


@pytest.mark.parametrize("hosts", ["https://video.example", "video.example:80", "*"])
def test_a_host_that_could_never_match_stops_the_start(hosts):
    with pytest.raises(InputError, match="VOPKIT_ALLOWED_HOSTS"):
        load_settings(allowed_hosts=hosts)
