"""No image is built here. These tests run the commands that the Docker files name, on loopback.

The `service` fixture runs the command of the image itself.
"""

import re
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
        urls = [value for key, value in SERVICES[name]["environment"].items() if key.endswith("_URL")]
        assert {httpx.URL(url).host for url in urls if not url.startswith("s3:")} == set(needed)
    assert SERVICES["worker"]["volumes"] == ["/data"]


@pytest.mark.cluster_only
def test_the_commands_of_compose_run_a_job(stack, tmp_path, clip):
    api, worker = SERVICES["api"], SERVICES["worker"]
    settings = stack.settings(tmp_path)
    assert {f"VOPKIT_{name.upper()}" for name in settings if name != "data_dir"} < set(api["environment"])
    with (
        Command(worker["command"], tmp_path / "worker.log", **settings | {"data_dir": tmp_path / "own"}) as working,
        serving(tmp_path, *serve_options(api["command"]), **settings) as service,
    ):
        health_check = api["healthcheck"]["test"][-1].replace("8000", str(service.client.base_url.port))
        subprocess.run([sys.executable, "-c", health_check], check=True)
        job = service.submit(service.upload(clip))
        assert "manifest.json" in names_in(service.package(job))
        assert (job["id"] in working.output(), service.command.pool()) == (True, [])
