"""How the service is set up. Each setting is a `VOPKIT_*` variable."""

import base64
import re
from contextlib import suppress
from ipaddress import ip_network
from pathlib import Path
from typing import Any, Literal, NamedTuple
from urllib.parse import urlsplit

from pydantic import Field, NonNegativeInt, PositiveInt, ValidationError, ValidationInfo, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from vopkit.errors import InputError
from vopkit.limits import Limits

_PREFIX = "VOPKIT_"
_OWNER = r"[\w.@-]{1,64}"
_KEY_PAIR = re.compile(rf"({_OWNER})\s*:\s*([!-~]+)")
_HOST_NAME = re.compile(r"[\w.-]+|[0-9a-f]*(:[0-9a-f.]*){2,}", re.ASCII)
_ORIGIN = re.compile(r"(https?)://([\w.-]+|\[[0-9a-f:.]+\])(?::([0-9]{1,5}))?/?", re.ASCII)
_PATH_SEGMENT = re.compile(r"[\w~-][\w.~-]*", re.ASCII)
_OWN_SEGMENTS = {"v1", "studio", "docs", "static-offline-docs", "openapi.json", "healthz", "readyz", "metrics"}
_LEAST_SECRET_BYTES = 16
EVERY_OWNER = "*"  # the recipient that stands for the service's own webhook; no owner can have this name


class Webhook(NamedTuple):
    url: str
    secrets: list[bytes]  # more than one while a secret is being replaced


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True, validate_default=True)

    data_dir: Path = Path("vopkit-data")
    broker_url: str | None = None
    database_url: str | None = None
    storage_url: str | None = None
    workers: NonNegativeInt = 1
    threads: PositiveInt | None = None
    lease_seconds: float = Field(30, ge=1, allow_inf_nan=False)
    max_attempts: PositiveInt = 3
    max_job_seconds: float = Field(48 * 3600, gt=0, allow_inf_nan=False)
    checkpoint_seconds: float = Field(60, gt=0, allow_inf_nan=False)
    retention_days: float | None = Field(None, gt=0, allow_inf_nan=False)
    upload_expiry_hours: float = Field(24, gt=0, le=1_000_000)  # or the expiry is no date
    log_format: Literal["text", "json"] | None = None  # by default, text only for a terminal
    api_keys: str | None = Field(None, repr=False)
    allowed_hosts: str | None = None
    allowed_origins: str | None = None
    trusted_proxies: str | None = None
    root_path: str = ""
    webhook_url: str | None = Field(None, repr=False)
    webhook_secret: str | None = Field(None, repr=False)
    owner_webhooks: str | None = Field(None, repr=False)
    max_queued_jobs: PositiveInt = 1000
    max_upload_bytes: PositiveInt = 20 * 2**30
    max_json_bytes: PositiveInt = 32 * 2**20
    max_mask_seconds: float = Field(1.5, gt=0, le=3600)
    max_probe_seconds: float = Field(30, gt=0, le=3600)

    @field_validator("data_dir")
    @classmethod
    def _make_absolute(cls, folder: Path) -> Path:
        return folder.expanduser().resolve()

    @field_validator("api_keys")
    @classmethod
    def _check_keys(cls, text: str | None) -> str | None:
        if text is not None:
            parse_api_keys(text)
        return text

    @field_validator("allowed_hosts")
    @classmethod
    def _check_hosts(cls, text: str | None) -> str | None:
        parse_hosts(text)
        return text

    @field_validator("allowed_origins")
    @classmethod
    def _check_origins(cls, text: str | None) -> str | None:
        parse_origins(text)
        return text

    @field_validator("trusted_proxies")
    @classmethod
    def _check_proxies(cls, text: str | None) -> str | None:
        parse_networks(text)
        return text

    @field_validator("root_path")
    @classmethod
    def _normalise_root_path(cls, text: str) -> str:
        """Return the prefix with a slash at its start and none at its end, or nothing."""
        segments = [segment for segment in text.strip().split("/") if segment]
        if not all(map(_PATH_SEGMENT.fullmatch, segments)):
            raise ValueError("it must be a path such as /vopkit, of ascii letters, digits or any of ._~-")
        if segments and segments[0] in _OWN_SEGMENTS:  # a path with the prefix could not be told from one without
            raise ValueError(f"the service's own paths begin with /{segments[0]}; choose another prefix")
        return "".join(f"/{segment}" for segment in segments)

    @field_validator("webhook_url")
    @classmethod
    def _check_webhook_url(cls, url: str | None) -> str | None:
        return url and _webhook_url(url.strip())

    @field_validator("webhook_secret")
    @classmethod
    def _check_webhook_secret(cls, text: str | None, info: ValidationInfo) -> str | None:
        if info.data.get("webhook_url"):
            _webhook_secrets((text or "").split())
        elif text:
            raise ValueError("no address is set for the webhook that it would sign")
        return text

    @field_validator("owner_webhooks")
    @classmethod
    def _check_owner_webhooks(cls, text: str | None) -> str | None:
        _parse_owner_webhooks(text)
        return text

    def webhooks(self) -> dict[str, Webhook]:
        """The webhooks by owner, with the service's under EVERY_OWNER."""
        found = _parse_owner_webhooks(self.owner_webhooks)
        if self.webhook_url:
            found[EVERY_OWNER] = Webhook(self.webhook_url, _webhook_secrets((self.webhook_secret or "").split()))
        return found

    def as_environment(self) -> dict[str, str]:
        """The variables that give a child process these settings."""
        return {_variable(name): str(value) for name, value in self if value is not None}


def load_settings(**options: Any) -> Settings:
    """The environment's settings, overridden by the options that are not None."""
    try:
        Limits()  # a mistyped limit should stop the start, not every job
        return Settings(**{name: value for name, value in options.items() if value is not None})
    except ValidationError as error:
        mistake = error.errors()[0]
        cause = mistake["msg"].removeprefix("Value error, ").lower()
        raise InputError(f"{_variable(str(mistake['loc'][0]))} cannot be used: {cause}") from None


def parse_api_keys(text: str) -> dict[str, str]:
    """The owners, by key. A refusal quotes nothing, since any word may be a key."""
    owners: dict[str, str] = {}
    for number, entry in enumerate(_entries(text) or [""], 1):
        if not (pair := _KEY_PAIR.fullmatch(entry)):
            raise ValueError(
                f"entry {number} is not name:key; a name has up to 64 letters, digits or any of ._@-, "
                "and a key is printable ascii without spaces or commas"
            )
        if owners.setdefault(pair[2], pair[1]) != pair[1]:
            raise ValueError(f"entry {number} has the key of an earlier entry with another name")
    return owners


def parse_hosts(text: str | None) -> set[str]:
    names = {entry.lower().removeprefix("[").removesuffix("]") for entry in _entries(text or "")}
    for name in names:
        if not _HOST_NAME.fullmatch(name):
            raise ValueError(f"{name!r} is not a host's name; give it without scheme, port or wildcard")
    return names


def parse_origins(text: str | None) -> set[str]:
    """The origins as a browser writes them: in lower case, with no final slash and no default port."""
    origins = set()
    for entry in _entries(text or ""):
        if not (origin := _ORIGIN.fullmatch(entry.lower())):
            raise ValueError(f"{entry!r} is not an origin such as https://host:port; give it without path or wildcard")
        scheme, host, port = origin.groups()
        is_default = port is None or int(port) == (443 if scheme == "https" else 80)
        origins.add(f"{scheme}://{host}" if is_default else f"{scheme}://{host}:{int(port)}")
    return origins


def parse_networks(text: str | None) -> list[str]:
    try:
        return [str(ip_network(entry, strict=False)) for entry in _entries(text or "")]
    except ValueError:
        raise ValueError("each entry must be an address or a network, such as 127.0.0.1 or 10.0.0.0/8") from None


def _parse_owner_webhooks(text: str | None) -> dict[str, Webhook]:
    """A refusal quotes nothing, since any word may be a secret."""
    found: dict[str, Webhook] = {}
    for number, words in enumerate((entry.split() for entry in _entries(text or "")), 1):
        if len(words) < 3 or not re.fullmatch(_OWNER, words[0]):
            raise ValueError(f"entry {number} is not an owner's name, an address and a secret, with spaces between")
        if words[0] in found:
            raise ValueError(f"entry {number} is for the owner of an earlier entry")
        try:
            found[words[0]] = Webhook(_webhook_url(words[1]), _webhook_secrets(words[2:]))
        except ValueError as error:
            raise ValueError(f"in entry {number}, {error}") from None
    return found


def _webhook_url(url: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not re.search(r"\s", url):
            return url
    raise ValueError("the address must look like https://host/path")


def _webhook_secrets(words: list[str]) -> list[bytes]:
    with suppress(ValueError):
        texts = (word.removeprefix("whsec_").rstrip("=") for word in words)
        secrets = [base64.b64decode(text + "=" * (-len(text) % 4), validate=True) for text in texts]
        if secrets and min(map(len, secrets)) >= _LEAST_SECRET_BYTES:
            return secrets
    raise ValueError(
        f"a webhook needs a secret of whsec_ and at least {_LEAST_SECRET_BYTES} bytes in base64; "
        "make one with: echo whsec_$(openssl rand -base64 32)"
    )


def _entries(text: str) -> list[str]:
    return [entry.strip() for entry in text.split(",") if entry.strip()]


def _variable(name: str) -> str:
    return _PREFIX + name.upper()
