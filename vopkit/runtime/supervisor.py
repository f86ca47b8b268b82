"""Keeps a command running for exactly as long as its parent lives.

The supervisor is a small process between the two, which restarts the command when it ends. Its standard input is a
socket to the parent, which closes however the parent ends, `kill -9` included. It then stops the command's process
group. It also tells the parent that group's id, so that the parent can stop it if the supervisor itself is killed.
"""

import ctypes
import logging
import os
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from vopkit.runtime.logs import start_logging

_GRACE_SECONDS = 8  # to save a checkpoint and hand a job back, within the ten that Docker allows
_RESTART_PAUSE_SECONDS = 1
_START_SECONDS = 60  # a command that ends sooner has probably done no work
_MOST_FALSE_STARTS = 2
_FAILING_PAUSE_SECONDS = 10  # each start loads the libraries, and would otherwise keep a core busy
_PR_SET_PDEATHSIG = 1

log = logging.getLogger("vopkit.runtime.supervisor")


def python_module(name: str) -> list[str]:
    """Return the command that runs a module with this interpreter."""
    # -P: a file in the user's current folder must not stand in for a module.
    return [sys.executable, "-P", "-m", name]


@contextmanager
def supervised(command: list[str], environment: Mapping[str, str] | None = None) -> Iterator[None]:
    """Run `command` under a supervisor while the block runs, and replace the supervisor if it is killed."""
    supervisor = _Supervisor(command, environment or {})
    done, replacing = threading.Event(), threading.Lock()

    def replace_if_killed() -> None:
        nonlocal supervisor
        while True:
            supervisor.wait()
            done.wait(_RESTART_PAUSE_SECONDS)
            with replacing:
                if done.is_set():
                    return
                log.warning("the supervisor of %s has ended; starting it again", " ".join(command))
                supervisor = _Supervisor(command, environment or {})

    watcher = threading.Thread(target=replace_if_killed, name="supervisor", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        with replacing:
            done.set()
            supervisor.ask_to_stop()
        watcher.join()


class _Supervisor:
    """The parent's handle on one supervisor process."""

    def __init__(self, command: list[str], environment: Mapping[str, str]) -> None:
        self._link, other_end = socket.socketpair()
        with other_end:
            # In a session of its own, Ctrl-C reaches only the parent, which stops things in the right order.
            self._process = subprocess.Popen(
                [*python_module(__name__), *command],
                stdin=other_end.fileno(),
                env={**os.environ, **environment},
                start_new_session=True,
            )

    def ask_to_stop(self) -> None:
        with suppress(OSError):  # it has ended already
            self._link.shutdown(socket.SHUT_WR)

    def wait(self) -> None:
        """Wait for it to end, and kill whatever it has left running."""
        group = 0
        with self._link, self._link.makefile() as lines:
            for line in lines:
                group = int(line)
        if group:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(group, signal.SIGKILL)
        self._process.wait()


def _supervise(command: list[str]) -> None:
    name, false_starts = " ".join(command), 0
    while True:
        started = time.monotonic()
        status = _run_once(command)
        false_starts = false_starts + 1 if time.monotonic() - started < _START_SECONDS else 0
        _leave_if_parent_does(within_seconds=_RESTART_PAUSE_SECONDS)
        if false_starts <= _MOST_FALSE_STARTS:
            log.warning("%s ended with status %d; starting it again", name, status)
            continue
        killed = status == -signal.SIGKILL
        cause = "it is being killed, perhaps for lack of memory" if killed else "its own output above has the cause"
        log.error(
            "%s keeps dying at its start (%d times in a row, now with status %d), so it does no work; %s",
            *(name, false_starts, status, cause),
        )
        _leave_if_parent_does(within_seconds=0 if killed else _FAILING_PAUSE_SECONDS)


def _run_once(command: list[str]) -> int:
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, process_group=0, preexec_fn=_die_with_parent)
    try:
        _tell_parent(group=child.pid)
        while child.poll() is None:
            _leave_if_parent_does(within_seconds=0.2)
    finally:
        _stop_group(child)
        _tell_parent(group=0)
    return child.returncode


def _tell_parent(group: int) -> None:
    with suppress(OSError):  # the parent has ended
        os.write(sys.stdin.fileno(), b"%d\n" % group)


def _die_with_parent() -> None:
    """Have Linux kill this process if its supervisor is killed, even where the supervisor's parent is killed too."""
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
