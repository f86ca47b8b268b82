"""Keeps a command running for exactly as long as its parent lives.

The keeper is a small process between the two. It holds a pipe from the parent, which closes however the parent
ends, `kill -9` included; it then stops the command and all that the command started.
"""

import os
import select
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

_GRACE_SECONDS = 5
_RESTART_PAUSE_SECONDS = 1


def python_module(name: str) -> list[str]:
    # -P: a file in the user's current folder must not stand in for a module.
    return [sys.executable, "-P", "-m", name]


@contextmanager
def kept_running(command: list[str], environment: Mapping[str, str] | None = None) -> Iterator[None]:
    # In a session of its own, Ctrl-C reaches only the parent, which stops things in the right order.
    keeper = subprocess.Popen(
        [*python_module(__name__), *command],
        stdin=subprocess.PIPE,
        env={**os.environ, **(environment or {})},
        start_new_session=True,
    )
    try:
        yield
    finally:
        keeper.communicate()


def _keep(command: list[str]) -> None:
    while True:
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, process_group=0)
        try:
            while child.poll() is None:
                _leave_if_parent_does(within_seconds=0.2)
        finally:
            _stop_group(child)
        _leave_if_parent_does(within_seconds=_RESTART_PAUSE_SECONDS)
        print(f"{' '.join(command)} ended with status {child.returncode}; starting it again", file=sys.stderr)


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
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    _keep(sys.argv[1:])
