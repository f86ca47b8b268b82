"""The operator's own broker, with TLS and a password: a real Redis, and certificates that are made here."""

import socket
import threading
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
import redis
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.harness.servers import Redis, free_port
from tests.harness.service import names_in, run_vopkit, serving
from vopkit.errors import InputError
from vopkit.settings import Settings
from vopkit.store.models import JobRecord
from vopkit.workers.broker import BROKER_ERRORS, Broker

PASSWORD = "s3cret-word"


def write_certificate(path, name=None, authority=None, days=1):
    """Write a certificate to `path`.crt, and with its key to `path`.pem. Without an authority, it is one itself."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name.from_rfc4514_string(f"CN={path.name}")
    issuer, signer = authority or (subject, key)
    validity = now - timedelta(days=2), now + timedelta(days=days)
    builder = x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number(), *validity)
    for extension, critical in [
        (x509.BasicConstraints(ca=authority is None, path_length=None), True),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False),
        (x509.SubjectAlternativeName([name]) if name else x509.KeyUsage(*[False] * 5, True, *[False] * 3), False),
    ]:
        builder = builder.add_extension(extension, critical)
    pem = serialization.Encoding.PEM
    certificate = builder.sign(signer, hashes.SHA256()).public_bytes(pem)
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.with_suffix(".crt").write_bytes(certificate)
    path.with_suffix(".pem").write_bytes(certificate + private)
    return subject, key


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder, loopback = tmp_path_factory.mktemp("keys"), x509.IPAddress(ip_address("127.0.0.1"))
    ours = write_certificate(folder / "ca")
    write_certificate(folder / "right", loopback, ours)
    write_certificate(folder / "expired", loopback, ours, days=-1)
    write_certificate(folder / "misnamed", x509.DNSName("other.example"), ours)
    write_certificate(folder / "stranger", loopback, write_certificate(folder / "other-ca"))
    return folder


class TlsRedis(Redis):
    """It speaks TLS on `tls_port`, and plainly on `port`, through which the tests look on."""

    def __init__(self, program, keys, name, client_certificates="no"):
        self.tls_port, pem = free_port(), keys / f"{name}.pem"
        options = {"tls-port": self.tls_port, "tls-cert-file": pem, "tls-key-file": pem, "requirepass": PASSWORD}
        options |= {"tls-ca-cert-file": keys / "ca.crt", "tls-auth-clients": client_certificates, "save": ""}
        super().__init__(program, [word for option, value in options.items() for word in (f"--{option}", str(value))])

    def url(self, query="", password=PASSWORD, database=0):
        return f"rediss://:{password}@127.0.0.1:{self.tls_port}/{database}?{query}".removesuffix("?")

    def logins(self):
        """The number of commands that brought a password, without the one that asks."""
        with redis.Redis("127.0.0.1", self.port, password=PASSWORD) as client:
            counts = client.info("commandstats")
        return sum(counts.get(f"cmdstat_{name}", {"calls": 0})["calls"] for name in ("auth", "hello")) - 1


@pytest.fixture(scope="module")
def tls_redis(system_program, keys):
    return lambda *arguments: TlsRedis(system_program("redis-server"), keys, *arguments)


@pytest.fixture(scope="module")
def server(tls_redis):
    with tls_redis("right") as running:
        yield running


def broker(url):
    return Broker(Settings(broker_url=url))


def test_a_private_ca_runs_a_job(server, keys, tmp_path, clip):
    with serving(tmp_path, broker_url=server.url(f"ssl_ca_certs={keys}/ca.crt", database=1)) as service:
        assert "manifest.json" in names_in(service.package(service.submit(service.upload(clip))))
        assert '"warning"' not in service.command.output()


@pytest.mark.parametrize(
    ("name", "query", "cause"),
    [
        ("right", "", "ssl_ca_certs=FILE"),
        ("right", "ssl_cert_reqs=", "ssl_ca_certs=FILE"),
        ("stranger", "ssl_ca_certs={keys}/ca.crt", "ssl_ca_certs=FILE"),
        ("expired", "ssl_ca_certs={keys}/ca.crt", "certificate has expired"),
        ("misnamed", "ssl_ca_certs={keys}/ca.crt", "a name .* that the certificate lists"),
    ],
)
def test_a_server_that_is_not_trusted_never_gets_the_password(tls_redis, keys, name, query, cause, caplog):
    with tls_redis(name) as impostor:
        client = broker(impostor.url(query.format(keys=keys)))
        with pytest.raises(InputError, match=cause):
            client.check()
        client.announce(JobRecord, ["one"])
        assert "certificate is not trusted" in caplog.text
        with pytest.raises(BROKER_ERRORS):
            client.backlog(JobRecord)
        with pytest.raises(BROKER_ERRORS), client.celery.connection_for_read() as as_a_worker:
            as_a_worker.connect()
        assert impostor.logins() == 0


def test_a_fallback_is_verified_too(tls_redis, keys):
    with tls_redis("stranger") as impostor:
        client = broker(f"redis://127.0.0.1:{free_port()}/0;{impostor.url()}")
        with pytest.raises(InputError, match="not trusted"):
            client.check()
        with pytest.raises(BROKER_ERRORS), client.celery.connection_for_read() as connection:
            connection.maybe_switch_next()
            assert connection.port == impostor.tls_port
            connection.connect()
        assert impostor.logins() == 0


def test_the_systems_authorities_count(tls_redis, keys, monkeypatch):
    """In a new process, since redis-py keeps its TLS contexts."""
    monkeypatch.setenv("SSL_CERT_FILE", str(keys / "ca.crt"))
    with tls_redis("misnamed") as misnamed:
        result = run_vopkit("worker", broker_url=misnamed.url(), data_dir=keys / "data")
        assert (result.returncode, misnamed.logins()) == (2, 0)
    [sentence] = result.stderr.splitlines()
    assert "that the certificate lists" in sentence
    assert PASSWORD not in sentence


@pytest.mark.parametrize(
    "query", ["ssl_cert_reqs=none", "ssl_cert_reqs=CERT_NONE", "ssl_check_hostname=false&ssl_ca_certs={keys}/ca.crt"]
)
def test_a_check_can_be_turned_off_with_a_warning(tls_redis, keys, query, caplog):
    with tls_redis("misnamed") as misnamed:
        client = broker(misnamed.url(query.format(keys=keys)))
        client.check()
        assert "could pose as the broker" in caplog.text
        client.announce(JobRecord, ["one"])
        assert client.backlog(JobRecord) == 1
        assert misnamed.logins() > 0


def test_a_client_certificate(tls_redis, keys, caplog):
    with tls_redis("right", "yes") as strict:
        query = f"ssl_ca_certs={keys}/ca.crt"
        broker(strict.url(f"{query}&ssl_certfile={keys}/right.crt&ssl_keyfile={keys}/right.pem")).check()
        assert caplog.text == ""
        with pytest.raises(InputError, match="client certificate"):
            broker(strict.url(query)).check()


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"password": f"not-{PASSWORD}"}, "refuses the password"),
        ({"password": ""}, "wants one"),
        ({"password": f"{PASSWORD}/x"}, "percent-encode"),
        ({"database": 5000}, "DB index is out of range"),
        ({"database": "jobs"}, "jobs"),
        ({"query": "ssl_ca_certs={keys}/missing.crt"}, "missing.crt .*No such file"),
        ({"query": f"ssl_ca_certs={__file__}"}, "not in PEM format"),
        ({"query": "ssl_certfile={keys}/right.crt&ssl_keyfile={keys}/stranger.pem"}, "matching pair"),
        ({"query": "ssl_cert_reqs=perhaps"}, "ssl_cert_reqs=required"),
        ({"query": "ssl_ca_cert=ca.crt"}, "ssl_ca_cert"),
        ({"query": "colour=red"}, "options"),
    ],
)
def test_what_no_waiting_would_cure_is_refused(server, keys, parts, cause):
    query = parts.get("query", "ssl_ca_certs={keys}/ca.crt").format(keys=keys)
    with pytest.raises(InputError, match=cause) as refusal:
        broker(server.url(**parts | {"query": query})).check()
    assert "VOPKIT_BROKER_URL" in str(refusal.value)
    assert PASSWORD not in str(refusal.value)


def test_a_plain_url_for_a_port_with_tls(server):
    with pytest.raises(InputError, match="with rediss://"):
        broker(f"redis://127.0.0.1:{server.tls_port}/0").check()


@contextmanager
def hanging_up():
    """A port that accepts and closes, as a proxy does while its broker is down."""
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def hang_up():
            with suppress(OSError):
                while True:
                    listener.accept()[0].close()

        threading.Thread(target=hang_up, daemon=True).start()
        yield listener.getsockname()[1]
        listener.shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize("scheme", ["redis", "rediss"])
def test_a_broker_that_is_down_is_only_an_outage(scheme, caplog):
    with hanging_up() as proxy:
        for port in (free_port(), proxy):
            broker(f"{scheme}://:{PASSWORD}@127.0.0.1:{port}/0").check()
    assert caplog.text.count("work waits until it can") == 2
    assert PASSWORD not in caplog.text
