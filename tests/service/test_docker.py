"""No image is built here. These tests run the commands that the Docker files name, on loopback.

The `service` fixture runs the command of the image itself.
"""

import re
import subprocess
import sys

import yaml

from tests.service.harness import (
    PATIENCE,
    ROOT,
    Command,
    dockerfile_instruction,
    environment,
    free_port,
    names_in,
    redis_server,
    serve_options,
    serving,
)

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def test_the_image_is_not_root_and_has_the_files_it_installs_from():
    assert dockerfile_instruction("ENTRYPOINT") == ['["vopkit"]']
    assert dockerfile_instruction("USER") == ["1000"]
    assert "-c /src/constraints.txt" in dockerfile_instruction("RUN")[0]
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


def test_compose_publishes_only_on_loopback():
    assert [port for service in SERVICES.values() for port in service.get("ports", [])] == ["127.0.0.1:8000:8000"]


def test_the_commands_of_compose_run_a_job_on_real_redis(tmp_path, clip, system_program):
    api, worker, redis = SERVICES["api"], SERVICES["worker"], SERVICES["redis"]
    port = free_port()
    broker_url = api["environment"]["VOPKIT_BROKER_URL"].replace("redis:6379", f"127.0.0.1:{port}")
    settings = {"broker_url": broker_url, "data_dir": tmp_path / "data"}
    with (
        redis_server(system_program(redis["command"][0]), port, tmp_path, redis["command"][1:]),
        Command(worker["command"], tmp_path / "worker.log", **settings) as worker_command,
        serving(tmp_path, *serve_options(api["command"]), **settings) as service,
    ):
        health_check = api["healthcheck"]["test"][-1].replace("8000", str(service.client.base_url.port))
        subprocess.run([sys.executable, "-c", health_check], check=True)
        job = service.submit(service.upload(clip))
        assert "manifest.json" in names_in(service.package(job))
        assert job["id"] in worker_command.output()
        assert len(service.command.family()) == 1
