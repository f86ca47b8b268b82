"""Clients of an S3 bucket, set up by the AWS_* variables. Each has the patience that its use needs."""

import os
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from obstore.store import S3Store

from vopkit.errors import InputError

_SMALLEST_PART_BYTES = 8 * 2**20
_MOST_PARTS = 10_000
_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
# obstore stops reading these from the environment once it is given any option of its own.
_CLIENT_OPTIONS = ("allow_http", "allow_invalid_certificates", "proxy_url", "proxy_ca_certificate", "proxy_excludes")
_NEVER = timedelta(days=365)


class Patience(NamedTuple):
    silence_seconds: float
    retries: int


USUAL = Patience(20, retries=4)
# Nothing is heard while a part goes up, nor while some servers join the parts by copying them.
LARGE_UPLOAD = Patience(600, retries=6)
PROBE = Patience(3, retries=0)


def open_bucket(url: str, patience: Patience) -> S3Store:
    silence = timedelta(seconds=patience.silence_seconds)
    # Only silence ends a request: a download lasts as long as its reader likes.
    limits: Any = {"timeout": _NEVER, "read_timeout": silence, "connect_timeout": min(silence, timedelta(seconds=5))}
    return S3Store.from_url(
        url,
        client_options=_options_from_environment() | limits,
        retry_config={
            "max_retries": patience.retries,
            "retry_timeout": silence,
            "backoff": {"init_backoff": timedelta(seconds=0.1), "max_backoff": timedelta(seconds=2), "base": 3},
        },
    )


def part_bytes(file_bytes: int) -> int:
    return max(_SMALLEST_PART_BYTES, -(-file_bytes // _MOST_PARTS))


def _options_from_environment() -> dict[str, Any]:
    endpoint = next(filter(None, map(os.environ.get, _ENDPOINT_VARIABLES)), "https://")
    if not endpoint.startswith(("http://", "https://")):
        raise InputError("AWS_ENDPOINT_URL must look like https://HOST or http://HOST:PORT")
    options: dict[str, Any] = {"allow_http": endpoint.startswith("http://")}
    options |= {name: value for name in _CLIENT_OPTIONS if (value := os.environ.get(f"AWS_{name.upper()}"))}
    if bundle := os.environ.get("AWS_CA_BUNDLE"):
        try:
            options["root_certificate"] = Path(bundle).read_bytes()
        except OSError as error:
            raise InputError(f"the file that AWS_CA_BUNDLE names cannot be read: {error.strerror}") from error
    return options
