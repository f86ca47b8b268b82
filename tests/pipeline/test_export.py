"""An export of a package on this machine gives the files that asking for them at the start gives."""

import shutil
import sys
import zipfile
from dataclasses import replace
from functools import partial

import cv2
import numpy as np
import pytest

import vopkit
from tests.pipeline.propagation.test_across_cuts import SPEC, programme  # noqa: F401
from tests.pipeline.test_stored_files import DATA
from tests.pipeline.test_stored_files import SCENE as STORED_SCENE
from tests.scenes import Scene, Sprite
from vopkit.cli.main import main
from vopkit.pipeline.export import export_package
from vopkit.pipeline.propagation import tracker_choice

SCENE = Scene(
    [Sprite(1, lambda n: (40 + 4 * n, 40), (20, 15)), Sprite(2, lambda n: (130 - 3 * n, 95), (16, 16), (70, 110, 235))],
    frames=14,
    size=(192, 128),
)
OBJECTS = [
    {"id": 1, "label": "ballon été", "colour": "#00ff88", "prompts": [SCENE.prompt(4, 1)]},
    {"id": 2, "prompts": [SCENE.prompt(6, 2)]},
]
PROMPTED = {"spec": {"objects": OBJECTS}, "start": 2, "end": 11, "tracker": "fast"}
WANTED = {"outputs": ["alpha", "coco", "polygons", "png", "preview", "vectors"], "grow": 1.5, "max_error": 0}


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    return SCENE.write(tmp_path_factory.mktemp("export") / "video.mpg")


@pytest.fixture(scope="module")
def package(video):
    return vopkit.transcode(video, video.with_name("package"), outputs="alpha", **PROMPTED).path


def files_in(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same(one, other):
    assert one.manifest == other.manifest
    assert files_in(one.path) == files_in(other.path)


def exported_and_asked(video, folder, monkeypatch, wanted=WANTED, first=None, **job):
    asked = vopkit.transcode(video, folder / "asked", **job | wanted)
    finished = vopkit.transcode(video, folder / "first", **job | (first or {"outputs": "alpha"}))
    monkeypatch.delattr(tracker_choice, "ChosenTracker")
    return export_package(finished.path, video, folder / "export", wanted), asked


@pytest.mark.parametrize("job", [PROMPTED, {"auto": True, "tracker": "fast"}], ids=["prompted", "auto"])
def test_an_export_has_the_files_of_a_job_that_asked_for_them(video, tmp_path, monkeypatch, job):
    first = {"outputs": "alpha", "grow": 3}  # its warning that grow has no effect must not be carried over
    export, asked = exported_and_asked(video, tmp_path, monkeypatch, first=first, **job)
    assert len(asked.manifest["objects"]) == 2
    assert_same(export, asked)


def test_what_was_found_across_cuts_stays_among_the_checks(programme, tmp_path, monkeypatch):  # noqa: F811
    export, asked = exported_and_asked(programme, tmp_path, monkeypatch, {"outputs": ["coco"]}, spec=SPEC)
    assert "found_in_shot" in {check["reason"] for check in export.manifest["checks"]}
    assert_same(export, asked)


def test_a_folder_of_pictures_keeps_its_frame_rate(tmp_path, monkeypatch):
    for name, part in (("pictures", 0), ("masks", 1)):
        (tmp_path / name).mkdir()
        for n in range(3):
            cv2.imwrite(str(tmp_path / name / f"{n}.png"), SCENE.render(n)[part])
    job = {"alpha": tmp_path / "masks", "frame_rate": "30000/1001"}
    assert_same(*exported_and_asked(tmp_path / "pictures", tmp_path, monkeypatch, **job))


@pytest.fixture
def soft_job(tmp_path):
    (tmp_path / "soft").mkdir()
    for n in range(3):
        cv2.imwrite(str(tmp_path / f"soft/{n}.png"), cv2.GaussianBlur((SCENE.plane(n) == 1) * np.uint8(255), (0, 0), 2))
    return {"alpha": tmp_path / "soft", "end": 3}


@pytest.mark.parametrize("holder", ["mattes", "png"])
def test_given_soft_mattes_are_read_from_the_package(video, tmp_path, monkeypatch, soft_job, holder):
    first, wanted = {"outputs": ["alpha", holder]}, {"outputs": ["png", "coco"], "feather": 1}
    assert_same(*exported_and_asked(video, tmp_path, monkeypatch, wanted, first, matte=True, **soft_job))


def test_soft_mattes_that_the_package_lacks_are_given_again_or_estimated(video, tmp_path, monkeypatch, soft_job):
    wanted = {"outputs": ["mattes"], "matte": True}
    estimated, asked = exported_and_asked(video, tmp_path, monkeypatch, wanted, **soft_job)
    (warning,) = estimated.manifest["warnings"]
    assert "estimated" in warning
    assert_same(export_package(tmp_path / "first", video, tmp_path / "again", wanted, soft_job["alpha"]), asked)


@pytest.mark.parametrize("max_error", [0, 2])
def test_shapes_stand_in_for_alpha_with_a_warning_if_they_are_lossy(video, package, tmp_path, max_error):
    shapes = export_package(package, video, tmp_path / "shapes", {"outputs": ["shapes"], "max_error": max_error})
    export = export_package(shapes.path, video, tmp_path / "export", {"outputs": ["alpha"]})
    assert any("lossy" in warning for warning in export.manifest["warnings"]) == bool(max_error)
    assert np.array_equal(list(export), list(vopkit.open_package(shapes.path if max_error else package)))


def test_the_trackers_doubts_are_repeated_for_the_objects_that_are_kept(video, package, tmp_path):
    manifest = shutil.copytree(package, tmp_path / "doubted") / "manifest.json"
    doubts = [f"object {i} changes abruptly at frame 7; check its mask from there" for i in (1, 2)]
    manifest.write_text(manifest.read_text().replace('"warnings": []', f'"warnings": ["{doubts[0]}", "{doubts[1]}"]'))
    export = export_package(manifest.parent, video, tmp_path / "export", {"objects": [{"id": 2}]})
    assert export.manifest["warnings"] == doubts[1:]


def test_a_package_of_the_first_release_exports(tmp_path):
    """Its video was not kept, but the pinned encoder makes the very same file again."""
    video = replace(STORED_SCENE, frames=4).write(tmp_path / "video.mpg")
    export = export_package(
        DATA / "package-v1.zip", video, tmp_path / "export", {"outputs": ["alpha", "vectors", "coco"]}
    )
    with zipfile.ZipFile(DATA / "package-v1.zip") as old:
        for name in ("frames.jsonl", "vectors.csv", "alpha/000003.png"):
            assert (export.path / name).read_bytes() == old.read(name)
    assert export.manifest["objects"] == vopkit.open_package(DATA / "package-v1.zip").manifest["objects"]


def test_mistakes_are_refused_and_nothing_is_lost(video, package, tmp_path):
    def refused(cause, package=package, video=video, output=tmp_path / "out", **options):
        with pytest.raises(vopkit.InputError, match=cause):
            export_package(package, video, output, options)

    before, scene = files_in(package), partial(Scene, [], frames=14)
    (tmp_path / "link").symlink_to(package)
    refused("package itself", output=tmp_path / "link")
    refused("package itself", package=package.parent, output=package)
    refused("it is 64x48, not 192x128", video=scene(size=(64, 48)).write(tmp_path / "small.mpg"))
    refused("checksum differs", video=scene(size=SCENE.size).write(tmp_path / "other.mpg"))
    refused("does not exist", video=tmp_path / "missing.mpg")
    refused("no object 5", objects=[{"id": 5}])
    refused("holds no masks", package=export_package(package, video, tmp_path / "bare", {"outputs": ["coco"]}).path)
    log = shutil.copytree(package, tmp_path / "cut") / "frames.jsonl"
    log.write_bytes(log.read_bytes()[:-20])
    refused("does not describe frame 10", package=log.parent)
    assert files_in(package) == before
    assert not (tmp_path / "out").exists()


def test_the_command_exports_a_zip_and_keeps_what_is_not_changed(video, package, tmp_path, monkeypatch, capsys):
    soft = export_package(package, video, tmp_path / "soft", {"matte": True, "feather": 2})
    zipped = shutil.make_archive(str(tmp_path / "soft"), "zip", soft.path)
    flags = ["--outputs", "MATTES", "--outputs", "alpha", "--no-matte", "--object", "2=blue=round"]
    monkeypatch.setattr(sys, "argv", ["vopkit", "export", zipped, str(video), "-o", str(tmp_path / "out"), *flags])
    with pytest.raises(SystemExit) as end:
        main()
    assert (end.value.code, "1 object in 9 frames" in capsys.readouterr().out) == (0, True)
    export = vopkit.open_package(tmp_path / "out")
    assert [export.manifest["settings"][key] for key in ("outputs", "matte", "feather")] == [
        ["mattes", "alpha"],
        False,
        2,
    ]
    assert [(item["id"], item["label"]) for item in export.manifest["objects"]] == [(2, "blue=round")]
    assert np.array_equal(export.alpha(6), 2 * (vopkit.open_package(package).alpha(6) == 2))


def test_another_setting_of_deinterlace_than_the_trackers_gives_a_warning(tmp_path):
    video = SCENE.write(tmp_path / "fields.mpg", interlaced=True)
    package = vopkit.transcode(video, tmp_path / "first", outputs="alpha", **PROMPTED)
    for number, (changes, warned) in enumerate(
        [({"deinterlace": True}, True), ({}, True), ({"deinterlace": False}, False)]
    ):
        package = export_package(package.path, video, tmp_path / str(number), changes)
        assert any("other setting of deinterlace" in warning for warning in package.manifest["warnings"]) == warned
