"""From a file to a result that opens in the user's own tools."""

import io
import json
import shlex
import zipfile
from dataclasses import replace

import av
import datumaro
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from tests.broadcasts import Tone, heard, record
from tests.harness.service import serving
from tests.scenes import Scene, Sprite, overlap
from tests.studio.driver import SCENE, box_around
from vopkit.pipeline.outputs import OUTPUTS
from vopkit.store.models import VideoRecord

SHOT_LENGTH = 10
ORANGE = Sprite(1, lambda n: (50 + 2 * n, 44), radii=(28, 22))
SHOTS = [
    Scene([ORANGE], size=SCENE.size, colour=(50, 110, 70), seed=2),
    Scene([replace(ORANGE, centre=lambda n: (120 - 2 * n, 60))], size=SCENE.size, colour=(40, 50, 110), seed=1),
]
PAIR = Scene(
    [Sprite(1, lambda n: (40 + 2 * n, 34), (24, 18)), Sprite(2, lambda n: (140 - 2 * n, 78), (20, 16), seed=3)],
    frames=6,
    size=SCENE.size,
)
PLAY_OVER_MAGENTA = """async source => {
    document.body.style = "margin: 0; background: #f0f";
    const video = Object.assign(document.body.appendChild(document.createElement("video")), {muted: true, src: source});
    await video.play();
    await new Promise(ended => video.onended = ended);
}"""


def tracked(studio, video, scene=SCENE, label="Ball"):
    """Open the Download step of a job that has made only masks."""
    objects = [{"id": sprite.id, "label": label, "prompts": [scene.prompt(0, sprite.id)]} for sprite in scene.sprites]
    spec = {"video_id": video["id"], "objects": objects, "tracker": "fast", "outputs": ["alpha"]}
    job = studio.service.wait(studio.service.client.post("/v1/jobs", json=spec).json(), "succeeded")
    studio.open(job=job["id"], step="download")
    return job


def exports_of(studio, job_id):
    return [job for job in studio.service.client.get("/v1/jobs").json()["items"] if job["parent_id"] == job_id]


def exact_cutout(studio):
    expect(studio.page.locator("#edge-layer")).to_have_attribute("data-exact", "true")
    return studio.layer("edge")


class TestWithTheModels:
    @pytest.fixture
    def service(self, browser, tmp_path):
        """Searching across cuts needs the models, which the other tests of the studio do without."""
        with serving(tmp_path) as running:
            yield running

    def test_an_editor_takes_a_soft_prores_from_two_interlaced_shots(self, studio, tmp_path):
        page, panel = studio.page, studio.page.locator("#download-step")
        pictures, truth = zip(*(shot.render(n) for shot in SHOTS for n in range(SHOT_LENGTH)), strict=True)
        tones = [Tone(440, language="eng"), Tone(1000, language="deu")]
        studio.upload(
            record(tmp_path / "Evening news.ts", pictures=pictures, size=SCENE.size, fields="tff", tones=tones)
        )
        studio.drag(*box_around(truth[0]))
        page.get_by_label("Name of object 1").fill("Presenter")
        studio.button("Continue").click()
        page.get_by_role("radio", name="fast").check()
        page.get_by_role("checkbox", name="in the other shots too").check()
        page.get_by_role("checkbox", name="Deinterlace").check()
        studio.button("Start tracking").click()
        studio.wait_until_done()

        studio.button("Download").click()
        studio.choose("Editing")
        expect(panel).to_contain_text(OUTPUTS["prores"].opens_with)
        panel.get_by_label("Soft matte").check()
        panel.get_by_role("combobox", name="Sound").select_option(label="Track 1: German, stereo")
        studio.seek(14)
        promised = exact_cutout(studio)[..., 3]
        studio.export()
        movie = studio.save(".mov")

        assert movie.suggested_filename == "Evening news-Presenter.mov"
        assert heard(str(movie.path())) == [("deu", [1000, 1000])]
        with av.open(str(movie.path())) as container:
            frames = list(container.decode(video=0))
        assert not any(frame.interlaced_frame for frame in frames)
        alphas = [frame.to_ndarray(format="rgba")[..., 3] for frame in frames]
        for alpha, labels in zip(alphas, truth, strict=True):
            assert overlap(alpha > 127, labels > 0) > 0.8
            assert len(np.unique(alpha)) > 20
        assert np.abs(alphas[14].astype(int) - promised).mean() < 0.5


def test_an_annotator_takes_two_objects_of_one_label_to_datumaro(studio, tmp_path):
    page = studio.page
    studio.upload(PAIR.write(tmp_path / "match.mpg"))
    for number in (1, 2):
        if number > 1:
            studio.button("Add an object").click()
        studio.drag(*box_around(PAIR.plane(0) == number))
        page.get_by_label(f"Name of object {number}").fill("ball")
    studio.start()
    planes = studio.downloaded_planes()
    studio.choose("Annotation")
    expect(page.get_by_label("Soft matte")).to_be_hidden()
    studio.export()
    saved = studio.save("COCO data set (.zip)")

    assert saved.suggested_filename == "match.zip"
    with zipfile.ZipFile(saved.path()) as archive:
        archive.extractall(tmp_path / "unzipped")
    dataset = datumaro.Dataset.import_from(str(tmp_path / "unzipped/coco-dataset"), "coco_instances")
    assert [label.name for label in dataset.categories()[datumaro.AnnotationType.label]] == ["ball"]
    for frame, item in zip(range(PAIR.frames), sorted(dataset, key=lambda item: item.id), strict=True):
        masks = {a.attributes["track_id"]: a.image for a in item.annotations if a.type == datumaro.AnnotationType.mask}
        assert sorted(masks) == [1, 2] and item.media.data.shape[:2] == SCENE.size[::-1]
        for number, mask in masks.items():
            assert np.array_equal(mask > 0, planes[frame] == number)
            assert overlap(mask > 0, PAIR.plane(frame) == number) > 0.8


def test_the_webm_plays_over_a_coloured_page(studio, video, browser, tmp_path):
    tracked(studio, video)
    studio.choose("The web")
    studio.export()
    studio.save(".webm").save_as(tmp_path / "ball.webm")
    (tmp_path / "page.html").write_text("<!doctype html><body>")
    with browser.new_page(viewport=dict(zip(("width", "height"), SCENE.size, strict=True))) as page:
        page.goto((tmp_path / "page.html").as_uri())
        page.evaluate(PLAY_OVER_MAGENTA, "ball.webm")
        seen = np.array(Image.open(io.BytesIO(page.screenshot())).convert("RGB")).astype(int)
    picture, labels = SCENE.render(SCENE.frames - 1)
    covered = np.abs(seen - (255, 0, 255)).max(axis=2) > 12
    assert overlap(covered, labels > 0) > 0.85
    assert np.median(np.abs(seen - picture)[labels > 0]) < 12


def test_the_edge_is_shown_over_a_background_of_the_users_choice(studio, video, tmp_path):
    page = studio.page
    tracked(studio, video)
    studio.choose("Editing")
    hard = exact_cutout(studio)[..., 3]
    assert np.array_equal(hard, 255 * SCENE.plane(0))
    page.get_by_label("Grow or shrink").fill("4")
    page.get_by_label("Soft edge").fill("2")
    soft = exact_cutout(studio)[..., 3]
    assert soft.sum() > 1.2 * hard.sum() and len(np.unique(soft)) > 10

    def background():
        return studio.seen()[20, 150].tolist()

    studio.button("Black").click()
    assert background() == [0, 0, 0]
    assert overlap(studio.seen()[:90].max(axis=2) > 10, soft[:90] > 30) > 0.9
    page.get_by_label("Any colour").fill("#123456")
    assert background() == [0x12, 0x34, 0x56]
    Image.new("RGB", (8, 8), (200, 10, 90)).save(tmp_path / "set.png")
    page.get_by_label("Background picture").set_input_files(tmp_path / "set.png")
    expect(studio.button("Your picture…")).to_have_class("chip chosen")
    assert background() == [200, 10, 90]
    page.get_by_label("Background picture").set_input_files({"name": "a.png", "mimeType": "image/png", "buffer": b"?"})
    expect(page.get_by_role("alert")).to_contain_text("cannot show a.png")

    page.get_by_label("Soft edge").fill("-1")
    expect(page.locator("#export-status")).to_contain_text("Soft edge, pixels: ")
    expect(studio.button("Make the files")).to_be_disabled()


def test_an_export_is_made_once_and_a_script_repeats_it(studio, tmp_path):
    page, client = studio.page, studio.service.client
    studio.upload(PAIR.write(tmp_path / "pair.mpg"), name="Tom's <b>.mpg")
    job = tracked(studio, {"id": studio.place("video")}, PAIR, label="it's/<i>")
    studio.choose("The web")
    page.get_by_label("Soft edge").fill("1.5")
    studio.export()
    names = [studio.save(f"<i> {number}.webm").suggested_filename for number in (1, 2)]
    assert names == ["Tom's b-it's i-1.webm", "Tom's b-it's i-2.webm"]

    page.reload()
    expect(page.locator("#export-status")).to_contain_text("Ready to download")
    studio.choose("Annotation")
    expect(studio.button("Make the files")).to_be_enabled()
    page.evaluate("localStorage.clear()")
    page.reload()
    page.locator("#earlier-exports").get_by_role("button").click()
    expect(page.get_by_label("Soft edge")).to_have_value("1.5")
    expect(page.locator("#export-status")).to_contain_text("Ready to download")
    [made] = exports_of(studio, job["id"])

    page.get_by_text("The same from a script").click()
    _, _, body, _, url = shlex.split(page.locator("#export-curl").inner_text())
    repeats = [
        client.post(url, json=json.loads(body)),
        client.post("/v1/jobs", json=json.loads(studio.download("Save job.json"))),
    ]
    jobs = [studio.service.wait(repeat.raise_for_status().json(), "succeeded") for repeat in repeats]
    keys = ("outputs", "feather", "objects")
    specs = [client.get(f"{one['links']['self']}/spec").json() for one in (made, *jobs)]
    assert [[spec[key] for key in keys] for spec in specs[1:]] == 2 * [[specs[0][key] for key in keys]]


def test_an_export_has_the_objects_as_review_left_them_and_opens_as_a_job(studio, tmp_path):
    page = studio.page
    job = tracked(studio, studio.service.ready_video(PAIR.write(tmp_path / "pair.mpg")), PAIR)
    studio.step("Review")
    page.locator("#coverage").get_by_label("Name of object 2").fill("Moon")
    page.locator("#coverage").get_by_label("Remove object 1").click()
    studio.step("Download")
    studio.choose("MPEG-4 objects")
    expect(page.get_by_label("MPEG-4 quantiser")).to_be_visible()
    expect(page.get_by_label("Soft edge")).to_be_hidden()  # MPEG-4 follows it only with a soft matte
    studio.choose("The web")
    page.get_by_text("More formats").click()
    page.get_by_label(OUTPUTS["mattes"].description).check()
    assert np.array_equal(exact_cutout(studio)[..., 3] > 0, PAIR.plane(0) == 2)
    studio.export()
    with zipfile.ZipFile(studio.save("Everything").path()) as archive:
        assert {name for name in archive.namelist() if "000000" in name or "webm" in name} == {
            "mattes/2/000000.png",
            "objects/2.webm",
        }

    [made] = exports_of(studio, job["id"])
    studio.open(job=made["id"], step="download")
    page.reload()
    expect(page.get_by_role("link", name="Moon.webm")).to_be_visible()
    assert np.array_equal(exact_cutout(studio)[..., 3] > 0, PAIR.plane(0) == 2)
    studio.button("Play").click()
    expect(page.locator("#edge-status")).to_contain_text("Pause to see the edge")


@pytest.fixture
def busy_workers(service, clip, tmp_path):
    """Call it to give every worker a long job, and call what that returns to free them."""
    (tmp_path / "long.m2v").write_bytes(clip.read_bytes() * 400)
    video, jobs = service.ready_video(tmp_path / "long.m2v"), []

    def free():
        while jobs:
            service.client.post(jobs.pop()["links"]["cancel"])

    def occupy():
        jobs.extend(service.submit(video, tracker="fast") for _ in service.worker.pool())
        return free

    yield occupy
    free()


def test_a_waiting_export_survives_a_reload_and_a_failed_one_can_be_tried_again(studio, busy_workers, tmp_path):
    page, service, status = studio.page, studio.service, studio.page.locator("#export-status")
    video = service.ready_video(PAIR.write(tmp_path / "pair.mpg"))
    job = tracked(studio, video, PAIR)
    studio.choose("Editing")
    exact_cutout(studio)
    free_workers = busy_workers()
    studio.button("Make the files").click()
    studio.button("Cancel the export").click()
    studio.button("Make the files").click()
    expect(status).to_contain_text("Waiting")
    page.reload()
    expect(status).to_contain_text("Waiting")
    exact_cutout(studio)

    source = service.store.files.local_path(service.store.records.find(VideoRecord, video["id"]).source_key, tmp_path)
    away = source.rename(tmp_path / "away")
    free_workers()
    expect(status).to_contain_text("The export failed")
    expect(status).to_contain_text(exports_of(studio, job["id"])[0]["error"], ignore_case=True)
    away.rename(source)
    studio.button("Try again").click()
    expect(status).to_contain_text("Ready to download")
    assert [made["state"] for made in exports_of(studio, job["id"])] == ["succeeded", "failed", "cancelled"]
