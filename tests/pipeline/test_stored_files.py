"""What a release stored opens in every later one. The codecs' own tests check what their files in tests/data hold."""

import hashlib
import io
import json
import shutil
import sqlite3
import zipfile
import zlib
from contextlib import closing
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image

import vopkit
from tests.codecs.shapes import is_within_bound
from tests.scenes import Scene, Sprite
from vopkit.codecs import SHAPE_CODECS
from vopkit.codecs.vks import ShapeReader
from vopkit.media.colour import to_rgb
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.masks.reading import MaskFolder
from vopkit.media.video.frame_index import FrameIndex
from vopkit.media.video.video import Video
from vopkit.pipeline.coding.decode import decode_file
from vopkit.pipeline.export import export_package
from vopkit.pipeline.package.checks import find_checks
from vopkit.pipeline.package.manifest import Check
from vopkit.pipeline.propagation.mask_store import MaskStore, StoredLabelMap

DATA = Path(__file__).parents[1] / "data"
SCENE = Scene([Sprite(3, lambda n: (24 + 2 * n, 20), (12, 9))], size=(64, 48))  # of the package and the video
RELEASED = {
    "contour-v1.vks": "232e372df1d4c1c6",
    "grey-v1.m4v": "d43d5c4cf75892c4",
    "images-v1.bundle": "f3e1d70a8bd93abc",
    "index-v1.vkix": "20d99b100bdfe340",
    "index-v2.vkix": "689258c330ee5d08",
    "indexed.mpg": "a1da4a1bb43baa92",
    "lossless-v1.vks": "839babde0c9a8899",
    "object-v1.m4v": "0f1639215c514386",
    "openapi-v1.json": "eef6b919a84f8929",
    "openapi-v2.json": "79aa02b7738f623f",
    "package-v1-mattes.zip": "288687213389b611",
    "package-v1.zip": "bc9f9114fd433361",
    "planes-v2.sqlite": "7570d96123758952",
    "service-postgresql-v1.zip": "bf57d306a3b6f011",
    "service-v1.zip": "c1cd1697e628a3f3",
    "service-v3.zip": "7d856571cb39bd0f",
    "shapes-v1.vks": "ea6a451dbd848402",
    "still-v1.vkr": "4bfc883bc37648c0",
}


def soft_matte(n):
    """What was given as the masks of the stored package and job that have mattes."""
    return cv2.blur((SCENE.plane(n) > 0).astype(np.uint8) * 255, (5, 5))


def test_released_files_are_never_made_again():
    assert {name: hashlib.sha256((DATA / name).read_bytes()).hexdigest()[:16] for name in RELEASED} == RELEASED


def test_every_shape_codec_has_a_stored_file():
    assert {ShapeReader(io.BytesIO(path.read_bytes())).codec for path in DATA.glob("*.vks")} == set(SHAPE_CODECS)


def test_the_stored_package_gives_its_planes_shapes_and_pictures(tmp_path):
    package, truth = vopkit.open_package(DATA / "package-v1.zip"), [SCENE.plane(n) for n in range(4)]
    assert np.array_equal([package.alpha(n) for n in package.frames], truth)
    shapes = ShapeReader(io.BytesIO(zipfile.Path(package.path, "shapes.vks").read_bytes()))
    assert all(is_within_bound(true, plane, 1.5) for true, plane in zip(truth, shapes, strict=True))
    decode_file(package.path, tmp_path, progress=lambda done: None)
    assert np.array_equal(list(MaskFolder(tmp_path / "alpha")), truth)
    for n in package.frames:
        picture = np.array(Image.open(tmp_path / f"rgba/{n:06d}.png").convert("RGB"))
        assert cv2.PSNR(picture, SCENE.render(n)[0]) > 26


def test_the_stored_package_has_no_checks_and_opens_all_the_same():
    assert "checks" not in vopkit.open_package(DATA / "package-v1.zip").manifest


def test_the_stored_package_of_given_mattes_is_exported_with_them(tmp_path):
    export = export_package(DATA / "package-v1-mattes.zip", DATA / "indexed.mpg", tmp_path / "new", {})
    assert (export.manifest["given_mattes"], export.manifest["warnings"], len(export.frames)) == (True, [], 9)
    for n in export.frames:
        assert np.array_equal(Image.open(export.path / f"mattes/1/{n:06d}.png"), soft_matte(n))


def test_a_mask_store_of_version_1_is_measured_as_it_is_read(tmp_path):
    with zipfile.ZipFile(DATA / "service-v1.zip") as archive:
        done = archive.extract("files/jobs/06633022af35246bc375798d3dd405fb/1/planes.sqlite", tmp_path)
    split = np.zeros((48, 64), np.uint8)
    split[4:24, 4:24] = split[30:40, 40:50] = 1
    with closing(sqlite3.connect(done)) as database, database:
        database.execute("UPDATE planes SET png = ? WHERE frame = 8", [encode_label_map(split)])
    with closing(MaskStore(tmp_path / "new.sqlite")) as store:
        store.import_segments(Path(done))  # as a checkpoint is
        planes = list(store.read(range(9)))
        checks = find_checks(store, [range(9)], {1: [0]}, (64, 48))
    assert planes == [StoredLabelMap.pack(old.frame, old.unpack(), old.confidence, old.stopped) for old in planes]
    assert planes[8].objects[0].islands == (100,)
    assert Check(object=1, first=8, last=8, reason="new_island") in checks


def test_a_mask_store_of_version_2_gives_its_islands_and_borders(tmp_path):
    with closing(MaskStore(Path(shutil.copy(DATA / "planes-v2.sqlite", tmp_path)))) as store:
        stored = store.get(0)
    assert stored.objects == [
        (1, (4, 4, 46, 36), 500, (19.7, 17.7), 0.75, (100,), ((2, 20),)),
        (2, (24, 4, 10, 20), 200, (28.5, 13.5), 1.0, (), ((1, 20),)),
    ]
    assert (stored.stopped, np.bincount(stored.unpack().ravel())[1:].tolist()) == ([2], [500, 200])


def key_paths(value, path=()):
    if isinstance(value, dict):
        return {found for key, inner in value.items() for found in {(*path, key), *key_paths(inner, (*path, key))}}
    return {found for inner in value for found in key_paths(inner, path)} if isinstance(value, list) else set()


@pytest.mark.parametrize(("name", "masks"), [("package-v1.zip", "alpha"), ("package-v1-mattes.zip", "mattes/1")])
def test_a_new_package_has_every_file_key_and_column_of_a_stored_one(tmp_path, name, masks):
    with zipfile.ZipFile(DATA / name) as archive:
        archive.extractall(tmp_path / "old")
    old = vopkit.open_package(tmp_path / "old")
    settings = {"outputs": old.manifest["settings"]["outputs"], "end": len(old.frames)}
    new = vopkit.transcode(DATA / "indexed.mpg", tmp_path / "new", alpha=old.path / masks, **settings)

    def first_lines(name):
        return [(package.path / name).read_text().splitlines()[0] for package in (old, new)]

    assert all((new.path / path.relative_to(old.path)).exists() for path in old.path.rglob("*"))
    assert key_paths(old.manifest) <= key_paths(new.manifest)
    old_line, new_line = map(json.loads, first_lines("frames.jsonl"))
    assert key_paths(old_line) <= key_paths(new_line)
    if "vectors" in settings["outputs"]:
        old_columns, new_columns = first_lines("vectors.csv")
        assert new_columns.startswith(old_columns)


def test_a_package_of_a_later_version_is_refused_by_name(tmp_path):
    (tmp_path / "manifest.json").write_text(json.dumps({"format": "vopkit-package", "version": 2}))
    with pytest.raises(vopkit.InputError, match="version 2; upgrade"):
        vopkit.open_package(tmp_path)


def test_the_stored_index_still_finds_the_frames_of_its_video():
    data = (DATA / "index-v1.vkix").read_bytes()
    index = FrameIndex.from_bytes(data)
    assert (index.picture_types, index.entry_points.tolist()) == ("IBPBIBIBI", [4, 6, 8])
    assert index.times == pytest.approx(np.arange(9) / 25)
    assert index.describe(range(3, 9)) == (index.info, [])
    video = Video.open(DATA / "indexed.mpg", index=index)
    assert np.array_equal(index.records["fingerprint"], Video.open(video.path).index.records["fingerprint"])
    for n in range(9):
        assert cv2.PSNR(to_rgb(video.frame(n), video.info), SCENE.render(n)[0]) > 26
    with pytest.raises(vopkit.InputError, match="version 99"):
        FrameIndex.from_bytes(data[:4] + bytes([99]) + data[5:])


def test_an_index_of_version_2_gives_its_dissolve_and_its_changes():
    index = FrameIndex.from_bytes((DATA / "index-v2.vkix").read_bytes())
    assert (len(index), index.transitions) == (50, [(20, 15, 24)])
    assert (index.info.audio_streams[0].language, index.info.programmes[0].audio_streams) == ("eng", [0])
    parts = [index.describe(frames)[0] for frames in (range(10, 40), range(42, 50))]
    assert [(part.display_aspect_ratio, part.field_order, part.colour.matrix, part.timecode) for part in parts] == [
        ("4:3", "progressive", "bt601", "10:00:00:10"),
        ("16:9", "bottom_first", "bt709", "11:00:00:02"),
    ]


@pytest.mark.parametrize(
    ("true", "false"),
    [(b'"25/1"', b'"25/0"'), (b'"10:00:00:00"', b'"10:00:00:99"'), (b'"16:9"', b'"16:x"'), (b"I\3", b"\xc7\3")],
)
def test_an_index_with_nonsense_under_a_right_checksum_is_refused(true, false):
    body = (DATA / "index-v2.vkix").read_bytes()[:-4].replace(true, false)
    with pytest.raises(vopkit.InputError, match="does not describe a video"):
        FrameIndex.from_bytes(body + zlib.crc32(body).to_bytes(4, "little"))


@pytest.mark.parametrize("notes", ["[[], []] []", "[[[1]], []]", "7"])
def test_a_mask_store_with_damaged_notes_names_the_frame(tmp_path, notes):
    path = Path(shutil.copy(DATA / "planes-v2.sqlite", tmp_path))
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE planes SET notes = ?", [notes])
    with closing(MaskStore(path)) as store, pytest.raises(vopkit.InputError, match="frame 0 is damaged"):
        store.get(0)
