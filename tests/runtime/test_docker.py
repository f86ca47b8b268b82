"""No image is built here. These tests run the commands that the Docker files name, on loopback.

The `service` fixture runs the command of the image itself.
"""

import json
import os
import re
import shutil
import subprocess
import sys

import httpx
import pytest
import yaml

from tests.harness.service import (
    PATIENCE,
    ROOT,
    Command,
    dockerfile_instruction,
    environment,
    names_in,
    serve_options,
    serving,
)

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DEFAULTS = dict(re.findall(r"^(\w+)=(.*)$", (ROOT / "docker-compose.env").read_text(), re.MULTILINE))


def test_the_image_is_not_root_and_has_the_files_it_installs_from():
    assert dockerfile_instruction("ENTRYPOINT") == ['["vopkit"]']
    assert dockerfile_instruction("USER") == ["1000"]
    assert any("-c /src/constraints.txt" in line for line in dockerfile_instruction("RUN"))
    assert any("vopkit fetch-model" in line for line in dockerfile_instruction("RUN"))
    assert dockerfile_instruction("ENV")[0].startswith(
        "VOPKIT_MODEL_DIR=/opt/"
    )  # not on the volume, which would hide it
    assert any("vopkit.pipeline.warm_up" in line for line in dockerfile_instruction("RUN"))
    copied = {name for line in dockerfile_instruction("COPY") for name in line.split()[:-1]}
    assert copied == set(re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert [name for name in copied if not (ROOT / name).exists()] == []


def test_the_command_that_fills_the_kernel_cache_runs(tmp_path):
    (line,) = [line for line in dockerfile_instruction("RUN") if "warm_up" in line]
    without_model = environment(model_dir=tmp_path)
    subprocess.run([sys.executable, *line.split()[1:]], env=without_model, check=True, timeout=PATIENCE)


def test_compose_publishes_only_the_api_and_by_default_on_loopback():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports == ["${API_ADDRESS:-127.0.0.1:8000}:8000"]


def test_compose_waits_for_healthy_servers_and_its_workers_share_no_disk():
    for name in ("api", "worker"):
        needed = SERVICES[name]["depends_on"]
        assert all(
            "healthcheck" in SERVICES[each] and needed[each]["condition"] == "service_healthy" for each in needed
        )
        urls = [value for key, value in DEFAULTS.items() if key.endswith("_URL")]
        assert {httpx.URL(url).host for url in urls if not url.startswith("s3:")} == set(needed)
    assert SERVICES["worker"]["volumes"] == ["/data"]


def test_nothing_in_the_compose_file_outranks_the_users_own():
    for name in ("api", "worker"):
        assert SERVICES[name]["env_file"] == ["docker-compose.env", {"path": ".env", "required": False}]
        assert all(value == f"${{{key}:-}}" for key, value in SERVICES[name]["environment"].items())


@pytest.fixture
def compose_environments(tmp_path):
    """Ask the real Compose, which needs no engine for this, what each container would get."""
    for command in (["docker", "compose"], ["docker-compose"]):
        if shutil.which(command[0]):
            version = subprocess.run([*command, "version", "--short"], capture_output=True, text=True)
            numbers = tuple(map(int, re.findall(r"\d+", version.stdout)))  # none in a build that says "dev"
            if version.returncode == 0 and (not numbers or numbers >= (2, 24)):
                break
    else:
        pytest.skip("Docker Compose 2.24 or later is not installed")
    for name in ("docker-compose.yml", "docker-compose.env"):
        shutil.copy(ROOT / name, tmp_path)

    def resolve(**shell):
        variables = {name: os.environ[name] for name in ("PATH", "HOME")} | shell
        config = subprocess.check_output([*command, "config", "--format", "json"], cwd=tmp_path, env=variables)
        return {name: service.get("environment") for name, service in json.loads(config)["services"].items()}

    return resolve


def test_compose_takes_any_setting_from_the_env_file(compose_environments, tmp_path):
    own = {name: f"my-{name}" for name in [*DEFAULTS, "VOPKIT_API_KEYS", "VOPKIT_THREADS"]} | {"AWS_ENDPOINT_URL": ""}
    (tmp_path / ".env").write_text("".join(f"{name}={value}\n" for name, value in own.items()))
    given = compose_environments()
    assert given["api"] == given["worker"] == own


@pytest.mark.parametrize("env_file", [None, "POSTGRES_PASSWORD='a $b #c\"'\nS3_PASSWORD='${d} \\n=e'\n"])
def test_compose_gives_its_servers_and_their_clients_the_same_passwords(compose_environments, tmp_path, env_file):
    if env_file:
        (tmp_path / ".env").write_text(env_file)
    given = compose_environments(AWS_ACCESS_KEY_ID="of-another-account", VOPKIT_API_KEYS="me:key")
    api = given["api"]
    assert (api["PGPASSWORD"] == "vopkit-postgres") == (env_file is None)
    assert api["PGPASSWORD"] == given["postgres"]["POSTGRES_PASSWORD"]
    assert api["AWS_SECRET_ACCESS_KEY"] == given["s3"]["ROOT_SECRET_KEY"]
    assert api["AWS_ACCESS_KEY_ID"] == given["s3"]["ROOT_ACCESS_KEY"]
    assert api["VOPKIT_API_KEYS"] == "me:key"


@pytest.mark.cluster_only
def test_the_commands_of_compose_run_a_job(stack, tmp_path, clip):
    api, worker = SERVICES["api"], SERVICES["worker"]
    settings = stack.settings(tmp_path)
    assert {f"VOPKIT_{name.upper()}" for name in settings if name != "data_dir"} < set(DEFAULTS)
    with (
        Command(worker["command"], tmp_path / "worker.log", **settings | {"data_dir": tmp_path / "own"}) as working,
        serving(tmp_path, *serve_options(api["command"]), **settings) as service,
    ):
        health_check = api["healthcheck"]["test"][-1].replace("8000", str(service.client.base_url.port))
        subprocess.run([sys.executable, "-c", health_check], check=True)
        job = service.submit(service.upload(clip))
        assert "manifest.json" in names_in(service.package(job))
        assert (job["id"] in working.output(), service.command.pool()) == (True, [])
