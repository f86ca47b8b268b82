"""Reads the masks of one request within a limit on processor time.

What an image costs to interpret depends on what it shows, and cannot be told beforehand. So all but plain masks are
read by a child process, which runs this module as a program and which the system ends when the time is up.
"""

import base64
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from functools import cache
from typing import IO, TYPE_CHECKING, Any

import cv2
import numpy as np

from vopkit.errors import InputError, VopkitError
from vopkit.media.images import Size
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.masks.reading import Warn, decode_label_map, read_mask
from vopkit.pipeline.spec.masks import SlowMaskError, check_png_size, read_plain_mask

if TYPE_CHECKING:
    from vopkit.app.thread_pools import Turns


@cache
def _children() -> "Turns":
    from vopkit.app.thread_pools import Turns  # loads the web framework, which the child can do without

    return Turns(3, per_owner=1)


class TimedMaskReader:
    """A `MaskReader` that raises SlowMaskError once its masks have taken `seconds` in all. Close it after use."""

    def __init__(self, seconds: float) -> None:
        self._seconds = self._left = seconds
        self._child: subprocess.Popen[bytes] | None = None
        self._closing = ExitStack()

    def __call__(self, image: bytes, size: Size, warn: Warn) -> np.ndarray:
        check_png_size(image, size)
        if self._left <= 0:
            raise self._too_slow()
        began = time.thread_time()
        try:
            labels = read_plain_mask(image, size)
            if labels is None:
                labels = self._read_in_child(image, size, warn, self._left - (time.thread_time() - began))
        finally:
            self._left -= time.thread_time() - began
        return labels

    def close(self) -> None:
        with suppress(BrokenPipeError):
            self._closing.close()

    def _read_in_child(self, image: bytes, size: Size, warn: Warn, seconds: float) -> np.ndarray:
        child = self._child = self._child or self._start_child()
        assert child.stdin and child.stdout
        with suppress(BrokenPipeError):
            child.stdin.write(json.dumps([len(image), size, max(seconds, 0.001)]).encode() + b"\n")
            child.stdin.write(image)
            child.stdin.flush()
        line = child.stdout.readline()
        if not line.endswith(b"\n"):
            self._left = 0
            if child.wait() == -signal.SIGPROF:
                raise self._too_slow()
            if child.returncode < 0:
                raise InputError("the mask crashes the image decoder; it may be damaged")
            raise VopkitError("the mask could not be read; the server's log has the details")
        answer = json.loads(line)
        self._left -= answer["seconds"]
        if "refusal" in answer:
            raise InputError(answer["refusal"])
        for warning in answer["warnings"]:
            warn(warning)
        return decode_label_map(base64.b64decode(answer["labels"]))

    def _start_child(self) -> subprocess.Popen[bytes]:
        from vopkit.runtime.supervisor import python_module  # the child starts sooner without it

        self._closing.enter_context(_children().place_in_thread())
        child = subprocess.Popen(
            python_module(__name__),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # idle threads would spend its time
            start_new_session=True,  # so that it does not get the terminal's Ctrl-C
        )
        self._closing.enter_context(child)
        self._closing.callback(child.kill)
        return child

    def _too_slow(self) -> SlowMaskError:
        return SlowMaskError(
            f"the mask takes longer to read than the limit of {self._seconds:g} seconds (VOPKIT_MAX_MASK_SECONDS); "
            "save it as a PNG with hard edges, in black and white or in flat colours"
        )


def _answer(image: bytes, size: Size, seconds: float) -> dict[str, Any]:
    began, warnings = time.process_time(), list[str]()
    signal.setitimer(signal.ITIMER_PROF, seconds)  # its signal ends the process, even inside a library
    try:
        labels = encode_label_map(read_mask(image, size, warn=warnings.append))
        answer: dict[str, Any] = {"labels": base64.b64encode(labels).decode(), "warnings": warnings}
    except InputError as refusal:
        answer = {"refusal": str(refusal)}
    signal.setitimer(signal.ITIMER_PROF, 0)
    return answer | {"seconds": time.process_time() - began}


def _serve(requests: IO[bytes]) -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what a library prints must not pass for an answer
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    cv2.setNumThreads(1)
    while line := requests.readline():
        length, (width, height), seconds = json.loads(line)
        print(json.dumps(_answer(requests.read(length), (width, height), seconds)), file=answers, flush=True)


if __name__ == "__main__":
    _serve(sys.stdin.buffer)
