"""The API keeps to the OpenAPI document of every release, and no request that the document suggests breaks it."""

import copy
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness.in_process import api
from tests.harness.service import PATIENCE, ROOT, environment

RELEASED = {path.stem: json.loads(path.read_bytes()) for path in ROOT.glob("tests/data/openapi-v*.json")}
PROSE = {"description", "summary", "title", "examples", "tags", "info"}
LOWER, UPPER = ("minimum", "exclusiveMinimum", "minLength", "minItems"), ("maximum", "exclusiveMaximum", "maxLength")
# A test is quick and always the same. With VOPKIT_TEST_THOROUGH, it takes minutes and differs each time.
EFFORT = ["--max-examples=40"] if os.environ.get("VOPKIT_TEST_THOROUGH") else ["--phases=fuzzing", "-n8", "--seed=0"]
HOOKS = """
import schemathesis
schemathesis.serializer.alias("application/offset+octet-stream", "application/octet-stream")
"""


def breaks(old, new, place=()):
    """What `old` promises and `new` does not. A document may gain things, and its bounds may widen."""
    if isinstance(old, dict) and isinstance(new, dict):
        are_names = place[-1:] == ("properties",)
        for key, value in old.items():
            if are_names or key not in (*PROSE, *LOWER, *UPPER):
                yield from breaks(value, new.get(key), (*place, key))
            elif key in new and key not in PROSE and (new[key] > value if key in LOWER else new[key] < value):
                yield (*place, key)
        if new.get("additionalProperties") is False:  # only what clients send is closed
            yield from ((*place, "required", name) for name in {*new.get("required", [])} - {*old.get("required", [])})
    elif isinstance(old, list) and isinstance(new, list):
        yield from ((*place, str(item)) for item in old if all(any(breaks(item, each)) for each in new))
    elif old != new:
        yield (*place, "changed")


@pytest.mark.embedded_only
def test_the_api_offers_all_that_was_released(store, tmp_path):
    with api(store, tmp_path) as client:
        offered = client.get("/openapi.json").json()
    assert [found for name, promised in RELEASED.items() for found in breaks(promised, offered, (name,))] == []


@pytest.mark.parametrize(
    ("change", "is_break"),
    [
        (lambda paths, schemas: paths["/v1/jobs"].pop("get"), True),
        (lambda paths, schemas: paths["/v1/jobs"]["get"]["parameters"].pop(), True),
        (lambda paths, schemas: schemas["Job"]["properties"].pop("stage"), True),
        (lambda paths, schemas: schemas["JobState"]["enum"].remove("queued"), True),
        (lambda paths, schemas: schemas["JobSpec"].update(required=["tracker"]), True),
        (lambda paths, schemas: schemas["JobSpec"]["properties"]["quantiser"].update(maximum=30), True),
        (lambda paths, schemas: schemas["JobSpec"]["properties"]["quantiser"].update(maximum=32), False),
        (lambda paths, schemas: schemas["Job"]["properties"].update(cost={"type": "number"}), False),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(change, is_break):
    changed = copy.deepcopy(RELEASED["openapi-v1"])
    change(changed["paths"], changed["components"]["schemas"])
    assert any(breaks(RELEASED["openapi-v1"], changed)) == is_break


def test_schemathesis_finds_no_server_error(stack, tmp_path, clip):
    """Most ids that it sends are real, or it would get little but 404. Deleting comes last, for the same reason."""
    with stack.serving(tmp_path) as service:
        video = service.ready_video(clip)
        job = service.wait(service.submit(video, outputs="alpha,shapes"), "succeeded")
        created = service.client.post("/v1/uploads", headers={"Tus-Resumable": "1.0.0", "Upload-Length": "9"})
        ids = {"video_id": video["id"], "job_id": job["id"], "upload_id": created.headers["location"][-32:]}
        dictionaries = "".join(f'[dictionaries.{name}]\nvalues = ["{known}"]\n' for name, known in ids.items())
        uses = [f'"path.{name}" = {{ dictionary = "{name}", probability = 0.8 }}' for name in ids]
        uses.append('"body.video_id" = { dictionary = "video_id", probability = 0.8 }')
        (tmp_path / "schemathesis.toml").write_text(f"{dictionaries}[parameters]\n" + "\n".join(uses))
        command = [Path(sys.executable).with_name("schemathesis"), "run", service.client.base_url.join("/openapi.json")]
        command += ["--checks=not_a_server_error", "--suppress-health-check=all", "--max-redirects=0", *EFFORT]
        (tmp_path / "hooks.py").write_text(HOOKS)
        variables = environment() | {"SCHEMATHESIS_HOOKS": str(tmp_path / "hooks.py")}
        for methods in ("--exclude-method=DELETE", "--include-method=DELETE"):
            arguments = [*map(str, command), methods]
            run = subprocess.run(arguments, cwd=tmp_path, env=variables, capture_output=True, timeout=PATIENCE)
            assert run.returncode == 0, run.stdout.decode()
        assert 'route="/v1/jobs/{job_id}/timeline",status="200"' in service.client.get("/metrics").text
        assert "Traceback" not in service.command.output() + service.worker.output()
