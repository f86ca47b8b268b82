"""How the AWS_* variables and the profiles are read, and which buckets are refused at the start."""

import json
import re
import ssl
import sys
from ipaddress import ip_address

import pytest
from cryptography import x509

from tests.harness.scripted_bucket import (
    EMPTY_LIST,
    answered_by,
    files_at,
    open_bucket,
    refusal,
    reply,
    scripted_bucket,
)
from tests.harness.servers import aws_variables, free_port
from tests.harness.service import run_vopkit
from tests.runtime.test_external_broker import write_certificate
from vopkit.errors import VopkitError
from vopkit.store.storage.failures import StorageSetupError

NOWHERE = "http://127.0.0.1:1"
NO_KEYS = {"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None}


class Signatures(list):
    """An empty bucket that notes the key and the region of each request."""

    def __call__(self, request):
        self.append(re.search(r"Credential=(.+?)/\d+/(.+?)/", request.headers["Authorization"]).groups())
        reply(request, body=EMPTY_LIST)

    def of_every_client(self):
        self.clear()
        files = open_bucket()
        files.check_setup()
        files.delete_folder("f")
        assert len(self) == 5
        (signature,) = set(self)
        return signature


def shared_files(folder, config, credentials=""):
    (folder / "config").write_text(config)
    (folder / "credentials").write_text(credentials)
    return {"AWS_CONFIG_FILE": folder / "config", "AWS_SHARED_CREDENTIALS_FILE": folder / "credentials"}


def test_empty_variables_count_as_unset(tmp_path):
    names = "ENDPOINT_URL_S3 ENDPOINT REGION DEFAULT_REGION PROFILE SESSION_TOKEN CA_BUNDLE CONFIG_FILE ALLOW_HTTP"
    names += " VIRTUAL_HOSTED_STYLE_REQUEST SERVER_SIDE_ENCRYPTION CHECKSUM_ALGORITHM MAX_ATTEMPTS"
    empty, seen = {f"AWS_{name}": "" for name in names.split()}, Signatures()
    with scripted_bucket(seen) as endpoint, aws_variables(endpoint, HOME=tmp_path, **empty):
        assert seen.of_every_client() == ("dummy-credential", "us-east-1")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("AWS_ENDPOINT_URL", value) for value in ("127.0.0.1:1", "http://", "http://127.0.0.1:1 ")],
        ("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:port"),
        ("AWS_REGION", "eu west"),
        ("AWS_CA_BUNDLE", "missing.pem"),
        ("AWS_CA_BUNDLE", __file__),
        ("AWS_ACCESS_KEY_ID", "key\n"),
        ("AWS_SECRET_ACCESS_KEY", ""),
        ("AWS_PROFILE", "missing"),
    ],
)
def test_a_bad_variable_is_named(name, value):
    with aws_variables(NOWHERE, **{name: value}), pytest.raises(VopkitError, match=name):
        open_bucket()


def test_a_panic_is_an_error_like_any_other():
    with aws_variables(NOWHERE, AWS_TOKEN="a\nb"), pytest.raises(StorageSetupError, match="check the AWS_"):
        open_bucket().read("a")


def test_no_credentials_are_refused():
    with aws_variables(NOWHERE, **NO_KEYS), pytest.raises(StorageSetupError, match="no credentials"):
        open_bucket()


def test_profiles_give_keys_region_and_endpoint_and_variables_outrank_them(tmp_path):
    seen, keys = Signatures(), "[{0}]\naws_access_key_id = {0}-key\naws_secret_access_key = dummy\n"
    (tmp_path / "keys").write_text(json.dumps({"Version": 1, "AccessKeyId": "made-key", "SecretAccessKey": "dummy"}))
    process = f"""{sys.executable} -c "print(open('{tmp_path / "keys"}').read())" """
    with scripted_bucket(seen) as endpoint:
        config = f"[default]\nregion = eu-north-1\n[profile made]\ncredential_process = {process}\n"
        config += f"[profile film]\nregion = eu-west-1\nendpoint_url = {endpoint}\n"
        config += f"[profile tape]\nendpoint_url = {NOWHERE}\nservices = own\n"
        config += f"[services own]\ns3 =\n  endpoint_url = {endpoint}\n"
        files = shared_files(tmp_path, config, "".join(map(keys.format, ["default", "film", "tape"])))
        for variables, signature in [
            (NO_KEYS, ("default-key", "eu-north-1")),
            (NO_KEYS | {"AWS_PROFILE": "film", "AWS_ENDPOINT_URL": None}, ("film-key", "eu-west-1")),
            (NO_KEYS | {"AWS_PROFILE": "tape", "AWS_ENDPOINT_URL": None}, ("tape-key", "us-east-1")),
            (NO_KEYS | {"AWS_PROFILE": "made"}, ("made-key", "us-east-1")),
            ({"AWS_PROFILE": "film", "AWS_REGION": "sa-east-1"}, ("dummy-credential", "sa-east-1")),
        ]:
            # Should the profile's endpoint be missed, the request ends at this proxy, and not at AWS.
            with aws_variables(endpoint, HTTPS_PROXY=NOWHERE, NO_PROXY="127.0.0.1", **files | variables):
                assert seen.of_every_client() == signature


@pytest.mark.parametrize(("token_service", "is_refused"), [(None, False), (refusal(403, "AccessDenied"), True)])
def test_a_profiles_role_that_is_denied_is_refused_and_one_that_is_out_of_reach_is_not(
    tmp_path, caplog, token_service, is_refused
):
    config = "[default]\nrole_arn = arn:aws:iam::123456789012:role/dummy\nsource_profile = base\n"
    files = shared_files(tmp_path, config, "[base]\naws_access_key_id = dummy\naws_secret_access_key = dummy\n")
    with scripted_bucket(token_service) as endpoint:
        address = endpoint if token_service else NOWHERE
        with aws_variables(address, AWS_MAX_ATTEMPTS=1, **files | NO_KEYS):
            if is_refused:
                with pytest.raises(StorageSetupError, match="credentials"):
                    open_bucket().check_setup()
            else:
                open_bucket().check_setup()
                assert "work will wait" in caplog.text


@pytest.mark.parametrize(
    ("answer", "remedy"),
    [
        (refusal(301, "PermanentRedirect", x_amz_bucket_region="eu-west-1"), "set AWS_REGION=eu-west-1$"),
        (refusal(301, "PermanentRedirect", "<Endpoint>b.s3.eu-west-2.amazonaws.com</Endpoint>"), "=eu-west-2$"),
        (refusal(301, "PermanentRedirect"), "another region; set AWS_REGION"),
        (refusal(400, "AuthorizationHeaderMalformed", "<Region>garage</Region>"), "set AWS_REGION=garage$"),
        (refusal(404, "NoSuchBucket"), "does not exist; create it"),
        (refusal(403, "SignatureDoesNotMatch"), "credentials"),
        (refusal(400, "ExpiredToken"), "credentials"),
        (refusal(403, "RequestTimeTooSkewed"), "clock"),
        (lambda request: reply(request, 403 if "list-type" in request.path else 200), "policy"),
    ],
)
def test_a_bucket_that_cannot_work_is_refused(answer, remedy):
    with answered_by(answer) as files, pytest.raises(StorageSetupError, match=remedy):
        files.check_setup()


@pytest.mark.parametrize("answer", [refusal(503, "SlowDown"), refusal(403, "QuotaExceeded"), None])
def test_a_bucket_that_is_down_is_not(answer, caplog):
    with answered_by(answer) as files:
        (files if answer else files_at(free_port())).check_setup()
    assert "work will wait" in caplog.text


def test_the_service_does_not_start_in_the_wrong_region(tmp_path):
    moved = refusal(301, "PermanentRedirect", x_amz_bucket_region="eu-west-1")
    with scripted_bucket(moved) as endpoint, aws_variables(endpoint):
        done = run_vopkit("serve", "--port", "0", data_dir=tmp_path, storage_url="s3://bucket")
    assert done.returncode and done.stderr.endswith("set AWS_REGION=eu-west-1\n")


def test_https_to_a_plain_server_is_refused(servers):
    with aws_variables(servers.s3.endpoint.replace("http", "https")), pytest.raises(StorageSetupError, match="https"):
        open_bucket().check_setup()


def test_a_private_ca_is_trusted_once_it_is_named(tmp_path):
    write_certificate(tmp_path / "server", x509.IPAddress(ip_address("127.0.0.1")), write_certificate(tmp_path / "ca"))
    tls, seen = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), Signatures()
    tls.load_cert_chain(tmp_path / "server.pem")
    with scripted_bucket(seen, tls) as endpoint:
        with aws_variables(endpoint), pytest.raises(StorageSetupError, match="AWS_CA_BUNDLE"):
            open_bucket().check_setup()
        assert seen == []
        in_profile = shared_files(tmp_path, f"[default]\nca_bundle = {tmp_path / 'ca.crt'}")
        for variables in ({"AWS_CA_BUNDLE": tmp_path / "ca.crt"}, in_profile):
            with aws_variables(endpoint, **variables):
                assert seen.of_every_client() == ("dummy-credential", "us-east-1")
