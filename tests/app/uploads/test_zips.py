"""A DVD or pictures, uploaded as a zip."""

import io
import json
import zipfile

import numpy as np
import pytest
from PIL import Image

from tests.harness.service import BOX, HEIGHT, WIDTH, assert_problem
from tests.sources import members_of, pictures, write_pictures, write_title, zipped

TUS = {"Tus-Resumable": "1.0.0", "Content-Type": "application/offset+octet-stream"}
FRAMES = pictures(12, (WIDTH, HEIGHT), grain=24)


@pytest.fixture
def members(tmp_path):
    return members_of(write_pictures(tmp_path / "frames", FRAMES), "take/") | {"__MACOSX/take/._1.png": b"twin"}


def source_of(service, job):
    with zipfile.ZipFile(io.BytesIO(service.package(job))) as package:
        return json.loads(package.read("manifest.json"))["source"]


def test_pictures_arrive_by_every_route(service, members):
    post, content = service.client.post, zipped(members)
    resumable = post("/v1/uploads", content=content, headers=TUS | {"Upload-Length": str(len(content))})
    for answer in (
        post("/v1/videos", content=content),
        post("/v1/videos", files={"file": ("take.zip", content)}),
        service.client.get(f"/v1/videos/{resumable.headers['vopkit-video-id']}"),
    ):
        video = service.wait(answer.json(), "ready")
        assert (video["container"], video["frames"], video["frame_rate"]) == ("pictures", 12, 25)
    frame = Image.open(io.BytesIO(service.client.get(video["links"]["frames"].format(n=10)).content))
    assert np.abs(np.array(frame).astype(int) - FRAMES[10]).mean() < 2

    fields = {"box": BOX, "frame": "3", "outputs": "alpha", "tracker": "paper", "frame_rate": "24"}
    source = source_of(service, post("/v1/jobs", files={"file": content}, data=fields).json())
    assert (source["frames"], source["frame_rate"], source["duration"]) == (12, 24, 0.5)
    assert_problem(post("/v1/jobs", files={"file": content}, data=fields | {"title": "1"}), 422, "only to a DVD")


def test_a_job_chooses_a_title_of_an_uploaded_dvd(service, tmp_path):
    write_title(tmp_path / "VIDEO_TS", 1, pictures(6, (80, HEIGHT)), parts=1)
    write_title(tmp_path / "VIDEO_TS", 2, pictures(30, (WIDTH, HEIGHT)))
    video = service.wait(service.client.post("/v1/videos", content=zipped(members_of(tmp_path))).json(), "ready")
    assert (video["title"], video["frames"]) == (2, 30)
    assert service.client.get(video["links"]["frames"].format(n=29)).status_code == 200
    assert source_of(service, service.submit(video, end=3))["title"] == 2
    source = source_of(service, service.submit(video, title=1))
    assert (source["title"], source["frames"], source["width"]) == (1, 6, 80)
    job = {"video_id": video["id"], "objects": [{"id": 1, "prompts": [{"box": [100, 20, 40, 40]}]}]}
    for choice, cause in (({"title": 1}, "80x96"), ({"title": 3}, "no title 3"), ({"frame_rate": 24}, "applies only")):
        assert_problem(service.client.post("/v1/jobs", json=job | choice), 422, cause)


@pytest.mark.embedded_only
def test_a_bad_zip_is_refused(service, members):
    first = members["take/1.png"]
    for content, cause in (
        (zipped(members)[:-30], "cut short"),
        (zipped({"VTS_01_1.VOB": bytes(2_000_001)}), "VOPKIT_MAX_UPLOAD_BYTES"),
        (zipped({f"{number}.png": b"" for number in range(41)}), "VOPKIT_MAX_FRAMES"),
        (zipped({"../1.png": first}), "leads out"),
        (zipped({"1.png": first}, zipfile.ZIP_LZMA), "unusual"),
    ):
        assert_problem(service.client.post("/v1/videos", content=content), 422, cause)
    late = service.client.post("/v1/videos", content=zipped(members | {"take/9.png": first[:200]}))
    assert "9.png is cut short" in service.wait(late.json(), "failed")["error"]
