"""Keeps a command running for exactly as long as its parent lives.

The supervisor is a small process between the two, which restarts the command when it ends. It holds a pipe from the
parent, which closes however the parent ends, `kill -9` included. It then stops the command's process group.
"""

import ctypes
import logging
import os
import select
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from vopkit.runtime.logs import start_logging

_GRACE_SECONDS = 8  # to save a checkpoint and hand a job back, within the ten that Docker allows
_RESTART_PAUSE_SECONDS = 1
_PR_SET_PDEATHSIG = 1

log = logging.getLogger("vopkit.runtime.supervisor")


def python_module(name: str) -> list[str]:
    """Return the command that runs a module with this interpreter."""
    # -P: a file in the user's current folder must not stand in for a module.
    return [sys.executable, "-P", "-m", name]


@contextmanager
def supervised(command: list[str], environment: Mapping[str, str] | None = None) -> Iterator[None]:
    """Run `command` under a supervisor while the block runs, and replace the supervisor if it is killed."""

    def start() -> subprocess.Popen[bytes]:
        # In a session of its own, Ctrl-C reaches only the parent, which stops things in the right order.
        return subprocess.Popen(
            [*python_module(__name__), *command],
            stdin=subprocess.PIPE,
            env={**os.environ, **(environment or {})},
            start_new_session=True,
        )

    supervisor = start()
    done = threading.Event()

    def replace_if_killed() -> None:
        nonlocal supervisor
        while not done.wait(_RESTART_PAUSE_SECONDS):
            if supervisor.poll() is not None:
                with supervisor:
                    log.warning("the supervisor of %s has ended; starting it again", " ".join(command))
                supervisor = start()

    watcher = threading.Thread(target=replace_if_killed, name="supervisor", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
        supervisor.communicate()


def _supervise(command: list[str]) -> None:
    while True:
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, process_group=0, preexec_fn=_die_with_parent)
        try:
            while child.poll() is None:
                _leave_if_parent_does(within_seconds=0.2)
        finally:
            _stop_group(child)
        _leave_if_parent_does(within_seconds=_RESTART_PAUSE_SECONDS)
        log.warning("%s ended with status %d; starting it again", " ".join(command), child.returncode)


def _die_with_parent() -> None:
    """Have Linux kill this process if its supervisor is killed. Celery's pool does the same for its processes."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _leave_if_parent_does(within_seconds: float) -> None:
    if select.select([sys.stdin], [], [], within_seconds)[0]:
        sys.exit()


def _stop_group(leader: subprocess.Popen[bytes]) -> None:
    # macOS answers with PermissionError for a group whose members have all ended.
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader.pid, signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            leader.wait(_GRACE_SECONDS)
        os.killpg(leader.pid, signal.SIGKILL)
    leader.wait()


if __name__ == "__main__":
    start_logging()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    _supervise(sys.argv[1:])
