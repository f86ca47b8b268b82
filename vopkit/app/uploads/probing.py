"""Probes uploaded videos in child processes, so that a decoder that crashes or hangs costs only one request.

`ProbePool` runs in the API. Each child runs this module as a program: it reads a request from each line of its input,
and answers with a line of JSON.
"""

import base64
import json
import logging
import math
import os
import selectors
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from vopkit.errors import InputError, VopkitError
from vopkit.limits import Limits
from vopkit.media.source import SourceInfo
from vopkit.media.sources.opening import DEFAULT_CHOICES, Choices, SourceLike, open_source
from vopkit.media.video.probe import probe
from vopkit.runtime.supervisor import python_module

if TYPE_CHECKING:
    from vopkit.media.video.frame_index import FrameIndex

_MOST_PROCESSES, _PROCESSES_PER_OWNER = 5, 3
_START_SECONDS = 60
_COUNT_SECONDS = 1.0  # of processor time, for indexing a video while a client waits
_LONGEST_FRAME_SECONDS = 0.2  # a frame that takes longer has waited for the kernels to load, which happens only once

log = logging.getLogger(__name__)


class ProbeStartError(VopkitError):
    """No probe process can be started at the moment."""


class ProbePool:
    """A pool of probe processes, which start when they are first needed and are then reused."""

    def __init__(self, seconds: float, most_bytes: int) -> None:
        """`seconds` limits each probe, and `most_bytes` what a zip unpacks to."""
        self._seconds, self._most_bytes = seconds, most_bytes
        from vopkit.app.thread_pools import Turns  # loads the web framework, which a probe can do without

        self._turns = Turns(_MOST_PROCESSES, _PROCESSES_PER_OWNER)
        self._lock = threading.Lock()
        self._idle: list[_ProbeProcess] = []

    def probe(self, path: Path, choices: Choices = DEFAULT_CHOICES) -> SourceInfo:
        return SourceInfo.model_validate(self._ask(path, choices, count=False)["info"])

    def index(self, path: Path, choices: Choices) -> "FrameIndex | None":
        """Index a video, or return None if that takes a second."""
        from vopkit.media.video.frame_index import FrameIndex  # loads OpenCV, which a probe can do without

        index = self._ask(path, choices, count=True)["index"]
        return None if index is None else FrameIndex.from_bytes(base64.b64decode(index))

    def _ask(self, path: Path, choices: Choices, *, count: bool) -> dict[str, Any]:
        try:
            with self._process() as process:
                answer = process.ask(
                    path=str(path), choices=choices, most_bytes=self._most_bytes, count=count, seconds=self._seconds
                )
        except TimeoutError:
            log.warning("a decoder process hung, and was ended")
            limit = f"{self._seconds:g} seconds (VOPKIT_MAX_PROBE_SECONDS)"
            raise InputError(f"the decoder did not get through the video within {limit}; it may be damaged") from None
        except (EOFError, BrokenPipeError):
            log.warning("a decoder process crashed")
            raise InputError("the video crashes the decoder; it may be damaged") from None
        if "refusal" in answer:
            raise InputError(answer["refusal"])
        if "os_error" in answer:
            raise OSError(*answer["os_error"])
        return answer

    def close(self) -> None:
        while process := self._take_idle():
            process.end()

    @contextmanager
    def _process(self) -> Iterator["_ProbeProcess"]:
        with self._turns.place_in_thread():
            process = self._take_idle() or _ProbeProcess()
            try:
                yield process
            except BaseException:
                process.end()
                raise
            with self._lock:
                self._idle.append(process)

    def _take_idle(self) -> "_ProbeProcess | None":
        with self._lock:
            while self._idle:
                if (process := self._idle.pop()).is_alive():
                    return process
                process.end()
        return None


class _ProbeProcess:
    """The API's handle on one child process."""

    def __init__(self) -> None:
        # In a session of its own, it does not get the terminal's Ctrl-C.
        self._child = subprocess.Popen(
            python_module(__name__), stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        assert self._child.stdin and self._child.stdout
        self._requests, self._answers = self._child.stdin, self._child.stdout
        try:
            self._read_line(_START_SECONDS)
        except (TimeoutError, EOFError):
            self.end()
            raise ProbeStartError("the server cannot start a decoder at the moment") from None

    def is_alive(self) -> bool:
        return self._child.poll() is None

    def ask(self, seconds: float, **request: object) -> dict[str, Any]:
        self._requests.write(json.dumps(request | {"seconds": seconds}).encode() + b"\n")
        self._requests.flush()
        return json.loads(self._read_line(seconds))

    def end(self) -> None:
        with suppress(BrokenPipeError), self._child:
            self._child.kill()

    def _read_line(self, seconds: float) -> bytes:
        line = b""
        with selectors.DefaultSelector() as selector:
            selector.register(self._answers, selectors.EVENT_READ)
            while not line.endswith(b"\n"):
                if not selector.select(seconds):
                    raise TimeoutError
                if not (more := os.read(self._answers.fileno(), 2**16)):
                    raise EOFError
                line += more
        return line


def _answer(path: str, choices: list[Any], most_bytes: int, count: bool, seconds: float) -> dict[str, Any]:
    """Carry out one request in the child process."""
    signal.alarm(math.ceil(2 * seconds))  # ends a hang that has outlived the parent and holds the interpreter's lock
    try:
        chosen = Choices(*choices)
        source = open_source(path, chosen, most_bytes=most_bytes)
        index = _index_in_time(source, chosen.stream, seconds / 2) if count else None
        info = probe(source, chosen.stream) if index is None else index.info
    except InputError as refusal:
        return {"refusal": str(refusal)}
    except OSError as error:
        return {"os_error": [error.errno, error.strerror]}
    finally:
        signal.alarm(0)
    encoded = None if index is None else base64.b64encode(index.to_bytes()).decode()
    return {"info": info.model_dump(mode="json"), "index": encoded}


def _index_in_time(source: SourceLike, stream: int | None, seconds: float) -> "FrameIndex | None":
    """Index a video, or return None for a valid one that is merely slow to decode."""
    from vopkit.media.video.scan import build_index  # loads Numba, which a probe can do without

    deadline, left, before = time.monotonic() + seconds, _COUNT_SECONDS, time.process_time()

    def stop_when_late(fraction: float) -> None:
        nonlocal left, before
        now = time.process_time()
        left, before = left - min(now - before, _LONGEST_FRAME_SECONDS), now
        if fraction < 1 and (left < 0 or time.monotonic() > deadline):
            raise TimeoutError

    try:
        return build_index(source, stream, Limits(), stop_when_late)
    except TimeoutError:
        return None


def _read_requests(requests: SimpleQueue[str]) -> None:
    """Queue the lines of standard input, and exit when it closes, which it does however the parent ends."""
    for line in sys.stdin:
        requests.put(line)
    os._exit(0)


def _serve_requests() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what a library prints must not pass for an answer
    requests: SimpleQueue[str] = SimpleQueue()
    threading.Thread(target=_read_requests, args=[requests], daemon=True).start()
    print("ready", file=answers, flush=True)
    while True:
        print(json.dumps(_answer(**json.loads(requests.get()))), file=answers, flush=True)


if __name__ == "__main__":
    _serve_requests()
