import csv
import json
import pickle
import shutil
import zipfile
from unittest import mock

import numpy as np
import pytest

import vopkit
from tests.scenes import Scene, Sprite, overlap
from vopkit.codecs.vks import ShapeReader
from vopkit.media.video.video import Video


@pytest.fixture(scope="module")
def package(crossing, tmp_path_factory):
    return vopkit.transcode(crossing.video, tmp_path_factory.mktemp("out"), mask=crossing.mask, tracker="paper")


def transcode(crossing, folder, **options):
    return vopkit.transcode(crossing.video, folder, **{"mask": crossing.mask, "tracker": "paper", "end": 4} | options)


def listing(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*"))


def test_the_manifest_describes_the_run(package):
    manifest = package.manifest
    assert (manifest["format"], manifest["version"], manifest["events"]) == ("vopkit-package", 1, [])
    assert [manifest["source"][key] for key in ("codec", "width", "height", "frames")] == ["mpeg2video", 320, 192, 46]
    assert manifest["settings"]["tracker"] == "paper"
    assert [(item["id"], item["frames"]) for item in manifest["objects"]] == [(1, 46)]


def test_the_frame_log_agrees_with_the_planes(package):
    lines = [json.loads(line) for line in (package.path / "frames.jsonl").read_text().splitlines()]
    assert [line["time"] for line in lines] == pytest.approx(np.arange(46) / 25)
    for line in lines:
        rows, columns = np.nonzero(package.alpha(line["frame"]))
        (described,) = line["objects"]
        assert described["box"] == [columns.min(), rows.min(), np.ptp(columns) + 1, np.ptp(rows) + 1]
        assert described["area"] == rows.size
    assert np.mean([line["objects"][0]["displacement"] for line in lines[1:]], axis=0) == pytest.approx([4, 1], abs=0.1)


def test_the_shapes_follow_the_planes(package):
    with (package.path / "shapes.vks").open("rb") as stream:
        planes = list(ShapeReader(stream))
    assert min(overlap(plane > 0, package.alpha(n) > 0) for n, plane in zip(package.frames, planes, strict=True)) > 0.9


def test_the_vectors_are_the_streams_own_and_touch_the_object(package, crossing):
    with (package.path / "vectors.csv").open() as table:
        rows = [{key: float(text) for key, text in row.items() if key != "field"} for row in csv.DictReader(table)]
    types = Video.open(crossing.video).index.picture_types
    assert {types[int(row["frame"])] for row in rows} == {"P", "B"}
    assert np.median([row["dx"] / (row["reference"] - row["frame"]) for row in rows]) == pytest.approx(4)
    for row in rows[::20]:
        x, y = int(row["x"]), int(row["y"])
        assert package.alpha(int(row["frame"]))[y : y + 16, x : x + 16].any()


def test_estimated_motion_stays_out_of_the_vectors(crossing, tmp_path):
    video = Scene(frames=4).write(tmp_path / "intra.mpg", gop=1, b_frames=0)
    vopkit.transcode(video, tmp_path / "out", mask=crossing.mask, tracker="paper")
    assert (tmp_path / "out/vectors.csv").read_text() == "frame,object,x,y,width,height,field,reference,dx,dy\n"


def test_a_zip_opens_like_the_folder(package, tmp_path):
    zipped = vopkit.open_package(shutil.make_archive(tmp_path / "package", "zip", package.path))
    assert zipped.manifest == package.manifest
    assert np.array_equal(zipped.alpha(30), package.alpha(30))
    with pytest.raises(vopkit.InputError, match="frames 0 to 45"):
        zipped.alpha(46)


def test_a_zips_directory_is_read_once_until_the_file_changes(package, crossing, tmp_path, monkeypatch):
    zipped = vopkit.open_package(shutil.make_archive(tmp_path / "package", "zip", package.path))
    with monkeypatch.context() as patch:
        patch.setattr(zipfile, "ZipFile", mock.Mock(side_effect=AssertionError("it was opened again")))
        copy = pickle.loads(pickle.dumps(zipped))  # as a data loader hands it to its processes
        assert all(np.array_equal(copy.alpha(n), package.alpha(n)) for n in np.arange(46))
    shutil.make_archive(tmp_path / "package", "zip", transcode(crossing, tmp_path / "short", end=1).path)
    assert vopkit.open_package(zipped.path).frames == range(1)
    with pytest.raises(vopkit.InputError, match=r"package\.zip is damaged: it holds no alpha/000030\.png"):
        zipped.alpha(30)


def test_a_manifest_without_its_settings_is_refused(package, tmp_path):
    (tmp_path / "manifest.json").write_text(json.dumps(package.manifest | {"settings": {}}))
    with pytest.raises(vopkit.InputError, match="lacks its settings"):
        vopkit.open_package(tmp_path)


def test_the_public_names_are_the_documented_ones(package):
    released = {"InputError", "NeedsInputError", "Package", "VopkitError", "open_package", "transcode"}
    assert set(vopkit.__all__) == released | {"Client", "probe"}
    public = [name for name in dir(package) if name[0] != "_"]
    assert public == ["alpha", "cutout", "frames", "label_maps", "manifest", "path"]


def test_a_mistyped_limit_is_named_and_an_empty_one_is_the_default(crossing, tmp_path, monkeypatch):
    monkeypatch.setenv("VOPKIT_MAX_FRAMES", "many")
    with pytest.raises(vopkit.InputError, match="VOPKIT_MAX_FRAMES cannot be used"):
        transcode(crossing, tmp_path, end=1)
    monkeypatch.setenv("VOPKIT_MAX_FRAMES", "")
    assert transcode(crossing, tmp_path, end=1).frames == range(1)


def test_what_is_not_a_package_is_refused(crossing, tmp_path):
    for path in (tmp_path, crossing.video):
        with pytest.raises(vopkit.InputError, match="not a vopkit package"):
            vopkit.open_package(path)


def test_a_part_of_a_video_keeps_its_frame_numbers(crossing, tmp_path):
    mask = crossing.scene.write_mask(tmp_path / "20.png", 20)
    package = transcode(crossing, tmp_path / "out", mask=mask, frame=20, start=17, end=23, outputs="shapes")
    assert package.frames == range(17, 23)
    assert crossing.scene.overlaps(package).min() > 0.85


def test_a_second_run_leaves_only_its_own_files(crossing, tmp_path):
    transcode(crossing, tmp_path)
    transcode(crossing, tmp_path, end=1, outputs="alpha")
    assert listing(tmp_path) == ["alpha", "alpha/000000.png", "frames.jsonl", "manifest.json"]


@pytest.mark.parametrize("name", ["notes.txt", "alpha/retouched.png"])
def test_a_folder_with_other_files_is_left_alone(crossing, tmp_path, name):
    transcode(crossing, tmp_path)
    (tmp_path / name).write_text("mine")
    before = listing(tmp_path)
    with pytest.raises(vopkit.InputError, match=f"holds other files, such as {name}"):
        transcode(crossing, tmp_path)
    assert listing(tmp_path) == before


@pytest.mark.parametrize("stage", ["tracking", "writing"])
def test_an_interrupted_run_changes_nothing(crossing, tmp_path, stage):
    def interrupt(current, done):
        if current == stage:
            raise KeyboardInterrupt

    transcode(crossing, tmp_path / "earlier")
    before = listing(tmp_path)
    for folder in ("earlier", "new/deeper"):
        with pytest.raises(KeyboardInterrupt):
            transcode(crossing, tmp_path / folder, end=9, progress=interrupt)
    assert listing(tmp_path) == before


def test_a_track_ends_at_a_cut(tmp_path):
    first, second = Scene(frames=15), Scene([Sprite(0, lambda n: (250, 50))], frames=15, colour=(190, 190, 230), seed=5)
    first.pictures = lambda own=first.pictures: [*own(), *second.pictures()]
    package = vopkit.transcode(
        first.write(tmp_path / "in.mpg"), tmp_path / "out", box=(16, 46, 88, 68), tracker="paper"
    )
    assert package.manifest["events"] == [{"frame": 15, "object": None, "kind": "cut"}]
    assert [bool(package.alpha(n).any()) for n in package.frames] == [True] * 15 + [False] * 15


def test_damage_is_reported_and_the_job_goes_on(crossing, tmp_path):
    data = crossing.video.read_bytes()
    middle = len(data) // 2 // 2048 * 2048
    (tmp_path / "holed.mpg").write_bytes(data[:middle] + data[middle + 2048 :])
    package = vopkit.transcode(tmp_path / "holed.mpg", tmp_path / "out", mask=crossing.mask, tracker="paper")
    assert "damaged" in {event["kind"] for event in package.manifest["events"]}
    assert package.alpha(package.frames[-1]).any()
    assert sum("damaged" in warning for warning in package.manifest["warnings"]) == 1
    before = vopkit.transcode(tmp_path / "holed.mpg", tmp_path / "out", mask=crossing.mask, tracker="paper", end=4)
    assert not any("damaged" in warning for warning in before.manifest["warnings"])


def test_the_output_may_be_a_relative_path(crossing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert transcode(crossing, "out", end=1).alpha(0).any()


@pytest.mark.parametrize(
    ("options", "codec"),
    [
        ({"max_error": 0}, "lossless"),
        ({"shape_codec": "lossless"}, "lossless"),
        ({"shape_codec": "contour", "max_error": 0}, "contour"),
        ({"shape_codec": "vertex", "max_error": 0}, "vertex"),
    ],
)
def test_every_shape_codec_can_be_exact(crossing, tmp_path, options, codec):
    package = transcode(crossing, tmp_path, end=2, outputs="alpha,shapes", **options)
    with (tmp_path / "shapes.vks").open("rb") as stream:
        shapes = ShapeReader(stream)
        assert (shapes.codec, shapes.max_error, package.manifest["settings"]["shape_codec"]) == (codec, 0, codec)
        assert np.array_equal(list(shapes), [package.alpha(0), package.alpha(1)])
