"""Many small jobs on two workers, while pool processes, whole workers, the API and the broker are killed at random.

The exit status is 0 only if every job has succeeded, its package equals that of an undisturbed run, its signed
webhook has arrived, and the storage and the scratch folders hold nothing else.
"""

import io
import itertools
import json
import random
import re
import time
import zipfile
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Event
from typing import Any

import httpx
import psutil
from sqlalchemy import select

from benchmarks.deployment import Deployment, deployed, stack_parser
from tests.harness.receiver import Receiver
from tests.harness.service import Service, kill_all
from tests.scenes import Scene, one_object
from vopkit.store.database import transaction
from vopkit.store.models import JobRecord, VideoRecord

# Short, so that little time goes in waiting and small jobs resume from checkpoints. No job is to run out of attempts.
SETTINGS = {"lease_seconds": 3, "checkpoint_seconds": 0.1, "max_attempts": 100}
VARIANTS = [
    {"outputs": ["alpha", "shapes", "vectors", "mpeg4"], "frame": 0},  # with the default tracker
    {"outputs": ["alpha", "mattes"], "matte": True, "frame": 14},
    {"tracker": "fast", "outputs": ["shapes", "coco"], "frame": 20},
    {"tracker": "paper", "outputs": ["alpha", "polygons"], "frame": 9},
]
WORKERS = ("first", "second")
MOST_UNFINISHED = 20  # so that jobs are still being sent when the API and the broker die
STALL_SECONDS = 180
TIDYING_SECONDS = 60

Spec = dict[str, Any]


class Victims:
    """Each method kills a part with SIGKILL, and starts it again unless the service has to do that itself."""

    KINDS = ("pool", "worker", "api", "broker")

    def __init__(self, deployment: Deployment, chance: random.Random) -> None:
        self._deployment, self._chance = deployment, chance
        self.service = deployment.start_api()
        self._workers = {name: deployment.start_worker(name) for name in WORKERS}

    def pool(self) -> None:
        worker = self._workers[self._busy_worker()]
        while True:  # it may be starting
            with suppress(psutil.NoSuchProcess):
                if pool := worker.pool():
                    return kill_all(pool)
            assert worker.process.poll() is None, worker.output()
            time.sleep(0.1)

    def worker(self) -> None:
        name = self._busy_worker()
        self._workers[name].kill()
        self._workers[name] = self._deployment.start_worker(name)

    def api(self) -> None:
        self.service.command.kill()
        self.service.store.engine.dispose()
        self.service = self._deployment.start_api()

    def broker(self) -> None:
        if servers := self._deployment.stack.servers:
            with servers.redis.away():
                time.sleep(1)
        else:
            (embedded,) = [each for each in self.service.command.family() if each.name().endswith("-server")]
            embedded.kill()
            while self.service.client.get("/readyz").is_error:
                time.sleep(0.1)

    def _busy_worker(self) -> str:
        """One whose log shows it inside a job, if there is one soon: killing an idle worker proves little."""
        names, deadline = self._chance.sample(WORKERS, len(WORKERS)), time.monotonic() + 3
        while time.monotonic() < deadline:
            for name in names:
                if re.findall(r"job \w+: (started|succeeded)", self._workers[name].output())[-1:] == ["started"]:
                    return name
            time.sleep(0.05)
        return names[0]


def specifications(service: Service, deployment: Deployment) -> list[Spec]:
    scene = Scene(frames=30)
    video = service.ready_video(scene.write(deployment.folder / "clip.mpg"))
    variants = [dict(each) for each in VARIANTS]
    return [one_object(scene.prompt(each.pop("frame")), video_id=video["id"], **each) for each in variants]


def package(service: Service, job: dict[str, Any]) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(service.package(job))) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def undisturbed_package(service: Service, spec: Spec) -> dict[str, bytes]:
    job = service.client.post("/v1/jobs", json=spec).raise_for_status().json()
    files = package(service, job)
    if warnings := json.loads(files["manifest.json"])["warnings"]:  # such as that the model is missing
        raise SystemExit(f"FAILED: an undisturbed job warns: {warnings[0]}")
    service.client.delete(job["links"]["self"]).raise_for_status()
    return files


def records(service: Service, kind: type) -> list[Any]:
    with transaction(service.store.engine) as session:
        return list(session.scalars(select(kind)))


def ended(service: Service) -> int:
    return sum(job.state not in ("queued", "running") for job in records(service, JobRecord))


def send_all(victims: Victims, specs: list[Spec], stop: Event) -> list[dict[str, Any]]:
    """As a careful client would: a request without a good answer is repeated, with the same Idempotency-Key."""
    jobs: list[dict[str, Any]] = []
    while len(jobs) < len(specs) and not stop.wait(0.1):
        if len(jobs) - ended(victims.service) < MOST_UNFINISHED:
            with suppress(httpx.TransportError):
                headers = {"Idempotency-Key": f"soak-{len(jobs)}"}
                answer = victims.service.client.post("/v1/jobs", json=specs[len(jobs)], headers=headers)
                if answer.status_code != 503:
                    jobs.append(answer.raise_for_status().json())
    return jobs


def run_with_kills(victims: Victims, specs: list[Spec], every: int, chance: random.Random) -> list[dict[str, Any]]:
    """Kills are paced by the jobs that end, not by the clock, so that a slow machine still gets on."""
    kinds = itertools.chain.from_iterable(chance.sample(Victims.KINDS, len(Victims.KINDS)) for _ in itertools.count())
    kills: Counter[str] = Counter()
    stop, done, next_kill, deadline = Event(), 0, 1, time.monotonic() + STALL_SECONDS
    with ThreadPoolExecutor(1) as thread:
        sending = thread.submit(send_all, victims, specs, stop)
        try:
            while done < len(specs):
                if sending.done():
                    sending.result()
                if done >= next_kill:
                    time.sleep(chance.uniform(0, 0.5))
                    kills[kind := next(kinds)] += 1
                    print(f"{done} jobs have ended; kill -9: {kind}", flush=True)
                    getattr(victims, kind)()
                    next_kill += chance.randint(1, 2 * every - 1)
                if (now := ended(victims.service)) > done:
                    done, deadline = now, time.monotonic() + STALL_SECONDS
                if time.monotonic() > deadline:
                    raise SystemExit(f"FAILED: stuck for {STALL_SECONDS} s, with {done} jobs ended")
                time.sleep(0.1)
            print("kills:", ", ".join(f"{kind} {kills[kind]}" for kind in Victims.KINDS))
            return sending.result(STALL_SECONDS)
        finally:
            stop.set()


def wrong_results(service: Service, jobs: list[dict[str, Any]], expected: list[dict[str, bytes]]) -> Iterator[str]:
    if sorted(job["id"] for job in jobs) != sorted(record.id for record in records(service, JobRecord)):
        yield "the service's jobs are not those that it accepted"
    for job, files in zip(map(service.read, jobs), expected, strict=True):
        if job["state"] != "succeeded":
            yield f"job {job['id']} is {job['state']}: {job['error']}"
        elif differing := {name for name, _ in package(service, job).items() ^ files.items()}:
            yield f"job {job['id']} differs in {len(differing)} file(s), such as {min(differing)}"


def litter(service: Service, deployment: Deployment) -> list[str]:
    jobs, (video,) = records(service, JobRecord), records(service, VideoRecord)
    wanted = {"ready", video.source_key, video.index_key, *(job.mask_store_key for job in jobs)}
    packages = tuple(f"{job.package_folder}/" for job in jobs)
    stored = [file.key for file in service.store.files.under("")]
    # The API keeps copies of what it has lately shown.
    scratch = [str(path) for path in deployment.folder.glob("*/scratch/*/result")]
    unwanted = [key for key in stored if key not in wanted and not key.startswith(packages)]
    return [f"left behind: {name}" for name in unwanted + scratch]


def unheard(receiver: Receiver, jobs: list[dict[str, Any]]) -> list[str]:
    heard = set(receiver.events())
    return [f"no webhook for job {job['id']}" for job in jobs if ("job.succeeded", job["id"]) not in heard]


def main() -> None:
    parser = stack_parser(__doc__)
    parser.add_argument("--jobs", type=int, default=200)
    parser.add_argument("--every", type=int, default=5, metavar="N", help="jobs between kills, on average")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if min(arguments.jobs, arguments.every) < 1:
        parser.error("--jobs and --every must be at least 1")
    chance = random.Random(arguments.seed)
    with (
        Receiver() as receiver,
        deployed(arguments.stack, webhook_url=receiver.url, webhook_secret=receiver.secret, **SETTINGS) as deployment,
    ):
        victims = Victims(deployment, chance)
        specs = specifications(victims.service, deployment)
        packages = [undisturbed_package(victims.service, spec) for spec in specs]
        chosen, started = chance.choices(range(len(specs)), k=arguments.jobs), time.monotonic()
        jobs = run_with_kills(victims, [specs[n] for n in chosen], arguments.every, chance)
        repeated = sum(job.lease_number > 1 for job in records(victims.service, JobRecord))
        print(f"{len(jobs)} jobs ended in {time.monotonic() - started:.0f} s; {repeated} took more than one attempt")

        faults = list(wrong_results(victims.service, jobs, [packages[n] for n in chosen]))
        deadline = time.monotonic() + TIDYING_SECONDS
        while (left := litter(victims.service, deployment) + unheard(receiver, jobs)) and time.monotonic() < deadline:
            time.sleep(1)
        faults += left
        if faults:
            raise SystemExit("\n".join(["FAILED", *faults]))
        repeats = len(receiver.accepted) - len(set(receiver.events()))
        print(f"Each has one package, equal to an undisturbed run's, and its webhook ({repeats} came twice).")


if __name__ == "__main__":
    main()
