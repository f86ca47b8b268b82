"""Child processes that open the videos which no worker has been through. A crash or a hang then costs one request."""

import json
import logging
import os
import selectors
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fastapi import HTTPException

from vopkit.errors import InputError
from vopkit.media.source import SourceInfo
from vopkit.runtime.supervisor import python_module

_MOST_PROCESSES = 3
_START_SECONDS = 60

log = logging.getLogger(__name__)


class Decoders:
    """The processes start when they are first needed, and are used again."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._turns = threading.Semaphore(_MOST_PROCESSES)
        self._lock = threading.Lock()
        self._idle: list[_Process] = []

    def probe(self, path: Path, stream: int | None = None, *, count: bool = False) -> SourceInfo:
        """With `count`, the answer has the number of frames too, unless counting takes half of the time limit."""
        try:
            with self._process() as process:
                answer = process.ask(path=str(path), stream=stream, count=count, seconds=self._seconds)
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
        return SourceInfo.model_validate(answer["info"])

    def close(self) -> None:
        while process := self._take_idle():
            process.end()

    @contextmanager
    def _process(self) -> Iterator["_Process"]:
        with self._turns:
            process = self._take_idle() or _Process()
            try:
                yield process
            except BaseException:
                process.end()
                raise
            with self._lock:
                self._idle.append(process)

    def _take_idle(self) -> "_Process | None":
        with self._lock:
            while self._idle:
                if (process := self._idle.pop()).is_alive():
                    return process
                process.end()
        return None


class _Process:
    def __init__(self) -> None:
        # In a session of its own, it does not get the terminal's Ctrl-C.
        self._child = subprocess.Popen(
            python_module("vopkit.app.decoder"), stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        assert self._child.stdin and self._child.stdout
        self._requests, self._answers = self._child.stdin, self._child.stdout
        try:
            self._read_line(_START_SECONDS)
        except (TimeoutError, EOFError):
            self.end()
            raise HTTPException(503, "the server cannot start a decoder at the moment") from None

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
