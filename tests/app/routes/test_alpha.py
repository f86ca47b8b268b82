import io
import json
import random
import zipfile

import pytest

from tests.harness.service import FRAMES, HEIGHT, WIDTH, assert_problem, names_in
from vopkit import InputError
from vopkit.media.masks.archive import check_archive, unpack_archive


def zipped(files, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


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
