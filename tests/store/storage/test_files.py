import errno
import itertools
import random
import socket
import threading

import pytest

from tests.harness.scripted_bucket import answered_by, files_at
from tests.harness.servers import free_port
from vopkit.settings import Settings
from vopkit.store.storage import files as storage
from vopkit.store.storage.failures import StorageError
from vopkit.store.storage.files import Files


@pytest.fixture
def files(stack, tmp_path):
    return Files(Settings(data_dir=tmp_path, storage_url=stack.servers and stack.servers.s3.fresh_url()))


def folder_of(tmp_path, names):
    for name in names:
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / name).write_text(name)
    return tmp_path / "in"


def keys(files, folder):
    return [stored.key for stored in files.under(folder)]


def assert_every_use_fails(files, tmp_path, message, *, size=True):
    folder = folder_of(tmp_path, ["a"])
    uses = [
        files.check,
        lambda: files.move_in(folder / "a", "f/a"),
        lambda: files.move_folder_in(folder, "f", lambda: None),
        lambda: files.local_path("f/a", tmp_path),
        lambda: files.read("f/a"),
        lambda: files.under("f"),
        lambda: files.delete_folder("f"),
        *[lambda: files.size("f/a")] * size,
    ]
    for use in uses:
        with pytest.raises(StorageError, match=message) as raised:
            use()
        assert "127.0.0.1" not in str(raised.value)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [folder / "a"]


@pytest.mark.parametrize("size", [0, 1, 2 * storage.part_bytes(0) + 1])
def test_a_file_comes_back_as_it_went_in(files, tmp_path, size):
    data, key = random.Random(size).randbytes(size), "a/ö %41#?+"
    (tmp_path / "file").write_bytes(data)
    files.move_in(tmp_path / "file", key)
    assert not (tmp_path / "file").exists()
    assert (files.under("a"), files.size(key)) == ([(key, size)], size)
    assert files.local_path(key, tmp_path).read_bytes() == data
    assert files.read(key, range(size // 2, size)) == data[size // 2 :]


@pytest.mark.parametrize("size", [0, 20 * 2**30, 100 * 2**30 + 1, 5 * 2**40])
def test_parts_are_within_the_limits_of_s3(size):
    assert max(5 * 2**20, size / 10_000) <= storage.part_bytes(size) <= 5 * 2**30


@pytest.mark.parametrize("key", ["f/b", "f", "f/a/b", "/".join(["long" * 16] * 5)])
def test_a_missing_key(files, tmp_path, key):
    files.move_in(folder_of(tmp_path, ["a"]) / "a", "f/a")
    for use in (files.size, files.read, lambda key: files.copy_out(key, tmp_path / "copy")):
        with pytest.raises(FileNotFoundError):
            use(key)
    assert not (tmp_path / "copy").exists()


def test_deleting_a_folder_spares_those_that_begin_alike(files, tmp_path):
    files.move_folder_in(folder_of(tmp_path, ["1/a", "1/b/c", "10/a", "1.zip"]), "jobs", lambda: None)
    assert keys(files, "jobs/1") == ["jobs/1/a", "jobs/1/b/c"]
    for _ in range(2):
        files.delete_folder("jobs/1")
    assert keys(files, "jobs") == ["jobs/1.zip", "jobs/10/a"]


def test_moving_a_folder_stops_when_its_step_raises_and_loses_nothing(files, tmp_path):
    names, steps = [f"{number:02d}" for number in range(40)], itertools.count()
    folder = folder_of(tmp_path, names)
    with pytest.raises(ZeroDivisionError):
        files.move_folder_in(folder, "f", lambda: 1 / (2 - next(steps)))
    assert 0 < len(keys(files, "f")) == 40 - len(list(folder.iterdir())) < 40
    files.move_folder_in(folder, "f", lambda: None)
    assert [files.read(key).decode() for key in keys(files, "f")] == names


def test_small_files_go_up_together(tmp_path):
    together = threading.Barrier(4, timeout=10)

    def answer(request):
        together.wait()
        request.wfile.write(b'HTTP/1.0 200 OK\r\nETag: "1"\r\n\r\n')

    with answered_by(answer) as files:
        files.move_folder_in(folder_of(tmp_path, "abcd"), "f", lambda: None)
    assert list((tmp_path / "in").iterdir()) == []


@pytest.mark.cluster_only
def test_a_missing_bucket_is_named(stack, tmp_path):
    files = Files(Settings(storage_url="s3://missing/prefix"))
    # The answer to HEAD has no body to say which of bucket and key is missing.
    assert_every_use_fails(files, tmp_path, "bucket .* does not exist", size=False)


def test_storage_that_is_away(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "DEFAULT_POLICY", storage.DEFAULT_POLICY._replace(retries=0))
    assert_every_use_fails(files_at(free_port()), tmp_path, "at the moment")


def test_storage_that_refuses(tmp_path):
    with answered_by(lambda request: request.send_error(403)) as files:
        assert_every_use_fails(files, tmp_path, "credentials")


def test_retries_are_few():
    requests = []
    with answered_by(lambda request: (requests.append(1), request.send_error(503))) as files:
        for use, tries in ((files.check, 1), (lambda: files.read("a"), 5)):
            requests.clear()
            with pytest.raises(StorageError):
                use()
            assert len(requests) == tries


def test_the_check_does_not_wait_for_storage_that_hangs(monkeypatch):
    monkeypatch.setattr(storage, "PROBE_POLICY", storage.PROBE_POLICY._replace(timeout_seconds=0.2))
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(StorageError):
        files_at(silent.getsockname()[1]).check()


def test_a_local_folder_that_fails_says_so(tmp_path, monkeypatch):
    files, folder = Files(Settings(data_dir=tmp_path)), folder_of(tmp_path, "ab")
    files.move_in(folder / "a", "f/a")
    for use in (lambda: files.move_in(folder / "b", "f/a/b"), lambda: files.delete_folder("f/a")):
        with pytest.raises(StorageError):
            use()

    def fill(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("shutil.move", fill)
    with pytest.raises(OSError, match="No space") as raised:
        files.move_in(folder / "b", "f/b")
    assert raised.value.errno == errno.ENOSPC
