"""Reads how a bucket is reached from the AWS_* variables and the shared config and credentials files.

obstore moves the data, but reads only variables. botocore reads the files and makes the calls that obstore lacks. It is
large, so it is imported only when it is needed.
"""

import os
import re
import ssl
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import httpx
from obstore.store import S3Store

from vopkit.errors import InputError
from vopkit.store.storage.failures import NO_CREDENTIALS, OUTAGE, StorageError, StorageSetupError, region_named_in

_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
_KEY_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")
_ROLE_VARIABLES = (
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
)
_SHARED_FILES = {"AWS_CONFIG_FILE": "~/.aws/config", "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials"}
# obstore stops reading these from the environment once it is given any option of its own.
_CLIENT_OPTIONS = ("allow_http", "allow_invalid_certificates", "proxy_url", "proxy_ca_certificate", "proxy_excludes")
_ENDPOINT = re.compile(r"https?://([\w.-]+|\[[0-9a-fA-F:.]+\])(:\d{1,5})?(/[!-~]*)?", re.ASCII)
_REGION = re.compile(r"[\w.-]+", re.ASCII)
_NEVER = timedelta(days=365)
_CREDENTIALS_LAST = timedelta(minutes=9)  # botocore renews those that have less than ten minutes left
_SIDE_CALL_SECONDS = 5


class RetryPolicy(NamedTuple):
    """How long a bucket may stay silent during a request, and how often the request is then retried."""

    timeout_seconds: float
    retries: int


class BucketAccess:
    """The address, region and credentials of one bucket. A variable outranks the profile, as in AWS's own tools."""

    def __init__(self, url: str) -> None:
        _unset_empty_variables()
        self._url, self.name = url, url.removeprefix("s3://").partition("/")[0]
        profile, self._credentials = _read_profile()
        self.region = _region(profile)
        self._endpoint = _variable(*_ENDPOINT_VARIABLES) or profile.get("endpoint_url")
        self._ca_bundle = _variable("AWS_CA_BUNDLE") or profile.get("ca_bundle")
        self._is_virtual_hosted = _is_true("AWS_VIRTUAL_HOSTED_STYLE_REQUEST")
        if self._endpoint and not _ENDPOINT.fullmatch(self._endpoint):
            name = next((name for name in _ENDPOINT_VARIABLES if name in os.environ), "the AWS profile's endpoint_url")
            raise InputError(f"{name} must look like https://HOST or http://HOST:PORT")
        if not _REGION.fullmatch(self.region):
            raise InputError("AWS_REGION, or the AWS profile's region, must look like eu-west-1")
        if self._credentials is None:
            _check_credential_variables()

    def open(self, policy: RetryPolicy) -> S3Store:
        timeout = timedelta(seconds=policy.timeout_seconds)
        # Only silence ends a request: a download lasts as long as its reader likes.
        limits = {"timeout": _NEVER, "read_timeout": timeout, "connect_timeout": min(timeout, timedelta(seconds=5))}
        options: Any = self._client_options() | limits
        config: Any = {"region": self.region} | ({"endpoint": self._endpoint} if self._endpoint else {})
        return S3Store.from_url(
            self._url,
            config=config,
            client_options=options,
            credential_provider=self._credentials and self._profile_keys,
            retry_config={
                "max_retries": policy.retries,
                "retry_timeout": timeout,
                "backoff": {"init_backoff": timedelta(seconds=0.1), "max_backoff": timedelta(seconds=2), "base": 3},
            },
        )

    def botocore_client(self) -> Any:
        """Return a new client of the same bucket, which gives up soon."""
        from botocore import UNSIGNED
        from botocore.config import Config

        endpoint, proxy = self._endpoint, _variable("AWS_PROXY_URL")
        if endpoint and self._is_virtual_hosted:  # obstore wants the bucket in the host, and botocore adds it
            endpoint = endpoint.replace(f"//{self.name}.", "//", 1)
        config = Config(
            connect_timeout=_SIDE_CALL_SECONDS,
            read_timeout=_SIDE_CALL_SECONDS,
            retries={"total_max_attempts": 2},
            s3={"addressing_style": "virtual" if self._is_virtual_hosted else "path"},
            signature_version=UNSIGNED if _is_true("AWS_SKIP_SIGNATURE") else None,
            proxies=proxy and {"http": proxy, "https": proxy},
        )
        return _session().create_client("s3", endpoint_url=endpoint, verify=self._verify(), config=config)

    def ask_region(self) -> str | None:
        """Return the region that the server gives as the bucket's. A redirect has it in a header that obstore drops."""
        address = self._endpoint or f"https://s3.{self.region}.amazonaws.com"
        if not (self._endpoint and self._is_virtual_hosted):
            address = f"{address.rstrip('/')}/{self.name}"
        with suppress(httpx.HTTPError, OSError):
            trusted = self._verify()
            verify = ssl.create_default_context(cafile=trusted) if isinstance(trusted, str) else trusted
            answer = httpx.get(address, verify=verify, proxy=_variable("AWS_PROXY_URL"), timeout=_SIDE_CALL_SECONDS)
            region = answer.headers.get("x-amz-bucket-region") or region_named_in(answer.text)
            return region if region and _REGION.fullmatch(region) else None
        return None

    def _verify(self) -> str | bool:
        """Return the file of trusted certificates for Python's clients, or else whether to verify at all."""
        if _is_true("AWS_ALLOW_INVALID_CERTIFICATES"):
            return False
        return self._ca_bundle or ssl.get_default_verify_paths().cafile or True

    def _client_options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"allow_http": (self._endpoint or "").startswith("http://")}
        options |= {name: value for name in _CLIENT_OPTIONS if (value := _variable(f"AWS_{name.upper()}"))}
        if self._ca_bundle:
            named = "the file that AWS_CA_BUNDLE, or the AWS profile's ca_bundle, names"
            try:
                options["root_certificate"] = Path(self._ca_bundle).read_bytes()
            except OSError as error:
                raise InputError(f"{named} cannot be read: {error.strerror}") from error
            if b"-----BEGIN CERTIFICATE-----" not in options["root_certificate"]:
                raise InputError(f"{named} holds no certificate in PEM format")
        return options

    def _profile_keys(self) -> Any:
        """Return the profile's keys as they are now, since those of a role or a process expire."""
        from botocore.exceptions import ConnectionError as UnreachableError
        from botocore.exceptions import HTTPClientError

        try:
            keys = self._credentials.get_frozen_credentials()
        except (UnreachableError, HTTPClientError) as error:
            raise StorageError(f"{OUTAGE}: {error}") from error
        return {
            "access_key_id": keys.access_key,
            "secret_access_key": keys.secret_key,
            "token": keys.token,
            "expires_at": datetime.now(UTC) + _CREDENTIALS_LAST,
        }


def _unset_empty_variables() -> None:
    """Both libraries read the environment themselves, and take an empty value as given."""
    for name, value in list(os.environ.items()):
        if name.startswith("AWS_") and not value.strip():
            del os.environ[name]


def _variable(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)


def _is_true(name: str) -> bool:
    return os.environ.get(name, "").lower() in ("1", "true", "on", "yes", "y")


def _region(profile: dict[str, Any]) -> str:
    return _variable("AWS_REGION", "AWS_DEFAULT_REGION") or profile.get("region") or "us-east-1"


def _session() -> Any:
    """Return a botocore session in obstore's region. By itself it ignores AWS_REGION, and has no default."""
    from botocore.session import Session

    session = Session()
    session.set_config_variable("region", _region(session.get_scoped_config()))
    return session


def _read_profile() -> tuple[dict[str, Any], Any]:
    """Return the profile's settings, and its botocore credentials unless it has none or the variables have keys."""
    paths = (os.path.expanduser(os.environ.get(name, default)) for name, default in _SHARED_FILES.items())  # noqa: PTH111
    if not _variable("AWS_PROFILE", "AWS_DEFAULT_PROFILE") and not any(map(os.path.isfile, paths)):
        return {}, None
    from botocore.exceptions import BotoCoreError

    try:
        session = _session()
        profile = session.get_scoped_config()
        services = session.full_config.get("services", {}).get(profile.get("services"), {})
        chain = session.get_component("credential_provider")
        for source in ("env", "container-role", "iam-role"):  # these are left to obstore
            chain.remove(source)
        credentials = None if _variable(*_KEY_VARIABLES) or _is_true("AWS_SKIP_SIGNATURE") else chain.load_credentials()
    except (BotoCoreError, OSError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"the AWS profile cannot be used; check AWS_PROFILE and its files: {cause}") from error
    return profile | (services.get("s3") or {}), credentials


def _check_credential_variables() -> None:
    if sum(name in os.environ for name in _KEY_VARIABLES) == 1:
        raise InputError("set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or neither")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN"):
        if not os.environ.get(name, "").isprintable():
            raise InputError(f"{name} holds a line break or another control character; remove it")
    has_source = _variable(*_KEY_VARIABLES, *_ROLE_VARIABLES) or _is_true("AWS_SKIP_SIGNATURE")
    if not has_source and _is_true("AWS_EC2_METADATA_DISABLED"):  # which obstore would ask regardless
        raise StorageSetupError(NO_CREDENTIALS)
