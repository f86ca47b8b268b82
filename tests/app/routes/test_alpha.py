import io
import json
import random
import zipfile

import cv2
import numpy as np
import pytest
from PIL import Image

from tests.harness.service import FRAMES, HEIGHT, WIDTH, assert_problem, names_in
from tests.media.masks.test_reading import saved
from tests.sources import zipped
from vopkit import InputError
from vopkit.media.masks.archive import check_archive, unpack_archive


@pytest.fixture
def masks(mask):
    return {f"my masks/{number}.png": mask for number in range(FRAMES)}


def test_a_zip_of_masks_gives_a_package(service, clip, mask, masks):
    litter = {"__MACOSX/my masks/._0.png": b"x", "notes.txt": b"x"}
    files = {"alpha": ("masks.zip", zipped(masks | litter)), "file": ("a.m2v", clip.read_bytes())}
    response = service.client.post("/v1/jobs", files=files, data={"outputs": "alpha,png", "quantiser": 9, "feather": 2})
    assert response.status_code == 202, response.text
    job = response.json()
    package = service.package(job)
    assert f"objects/1/{FRAMES - 1:06d}.png" in names_in(package)
    with zipfile.ZipFile(io.BytesIO(package)) as archive:
        settings = json.loads(archive.read("manifest.json"))["settings"]
        assert archive.read("alpha/000003.png") == mask
    assert (settings["tracker"], settings["quantiser"], settings["feather"]) == (None, 9, 2)
    shown = {"id": 1, "label": None, "colour": None, "prompt_frames": [], "confidence": [1] * FRAMES}
    assert service.client.get(f"{job['links']['self']}/timeline").json()["objects"] == [shown]
    more = {"objects": [{"id": 1, "prompts": [{"box": [1, 1, 9, 9]}]}]}
    assert_problem(service.client.post(job["links"]["prompts"], json=more), 409, "alpha")
    service.client.delete(job["links"]["self"])
    assert service.stored(f"jobs/{job['id']}") == []


def warnings_of(service, job):
    return service.client.get(f"{job['links']['self']}/files/manifest.json").json()["warnings"]


@pytest.mark.parametrize("matte", [True, False])
def test_soft_mattes_come_back_as_they_were_sent_or_with_a_warning(service, video, matte):
    disc = cv2.circle(np.zeros((HEIGHT, WIDTH), np.uint8), (WIDTH // 2, HEIGHT // 2), HEIGHT // 4, 255, -1)
    soft = cv2.GaussianBlur(disc, (0, 0), 2)
    archive = zipped({f"mattes/1/{number}.png": saved(soft) for number in range(FRAMES)})
    fields = {"video_id": video["id"], "outputs": "mattes", "matte": matte}
    job = service.client.post("/v1/jobs", files={"alpha": archive}, data=fields).json()
    assert f"mattes/1/{FRAMES - 1:06d}.png" in names_in(service.package(job))
    listed = service.client.get(f"{job['links']['self']}/files").json()["items"]
    assert [item["count"] for item in listed if item["path"] == "mattes/1/"] == [FRAMES]
    image = service.client.get(f"{job['links']['self']}/files/mattes/1/000003.png").content
    assert np.array_equal(Image.open(io.BytesIO(image)), soft if matte else 255 * (soft > 127))
    assert any("made hard" in line for line in warnings_of(service, job)) != matte


@pytest.mark.parametrize("field", ["mask", "alpha"])
def test_a_masks_warning_reaches_the_manifest(service, video, field):
    rimmed = np.zeros((HEIGHT, WIDTH), np.uint8)
    rimmed[8:32, 8:32], rimmed[10:30, 10:30] = 255, 1
    image = saved(rimmed)
    upload = image if field == "mask" else zipped({f"{number}.png": image for number in range(FRAMES)})
    fields = {"video_id": video["id"], "outputs": "alpha", "tracker": "fast"}
    job = service.client.post("/v1/jobs", files={field: upload}, data=fields).json()
    with zipfile.ZipFile(io.BytesIO(service.package(job))) as package:
        assert np.array_equal(Image.open(package.open("alpha/000000.png")), rimmed == 1)
    assert sum("rim of the value 255" in line for line in warnings_of(service, job)) == 1


def test_alpha_is_never_a_path(service, video, tmp_path):
    spec = {"video_id": video["id"], "alpha": str(tmp_path)}
    assert_problem(service.client.post("/v1/jobs", json=spec), 422, "never a path")
    for fields in (spec, {"spec": json.dumps(spec)}):
        response = service.client.post("/v1/jobs", files={name: (None, value) for name, value in fields.items()})
        assert_problem(response, 422, "never a path")


def test_a_bad_zip_is_refused_before_it_is_stored(service, video, mask, masks):
    before = service.stored("jobs")
    for archive, cause in [
        (zipped({"0.png": mask}), f"1 masks but the job has {FRAMES} frames"),
        (zipped({"notes.txt": b""}), "no images"),
        (zipped(masks | {"other/0.png": mask}), "2 folders"),
        (zipped({"0.png": bytes(5_000_000)}), "unpacks to 5,000,000 bytes"),
        (zipped(dict.fromkeys(masks, bytes(500_000))), "VOPKIT_MAX_UPLOAD_BYTES"),
        (zipped({f"{number}.png": b"" for number in range(3 * FRAMES)}), "VOPKIT_MAX_FRAMES"),
        (zipped(masks, zipfile.ZIP_BZIP2), "plain zip"),
    ]:
        response = service.client.post("/v1/jobs", files={"alpha": archive}, data={"video_id": video["id"]})
        assert_problem(response, 422, cause)
    assert [key for key in service.stored("jobs") if key.endswith(".zip") and key not in before] == []


def test_a_coco_file_is_refused_at_once_for_what_its_start_shows(service, video):
    def coco(counts=(WIDTH * HEIGHT,), name="0.jpg", width=WIDTH, **more):
        images = [{"id": 1, "file_name": name, "width": width, "height": HEIGHT}]
        return json.dumps(
            {"images": images, "annotations": [{"image_id": 1, "segmentation": {"counts": counts}}]} | more
        )

    for text, cause in [
        (coco()[:-9], "cut short"),
        (coco(counts=[10**30]), "do not add up"),
        (coco(name="99999.jpg"), "none is among the job's frames"),
        (coco(width=5, licenses=[0] * 10**5), "but the video is"),
    ]:
        for upload in (text.encode(), zipped({"annotations/instances.json": text})):
            response = service.client.post("/v1/jobs", files={"alpha": upload}, data={"video_id": video["id"]})
            assert_problem(response, 422, cause)
    large = coco(counts=[5, 5, WIDTH * HEIGHT - 10], licenses=["a" * 1000] * 300).encode()
    job = service.client.post("/v1/jobs", files={"alpha": large}, data={"video_id": video["id"], "outputs": "alpha"})
    assert "alpha/000000.png" in names_in(service.package(job.json()))


def test_masks_are_unpacked_into_their_folder_alone(tmp_path, mask):
    (tmp_path / "a.zip").write_bytes(zipped({"../0.png": mask, "..\\1.png": mask}))
    unpack_archive(tmp_path / "a.zip", tmp_path / "masks", (WIDTH, HEIGHT))
    assert sorted(path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.png")) == [
        "masks/0.png",
        "masks/1.png",
    ]


def test_a_cut_or_garbled_zip_is_read_or_refused(tmp_path, mask):
    whole, chance, path, refused = zipped({"0.png": mask}), random.Random(0), tmp_path / "a.zip", 0
    for _ in range(400):
        data = bytearray(whole[: chance.choice([len(whole), len(whole), chance.randrange(100, len(whole))])])
        data[chance.randrange(-100, 40)] = chance.randrange(256)
        path.write_bytes(data)
        try:
            assert check_archive(path, (WIDTH, HEIGHT), 10**6) == 1
        except InputError:
            refused += 1
    assert refused > 100
