"""Each way of marking an object."""

import numpy as np
from playwright.sync_api import expect

from tests.scenes import overlap
from tests.studio.driver import SCENE, box_around


def test_polygon_and_brush_land_where_they_are_drawn_and_can_be_undone(studio, video):
    keyboard = studio.page.keyboard
    studio.open(video=video["id"])
    keyboard.press("p")
    for corner in ((100, 60), (140, 60), (140, 90), (100, 90)):
        studio.click(*corner)
    keyboard.press("Enter")
    studio.settle()
    polygon, rectangle = studio.mask(), np.zeros(SCENE.size[::-1], bool)
    rectangle[60:90, 100:140] = True
    assert overlap(polygon, rectangle) > 0.9

    keyboard.press("+")
    keyboard.press("h")
    studio.drag((88, 56), (100, 60))
    keyboard.press("d")
    studio.drag((60, 40), (90, 40))
    painted = studio.mask()
    rows, columns = np.nonzero(painted & ~polygon)
    assert np.allclose([columns.min(), columns.max(), rows.min(), rows.max()], [52, 97, 32, 47], atol=1)

    keyboard.press("Control+z")
    assert np.array_equal(studio.mask(), polygon)
    keyboard.press("Control+Shift+z")
    assert np.array_equal(studio.mask(), painted)
    studio.page.reload()
    studio.wait_for_frame(0)
    assert np.array_equal(studio.mask(), painted)


def test_a_region_is_toggled_and_cut(studio, video):
    def toggled_by_click():
        studio.button("Box").click()
        before = studio.mask()
        studio.button("Regions").click()
        expect(studio.page.locator("#hint")).to_contain_text("Click a region")
        studio.click(48, 40)
        studio.button("Box").click()
        toggled = before ^ studio.mask()
        studio.button("Undo").click()
        return toggled

    studio.open(video=video["id"])
    studio.drag(*box_around(SCENE.plane(0)))
    whole = toggled_by_click()
    assert whole[40, 48]
    column = 44 if whole[:, :43].sum() > whole[:, 54:].sum() else 53
    beyond = np.s_[:, : column - 1] if column < 48 else np.s_[:, column + 1 :]
    assert whole[beyond].any()

    studio.button("Regions").click()
    expect(studio.page.locator("#hint")).to_contain_text("Click a region")
    studio.drag((column, 5), (column, 80))
    part = toggled_by_click()
    assert part[40, 48]
    assert not part[beyond].any()


def test_an_imported_mask_is_mended_by_a_right_click(studio, video, tmp_path):
    studio.open(video=video["id"])
    studio.page.get_by_label("Mask file").set_input_files(SCENE.write_mask(tmp_path / "mask.png"))
    expect(studio.button("Continue")).to_be_enabled()
    assert np.array_equal(studio.mask(), SCENE.plane(0))
    studio.click(66, 40, button="right")
    assert not studio.mask()[40, 66]


def test_names_and_colours_reach_the_job_and_stay_text(studio, clip):
    page, name = studio.page, "<b id=marked>swan & co"
    studio.upload(clip, f"{name}.m2v")
    studio.drag(*box_around(SCENE.plane(0)))
    page.get_by_label("Name of object 1").fill(name)
    page.get_by_label("Colour of object 1").fill("#ff0000")
    studio.button("Add an object").click()
    studio.button("Brush").click()
    studio.click(140, 80)
    assert studio.layer("mask")[40, 48, :3].tolist() == [255, 0, 0]
    studio.start()
    planes = studio.downloaded_planes()
    assert (planes[0][40, 48], planes[0][80, 140]) == (1, 2)
    first = studio.service.client.get(f"/v1/jobs/{studio.place('job')}/spec").json()["objects"][0]
    assert (first["label"], first["colour"]) == (name, "#ff0000")
    expect(page.locator("#lanes")).to_contain_text(name)
    studio.step("Video")
    for listing in ("#videos", "#jobs"):
        expect(page.locator(listing)).to_contain_text(name)
    expect(page.locator("#marked")).to_have_count(0)
