"""A large upload by tus, broken off half way and resumed, beside the same file in one plain POST /v1/videos.

Each goes to a service of its own on loopback, with no worker. The file is the sample clip, then random bytes.
"""

import argparse
import hashlib
import http.client
import os
import random
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tests.harness.service import Service, serving, wait_until
from vopkit.media.sample import write_sample

_CHUNK_BYTES = 2**20
_MOST_MEMORY_RISE = 100e6
_TUS = {"Tus-Resumable": "1.0.0"}
_BYTES = {**_TUS, "Content-Type": "application/offset+octet-stream"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=2000, help="the disk must hold it twice")
    size = parser.parse_args().megabytes * 10**6
    with tempfile.TemporaryDirectory() as name:
        sample, large = Path(name, "sample.mpg"), Path(name, "large.mpg")
        write_sample(sample)
        digest = _write_padded(sample, large, size)
        size = large.stat().st_size
        for label, send in (("POST /v1/videos", _send_plainly), ("tus, resumed", _send_with_a_break)):
            folder = Path(name, "service")
            folder.mkdir()
            with serving(folder, "--workers", "0", max_upload_bytes=size) as service:
                send(service, sample)  # what is loaded once is no part of the rise
                _measure(label, service, send, large, digest)
                if send is _send_with_a_break:
                    _measure_refusal(service, size + 1)
            shutil.rmtree(folder)


def _write_padded(sample: Path, target: Path, size: int) -> str:
    chance, digest = random.Random(0), hashlib.sha256()
    with target.open("wb") as output:
        chunk = sample.read_bytes()
        while chunk:
            output.write(chunk)
            digest.update(chunk)
            chunk = chance.randbytes(max(min(_CHUNK_BYTES, size - output.tell()), 0))
    return digest.hexdigest()


def _chunks(path: Path, start: int, stop: int) -> Iterator[bytes]:
    with path.open("rb") as file:
        file.seek(start)
        while chunk := file.read(min(_CHUNK_BYTES, stop - file.tell())):
            yield chunk


def _send_plainly(service: Service, path: Path) -> str:
    size = path.stat().st_size
    answer = service.client.post("/v1/videos", content=_chunks(path, 0, size), headers={"Content-Length": str(size)})
    return answer.raise_for_status().json()["id"]


def _send_with_a_break(service: Service, path: Path) -> str:
    client, size = service.client, path.stat().st_size
    created = client.post("/v1/uploads", headers={**_TUS, "Upload-Length": str(size)}).raise_for_status()
    address = created.headers["location"]
    broken = http.client.HTTPConnection(client.base_url.host, client.base_url.port)
    headers = {**_BYTES, "Upload-Offset": "0", "Content-Length": str(size)}
    broken.request("PATCH", address, _chunks(path, 0, size // 2), headers)
    broken.close()
    wait_until(lambda: not service.scratch_files())  # until the service has noticed
    while True:
        offset = int(client.head(address, headers=_TUS).headers["upload-offset"])
        headers = {**_BYTES, "Upload-Offset": str(offset), "Content-Length": str(size - offset)}
        answer = client.patch(address, content=_chunks(path, offset, size), headers=headers)
        if answer.status_code != 409:
            return answer.raise_for_status().headers["vopkit-video-id"]


def _measure(label: str, service: Service, send: Callable[[Service, Path], str], path: Path, digest: str) -> None:
    def memory() -> int:
        return sum(process.memory_info().rss for process in family)

    family, size = service.command.family(), path.stat().st_size
    with _rise_of(memory) as memory_rise, _rise_of(lambda: _bytes_in(service.settings.data_dir)) as disk_rise:
        began = time.perf_counter()
        video_id = send(service, path)
        seconds = time.perf_counter() - began
    stored = hashlib.sha256()
    for chunk in service.store.files.chunks(f"videos/{video_id}/source"):
        stored.update(chunk)
    intact = stored.hexdigest() == digest
    print(
        f"{label:16} {size / 1e6:.0f} MB at {size / 1e6 / seconds:.0f} MB/s, {'intact' if intact else 'DAMAGED'}; "
        f"memory rose by {memory_rise() / 1e6:.0f} MB, disk by {disk_rise() / 1e6:.0f} MB",
        flush=True,
    )
    if not intact or memory_rise() >= _MOST_MEMORY_RISE:
        raise SystemExit(f"an upload must arrive intact, within {_MOST_MEMORY_RISE / 1e6:.0f} MB of memory")


def _measure_refusal(service: Service, size: int) -> None:
    """Only the headers are sent, so an answer proves that the service does not wait for the body."""
    url, before = service.client.base_url, _files_of(service)
    for path, headers in (("/v1/videos", {}), ("/v1/uploads", {**_BYTES, "Upload-Length": str(size)})):
        connection = http.client.HTTPConnection(url.host, url.port, timeout=60)
        connection.request("POST", path, headers={**headers, "Content-Length": str(size)})
        status = connection.getresponse().status
        connection.close()
        left = _files_of(service) - before
        print(f"one byte past the limit, POST {path}: {status} before any of the body, {len(left)} files left")
        if status != 413 or left:
            raise SystemExit("an upload past the limit must get 413 and leave nothing")


def _files_of(service: Service) -> set[object]:
    return {*service.stored("uploads"), *service.stored("videos"), *service.scratch_files()}


def _bytes_in(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += Path(parent, name).stat().st_size
    return total


@contextmanager
def _rise_of(read: Callable[[], int]) -> Iterator[Callable[[], int]]:
    """Yields a function that gives the highest reading, less the first."""
    readings, done = [read()], threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            with suppress(psutil.NoSuchProcess):
                readings.append(read())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield lambda: max(readings) - readings[0]
    finally:
        done.set()
        watcher.join()
        readings.append(read())


if __name__ == "__main__":
    main()
