"""What the costliest requests within the limits cost a real service, whose address space is capped at 4 GB.

Each must be refused or served within 2 s and 300 MB, while /healthz answers within 200 ms. The exit status is 1 if one
is not. Memory is the peak of the API and its decoder processes, above what they held before the request.
It needs Linux. The requests are listed in `benchmarks/costly_*.py`.
Requests that are sent together may take 2 s each, and a longer answer than 32 MiB may take 2 s for each 32 MiB.
"""

import argparse
import math
import multiprocessing
import resource
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import httpx
import numpy as np
import psutil

from benchmarks import costly_files, costly_previews
from benchmarks.costly_requests import CASES, SIZES, Request, Targets
from tests.harness.service import Service, serving
from vopkit.media.sample import write_mpeg

_ADDRESS_SPACE = 4 * 10**9
_MOST_SECONDS, _MOST_MEGABYTES, _MOST_WAIT_SECONDS = 2.0, 300, 0.2
_PROCESSES = multiprocessing.get_context("fork")


class Cost(NamedTuple):
    answer: httpx.Response
    seconds: float
    cpu_seconds: float
    megabytes: float
    longest_wait: float
    allowances: float  # how many times `_MOST_SECONDS` it may take

    @property
    def is_bounded(self) -> bool:
        in_time = self.seconds <= _MOST_SECONDS * self.allowances and self.longest_wait <= _MOST_WAIT_SECONDS
        is_terse = self.answer.is_success or len(self.answer.content) < 2000
        return in_time and is_terse and self.megabytes <= _MOST_MEGABYTES and self.answer.status_code < 500


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="send only the requests whose names hold one of these")
    words = parser.parse_args().words
    known = CASES | costly_files.CASES | costly_previews.CASES
    cases = {name: make for name, make in known.items() if not words or any(word in name for word in words)}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with serving(folder) as service:
            videos, finished = _prepare(service, folder)
            paths = (
                costly_previews.prepare(service, folder, videos) if cases.keys() & costly_previews.CASES.keys() else {}
            )
        before = resource.getrlimit(resource.RLIMIT_AS)
        resource.setrlimit(resource.RLIMIT_AS, (_ADDRESS_SPACE, before[1]))
        with serving(folder, "--workers", "0") as service:  # the jobs that it accepts must not compete with it
            resource.setrlimit(resource.RLIMIT_AS, before)
            targets = Targets(service.client, videos, finished, paths)
            targets.warm_up()
            if paths:  # the kernels for mattes and for shapes
                service.client.get(f"/v1/jobs/{finished}/cutouts/0?matte=true&feather=1").raise_for_status()
                service.client.get(f"{paths['rings']}/polygons/1")
            print(f"The API holds {_resident(service.command.process.pid) / 1e6:.0f} MB at the start.\n")
            print("| request | MB sent | status | seconds | CPU seconds | MB held | /healthz, ms | bounded | answer |")
            print("|---|---|---|---|---|---|---|---|---|")
            held = [_report(service, name, make(targets)) for name, make in cases.items()]
            print(f"\nThe API holds {_resident(service.command.process.pid) / 1e6:.0f} MB at the end.")
    sys.exit(not all(held))


def _prepare(service: Service, folder: Path) -> tuple[dict[str, str], str]:
    """Return the ids of an indexed video of each size, and of a job that has succeeded."""
    videos = {}
    for name, (width, height) in SIZES.items():
        tiles = np.random.default_rng(0).integers(0, 256, (height // 24, width // 16, 3), np.uint8)
        write_mpeg(folder / f"{name}.m2v", [tiles.repeat(24, 0).repeat(16, 1)] * 2)
        videos[name] = service.ready_video(folder / f"{name}.m2v")
    job = service.wait(service.submit(videos["sd"], tracker="fast"), "succeeded")
    return {name: video["id"] for name, video in videos.items()}, job["id"]


def _report(service: Service, name: str, request: Request) -> bool:
    cost = _measure(service, request)
    detail = "" if cost.answer.is_success else cost.answer.json()["detail"][:70]
    print(
        f"| {name} | {len(request.body) / 1e6:.1f} | {cost.answer.status_code} | {cost.seconds:.2f} "
        f"| {cost.cpu_seconds:.2f} | {cost.megabytes:.0f} | {cost.longest_wait * 1000:.0f} "
        f"| {'yes' if cost.is_bounded else 'NO'} | {detail} |",
        flush=True,
    )
    return cost.is_bounded


def _measure(service: Service, request: Request) -> Cost:
    api, done = psutil.Process(service.command.process.pid), _PROCESSES.Event()
    Path(f"/proc/{api.pid}/clear_refs").write_text("5")  # starts the peak afresh
    own, cpu = _resident(api.pid), _cpu_seconds(api)
    held_by_children, waits = [_held_by_children(api)], _PROCESSES.SimpleQueue()

    def watch_memory() -> None:
        while not done.wait(0.02):
            held_by_children.append(_held_by_children(api))

    def watch_health() -> None:
        longest = 0.0
        with httpx.Client(base_url=service.client.base_url, timeout=120, trust_env=False) as client:
            waits.put(longest)
            with suppress(httpx.HTTPError):
                while not done.wait(0.01):
                    asked = time.perf_counter()
                    client.get("/healthz").raise_for_status()
                    longest = max(longest, time.perf_counter() - asked)
            waits.put(longest if done.is_set() else math.inf)

    # In a thread, the watch on /healthz would wait for this process's own sending.
    watchers = _PROCESSES.Process(target=watch_health), threading.Thread(target=watch_memory)
    for watcher in watchers:
        watcher.start()
    waits.get()
    began = time.perf_counter()
    try:
        with ThreadPoolExecutor(request.copies) as pool:
            answers = list(pool.map(lambda _: _send(service.client, request), range(request.copies)))
        seconds = time.perf_counter() - began
    finally:
        done.set()
        for watcher in watchers:
            watcher.join()
    rise = _resident(api.pid, "VmHWM") - own + max(held_by_children) - held_by_children[0]
    answer = max(answers, key=lambda answer: answer.status_code)
    allowances = request.copies * max(answer.num_bytes_downloaded / 2**25, 1)
    return Cost(answer, seconds, _cpu_seconds(api) - cpu, rise / 1e6, waits.get(), allowances)


def _send(client: httpx.Client, request: Request) -> httpx.Response:
    """Keep only the body of a refusal."""
    headers = {"Content-Type": request.content_type}
    with client.stream(request.method, request.path, content=request.body, headers=headers) as answer:
        for _ in answer.iter_raw() if answer.is_success else [answer.read()]:
            pass
    return answer


def _resident(pid: int, key: str = "VmRSS") -> int:
    """A process's resident bytes: now, or with "VmHWM" at their peak."""
    with suppress(FileNotFoundError, ProcessLookupError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith(key):
                return 1024 * int(line.split()[1])
    return 0


def _held_by_children(api: psutil.Process) -> int:
    """Until a new child has started its own program, it shows the API's memory as its own."""
    held = 0
    for child in api.children():
        with suppress(psutil.NoSuchProcess):
            held += _resident(child.pid) if child.cmdline() != api.cmdline() else 0
    return held


def _cpu_seconds(api: psutil.Process) -> float:
    seconds = sum(api.cpu_times()[:4])  # with its children that have ended
    for child in api.children():
        with suppress(psutil.NoSuchProcess):
            seconds += sum(child.cpu_times()[:2])
    return seconds


if __name__ == "__main__":
    main()
