"""Send the sample to a running service, wait for the job and download its package.

    python examples/make_sample.py
    vopkit serve                      # in another terminal
    python examples/http_job.py [URL]

The result is sample/package.zip. If the service has keys, give one as VOPKIT_API_KEY.
"""

import os
import sys
import time
from pathlib import Path
from urllib.parse import urljoin

import httpx

folder = Path("sample")
url = sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:8000"
key = os.environ.get("VOPKIT_API_KEY")


def checked(response: httpx.Response) -> httpx.Response:
    """Stop at an error, whose problem document names the cause."""
    if response.is_error:
        sys.exit(response.json()["detail"])
    return response


with httpx.Client(base_url=url, headers={"Authorization": f"Bearer {key}"} if key else {}, timeout=60) as client:
    with (folder / "video.mpg").open("rb") as video, (folder / "first.png").open("rb") as mask:
        options = {"tracker": "fast", "outputs": "alpha"}
        job = checked(client.post("/v1/jobs", files={"file": video, "mask": mask}, data=options)).json()

    while job["state"] in ("queued", "running"):
        time.sleep(0.5)
        job = checked(client.get(urljoin(url, job["links"]["self"]))).json()  # a link has the URL's prefix, if any
        print(f"{job['state']}: {job['progress']:.0%}")
    if job["state"] != "succeeded":
        sys.exit(job["error"] or f"the job is {job['state']}")

    (folder / "package.zip").write_bytes(checked(client.get(urljoin(url, job["links"]["package"]))).content)
