"""`vopkit serve --demo`: the sample clip goes through the service as any client would send it."""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import httpx

from vopkit.errors import VopkitError
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.sample import sample_label_map, write_sample
from vopkit.store.models import UNFINISHED, JobState


def run_demo(url: str, data_dir: Path, key: str | None) -> None:
    print("Sending a sample clip through the service. The first job ever also compiles the kernels.", flush=True)
    package = data_dir / "demo-package.zip"
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    try:
        with httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False) as client:
            job = _wait_for(client, _submit_sample(client))
            package.write_bytes(_checked(client.get(job["links"]["package"])).content)
    except (httpx.HTTPError, OSError, VopkitError) as error:
        print(f"The demo did not finish: {error}", file=sys.stderr, flush=True)
    else:
        print(f"The sample's package is {package}\nThe service is at {url}; Ctrl-C stops it.", flush=True)


def _submit_sample(client: httpx.Client) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        clip = Path(folder) / "sample.mpg"
        write_sample(clip)
        files = {"file": (clip.name, clip.read_bytes()), "mask": ("mask.png", encode_label_map(sample_label_map(0)))}
    return _checked(client.post("/v1/jobs", files=files)).json()


def _wait_for(client: httpx.Client, job: dict[str, Any]) -> dict[str, Any]:
    while job["state"] in UNFINISHED:
        time.sleep(0.25)
        job = _checked(client.get(job["links"]["self"])).json()
    if job["state"] != JobState.SUCCEEDED:
        raise VopkitError(job["error"] or f"its job was {job['state']}")
    return job


def _checked(response: httpx.Response) -> httpx.Response:
    if response.is_error:
        raise VopkitError(response.json()["detail"])
    return response
