"""API keys, and the session cookies that the studio exchanges them for."""

import hashlib
import hmac
import logging
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from ipaddress import ip_address

from sqlalchemy import Engine, select
from sqlalchemy.exc import IntegrityError

from vopkit.settings import Settings, parse_api_keys
from vopkit.store.database import transaction
from vopkit.store.models import DEFAULT_OWNER, Secret

COOKIE_SECONDS = 30 * 24 * 3600
LONG_KEY_CHARACTERS = 20  # 80 bits if they are random hexadecimal digits

log = logging.getLogger(__name__)


class Keys:
    """The service's API keys and their owners.

    A session cookie is its expiry time, signed together with its key. It therefore needs no database row, and stops
    working when the key is removed.
    """

    def __init__(self, owners: Mapping[str, str], signing_secret: str, made: str | None = None) -> None:
        """`owners` maps each key to its owner. `made` is the key that the service generated itself, if it did."""
        self._owners, self._secret, self.made = owners, signing_secret.encode(), made

    @property
    def first(self) -> str:
        return next(iter(self._owners))

    @property
    def names(self) -> set[str]:
        return set(self._owners.values())

    def owner_of_key(self, key: str) -> str | None:
        return self._owner_with(self._signed(key), self._signed)

    def owner_of_cookie(self, cookie: str) -> str | None:
        expiry = cookie.partition(".")[0]
        owner = self._owner_with(cookie, lambda key: self._cookie(key, expiry))
        return owner if owner is not None and time.time() < int(expiry) else None

    def cookie_for(self, key: str) -> str:
        return self._cookie(key, str(int(time.time()) + COOKIE_SECONDS))

    def _cookie(self, key: str, expiry: str) -> str:
        return f"{expiry}.{self._signed(f'{expiry} {key}')}"

    def _signed(self, text: str) -> str:
        return hmac.new(self._secret, text.encode(), hashlib.sha256).hexdigest()

    def _owner_with(self, proof: str, proof_of: Callable[[str], str]) -> str | None:
        """Return the owner of the key for which `proof_of` gives `proof`, comparing every key in constant time."""
        owners = self._owners.items()
        matches = [owner for key, owner in owners if hmac.compare_digest(proof.encode(), proof_of(key).encode())]
        return matches[0] if matches else None


def required_keys(settings: Settings, engine: Engine, address: str) -> Keys | None:
    """Return the keys of a service that listens on the IP address `address`, or None if it needs no key."""
    if settings.api_keys is not None:
        owners = parse_api_keys(settings.api_keys)
        _warn_of_short_keys(owners)
        return Keys(owners, _signing_secret(settings, engine))
    if is_loopback(address):
        return None
    made = _stored_secret(engine, "api_key")
    return Keys({made: DEFAULT_OWNER}, _signing_secret(settings, engine), made)


def _warn_of_short_keys(owners: Mapping[str, str]) -> None:
    if names := sorted({owner for key, owner in owners.items() if len(key) < LONG_KEY_CHARACTERS}):
        log.warning(
            "VOPKIT_API_KEYS has a short key for %s. A key of fewer than %d characters may be guessed, and has to wait "
            "while wrong keys come from its address; make a long one with: openssl rand -hex 24",
            ", ".join(names),
            LONG_KEY_CHARACTERS,
        )


def _signing_secret(settings: Settings, engine: Engine) -> str:
    """Return the cookies' secret. It includes the prefix, since signing out cannot drop a cookie of another path."""
    return _stored_secret(engine, "cookie") + settings.root_path


def is_loopback(address: str) -> bool:
    """Return whether `address` is a loopback IP address. A host name never is."""
    try:
        parsed = ip_address(address)
    except ValueError:
        return False
    return (getattr(parsed, "ipv4_mapped", None) or parsed).is_loopback


def _stored_secret(engine: Engine, name: str) -> str:
    """Return a random secret that is generated at the first start. Processes that start together get the same one."""
    with suppress(IntegrityError), transaction(engine) as session:
        if session.get(Secret, name) is None:
            session.add(Secret(name=name, value=secrets.token_hex(24)))
    with transaction(engine) as session:
        return session.scalars(select(Secret.value).where(Secret.name == name)).one()
