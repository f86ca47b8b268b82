import io
import itertools
import random
import re
import time
import zipfile
from datetime import datetime

import pytest

from tests.harness.scripted_bucket import answered_by, refusal, reply
from vopkit.app import downloads
from vopkit.store.storage import download
from vopkit.store.storage import files as storage
from vopkit.store.storage.failures import StorageError
from vopkit.store.storage.packages import PackageFile

DATA = random.Random(0).randbytes(2_500_000)


def serve(request, most, data=DATA, tag='"1"', delay=0):
    """Answer for the range that was asked for, but hang up after `most` bytes."""
    asked = re.fullmatch(r"bytes=(\d+)-(\d+)", request.headers.get("Range", ""))
    start, stop = (int(asked[1]), min(int(asked[2]) + 1, len(data))) if asked else (0, len(data))
    headers = {"Content-Length": stop - start, "ETag": tag}
    headers |= {"Content-Range": f"bytes {start}-{stop - 1}/{len(data)}"} if asked else {}
    reply(request, 206 if asked else 200, data[start:stop][:most], **headers)
    time.sleep(delay)
    return start


def zipped(files):
    return b"".join(downloads._zip(files, [PackageFile("a.bin", "a", range(len(DATA)))], datetime(2026, 1, 2)))


def from_package(files, _folder):
    return zipfile.ZipFile(io.BytesIO(zipped(files))).read("a.bin")


READS = {
    "whole": lambda files, _: files.read("a"),
    "to disk": lambda files, folder: files.local_path("a", folder).read_bytes(),
    "ranges": lambda files, _: files.read("a", range(7)) + b"".join(files.chunks("a", range(7, len(DATA) + 9))),
    "package": from_package,
}


@pytest.fixture(autouse=True)
def hasty(monkeypatch):
    """obstore gives a request up after half a second, in place of twenty."""
    monkeypatch.setattr(storage, "DEFAULT_POLICY", storage.RetryPolicy(0.5, retries=1))
    monkeypatch.setattr(download, "_PAUSE_SECONDS", 0.01)


@pytest.mark.parametrize("read", READS.values(), ids=READS)
def test_a_download_that_breaks_again_and_again_goes_on_from_where_it_was(read, tmp_path):
    starts = []
    with answered_by(lambda request: starts.append(serve(request, 200_000))) as files:
        assert read(files, tmp_path) == DATA
    assert len(starts) > 12 and starts.count(0) <= 2


def test_a_download_resumes_after_silence_and_after_an_outage():
    script = iter([lambda request: serve(request, 1000, delay=0.8), *[refusal(503, "SlowDown")] * 6])
    with answered_by(lambda request: next(script, lambda request: serve(request, None))(request)) as files:
        assert files.read("a") == DATA
    assert next(script, None) is None


def test_a_package_outlasts_an_outage_between_its_pieces(tmp_path):
    script = iter([refusal(503, "SlowDown")] * 12)
    with answered_by(lambda request: next(script, lambda request: serve(request, None))(request)) as files:
        assert from_package(files, tmp_path) == DATA


def test_a_slow_download_needs_one_request():
    requests = []

    def trickle(request):
        requests.append(reply(request, **{"Content-Length": 20}))
        for _ in range(20):
            request.wfile.write(b"x")
            time.sleep(0.04)

    with answered_by(trickle) as files:
        assert (files.read("slow"), len(requests)) == (b"x" * 20, 1)


def test_a_download_that_gets_no_further_ends_and_leaves_no_file(monkeypatch, tmp_path):
    monkeypatch.setattr(download, "_PATIENCE_SECONDS", 0.2)
    sizes = iter([1000])
    with answered_by(lambda request: serve(request, next(sizes, 0))) as files, pytest.raises(StorageError):
        files.local_path("a", tmp_path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("use", "most"), [(lambda files: files.read("a"), 1000), (zipped, None)])
def test_two_versions_are_never_joined(use, most):
    numbers = itertools.count()

    def replaced(request):
        serve(request, None, DATA[::-1], '"2"') if next(numbers) else serve(request, most)

    with answered_by(replaced) as files, pytest.raises(StorageError, match="replaced"):
        use(files)


def test_a_file_that_is_deleted_meanwhile_is_missing():
    script = iter([lambda request: serve(request, 1000)])
    with (
        answered_by(lambda request: next(script, refusal(404, "NoSuchKey"))(request)) as files,
        pytest.raises(FileNotFoundError),
    ):
        files.read("a")
