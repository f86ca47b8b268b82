"""A batch on one one-core worker and on two, then the time of status requests while both work, and the memory in use.

The API, the servers and the clients are not pinned: they share the workers' cores if the machine has no others.
The exit status is 0 only if the targets are met. It needs Linux.
"""

import http.client
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import psutil

from benchmarks.deployment import deployed, stack_parser
from tests.harness.service import Command, Service
from tests.scenes import Scene, Sprite, one_object

SCENE = Scene([Sprite(1, lambda n: (150 + 4 * n, 200 + n), radii=(90, 70))], frames=100, size=(720, 576))
LEAST_SPEED_UP = 1.7
LONGEST_P95_SECONDS = 0.1

Job = dict[str, Any]


def submit(service: Service, spec: dict[str, Any], count: int) -> list[Job]:
    return [service.client.post("/v1/jobs", json=spec).raise_for_status().json() for _ in range(count)]


def batch_seconds(service: Service, spec: dict[str, Any], count: int) -> float:
    started = time.monotonic()
    for job in submit(service, spec, count):
        while service.read(job)["state"] in ("queued", "running"):
            time.sleep(0.25)
        service.wait(job, "succeeded")
    return time.monotonic() - started


def warm_up(service: Service, spec: dict[str, Any], workers: list[Command]) -> None:
    while not all(": succeeded" in worker.output() for worker in workers):
        batch_seconds(service, spec, len(workers))


def poll(service: Service, jobs: list[Job], interval: float, end: float, seed: int) -> list[float]:
    """The seconds that each request took, or NaN for an error. The standard library's client costs little CPU."""
    chance, times = random.Random(seed), []
    connection = http.client.HTTPConnection(service.client.base_url.host, service.client.base_url.port, timeout=30)
    due = time.monotonic() + chance.uniform(0, interval)
    while max(due, time.monotonic()) < end:
        time.sleep(max(0, due - time.monotonic()))
        started = time.monotonic()
        try:
            connection.request("GET", chance.choice(jobs)["links"]["self"])
            answer = connection.getresponse()
            answer.read()
            times.append(time.monotonic() - started if answer.status == 200 else np.nan)
        except (OSError, http.client.HTTPException):
            connection.close()
            times.append(np.nan)
        due += interval
    connection.close()
    return times


def report_polling(title: str, service: Service, jobs: list[Job], arguments: Any) -> bool:
    end = time.monotonic() + arguments.seconds
    with ThreadPoolExecutor(arguments.clients) as pool:
        each = pool.map(lambda seed: poll(service, jobs, arguments.interval, end, seed), range(arguments.clients))
        times = np.concatenate(list(each))
    errors, (median, p95) = np.isnan(times).sum(), np.nanpercentile(times, [50, 95])
    print(f"  {title}: {len(times)} requests, {errors} errors, p50 {1000 * median:.0f} ms, p95 {1000 * p95:.0f} ms")
    return errors == 0 and p95 <= LONGEST_P95_SECONDS


def megabytes(command: Command) -> float:
    """Of all its processes, with a shared page divided among those that share it (PSS)."""
    return sum(process.memory_full_info().pss for process in command.family()) / 1e6


def cpu_seconds(workers: list[Command]) -> np.ndarray:
    """So far: those of the workers, and the machine's idle ones."""
    own = sum(sum(process.cpu_times()[:2]) for worker in workers for process in worker.family())
    return np.array([own, psutil.cpu_times().idle + psutil.cpu_times().iowait])


def main() -> None:
    parser = stack_parser(__doc__)
    parser.add_argument("--jobs", type=int, default=12, help="in a batch")
    parser.add_argument("--tracker", default="fast")
    parser.add_argument("--clients", type=int, default=50)
    parser.add_argument("--interval", type=float, default=1.0, help="seconds between one client's requests")
    parser.add_argument("--seconds", type=float, default=20, help="of polling")
    arguments = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        parser.error("this needs two cores")
    with deployed(arguments.stack) as deployment:
        service, workers, seconds = deployment.start_api(), [], []
        video = service.upload(SCENE.write(deployment.folder / "clip.mpg"))
        spec = one_object(SCENE.prompt(0), video_id=video["id"], tracker=arguments.tracker)
        print(f"{arguments.jobs} jobs of {SCENE.frames} frames at {SCENE.size}, with the default outputs:")
        for core in cores[:2]:
            workers.append(deployment.start_worker(f"worker-{core}", {core}))
            warm_up(service, spec, workers)
            before = cpu_seconds(workers)
            seconds.append(batch_seconds(service, spec, arguments.jobs))
            own, idle = (cpu_seconds(workers) - before) / seconds[-1]
            print(f"  {len(workers)} worker(s): {seconds[-1]:.1f} s, {seconds[0] / seconds[-1]:.2f}x;", end=" ")
            print(f"cores: {own:.2f} for them, {psutil.cpu_count() - own - idle:.2f} for all else, {idle:.2f} idle")

        print(f"{arguments.clients} clients, each asking for a job's status every {arguments.interval} s:")
        report_polling("workers idle", service, service.client.get("/v1/jobs").json()["items"], arguments)
        jobs = submit(service, spec, 4 + int(2 * arguments.jobs * arguments.seconds / seconds[-1]))
        quick = report_polling("workers busy", service, jobs, arguments)
        if service.read(jobs[-1])["state"] != "queued":
            raise SystemExit("FAILED: the workers ran out of jobs during the polling")
        print(f"memory: API {megabytes(service.command):.0f} MB, a busy worker {max(map(megabytes, workers)):.0f} MB")
    if not quick or seconds[0] / seconds[1] < LEAST_SPEED_UP:
        raise SystemExit(f"MISSED a target: {LEAST_SPEED_UP}x, no errors, p95 within {LONGEST_P95_SECONDS} s")


if __name__ == "__main__":
    main()
