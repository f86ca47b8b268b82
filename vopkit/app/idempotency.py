"""`Idempotency-Key`: a request that is sent again gets the record that it created the first time."""

import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, TypeVar

from fastapi import Header

from vopkit.errors import InputError
from vopkit.store.models import Record
from vopkit.store.records import ConflictError, IdempotencyToken, QueueFullError

R = TypeVar("R", bound=Record)
Part = str | bytes | Path | None  # a path stands for the file's contents

RequestKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        pattern=r"^[ -~]{1,255}$",
        description="Any text of your own, such as a UUID. A retry with it gets the same video or job, not a second.",
    ),
]


def run_once(
    key: str | None,
    request: Iterable[Part],
    find: Callable[[str], tuple[R, str] | None],
    make: Callable[[IdempotencyToken | None], R],
) -> R:
    """Create a record with `make`, unless an earlier request with the same key did.

    `request` holds the parts that identify the request. `find` returns a key's record and its request's digest. `make`
    must store the token in the same transaction as the record.
    """
    if key is None:
        return make(None)
    token = IdempotencyToken(key, _digest(request))
    earlier = find(key)
    if earlier is None:
        try:
            return make(token)
        except (ConflictError, QueueFullError):
            earlier = find(key)  # a concurrent copy of this request may have been accepted first
            if earlier is None:
                raise
    record, digest = earlier
    if digest != token.digest:
        raise InputError("this Idempotency-Key was used for a different request; give each request a key of its own")
    return record


def _digest(request: Iterable[Part]) -> str:
    whole = hashlib.sha256()
    for part in request:
        if isinstance(part, Path):
            with part.open("rb") as file:
                whole.update(hashlib.file_digest(file, "sha256").digest())
        else:
            whole.update(hashlib.sha256(part.encode() if isinstance(part, str) else part or b"").digest())
    return whole.hexdigest()
