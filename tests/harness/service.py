"""Starts the real commands as child processes, and talks to them as a client would."""

import glob
import io
import os
import re
import subprocess
import sys
import time
import zipfile
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import httpx
import psutil

from vopkit.settings import Settings
from vopkit.store.models import JobRecord
from vopkit.store.store import Store
from vopkit.workers.broker import QUEUES

ROOT = Path(__file__).parents[2]
VOPKIT = str(Path(sys.executable).with_name("vopkit"))
PATIENCE = 420  # with a cold cache the first job compiles all the kernels, perhaps while other tests do
WIDTH, HEIGHT, FRAMES = 160, 96, 20
BOX = "20,24,48,48"


def wait_until(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


def environment(**settings):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("VOPKIT_")}
    # Without cached bytecode, each of the many starts would compile all the libraries again.
    inherited.pop("PYTHONDONTWRITEBYTECODE", None)
    return inherited | {f"VOPKIT_{name.upper()}": str(value) for name, value in settings.items()}


def run_vopkit(*arguments, **settings):
    command = [VOPKIT, *map(str, arguments)]
    return subprocess.run(command, env=environment(**settings), capture_output=True, text=True, timeout=PATIENCE)


def serve_options(command):
    """The options of a container's `serve` command, moved to loopback."""
    assert command[0] == "serve"
    assert "0.0.0.0" in command  # or the published port would lead nowhere
    return [word.replace("0.0.0.0", "127.0.0.1") for word in command[1:]]


def dockerfile_instruction(name):
    return re.findall(rf"^{name} (.+)$", (ROOT / "Dockerfile").read_text(), re.MULTILINE)


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def kill_all(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def names_in(zipped):
    with zipfile.ZipFile(io.BytesIO(zipped)) as archive:
        assert archive.testzip() is None
        return archive.namelist()


def assert_problem(response, status, *causes):
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
    problem = response.json()
    assert problem["status"] == status
    assert problem["title"]
    for cause in causes:
        assert cause in problem["detail"]
    assert "scratch" not in problem["detail"]


class Command:
    def __init__(self, arguments, log, cores=None, **settings):
        self._log = log
        with log.open("wb") as output:
            self.process = subprocess.Popen(
                [VOPKIT, *arguments],
                env=environment(**settings),
                stdout=output,
                stderr=output,
                cwd=log.parent,
                start_new_session=True,
                preexec_fn=cores and partial(os.sched_setaffinity, 0, cores),
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        family = self.family()
        self.process.terminate()
        try:
            self.process.wait(30)
        finally:
            kill_all(family)
            if "PYTEST_CURRENT_TEST" in os.environ:  # which shows it if the test has failed
                print(self.output())

    def kill(self):
        """`kill -9` of the command and all that it started, as when its machine loses power."""
        kill_all(self.family())
        self.process.wait()

    def output(self):
        return self._log.read_text()

    def wait_for_line(self, pattern):
        def find():
            assert self.process.poll() is None, self.output()
            return re.search(pattern, self.output())

        return wait_until(find)

    def family(self):
        if self.process.poll() is not None:
            return []
        head = psutil.Process(self.process.pid)
        return [head, *head.children(recursive=True)]

    def pool(self):
        """The processes that run jobs, which are three steps down: supervisor, Celery, pool."""
        return [
            process
            for supervisor in psutil.Process(self.process.pid).children()
            if supervisor.cmdline()[-1] == QUEUES[JobRecord]
            for celery in supervisor.children()
            for process in celery.children()
            if "semaphore_tracker" not in " ".join(process.cmdline())  # billiard's, beside a spawned pool
        ]


class Service:
    """`command` answers requests and `worker` runs jobs. They are the same command unless it is a cluster."""

    def __init__(self, command, client, settings):
        self.command, self.worker, self.client = command, command, client
        self.data_dirs = [Path(settings["data_dir"])]
        self.settings = Settings(**{name: settings[name] for name in settings.keys() & Settings.model_fields})
        self.store = Store(self.settings)

    def upload(self, path):
        response = self.client.post("/v1/videos", content=path.read_bytes())
        assert response.status_code == 201, response.text
        return response.json()

    def ready_video(self, path):
        return self.wait(self.upload(path), "ready")

    def submit(self, video, **fields):
        fields = {"video_id": video["id"], "box": BOX, "outputs": "alpha", "tracker": "paper"} | fields
        response = self.client.post("/v1/jobs", files={name: (None, str(value)) for name, value in fields.items()})
        assert response.status_code == 202, response.text
        return response.json()

    def read(self, item):
        return self.client.get(item["links"]["self"]).json()

    def settled(self, item):
        wait_until(lambda: self.read(item)["state"] not in ("indexing", "queued", "running"))
        return self.read(item)

    def wait(self, item, state):
        item = self.settled(item)
        assert item["state"] == state, item
        return item

    def wait_until_tracking(self, job):
        wait_until(lambda: (now := self.read(job))["progress"] > 0 or now["error"])
        assert self.read(job)["state"] == "running"

    def package(self, job):
        return self.client.get(self.wait(job, "succeeded")["links"]["package"]).raise_for_status().content

    def stored(self, folder):
        return [stored.key.removeprefix(f"{folder}/") for stored in self.store.files.under(folder)]

    def scratch_files(self):
        """Unlike pathlib's, this glob bears a folder that a worker removes meanwhile."""
        names = ((folder, glob.glob("scratch/*/*", root_dir=folder, include_hidden=True)) for folder in self.data_dirs)  # noqa: PTH207
        return [folder / name for folder, found in names for name in found]


@contextmanager
def serving(folder, *arguments, **settings):
    settings = {"data_dir": folder / "data"} | settings
    with Command(["serve", "--port", "0", *arguments], folder / "serve.log", **settings) as command:
        url = command.wait_for_line(r"serving at (\S+)")[1]
        with httpx.Client(base_url=url, timeout=PATIENCE, trust_env=False) as client:
            client.get("/healthz").raise_for_status()
            service = Service(command, client, settings)
            yield service
            service.store.engine.dispose()


class Stack:
    """One of the two set-ups: `embedded`, or, given servers, a `cluster` whose commands share no disk."""

    def __init__(self, servers=None):
        self.servers, self.name = servers, "cluster" if servers else "embedded"
        self._urls = {}

    def settings(self, folder):
        """Those of the API in `folder`. Each folder has its own database, broker and storage, and keeps them."""
        if folder not in self._urls:
            self._urls[folder] = self.servers.fresh_settings() if self.servers else {}
        return {"data_dir": folder / "data"} | self._urls[folder]

    def worker(self, folder, name="worker", **settings):
        """One more worker for the service in `folder`."""
        own_disk = {"data_dir": folder / f"{name}-data"} if self.servers else {}
        return Command(["worker"], folder / f"{name}.log", **self.settings(folder) | settings | own_disk)

    @contextmanager
    def serving(self, folder, *arguments, **settings):
        """An API and a worker."""
        settings = self.settings(folder) | settings
        with ExitStack() as running:
            if self.servers:
                worker = running.enter_context(self.worker(folder, **settings))
                service = running.enter_context(serving(folder, *arguments, "--workers", "0", **settings))
                worker.wait_for_line("worker has started")
                service.worker = worker
                service.data_dirs.append(folder / "worker-data")
            else:
                service = running.enter_context(serving(folder, *arguments, **settings))
            yield service
