"""The operator's own broker: the checks on VOPKIT_BROKER_URL, and the faults that no waiting will cure."""

import socket
import ssl
from typing import Any
from urllib.parse import parse_qs, urlsplit

from kombu import Connection
from redis.exceptions import AuthenticationError, NoPermissionError, ResponseError

from vopkit.errors import InputError

_VARIABLE = "VOPKIT_BROKER_URL"
_NAME_MISMATCHES = (62, 64)  # OpenSSL's codes, for a host name and for an IP address
_FILE_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
# Redis has no codes for these. Its other refusals, such as BUSY and MASTERDOWN, pass in time.
_LASTING_REFUSALS = ("DB index", "SELECT is not allowed", "DENIED", "without any password configured")


def broker_urls(setting: str) -> list[str]:
    """Return the broker's URL and any fallbacks after semicolons, with TLS verified unless a URL says otherwise."""
    if not setting.startswith(("redis://", "rediss://", "redis+socket://")):
        raise InputError(f"{_VARIABLE} must look like redis://HOST:6379/0")
    try:
        urls = [_verified(url) for url in setting.split(";") if url]
        options = [_tls_options(url) for url in urls]
    except (KeyError, TypeError, ValueError):  # their messages may quote the password
        raise InputError(
            f"{_VARIABLE} cannot be read; percent-encode any of /?#@; in its password, and check its port and its "
            "options, such as ssl_ca_certs=FILE and ssl_cert_reqs=required"
        ) from None
    for each in options:
        _tls_context(each)
    return urls


def skips_verification(url: str) -> bool:
    """Return whether a URL asks for TLS, but without the check of the certificate or of its name."""
    options = _tls_options(url)
    return options.get("ssl_cert_reqs") == ssl.CERT_NONE or options.get("ssl_check_hostname") is False


def lasting_fault(error: BaseException | None) -> str | None:
    """Return the cause and the remedy of a failed connection, or None for an outage. The whole chain is searched."""
    while error is not None:
        if isinstance(error, ssl.SSLCertVerificationError):
            remedy = (
                f"use a name in {_VARIABLE} that the certificate lists"
                if error.verify_code in _NAME_MISMATCHES
                else f"renew it if it has expired, or name its CA by adding ?ssl_ca_certs=FILE to {_VARIABLE}"
            )
            return f"the broker's certificate is not trusted ({error.verify_message.rstrip('.')}); {remedy}"
        if isinstance(error, ssl.SSLError) and (advice := _tls_remedy(getattr(error, "reason", None) or "")):
            return f"TLS with the broker failed ({error.reason.lower().replace('_', ' ')}); {advice}"
        if isinstance(error, AuthenticationError):
            return f"the broker refuses the password, or wants one; check the USER:PASSWORD@ in {_VARIABLE}"
        if isinstance(error, NoPermissionError):
            return f"the broker's ACL allows too little ({error}); widen it, or name another user in {_VARIABLE}"
        if isinstance(error, ResponseError) and any(words in str(error) for words in _LASTING_REFUSALS):
            return f"the broker refuses the connection ({str(error).partition('. ')[0]}); check {_VARIABLE}"
        error = error.__cause__ or error.__context__
    return None


def handshake_fault(url: str) -> str | None:
    """Tell from a bare TLS handshake why a broker hangs up, or return None. No password and no command is sent.

    Its alert about a client certificate is easily lost, since the client has by then begun to write.
    """
    if url.startswith("redis+socket:"):
        return None
    target, options = Connection(url), _tls_options(url)
    context = _tls_context(options)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    try:
        with (
            socket.create_connection((target.hostname or "127.0.0.1", target.port or 6379), timeout=2) as plain,
            context.wrap_socket(plain, server_hostname=target.hostname) as secured,
        ):
            if not options:
                return f"the broker speaks TLS on this port; begin {_VARIABLE} with rediss://"
            secured.recv(1)
    except OSError as error:
        return lasting_fault(error) if options else None
    return None


def _tls_remedy(reason: str) -> str | None:
    if reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
        return f"if it does not speak TLS on this port, begin {_VARIABLE} with redis://"
    if "ALERT" in reason and any(word in reason for word in ("CERTIFICATE", "UNKNOWN_CA", "HANDSHAKE_FAILURE")):
        return f"name a client certificate that it accepts with ssl_certfile and ssl_keyfile in {_VARIABLE}"
    return None


def _verified(url: str) -> str:
    """kombu checks no certificate unless it is told to. Once it is, redis-py checks the host name too."""
    parts = urlsplit(url)
    if parts.scheme != "rediss" or "ssl_cert_reqs" in parse_qs(parts.query):
        return url
    return f"rediss://{parts.netloc}{parts.path}?{parts.query}&ssl_cert_reqs=required"


def _tls_options(url: str) -> dict[str, Any]:
    """Return the options as kombu reads them, without connecting."""
    return dict(Connection(url).ssl or {})


def _tls_context(options: dict[str, Any]) -> ssl.SSLContext:
    """Load the certificates, or raise InputError. redis-py reports a missing file as if the broker were down."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority, certificate, key = map(options.get, _FILE_OPTIONS)
    named = f"ssl_ca_certs={authority}"
    try:
        if authority:
            context.load_verify_locations(authority)
        if certificate or key:
            named = " and ".join(f"{name}={options[name]}" for name in _FILE_OPTIONS[1:] if name in options)
            context.load_cert_chain(certificate or "", key, options.get("ssl_password", ""))
    except OSError as error:
        cause = "not in PEM format, or not a matching pair" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(
            f"{named} in {_VARIABLE} cannot be used ({cause}); name a PEM file that this machine's processes can read"
        ) from None
    return context
