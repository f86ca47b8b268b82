"""A further video stream of a stored file, as a video of its own."""

import io
import itertools
import json
import zipfile

import av
import numpy as np
import pytest
from PIL import Image

from tests.harness.in_process import job_spec
from tests.harness.service import assert_problem

WIDTHS = (160, 80)


@pytest.fixture
def two_streams(tmp_path):
    with av.open(tmp_path / "two.ts", "w") as container:
        streams = [container.add_stream("mpeg2video", 25, width=width, height=96) for width in WIDTHS]
        for number, stream in itertools.product([*range(8), None], streams):
            picture = None if number is None else av.VideoFrame.from_ndarray(np.full((96, 160, 3), number, np.uint8))
            container.mux(stream.encode(picture))
    return tmp_path / "two.ts"


def test_another_stream_is_a_video_that_outlasts_the_first(stack, two_streams, tmp_path):
    with stack.serving(tmp_path) as service:
        client = service.client
        first = service.wait(
            client.post("/v1/videos", files={"file": ("é.ts", two_streams.read_bytes())}).json(), "ready"
        )
        other, path, key = 1 - first["stream"], f"{first['links']['self']}/streams", {"Idempotency-Key": "once"}
        before = service.stored("videos")
        assert_problem(client.post(f"{path}/2"), 422, "no video stream 2")
        assert service.stored("videos") == before

        made = client.post(f"{path}/{other}", headers=key)
        second = service.wait(made.json(), "ready")
        assert (made.status_code, made.headers["location"]) == (201, second["links"]["self"])
        assert (second["stream"], second["name"], second["checksum"]) == (other, "é.ts", first["checksum"])
        assert client.post(f"{path}/{other}", headers=key).json()["id"] == second["id"]
        assert_problem(client.post(f"{path}/{1 - other}", headers=key), 422, "different request")

        third = service.wait(client.post(f"{path}/{other}").json(), "ready")
        client.delete(third["links"]["self"]).raise_for_status()
        assert Image.open(io.BytesIO(client.get(f"{first['links']['self']}/frames/7").content)).width == first["width"]
        client.delete(first["links"]["self"]).raise_for_status()
        assert Image.open(io.BytesIO(client.get(f"{second['links']['self']}/frames/7").content)).width == WIDTHS[other]

        job = service.wait(client.post("/v1/jobs", json=job_spec(second, tracker="fast", end=2)).json(), "succeeded")
        for one in (job, client.post(job["links"]["exports"], json={"outputs": ["coco"]}).json()):
            manifest = json.loads(zipfile.ZipFile(io.BytesIO(service.package(one))).read("manifest.json"))
            spec = client.get(f"{one['links']['self']}/spec").json()
            assert spec["stream"] == manifest["settings"]["stream"] == manifest["source"]["stream"] == other
