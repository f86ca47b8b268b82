"""From a file to downloaded masks."""

import io
import json
import re
import zipfile
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from tests.harness.service import wait_until
from tests.scenes import Scene, Sprite, one_object, overlap
from tests.studio.driver import SCENE, box_around
from vopkit.tracking.presets import DEFAULT_TRACKER, TRACKERS


def plain(folder):
    return SCENE.write(folder / "plain.mpg"), 0, 176 / 112


def anamorphic(folder):
    return SCENE.write(folder / "wide.mpg", aspect=Fraction(221, 100) * Fraction(112, 176)), 0, 2.21


def rotated(folder):
    with av.open(str(SCENE.write(folder / "plain.mov"))) as source, av.open(str(folder / "turned.mov"), "w") as turned:
        stream = turned.add_stream_from_template(source.streams.video[0])
        stream.set_display_rotation(90)
        for packet in source.demux():
            if packet.size:
                packet.stream = stream
                turned.mux(packet)
    return folder / "turned.mov", 1, 112 / 176


@pytest.mark.parametrize("make", [plain, anamorphic, rotated])
def test_what_is_drawn_is_tracked_corrected_and_downloaded(studio, tmp_path, make):
    path, turns, aspect = make(tmp_path)
    truth = [np.rot90(SCENE.plane(n), turns) > 0 for n in range(SCENE.frames)]
    studio.size = truth[0].shape[::-1]
    studio.upload(path)
    box = studio.picture.bounding_box()
    assert box["width"] / box["height"] == pytest.approx(aspect, rel=0.01)
    assert overlap(studio.layer("frame")[..., 0] > 140, truth[0]) > 0.9

    studio.drag(*box_around(truth[0]))
    assert overlap(studio.mask(), truth[0]) > 0.85
    y, x = np.argwhere(truth[0]).mean(0).astype(int).tolist()
    with studio.page.expect_request("**/segment") as request:
        studio.click(x, y)
    assert request.value.post_data_json["include"] == [[x, y]]
    drawn = studio.mask()
    studio.start()
    studio.wait_until_done()
    first_job = studio.place("job")

    studio.seek(8)
    studio.button("Correct this frame").click()
    studio.button("Eraser").click()
    y, x = np.argwhere(truth[8]).mean(0).astype(int).tolist()
    assert studio.mask()[y, x]
    studio.click(x, y)
    corrected = studio.mask()
    assert not corrected[y, x]
    studio.button("Track again").click()

    planes = studio.downloaded_planes()
    assert studio.service.client.get(f"/v1/jobs/{studio.place('job')}").json()["parent_id"] == first_job
    assert np.array_equal(planes[0], drawn)
    assert np.array_equal(planes[8], corrected)
    assert min(overlap(plane > 0, true) for plane, true in zip(planes, truth, strict=True)) > 0.7


def submit(studio, video, *prompts, **settings):
    spec = one_object(*prompts, video_id=video["id"], tracker="fast", **settings)
    return studio.service.client.post("/v1/jobs", json=spec).raise_for_status().json()


def test_a_result_is_reviewed_restored_and_repeated(studio, video):
    page = studio.page
    job = studio.service.wait(submit(studio, video, SCENE.prompt(0), outputs=["alpha", "shapes"]), "succeeded")
    studio.open(job=job["id"])
    studio.button("Play").click()
    expect(studio.picture).not_to_have_attribute("data-frame", "0")
    studio.seek(6)
    assert overlap(studio.mask(), SCENE.plane(6) > 0) > 0.85
    studio.button("Outline").click()
    assert 0 < studio.mask().sum() < SCENE.plane(6).sum() / 4
    studio.button("Cut-out").click()
    page.get_by_label("Coded polygons").check()
    page.get_by_label("Motion vectors").first.check()
    studio.button("Zoom in").click()
    expect(page).to_have_url(re.compile("zoom="))
    zoomed = studio.picture.bounding_box()

    page.reload()
    studio.wait_for_frame(6)
    expect(page.locator(".track .prompt")).to_have_count(1)
    assert studio.picture.bounding_box() == pytest.approx(zoomed, abs=1)
    assert overlap(studio.layer("frame")[..., 3] > 0, SCENE.plane(6) > 0) > 0.85
    for layer in ("polygons", "vectors"):
        expect(page.locator(f"#coded .{layer}")).to_have_attribute("d", re.compile(r"M\d"))

    studio.button("Download").click()
    with zipfile.ZipFile(io.BytesIO(studio.download("Everything"))) as package:
        plane = np.array(Image.open(package.open("alpha/000006.png")))
    page.get_by_text("The same from a script").click()
    assert overlap(plane > 0, SCENE.plane(6) > 0) > 0.85
    expect(page.locator("#curl")).to_contain_text("/v1/jobs")
    again = studio.service.client.post("/v1/jobs", json=json.loads(studio.download("Save job.json"))).json()
    studio.service.wait(again, "succeeded")
    repeated = studio.service.client.get(f"{again['links']['self']}/files/alpha/000006.png").content
    assert np.array_equal(np.array(Image.open(io.BytesIO(repeated))), plane)


def test_run_offers_only_what_the_video_calls_for_and_makes_only_masks(studio, video):
    page = studio.page
    studio.open(video=video["id"])
    studio.drag(*box_around(SCENE.plane(0)))
    studio.button("Continue").click()
    for name, tracker in TRACKERS.items():
        radio = page.get_by_role("radio", name=f"{name} {tracker.description}")
        expect(radio).to_be_checked(checked=name == DEFAULT_TRACKER)
    for text in ("Deinterlace", "other shots too", "Most objects", "in the file"):
        expect(page.locator("#run-step").get_by_text(text)).to_be_hidden()
    page.locator("#run-step").get_by_label("Last frame").fill("4")
    expect(page.locator("#run-extent")).to_contain_text("5 frames")
    studio.button("Start tracking").click()
    assert len(studio.downloaded_planes()) == 5
    spec = studio.service.client.get(f"/v1/jobs/{studio.place('job')}/spec").json()
    assert (spec["outputs"], spec["end"], spec.get("tracker")) == (["alpha"], 5, None)


def test_running_again_keeps_the_settings_that_the_form_does_not_show(studio, video):
    settings = {"outputs": ["shapes"], "shape_codec": "contour", "stream": 0, "end": 4, "quantiser": 9, "audio": []}
    job = studio.service.wait(submit(studio, video, SCENE.prompt(0), deinterlace=True, **settings), "succeeded")
    studio.open(job=job["id"])
    studio.step("Run")
    expect(studio.page.get_by_role("radio", name="fast")).to_be_checked()
    studio.page.get_by_label("Stop and ask me").check()
    studio.button("Start tracking").click()
    expect(studio.page).not_to_have_url(re.compile(job["id"]))
    studio.wait_until_done()
    first, again = (studio.service.client.get(f"/v1/jobs/{i}/spec").json() for i in (job["id"], studio.place("job")))
    assert again == first | {"on_lost": "pause"}


def test_a_paused_job_opens_at_its_question_and_a_confirmed_loss_needs_no_check(studio, tmp_path):
    scene = Scene([Sprite(1, lambda n: (48 if n < 6 else -99, 40), radii=(26, 20))], frames=12, size=SCENE.size)
    video = studio.service.ready_video(scene.write(tmp_path / "gone.m2v"))
    job = submit(studio, video, scene.prompt(0), outputs=["alpha"], on_lost="pause")
    asked = studio.service.wait(job, "needs_input")["question"]["frame"]
    studio.open(asked, job=job["id"])
    expect(studio.page.locator("#question")).to_contain_text(f"frame {asked}")
    studio.button("Not visible here").click()
    studio.button("Go on").click()
    studio.wait_until_done()
    expect(studio.page.locator("#coverage")).to_contain_text("in 6 of 12 frames")
    expect(studio.button("Next doubtful frame")).to_be_hidden()
    studio.seek(6)
    assert not studio.mask().any()


def test_a_running_job_shows_its_masks_and_can_be_cancelled(studio, clip, tmp_path, console_errors):
    long_clip = tmp_path / "long.m2v"
    long_clip.write_bytes(clip.read_bytes() * 400)
    studio.upload(long_clip)
    studio.drag(*box_around(SCENE.plane(0)))
    studio.start()
    expect(studio.page.locator("#job-stage")).to_contain_text(re.compile(r"about \d+ \w+ left"))
    expect(studio.picture).not_to_have_attribute("data-frame", "0")
    studio.page.get_by_label("Follow the tracker").uncheck()
    studio.seek(2)
    assert overlap(studio.mask(), SCENE.plane(2) > 0) > 0.8

    # The cancel can overtake a request for the timeline. Holding one back makes it do so every time.
    held = []
    studio.page.route("**/timeline", lambda route: held.append(route))
    wait_until(lambda: studio.page.wait_for_timeout(1) or held)  # routes are only served during a call to the page
    studio.button("Cancel the job").click()
    expect(studio.button("Run again")).to_be_visible()
    assert studio.service.client.get(f"/v1/jobs/{studio.place('job')}").json()["state"] == "cancelled"
    [overtaken] = held
    with studio.page.expect_console_message(lambda message: message.location["url"].endswith("/timeline")):
        overtaken.continue_()
    studio.seek(3)
    assert "status of 409" in console_errors.pop()
    expect(studio.page.get_by_role("alert")).to_be_hidden()


def test_moving_objects_are_found_and_can_be_corrected(studio, tmp_path):
    sprites = [
        Sprite(1, lambda n: (40 + 4 * n, 34), (24, 18)),
        Sprite(2, lambda n: (140 - 4 * n, 84), (16, 12), seed=3),
    ]
    scene = Scene(sprites, frames=20, size=SCENE.size)
    studio.upload(scene.write(tmp_path / "pair.mpg"))
    studio.button("Find moving objects").click()
    studio.page.get_by_role("dialog").get_by_role("button", name="Find").click()
    studio.wait_until_done()
    expect(studio.page.locator("#coverage li")).to_have_count(2)
    studio.seek(8)
    assert overlap(studio.mask(), scene.plane(8) > 0) > 0.7

    studio.button("Correct this frame").click()
    expect(studio.page.get_by_role("list", name="Objects").get_by_role("listitem")).to_have_count(2)
    studio.button("Not visible here").click()
    studio.button("Track again").click()
    expect(studio.page.locator("#coverage li").first).not_to_contain_text("in 20 of 20")
    planes = studio.downloaded_planes()
    assert (np.unique(planes[8]).tolist(), np.unique(planes[0]).tolist()) == ([0, 2], [0, 1, 2])
