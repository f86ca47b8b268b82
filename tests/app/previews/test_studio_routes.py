"""The routes that the studio is built on."""

import io
import json
from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np
import pytest
from PIL import Image
from sqlalchemy import func, select

from tests.harness.service import FRAMES, HEIGHT, ROOT, WIDTH, assert_problem, serving, wait_until
from vopkit.codecs.vks import ShapeReader
from vopkit.media.colour import to_rgb
from vopkit.media.sample import SAMPLE_FRAMES
from vopkit.media.video.video import Video
from vopkit.store.models import LiveLabelMapRecord

START, END, PROMPTED = 2, 18, 5
SQUARE = {"id": 7, "label": "<b>é", "colour": "#00FF00", "prompts": [{"frame": PROMPTED, "box": [30, 24, 48, 48]}]}


def image_of(response, mode):
    image = Image.open(io.BytesIO(response.raise_for_status().content))
    assert (image.mode, response.headers["content-type"]) == (mode, image.get_format_mimetype())
    return np.asarray(image)


def submit(service, video, **settings):
    spec = {"video_id": video["id"], "objects": [SQUARE], "tracker": "paper"} | settings
    return service.client.post("/v1/jobs", json=spec).raise_for_status().json()


def ask(service, item, path):
    return service.client.get(f"{item['links']['self']}/{path}")


def live_rows(service):
    with service.store.engine.connect() as connection:
        return connection.scalar(select(func.count()).select_from(LiveLabelMapRecord))


@pytest.fixture(scope="module")
def job(service, video):
    outputs = ["alpha", "shapes", "preview"]
    return service.wait(submit(service, video, start=START, end=END, outputs=outputs), "succeeded")


def test_the_studio_is_served_with_a_strict_policy_and_revalidated(service):
    folder = ROOT / "vopkit/app/studio"
    page = service.client.get("/")
    assert (page.content, page.headers["cache-control"]) == ((folder / "index.html").read_bytes(), "no-cache")
    assert page.headers["content-security-policy"].startswith("default-src 'self'; img-src 'self' blob: data:;")
    assert service.client.get("/", headers={"If-None-Match": page.headers["etag"]}).status_code == 304
    assert service.client.get("/", headers={"If-None-Match": '"older"'}).status_code == 200
    types = {".js": "text/javascript", ".css": "text/css", ".html": "text/html", ".svg": "image/svg+xml"}
    for file in filter(lambda path: path.is_file(), folder.rglob("*")):
        answer = service.client.get(f"/studio/{file.relative_to(folder)}")
        assert answer.content == file.read_bytes()
        assert answer.headers["content-type"].startswith(types.get(file.suffix, "image/"))
    for path in ("missing.js", "%2e%2e/main.py", "", "a%00.js"):
        assert_problem(service.client.get(f"/studio/{path}"), 404)
    assert service.client.get("/v1/session").json() == {"owner": "default", "key_required": False}
    service.command.wait_for_line("ready for prompts")


def test_frames_come_as_jpeg_and_smaller(service, video):
    exact = image_of(ask(service, video, "frames/7"), "RGB").astype(int)
    answer = ask(service, video, "frames/7?format=jpeg")
    assert "immutable" in answer.headers["cache-control"]
    assert np.abs(image_of(answer, "RGB") - exact).mean() < 6
    assert image_of(ask(service, video, "frames/7?format=jpeg&width=80"), "RGB").shape == (HEIGHT // 2, 80, 3)
    assert image_of(ask(service, video, "frames/7?width=9999"), "RGB").shape == exact.shape
    assert_problem(ask(service, video, "frames/7?format=gif"), 422, "format")
    assert_problem(ask(service, video, "frames/7?width=0"), 422, "width")


def test_frames_are_exact_with_several_requests_in_flight(service, video, clip):
    opened = Video.open(clip)
    truth = [to_rgb(frame, opened.info) for frame in opened.frames()]
    fresh, order = service.ready_video(clip), [*reversed(range(FRAMES)), *range(FRAMES)]
    with ThreadPoolExecutor(4) as pool:
        for number, answer in zip(order, pool.map(lambda n: ask(service, fresh, f"frames/{n}"), order), strict=True):
            assert np.array_equal(image_of(answer, "RGB"), truth[number])


def test_vectors_show_the_square_moving(service, video):
    assert ask(service, video, "frames/0/vectors").json() == {"vectors": []}
    vectors = ask(service, video, "frames/3/vectors").json()["vectors"]
    block = {"x": 48, "y": 32, "width": 16, "height": 16, "field": "frame", "reference": 0, "dx": -6, "dy": 0}
    assert block in vectors
    assert_problem(ask(service, video, f"frames/{FRAMES}/vectors"), 404, "past the end")


def test_a_box_splits_into_few_regions_that_respect_the_object(service, video):
    path = f"{video['links']['self']}/regions"
    pixels = image_of(service.client.post(path, json={"frame": 0, "box": [10, 15, 80, 70]}), "RGB").astype(int)
    numbers = pixels[..., 0] + 256 * pixels[..., 1]
    box, square = np.zeros((2, HEIGHT, WIDTH), bool)
    box[15:85, 10:90] = square[28:68, 24:64] = True
    assert np.array_equal(numbers > 0, box)
    assert 10 <= numbers.max() <= 48
    regions = [numbers == number for number in range(1, numbers.max() + 1)]
    assert all(cv2.connectedComponents(region.view(np.uint8))[0] == 2 for region in regions)
    picked = np.any([region for region in regions if square[region].mean() > 0.5], axis=0)
    assert (picked & square).sum() > 0.9 * (picked | square).sum()
    for thin in ([5, 5, 1, 1], [0, 95, WIDTH, 1], [159, 0, 1, HEIGHT]):
        assert image_of(service.client.post(path, json={"box": thin}), "RGB").any(axis=2).sum() == thin[2] * thin[3]
    for body, cause in [
        ({"frame": 0}, "box is missing"),
        ({"box": [0, 0, 0, 5]}, "at least one pixel"),
        ({"box": [100, 0, 100, 5]}, "outside"),
        ({"box": [0, 0, 9, 9], "frame": FRAMES}, "past the end"),
    ]:
        assert_problem(service.client.post(path, json=body), 422, cause)


def test_jobs_are_listed_by_video(service, clip, job):
    other = service.ready_video(clip)
    ids = [service.wait(service.submit(other, end=2), "succeeded")["id"] for _ in range(2)]
    first = service.client.get("/v1/jobs", params={"video_id": other["id"], "limit": 1}).json()
    second = service.client.get(first["next"]).json()
    assert ([item["id"] for item in first["items"] + second["items"]], second["next"]) == (ids[::-1], None)
    assert job["started_at"] >= job["created_at"]
    assert job["latest_frame"] == START  # the backward sweep comes last
    assert_problem(service.client.get("/v1/jobs?video_id=x"), 422, "video_id")


def test_a_specification_can_be_sent_again(service, job):
    more = {"objects": [{"id": 7, "prompts": [{"frame": 9, "include": [[60, 48]]}]}]}
    child = service.wait(service.client.post(job["links"]["prompts"], json=more).json(), "succeeded")
    spec = ask(service, child, "spec").json()
    (item,) = spec["objects"]
    assert (item["label"], item["colour"]) == (SQUARE["label"], SQUARE["colour"])
    assert [prompt["frame"] for prompt in item["prompts"]] == [PROMPTED, 9]
    again = service.wait(service.client.post("/v1/jobs", json=spec).json(), "succeeded")
    assert ask(service, again, "spec").json() == spec
    assert ask(service, again, "planes/12").content == ask(service, child, "planes/12").raise_for_status().content
    spec["objects"][0]["colour"] = "green"
    assert_problem(service.client.post("/v1/jobs", json=spec), 422, "colour")


def test_planes_and_timeline_agree_with_the_package(service, job):
    for number in range(START, END):
        alpha = image_of(ask(service, job, f"files/alpha/{number:06d}.png"), "P")
        assert alpha.max() == 7
        assert np.array_equal(image_of(ask(service, job, f"planes/{number}"), "L"), alpha)
    for number in (START - 1, END):
        assert_problem(ask(service, job, f"planes/{number}"), 404, "not among")
    assert_problem(ask(service, job, f"planes/{10**30}"), 422, "'n'")
    lines = map(json.loads, ask(service, job, "files/frames.jsonl").text.splitlines())
    confidence = [line["objects"][0]["confidence"] for line in lines]
    named = {"id": 7, "label": SQUARE["label"], "colour": SQUARE["colour"], "prompt_frames": [PROMPTED]}
    manifest = ask(service, job, "files/manifest.json").json()
    assert named.items() <= manifest["objects"][0].items()
    assert ask(service, job, "timeline").json() == {
        "start": START,
        "end": END,
        "objects": [named | {"confidence": confidence}],
        "events": manifest["events"],
        "checks": manifest["checks"],
    }


def test_the_preview_has_the_colour_of_the_object(service, job, tmp_path):
    (tmp_path / "preview.mp4").write_bytes(ask(service, job, "files/preview.mp4").content)
    preview = Video.open(tmp_path / "preview.mp4")
    red, green, blue = to_rgb(preview.frame(PROMPTED - START), preview.info)[40:56, 46:62].mean(axis=(0, 1))
    assert green > max(red, blue) + 80


def test_polygons_are_those_of_the_shape_file(service, job):
    shapes = ShapeReader(io.BytesIO(ask(service, job, "files/shapes.vks").content))
    for number in (END - 1, START, 9):
        answer = ask(service, job, f"polygons/{number}").json()
        assert (answer["frame"], [item["id"] for item in answer["objects"]]) == (number, [7])
        outers = [np.array(polygon["outer"]) for polygon in answer["objects"][0]["polygons"]]
        drawn, plane = cv2.fillPoly(np.zeros((HEIGHT, WIDTH), np.uint8), outers, 7), shapes.label_map(number)
        assert np.count_nonzero(drawn != plane) < 0.02 * np.count_nonzero(plane)
    assert_problem(ask(service, job, f"polygons/{END}"), 404, "not among")


def test_files_are_listed_with_images_folded(service, job):
    items = {item.pop("path"): item for item in ask(service, job, "files").json()["items"]}
    assert list(items) == ["alpha/", "frames.jsonl", "manifest.json", "preview.mp4", "shapes.vks"]
    sizes = [len(ask(service, job, f"files/alpha/{number:06d}.png").content) for number in range(START, END)]
    assert items["alpha/"] == {"bytes": sum(sizes), "count": END - START}
    assert items["shapes.vks"] == {"bytes": len(ask(service, job, "files/shapes.vks").content)}


def test_a_job_is_shown_whatever_its_outputs_and_without_its_video(service, clip):
    video = service.ready_video(clip)
    job = service.wait(submit(service, video, outputs=["coco"]), "succeeded")
    service.client.delete(video["links"]["self"]).raise_for_status()
    assert image_of(ask(service, job, "planes/0"), "L").max() == 7
    assert len(ask(service, job, "timeline").json()["objects"][0]["confidence"]) == FRAMES
    assert_problem(ask(service, job, "polygons/0"), 404, "shapes")
    service.client.delete(job["links"]["self"]).raise_for_status()
    for path in ("planes/0", "timeline", "polygons/0", "spec", "files"):
        assert_problem(ask(service, job, path), 404, "no job")


def test_the_routes_are_in_the_openapi_document(service):
    document = service.client.get("/openapi.json").json()
    for path in ("spec", "planes/{n}", "timeline", "polygons/{n}", "files"):
        assert document["paths"][f"/v1/jobs/{{job_id}}/{path}"]["get"]["responses"]["200"]["content"]
    assert {"RegionsSpec", "Timeline", "Vector"} <= document["components"]["schemas"].keys()


def test_a_running_job_can_be_watched_and_leaves_no_live_planes(tmp_path, long_clip):
    with serving(tmp_path) as service:
        answer = service.client.post("/v1/videos/sample")
        assert (answer.status_code, answer.headers["location"]) == (201, answer.json()["links"]["self"])
        sample = service.wait(answer.json(), "ready")
        assert (sample["name"], sample["frames"]) == ("sample.mpg", SAMPLE_FRAMES)

        video = service.ready_video(long_clip)
        job, waiting = submit(service, video, outputs=["coco"]), submit(service, video, end=9, outputs=["alpha"])
        latest = wait_until(lambda: (frame := service.read(job)["latest_frame"] or 0) > PROMPTED and frame)
        answer = ask(service, job, f"planes/{PROMPTED + 1}")
        assert (image_of(answer, "L")[48, 56], answer.headers["cache-control"]) == (7, "no-store")
        assert ask(service, job, f"planes/{latest}").status_code == 200
        for number in (0, video["frames"] - 1):  # the backward sweep has yet to come
            assert_problem(ask(service, job, f"planes/{number}"), 404, "not been tracked")
        confidence = ask(service, job, "timeline").json()["objects"][0]["confidence"]
        assert (len(confidence), confidence[0], confidence[PROMPTED], confidence[-1]) == (
            video["frames"],
            None,
            1,
            None,
        )
        assert_problem(ask(service, job, "files"), 409, "running")

        assert (waiting["started_at"], waiting["latest_frame"]) == (None, None)
        assert ask(service, waiting, "timeline").json()["objects"][0]["confidence"] == [None] * 9
        assert_problem(ask(service, waiting, "planes/5"), 404, "not been tracked")

        assert live_rows(service) > 0
        service.client.post(job["links"]["cancel"]).raise_for_status()
        assert_problem(ask(service, job, "planes/5"), 409, "cancelled")
        service.settled(waiting)
        wait_until(lambda: live_rows(service) == 0)
