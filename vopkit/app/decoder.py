"""The program that `Decoders` runs. It reads a request on each line of its input, and answers with a line of JSON."""

import json
import math
import os
import signal
import sys
import threading
import time
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from vopkit.errors import InputError
from vopkit.limits import Limits
from vopkit.media.source import SourceInfo
from vopkit.media.video.probe import probe


def _answer(path: str, stream: int | None, count: bool, seconds: float) -> dict[str, Any]:
    signal.alarm(math.ceil(2 * seconds))  # ends a hang that has outlived the parent and holds the interpreter's lock
    try:
        info = _counted(Path(path), stream, seconds / 2) if count else probe(path, stream)
    except InputError as refusal:
        return {"refusal": str(refusal)}
    except OSError as error:
        return {"os_error": [error.errno, error.strerror]}
    finally:
        signal.alarm(0)
    return {"info": info.model_dump(mode="json")}


def _counted(path: Path, stream: int | None, seconds: float) -> SourceInfo:
    """A sound video that is merely slow to decode is left uncounted."""
    from vopkit.media.video.scan import build_index  # loads Numba, which a probe can do without

    deadline = time.monotonic() + seconds

    def stop_when_late(fraction: float) -> None:
        if fraction < 1 and time.monotonic() > deadline:
            raise TimeoutError

    try:
        return build_index(path, stream, Limits(), stop_when_late).info
    except TimeoutError:
        return probe(path, stream)


def _listen(requests: SimpleQueue[str]) -> None:
    """The input ends when the parent does, however that happens."""
    for line in sys.stdin:
        requests.put(line)
    os._exit(0)


def main() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what a library prints must not pass for an answer
    requests: SimpleQueue[str] = SimpleQueue()
    threading.Thread(target=_listen, args=[requests], daemon=True).start()
    print("ready", file=answers, flush=True)
    while True:
        print(json.dumps(_answer(**json.loads(requests.get()))), file=answers, flush=True)


if __name__ == "__main__":
    main()
