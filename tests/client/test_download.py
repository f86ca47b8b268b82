"""A package's download goes on where its connection broke."""

import asyncio
import random
import signal
import subprocess
from unittest import mock

import httpx
import pytest

import vopkit
from tests.harness.in_process import api
from tests.harness.nginx import Nginx
from tests.harness.relay import Relay
from tests.harness.service import BOX, PATIENCE, VOPKIT, assert_problem, environment, wait_until
from vopkit.client import connection
from vopkit.client.download import Download

pytestmark = pytest.mark.embedded_only

MEGABYTE = 10**6


def enlarge(service, job, tmp_path):
    """Add a long file to a finished job's package, and return its zip."""
    (tmp_path / "long").write_bytes(random.Random(0).randbytes(6 * MEGABYTE))
    manifest = next(file.key for file in service.store.files.under(f"jobs/{job['id']}") if "manifest" in file.key)
    service.store.files.move_in(tmp_path / "long", manifest.replace("manifest.json", "long.mov"))
    return service.package(job)


@pytest.fixture(scope="module")
def finished(embedded_service, clip, tmp_path_factory):
    job = embedded_service.wait(embedded_service.submit(embedded_service.ready_video(clip)), "succeeded")
    return job, enlarge(embedded_service, job, tmp_path_factory.mktemp("long"))


def test_the_rest_of_a_package_is_served_if_it_is_the_same_zip(service, finished):
    job, whole = finished
    path = job["links"]["package"]
    etag = service.client.get(path).headers["etag"]
    for start in (1, 2**18, len(whole) - 1):
        rest = service.client.get(path, headers={"Range": f"bytes={start}-", "If-Range": etag})
        assert (rest.status_code, rest.content == whole[start:]) == (206, True)
        assert rest.headers["content-range"] == f"bytes {start}-{len(whole) - 1}/{len(whole)}"
    assert_problem(service.client.get(path, headers={"Range": f"bytes={len(whole)}-"}), 416)
    for headers in ({"Range": "bytes=9-", "If-Range": '"another"'}, {"Range": "bytes=1-2"}, {"Range": "junk"}):
        assert service.client.get(path, headers=headers).content == whole


def test_a_process_that_has_never_built_the_zip_resumes_it(service, finished, tmp_path):
    job, whole = finished
    with api(service.store, tmp_path) as another:
        assert another.get(job["links"]["package"], headers={"Range": "bytes=1000-"}).content == whole[1000:]


def test_many_breaks_repeat_no_bytes_and_are_no_outage(service, finished, tmp_path, monkeypatch):
    job, whole = finished
    monkeypatch.setattr(connection, "_OUTAGE_TIMEOUT_SECONDS", -1)
    with Relay(service) as relay:
        relay.answer_allowance = len(whole) // 7  # so the last break falls in the zip's directory, or close to it
        vopkit.Client(relay.url).download(job, tmp_path / "package.zip")
    assert (tmp_path / "package.zip").read_bytes() == whole
    assert relay.cuts >= 7
    assert relay.received < 1.2 * len(whole)


def test_a_break_that_a_proxy_passes_off_as_the_end_is_resumed(
    system_program, service, finished, tmp_path, monkeypatch
):
    job, whole = finished
    with Relay(service) as relay:
        relay.answer_allowance = 2 * MEGABYTE
        changes = {"http://127.0.0.1:8000;": f"{relay.url}/; # 127.0.0.1:8000", "proxy_http_version": "# "}
        with Nginx(system_program, service, changes) as nginx:
            monkeypatch.setenv("SSL_CERT_FILE", str(nginx.certificate))
            vopkit.Client(nginx.url).download(job, tmp_path / "package.zip")
    assert (tmp_path / "package.zip").read_bytes() == whole
    assert relay.received < 1.2 * len(whole)


def test_submit_resumes_a_download_in_its_next_run(service, clip, tmp_path):
    with Relay(service) as relay:
        command = [VOPKIT, "submit", clip, "--server", relay.url, "--box", BOX, "--tracker", "paper"]
        command += ["--outputs", "alpha"]
        options = {"cwd": tmp_path, "env": environment(), "text": True, "stderr": subprocess.PIPE}
        subprocess.run(command, check=True, timeout=PATIENCE, **options)
        (tmp_path / "square.zip").unlink()
        whole = enlarge(service, service.client.get("/v1/jobs?limit=1").json()["items"][0], tmp_path)

        relay.most_received, relay.received = 5 * MEGABYTE, 0
        with subprocess.Popen(command, **options) as first:
            wait_until(lambda: relay.cuts > 1 or first.poll() is not None)
            first.send_signal(signal.SIGINT)
            said = first.communicate(timeout=PATIENCE)[1]
        assert first.returncode == 130, said
        relay.mend()
        subprocess.run(command, check=True, timeout=PATIENCE, **options)
    assert (tmp_path / "square.zip").read_bytes() == whole
    assert relay.received < 1.2 * len(whole)
    assert list(tmp_path.rglob("*.partial")) == []


def test_pieces_that_do_not_fit_are_refused_and_forgotten(service, finished, tmp_path):
    job, _ = finished
    etags = [service.client.get(job["links"]["package"]).headers["etag"]]
    (tmp_path / "start").write_bytes(bytes(MEGABYTE))

    async def resume():
        link = connection.Connection(str(service.client.base_url), None)
        async with link.http:
            await Download(link, job["id"], tmp_path / "start", mock.Mock(), etags[0], etags.append).run()

    with pytest.raises(vopkit.VopkitError, match="damaged"):
        asyncio.run(resume())
    assert etags[-1] is None


def test_a_package_in_which_a_proxy_will_not_wait_for_the_seek_starts_again(finished, tmp_path):
    job, whole = finished
    (tmp_path / "start").write_bytes(whole[:MEGABYTE])
    ranges = []

    def answer(request):
        ranges.append(request.headers.get("range"))
        return httpx.Response(504) if ranges[-1] else httpx.Response(200, content=whole)

    link = connection.Connection("http://127.0.0.1", None)
    link.http = httpx.AsyncClient(base_url=link.url, transport=httpx.MockTransport(answer))
    asyncio.run(Download(link, job["id"], tmp_path / "start", mock.Mock(), '"etag"').run())
    assert (ranges, (tmp_path / "start").read_bytes() == whole) == ([f"bytes={MEGABYTE}-", None], True)
