"""Makes requests to a service, and retries them while it is busy or unavailable."""

import asyncio
import ipaddress
import os
import re
import ssl
import time
from collections.abc import Awaitable, Callable
from typing import Any, Protocol, TypeVar

import httpx

from vopkit.errors import InputError, VopkitError

T = TypeVar("T")

SILENCE_SECONDS = 60  # after which a connection counts as lost
_OUTAGE_TIMEOUT_SECONDS = 300  # for a service that is unavailable
_LONGEST_PAUSE_SECONDS = 60
_BUSY = (423, 429)
_UNAVAILABLE = (408, 502, 503, 504)


class ProgressReporter(Protocol):
    """Receives the progress of one video. The client prints nothing itself."""

    def show(self, stage: str, done: float | None = None) -> None:
        """Report the current stage and, if it is known, the fraction of it that is done."""


class RefusalError(VopkitError):
    """The service has answered with a status other than success."""

    def __init__(self, response: httpx.Response) -> None:
        self.status, self.headers = response.status_code, response.headers
        detail = _json_of(response).get("detail")
        super().__init__(detail if isinstance(detail, str) else f"the server answered with status {self.status}")


class Connection:
    """An HTTP client for one service and one API key. Its errors call those two `url_option` and `key_option`."""

    def __init__(self, url: str, key: str | None, url_option: str = "--server", key_option: str = "--key") -> None:
        address, self._key = _parse_address(url, url_option), (key or "").strip()
        self._url_option, self._key_options = url_option, f"{key_option} or VOPKIT_API_KEY"
        if not re.fullmatch(r"[ -~]*", self._key):
            raise InputError(f"the key holds characters that no key has; check {self._key_options}")
        self.url = str(address.copy_with(userinfo=b"")).rstrip("/")
        self._given_up = False
        self.http = httpx.AsyncClient(
            base_url=address,
            headers={"Authorization": f"Bearer {self._key}"} if self._key else {},
            timeout=httpx.Timeout(SILENCE_SECONDS, connect=10, pool=None),
            verify=_certificate_check() if address.scheme == "https" else True,
            trust_env=not _is_loopback(address.host),  # a proxy cannot reach this machine's loopback
        )

    async def check_service(self) -> None:
        """Raise InputError unless a vopkit service answers and accepts the key."""
        try:
            if "items" in _json_of(await self.request("GET", "/v1/videos", params={"limit": 1})):
                return
        except httpx.RequestError as error:
            if isinstance(reason := _innermost(error), ssl.SSLCertVerificationError):
                remedy = f"check {self._url_option}, or name the file of a private CA in SSL_CERT_FILE"
                problem = f"the certificate of {self.url} is not trusted ({reason.verify_message.rstrip('.')})"
                raise InputError(f"{problem}; {remedy}") from None
            raise InputError(f"nothing answers at {self.url} ({_cause(error)}); check {self._url_option}") from None
        except RefusalError as refusal:
            if refusal.status in _BUSY + _UNAVAILABLE:
                return
            if refusal.status == 401:
                problem = "does not accept the key; check" if self._key else "needs a key; give it with"
                raise InputError(f"{self.url} {problem} {self._key_options}") from None
            if 300 <= refusal.status < 400 and "location" in refusal.headers:
                target = refusal.headers["location"]
                raise InputError(f"{self.url} redirects to {target}; check {self._url_option}") from None
            if refusal.status != 404 and refusal.headers.get("content-type") == "application/problem+json":
                raise InputError(f"{self.url} refuses: {refusal}") from None
        raise InputError(f"what answers at {self.url} is no vopkit service; check {self._url_option}")

    async def request(self, method: str, path: str, **arguments: Any) -> httpx.Response:
        return await checked(await self.http.request(method, path, **arguments))

    async def with_retries(self, attempt: Callable[[], Awaitable[T]], report: Callable[[str], None]) -> T:
        """Repeat `attempt` with backoff: without limit while the service is busy, and for a while if it is down."""
        unavailable_since, pause = None, 0.25
        while True:
            try:
                result = await attempt()
            except RefusalError as refusal:
                if refusal.status not in _BUSY + _UNAVAILABLE:
                    raise
                cause, busy = str(refusal), refusal.status in _BUSY
                asked = re.fullmatch(r"[0-9]{1,9}", refusal.headers.get("retry-after", ""))
            except httpx.RequestError as error:
                cause, busy, asked = f"the service does not answer ({_cause(error)})", False, None
                if self._given_up and isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
                    raise VopkitError(cause) from None
            else:
                self._given_up = False
                return result
            unavailable_since = None if busy else unavailable_since or time.monotonic()
            if unavailable_since and time.monotonic() - unavailable_since > _OUTAGE_TIMEOUT_SECONDS:
                self._given_up = True  # so the files still in the queue do not each wait as long
                raise VopkitError(cause)
            report(f"waiting: {cause}")
            await asyncio.sleep(min(max(pause, int(asked[0]) if asked else 0), _LONGEST_PAUSE_SECONDS))
            pause = min(2 * pause, 5)


async def checked(response: httpx.Response) -> httpx.Response:
    """Return a successful response, and raise RefusalError for any other."""
    if not response.is_success:
        await response.aread()
        raise RefusalError(response)
    return response


def _parse_address(url: str, option: str) -> httpx.URL:
    try:
        address = httpx.URL(url.strip())
        usable = address.scheme in ("http", "https") and address.host and 0 < (address.port or 80) < 2**16
    except (httpx.InvalidURL, UnicodeError):
        usable = False
    if not usable:
        raise InputError(f"{option} must look like http://HOST:PORT or https://HOST, not {url!r}")
    return address.copy_with(query=None, fragment=None)


def _certificate_check() -> ssl.SSLContext:
    """Return a context that honours SSL_CERT_FILE, which httpx ignores wherever it ignores the proxy variables."""
    try:
        return httpx.create_ssl_context()
    except OSError as error:
        raise InputError(f"the certificates in SSL_CERT_FILE cannot be read: {error.strerror}") from None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _json_of(response: httpx.Response) -> dict[str, Any]:
    try:
        document = response.json()
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}


def _cause(error: BaseException) -> str:
    """Describe a network error by its innermost cause, which is the most specific."""
    if isinstance(error, httpx.TimeoutException):
        return "timed out"
    error = _innermost(error)
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error).rstrip(".") or "the connection broke"


def _innermost(error: BaseException) -> BaseException:
    while inner := error.__cause__ or error.__context__:
        error = inner
    return error
