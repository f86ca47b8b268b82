"""One service with keys, under a prefix, behind a real nginx with TLS: for browsers, clients and guessers."""

import json
import re
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest
from playwright.sync_api import expect

import vopkit
from tests.harness.in_process import bearer
from tests.harness.nginx import Nginx
from tests.harness.service import PATIENCE, assert_problem, run_vopkit, serving
from tests.scenes import overlap
from tests.studio.driver import SCENE, Studio, box_around
from vopkit.app.auth.throttle import FREE_GUESSES

KEY, SHORT_KEY = "a" * 32, "short"
# A proxy that strips the prefix, and tells the service nothing of the host, the scheme or the client.
TERSE = {"127.0.0.1:8000;": "127.0.0.1:8000/;", "proxy_set_header": "# ", "proxy_http_version": "# "}
# The requests that tus-js-client makes for an upload that is interrupted once.
UPLOAD = """async ([endpoint, key, bytes]) => {
  const send = (method, url, headers, body) => new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open(method, url);
    const always = { "Tus-Resumable": "1.0.0", "X-Request-ID": "1", Authorization: `Bearer ${key}` };
    for (const header of Object.entries({ ...always, ...headers })) request.setRequestHeader(...header);
    request.upload.onprogress = () => {};
    request.onload = () => resolve(request);
    request.onerror = () => reject(new Error("blocked"));
    request.send(body);
  });
  const file = new Blob([new Uint8Array(bytes)]);
  const created = await send("POST", endpoint, { "Upload-Length": file.size, "Upload-Metadata": "filename YQ==" });
  if (created.status !== 201) return JSON.parse(created.response).detail;
  const url = new URL(created.getResponseHeader("Location"), endpoint);
  const type = { "Content-Type": "application/offset+octet-stream" };
  await send("PATCH", url, { ...type, "Upload-Offset": 0 }, file.slice(0, 1000));
  const offset = Number((await send("HEAD", url)).getResponseHeader("Upload-Offset"));
  const done = await send("PATCH", url, { ...type, "Upload-Offset": offset }, file.slice(offset));
  const id = done.getResponseHeader("Vopkit-Video-Id");
  const video = JSON.parse((await send("GET", new URL(`videos/${id}`, endpoint))).response);
  const most = (await send("OPTIONS", endpoint)).getResponseHeader("Tus-Max-Size");
  return [offset, video.size_bytes, most > 0, (await send("DELETE", url)).status];
}"""


@contextmanager
def site(folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def listed_site(tmp_path_factory):
    with site(tmp_path_factory.mktemp("site")) as origin:
        yield origin


@pytest.fixture(scope="module")
def inner(listed_site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("proxied")
    settings = {"root_path": "/vopkit", "trusted_proxies": "127.0.0.1", "allowed_origins": listed_site}
    with serving(folder, api_keys=f"archive:{KEY},weak:{SHORT_KEY}", model_dir=folder, **settings) as service:
        yield service


@pytest.fixture(scope="module")
def nginx(system_program, inner):
    with Nginx(system_program, inner) as running:
        yield running


@pytest.fixture(scope="module")
def terse_nginx(system_program, inner):
    with Nginx(system_program, inner, TERSE) as running:
        yield running


@pytest.fixture(params=["nginx", "terse_nginx"])
def proxy(request):
    return request.getfixturevalue(request.param)


def client_of(proxy, address="127.0.0.1"):
    transport = httpx.HTTPTransport(verify=proxy.trust(), local_address=address)
    return httpx.Client(base_url=proxy.origin, headers=bearer(KEY), transport=transport, timeout=PATIENCE)


def test_no_answer_leads_off_the_proxy(proxy):
    with client_of(proxy) as client:
        for path in ("", "/docs/", "/v1/jobs/?limit=1"):
            assert client.get(f"/vopkit{path}").headers["location"].startswith("/vopkit/")
            assert client.get(f"/vopkit{path}", follow_redirects=True).status_code == 200
        headers = {"Tus-Resumable": "1.0.0", "Upload-Length": "9"}
        created = client.post("/vopkit/v1/uploads/", headers=headers, follow_redirects=True)
        assert client.head(created.headers["location"], headers=headers).headers["upload-length"] == "9"


def test_the_client_runs_a_job_and_trusts_only_the_named_authority(proxy, clip, tmp_path, monkeypatch):
    monkeypatch.delenv("SSL_CERT_FILE", raising=False)
    with pytest.raises(vopkit.InputError, match=r"not trusted .* SSL_CERT_FILE"):
        vopkit.Client(proxy.url, KEY).upload(clip)
    monkeypatch.setenv("SSL_CERT_FILE", str(proxy.certificate))
    client = vopkit.Client(proxy.url, KEY)
    job = client.submit(clip, mask=SCENE.plane(0), tracker="paper", outputs="alpha")
    assert len(client.download(job, tmp_path / "package.zip")) == SCENE.frames


def test_submit_takes_a_url_with_a_prefix(nginx, clip, tmp_path, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(nginx.certificate))
    options = ["--box", "20,18,56,44", "--tracker", "paper", "--outputs", "alpha", "-o", tmp_path]
    result = run_vopkit("submit", clip, "--server", f"{nginx.url}/", "--key", KEY, *options)
    assert result.stdout == "1 saved\n", result.stderr


def test_events_pass_a_proxy_that_buffers_while_their_job_is_unfinished(system_program, inner, clip):
    with Nginx(system_program, inner, {"proxy_buffering off;": ""}) as buffering, client_of(buffering) as client:
        files = {"file": clip.read_bytes() * 400}
        job = client.post("/vopkit/v1/jobs", files=files, data={"box": "20,24,48,48", "tracker": "paper"}).json()
        with client.stream("GET", job["links"]["events"]) as events:
            first = json.loads(next(events.iter_lines()).removeprefix("data: "))
            assert client.post(first["links"]["cancel"]).json()["state"] == "cancelled"
        assert first["state"] in ("queued", "running")


def test_the_studio_goes_from_signing_in_to_a_download(browser, nginx, inner, clip):
    answers, truth = [], SCENE.plane(0) > 0
    with browser.new_context(ignore_https_errors=True, viewport={"width": 1366, "height": 768}) as context:
        page = context.new_page()
        page.on("response", lambda response: answers.append(response.url))
        studio = Studio(page, inner)
        page.goto(nginx.url)
        page.evaluate("localStorage.setItem('vopkit:owner', '\"of a service at the root\"')")
        page.get_by_label("API key").fill(KEY)
        studio.button("Sign in").click()
        expect(studio.button("Choose a file")).to_be_visible()
        assert [(cookie["path"], cookie["secure"]) for cookie in context.cookies()] == [("/vopkit", True)]
        studio.upload(clip)
        studio.drag(*box_around(truth))
        studio.start()
        assert overlap(studio.downloaded_planes()[0] > 0, truth) > 0.85
        assert f"{nginx.url}/v1/jobs" in page.content()  # in the command for scripts

        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_label("API key")).to_be_visible()
        assert context.cookies() == []
        assert "at the root" in page.evaluate("localStorage.getItem('vopkit:owner')")
        page.goto(f"{nginx.url}/docs")
        expect(page.get_by_text("/v1/videos/sample").first).to_be_visible()
    assert [url for url in answers if not re.match(f"blob:|data:|{nginx.url}", url)] == []


def test_only_a_listed_origins_page_can_upload(browser, nginx, listed_site, clip, tmp_path):
    endpoint, content = f"{nginx.url}/v1/uploads", list(clip.read_bytes())
    with browser.new_context(ignore_https_errors=True) as context, site(tmp_path) as other_site:
        page = context.new_page()
        page.goto(listed_site)
        assert page.evaluate(UPLOAD, [endpoint, KEY, content]) == [1000, len(content), True, 204]
        assert "not one of this service's" in page.evaluate(UPLOAD, [endpoint, "mistyped", content])
        page.goto(other_site)
        with pytest.raises(Exception, match="blocked"):
            page.evaluate(UPLOAD, [endpoint, KEY, content])


def test_a_guesser_is_slowed_down_and_keeps_out_no_long_key_and_no_other_address(nginx, inner):
    assert "has a short key for weak." in inner.command.output()
    with (
        client_of(nginx, "127.0.0.2") as shared,
        client_of(nginx, "127.0.0.3") as other,
        ThreadPoolExecutor(40) as pool,
    ):

        def guess(number):
            headers = bearer(f"guess-{number}") | {"X-Forwarded-For": f"127.1.0.{number}"}
            return shared.get("/vopkit/v1/jobs", headers=headers).status_code

        guesses = [pool.submit(guess, number) for number in range(40)]
        assert 429 in (done.result() for done in as_completed(guesses))
        assert shared.get("/vopkit/v1/jobs").status_code == 200
        assert other.get("/vopkit/v1/jobs", headers=bearer(SHORT_KEY)).status_code == 200
        assert_problem(other.get("/vopkit/v1/jobs", headers=bearer("mistyped")), 401)
        statuses = Counter(done.result() for done in guesses)
    assert statuses.keys() == {401, 429} and statuses[401] > FREE_GUESSES
    assert "wrong keys keep coming from 127.0.0.2," in inner.command.output()
