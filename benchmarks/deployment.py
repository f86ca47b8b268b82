"""An API and its workers as the tests start them, for the benchmarks of the service."""

import argparse
import itertools
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from tests.harness.servers import Servers, find_program, free_port
from tests.harness.service import Command, Service, Stack, serving


class Deployment:
    """Whatever it starts is stopped at the end. A command that is started again has its earlier disk and port."""

    def __init__(self, stack: Stack, folder: Path, running: ExitStack, settings: dict[str, Any]) -> None:
        self.stack, self.folder, self._running = stack, folder, running
        self._settings, self._port = stack.settings(folder) | settings, free_port()
        self._log_numbers = itertools.count(1)

    def start_api(self) -> Service:
        self._keep_log("serve")
        options = ["--port", str(self._port), "--workers", "0"]
        return self._running.enter_context(serving(self.folder, *options, **self._settings))

    def start_worker(self, name: str, cores: set[int] | None = None) -> Command:
        self._keep_log(name)
        worker = self._running.enter_context(self.stack.worker(self.folder, name, cores=cores, **self._settings))
        worker.wait_for_line("worker has started")
        return worker

    def _keep_log(self, name: str) -> None:
        if (log := self.folder / f"{name}.log").exists():
            log.rename(log.with_suffix(f".{next(self._log_numbers)}.log"))


def stack_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--stack", choices=["embedded", "cluster"], default="cluster", help="default: cluster")
    return parser


@contextmanager
def deployed(stack_name: str, **settings: Any) -> Iterator[Deployment]:
    """After a failure, the folder with the logs is kept."""
    folder = Path(tempfile.mkdtemp(prefix="vopkit-benchmark-"))
    try:
        with ExitStack() as running:
            servers = running.enter_context(Servers(_required_program)) if stack_name == "cluster" else None
            yield Deployment(Stack(servers), folder, running, settings)
    except BaseException:
        print(f"The logs are in {folder}.")
        raise
    shutil.rmtree(folder)


def _required_program(name: str) -> str:
    if path := find_program(name):
        return path
    raise SystemExit(f"{name} is not installed; install it, or choose --stack embedded")
