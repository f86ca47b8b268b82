"""The log of every process of the service, on standard error: text for a terminal, and otherwise JSON lines."""

import json
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

# A process of the pool has one piece of work at a time, so this holds for all its threads.
_subject: dict[str, object] = {}


def start_logging() -> None:
    """Set up this process's log. A call with `extra={"fields": {...}}` adds keys to its JSON line."""
    wanted = os.environ.get("VOPKIT_LOG_FORMAT") or ("text" if sys.stderr.isatty() else "json")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s") if wanted == "text" else _Json())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("vopkit").setLevel(logging.INFO)
    logging.captureWarnings(True)


@contextmanager
def logging_about(**fields: object) -> Iterator[None]:
    """Add `fields` to every JSON line that this process logs within the block, those of libraries included."""
    _subject.update(fields)
    try:
        yield
    finally:
        _subject.clear()


def first_line(error: BaseException) -> str:
    """Return an error's first line. The rest of a database's message is the statement, with users' data."""
    return str(error).partition("\n")[0] or type(error).__name__


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage(),
            **_subject,
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)
