"""The timeline, its range, and the review of a result with several shots."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.scenes import Scene, Sprite, one_object
from tests.studio.driver import SCENE, box_around
from vopkit.media.sample import write_mpeg

SPRITES = [Sprite(1, lambda n: (40 + 4 * n, 34), (24, 18)), Sprite(2, lambda n: (140 - 4 * n, 84), (16, 12), seed=3)]
COLOURS = [(40, 50, 110), (50, 110, 70), (90, 40, 40)]
SHOTS = [Scene(SPRITES, 20, SCENE.size, colour, seed) for seed, colour in enumerate(COLOURS)]


@pytest.fixture(scope="module")
def programme(service, tmp_path_factory):
    path = tmp_path_factory.mktemp("programme") / "shots.m2v"
    write_mpeg(path, (picture for shot in SHOTS for picture in shot.pictures()))
    return service.ready_video(path)


def finished(service, video, spec):
    job = service.client.post(
        "/v1/jobs", json=spec | {"video_id": video["id"], "tracker": "fast", "outputs": ["alpha"]}
    )
    return service.wait(job.raise_for_status().json(), "succeeded")


def along(studio, fraction):
    strip = studio.page.locator("#filmstrip").bounding_box()
    return strip["x"] + fraction * strip["width"], strip["y"] + strip["height"] / 2


def test_the_timeline_zooms_and_pans_and_fetches_only_the_thumbnails_in_view(studio, programme):
    page, asked = studio.page, []
    page.on("request", lambda request: asked.extend(map(int, re.findall(r"/(\d+)\?.*width=", request.url))))
    studio.open(video=programme["id"])
    thumbnails = page.locator("#thumbnails")
    expect(thumbnails).to_have_attribute("aria-busy", "false")
    red, green, _ = thumbnails.evaluate("c => [...c.getContext('2d').getImageData(c.width - 40, 1, 1, 1).data]")[:3]
    assert red > green  # the last shot's background
    page.mouse.click(*along(studio, 45.5 / 60))
    studio.wait_for_frame(45)
    expect(page.locator("#shot-number")).to_have_text("Shot 3 of 3")

    asked.clear()
    page.mouse.wheel(0, -1000)  # as far as it goes: ten frames
    expect(studio.button("Magnify the timeline")).to_be_disabled()
    expect(thumbnails).to_have_attribute("aria-busy", "false")
    assert asked and all(37 <= frame <= 48 for frame in asked)
    page.locator("#overview").click(position={"x": 1, "y": 4})
    page.mouse.click(*along(studio, 0.35))
    studio.wait_for_frame(3)
    page.keyboard.press("PageDown")
    studio.wait_for_frame(20)


def test_a_range_is_set_by_shot_handle_and_key_and_survives_a_reload(studio, programme):
    page, text = studio.page, studio.page.locator("#range-text")
    studio.open(video=programme["id"])
    studio.drag(*box_around(SHOTS[0].plane(0) == 1))
    expect(page.locator("#preview-warning")).to_contain_text("model")
    studio.seek(25)
    studio.button("This shot only").click()
    expect(text).to_contain_text("frames 20\N{EN DASH}39")
    expect(page.locator("#outside-range")).to_contain_text("frame 0")
    page.get_by_role("slider", name="Out point").hover()
    page.mouse.down()
    x, y = along(studio, 50 / 60)
    page.mouse.move(x + 5, y)
    page.mouse.up()
    studio.wait_for_frame(49)
    studio.seek(22)
    page.keyboard.press("q")
    expect(page).to_have_url(re.compile("start=22&end=50"))
    page.reload()
    expect(text).to_contain_text("frames 22\N{EN DASH}49")
    studio.button("Whole video").click()
    expect(text).to_contain_text("The whole video")


def test_found_objects_keep_their_changes_through_a_correction_and_a_reload(studio, programme):
    page, name = studio.page, "<b>Ann</b>"
    studio.open(video=programme["id"])
    studio.seek(28)
    studio.button("Find moving objects").click()
    expect(page.get_by_role("radio", name="This shot")).to_be_checked()
    page.get_by_role("dialog").get_by_role("button", name="Find").click()
    expect(page.locator("#coverage li")).to_have_text([re.compile("of 20 frames")] * 2)
    expect(studio.button("Download")).to_be_visible()
    studio.seek(28)
    both = studio.mask().sum()
    page.get_by_label("Name of object 1").fill(name)
    page.get_by_label("Colour of object 1").fill("#00ff00")
    studio.button("Remove object 2").click()
    assert 0 < studio.mask().sum() < both

    studio.button("Correct this frame").click()
    page.get_by_label("Opacity").fill("100")
    colours = studio.layer("mask")[studio.mask()]
    assert np.median(colours, axis=0).tolist() == [0, 255, 0, 255]
    studio.button("Original").click()
    assert not studio.mask().any()
    studio.button("Not visible here").click()
    parent = studio.place("job")
    studio.button("Track again").click()
    expect(page).not_to_have_url(re.compile(parent))
    studio.wait_until_done()
    page.reload()
    expect(studio.button("Restore Object 2")).to_be_visible()
    kept = page.evaluate("import('/studio/marking/draft.js').then(draft => draft.keptObjects())")
    assert kept == [{"id": 1, "label": name, "colour": "#00ff00"}]
    studio.step("Video")
    card = page.locator("#jobs li").first
    expect(card.locator("small")).to_have_text([name, re.compile("^Correction")])
    expect(card.locator("img")).to_have_js_property("naturalWidth", 160)


def test_checks_are_listed_and_finds_are_rejected_together(studio, programme):
    page = studio.page
    prompts = [shot.prompt(0) | {"frame": 20 * index} for index, shot in enumerate(SHOTS)]
    job = finished(studio.service, programme, one_object(*prompts))
    # A search across cuts needs the models, which this service lacks, so its checks are put into the real timeline.
    checks = [{"object": 1, "first": first, "last": first + 19, "reason": "found_in_shot"} for first in (20, 40)]
    checks.insert(0, {"object": 1, "first": 7, "last": 9, "reason": "area_jump"})
    timeline = f"{job['links']['self']}/timeline"
    page.route(f"**{timeline}", lambda route: route.fulfill(json=route.fetch().json() | {"checks": checks}))
    studio.open(job=job["id"])
    expect(page.locator("#moments li")).to_have_text([re.compile("Object 1 suddenly grows or shrinks.*7\N{EN DASH}9")])
    studio.button("Next doubtful frame").click()
    studio.wait_for_frame(7)

    expect(page.locator("#finds canvas[aria-busy=false]")).to_have_count(2)
    for name in ("Reject Shot 2", "Reject Shot 3", "Keep Shot 2"):
        studio.button(name).click()
    expect(studio.button("Remove 1 rejected find")).to_be_visible()
    studio.button("Reject Shot 2").click()
    studio.button("Remove 2 rejected finds").click()
    expect(page).not_to_have_url(re.compile(job["id"]))
    child = f"/v1/jobs/{studio.place('job')}"
    studio.service.wait({"links": {"self": child}}, "succeeded")
    [tracked] = studio.service.client.get(f"{child}/timeline").json()["objects"]
    assert [tracked["confidence"][frame] is None for frame in (9, 29, 49)] == [False, True, True]
