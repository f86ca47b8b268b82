"""How the service is set up. Each setting is a `VOPKIT_*` variable."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, NonNegativeInt, PositiveInt, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from vopkit.errors import InputError
from vopkit.limits import Limits

_PREFIX = "VOPKIT_"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True, validate_default=True)

    data_dir: Path = Path("vopkit-data")
    broker_url: str | None = None
    database_url: str | None = None
    storage_url: str | None = None
    workers: NonNegativeInt = 1
    lease_seconds: float = Field(30, ge=1, allow_inf_nan=False)
    max_attempts: PositiveInt = 3
    max_job_seconds: float = Field(48 * 3600, gt=0, allow_inf_nan=False)
    checkpoint_seconds: float = Field(60, gt=0, allow_inf_nan=False)
    retention_days: float | None = Field(None, gt=0, allow_inf_nan=False)
    upload_expiry_hours: float = Field(24, gt=0, allow_inf_nan=False)
    log_format: Literal["text", "json"] | None = None  # by default, text only for a terminal
    api_keys: str | None = Field(None, repr=False)
    allowed_hosts: str | None = None
    max_queued_jobs: PositiveInt = 1000
    max_upload_bytes: PositiveInt = 20 * 2**30
    max_json_bytes: PositiveInt = 32 * 2**20

    @field_validator("data_dir")
    @classmethod
    def _make_absolute(cls, folder: Path) -> Path:
        return folder.expanduser().resolve()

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
        raise InputError(f"{_variable(str(mistake['loc'][0]))} cannot be used: {mistake['msg'].lower()}") from None


def _variable(name: str) -> str:
    return _PREFIX + name.upper()
