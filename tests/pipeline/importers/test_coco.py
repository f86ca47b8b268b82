import json
import random
import shutil
import tempfile
from pathlib import Path

import cv2
import datumaro
import numpy as np
import pytest
from pycocotools import mask as run_lengths
from pycocotools.coco import COCO

import vopkit
from tests.scenes import Scene, Sprite
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.masks.segmentations import Segmentation, compress_runs, runs_of
from vopkit.pipeline.importers import json_lists
from vopkit.pipeline.importers.sequence import open_masks

SIZE = WIDTH, HEIGHT = 12, 8


def decode_segmentation(segmentation, size):
    mask = np.zeros(size[::-1], bool)
    Segmentation(segmentation, size).draw(mask)
    return mask


def square(x, y, side=3):
    return [[x, y, x + side, y, x + side, y + side, x, y + side]]


def document(annotations, names=("0.jpg", "1.jpg"), **more):
    return {
        "annotations": [{"image_id": 10, "category_id": 4, "segmentation": square(0, 0)} | a for a in annotations],
        "images": [{"id": i, "file_name": name, "width": WIDTH, "height": HEIGHT} for i, name in enumerate(names, 10)],
        "categories": [{"id": 4, "name": "cat"}, {"id": 6, "name": "dog"}],
    } | more


@pytest.fixture
def read(tmp_path):
    def run(content, frames=range(2)):
        (tmp_path / "a.json").write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        masks = open_masks(tmp_path / "a.json", SIZE)
        masks.cover(frames)
        return np.array(list(masks)), masks.labels, " | ".join(masks.warnings)

    return run


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("coco")
    sprites = [Sprite(2, lambda n: (24 + n, 30), (16, 18)), Sprite(7, lambda n: (70, 20 + n), (12, 12))]
    scene = Scene(sprites, frames=6, size=(96, 64))
    objects = [
        {"id": i, "label": "ball", "prompts": [{"frame": 2, "box": cv2.boundingRect(np.uint8(scene.plane(2) == i))}]}
        for i in (2, 7)
    ]
    video, outputs = scene.write(folder / "in.mpg"), "alpha,coco,coco-dataset,cvat"
    package = vopkit.transcode(
        video, folder / "out", spec={"objects": objects}, start=2, tracker="fast", outputs=outputs
    )
    return video, package


@pytest.mark.parametrize("source", ["coco.json", "coco-dataset", "zip", "datumaro", "datumaro from cvat"])
def test_exported_work_comes_back_with_its_ids_and_labels(made, source, tmp_path):
    video, package = made
    alpha = package.path / source
    if source == "zip":
        alpha = shutil.make_archive(tmp_path / "set", "zip", package.path, "coco-dataset")
    elif source.startswith("datumaro"):
        name, kind = ("cvat.xml", "cvat") if "cvat" in source else ("coco-dataset", "coco_instances")
        alpha = tmp_path / "converted"
        datumaro.Dataset.import_from(str(package.path / name), kind).export(str(alpha), "coco_instances")
    back = vopkit.transcode(video, tmp_path / "back", alpha=alpha, start=2, outputs="alpha")
    assert [(item["id"], item["label"]) for item in back.manifest["objects"]] == [(2, "ball"), (7, "ball")]
    wanted, tolerance = np.array(list(package)), 0.005 if "datumaro" in source else 0
    if source == "datumaro":  # it turns the masks into polygons of its own, so those are the truth
        coco, wanted = COCO(next(alpha.glob("annotations/*.json"))), np.zeros_like(wanted)
        for entry in coco.anns.values():
            frame = int(Path(coco.imgs[entry["image_id"]]["file_name"]).stem[-6:])
            wanted[frame - 2][coco.annToMask(entry) > 0] = entry["attributes"]["track_id"]
    assert wanted.any() and np.mean(np.array(list(back)) != wanted) <= tolerance
    assert back.manifest["warnings"] == []


@pytest.mark.parametrize("seed", range(20))
def test_run_lengths_agree_with_pycocotools_both_ways(seed):
    chance = np.random.default_rng(seed)
    height, width = chance.integers(1, 90, 2).tolist()
    mask = chance.random((height, width)) < chance.choice([0, 0.002, 0.5, 0.998, 1])
    theirs, runs = run_lengths.encode(np.asfortranarray(mask))["counts"].decode(), runs_of(mask, 0, width)
    assert compress_runs(runs) == theirs
    for counts in (theirs, runs):
        assert np.array_equal(decode_segmentation({"size": [height, width], "counts": counts}, (width, height)), mask)


@pytest.mark.parametrize("seed", range(20))
def test_a_polygon_holds_the_pixels_whose_centres_are_inside_it(seed):
    corners = np.random.default_rng(seed).uniform(-8, 30, (3 + seed, 2)).astype(np.float32)
    inside = [[cv2.pointPolygonTest(corners, (x + 0.5, y + 0.5), False) > 0 for x in range(23)] for y in range(17)]
    assert np.array_equal(decode_segmentation([corners.ravel().tolist()], (23, 17)), inside)


@pytest.mark.parametrize(
    ("first", "second", "labels", "warning"),
    [
        ({"track_id": 9}, {"attributes": {"track_id": 3.0}}, {9: "cat", 3: "cat"}, ""),
        ({"attributes": {"track_id": 0}}, {"track_id": "1"}, {1: "cat", 2: "cat"}, "track 0 is object 1"),
        ({"track_id": 1}, {"track_id": 1, "category_id": 6}, {1: "cat", 2: "dog"}, "numbered anew"),
        ({}, {"category_id": 6}, {4: "cat", 6: "dog"}, ""),
        ({"track_id": -1}, {}, {4: "cat"}, "together they became object 4"),
        ({}, {"category_id": 6, "segmentation": []}, {4: "cat"}, "1 annotations have no mask"),
        ({}, {"category_id": 6, "attributes": {"outside": True}}, {4: "cat"}, ""),
    ],
)
def test_tracks_or_else_categories_become_objects(read, first, second, labels, warning):
    maps, found, warnings = read(document([first, {"segmentation": square(6, 4)} | second]))
    assert found == labels and set(np.unique(maps)) == {0, *labels} and maps[0, 0, 0] == next(iter(labels))
    assert warning in warnings and bool(warnings) == bool(warning)


@pytest.mark.parametrize(
    ("names", "frames", "place", "warning"),
    [
        (["v2/frame_000006.PNG", "v2\\frame_000005.PNG"], range(5, 7), 1, ""),
        (["1_jpg.rf.77ab.jpg", "0_jpg.rf.12cd.jpg"], range(2), 1, ""),
        (["3.jpg", "9.jpg"], range(5), 3, "no image for 4 of"),
        (["0001.jpg", "0002.jpg"], range(2), 0, "with 0001.jpg as frame 0"),
        (["b.jpg", "a.jpg"], range(4, 6), 1, "with a.jpg as frame 4"),
    ],
)
def test_an_images_name_gives_its_frame(read, names, frames, place, warning):
    maps, _, warnings = read(document([{}], names), frames)
    assert np.flatnonzero(maps.any(axis=(1, 2))).tolist() == [place]
    assert warning in warnings and bool(warnings) == bool(warning)


def test_overlaps_and_annotations_outside_the_job_are_warned_of(read):
    content = document([{}, {"category_id": 6, "segmentation": square(0, 0, 6)}, {"image_id": 11}])
    (labels,), _, warnings = read(content, range(1))
    assert np.bincount(labels.ravel())[[4, 6]].tolist() == [9, 27]
    assert "overlap in 1 frames" in warnings and "1 annotations are outside" in warnings


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"[]", "not a JSON object"),
        (b'{"images": [' + b"[" * 100_000, "nested too deeply"),
        ({}, "lists no images"),
        (document([{"segmentation": None}]), "boxes but no masks"),
        (document([{"image_id": 3}]), "image 3, which it does not list"),
        (document([{}], ["7.jpg"]), "named as frames 7 to 7"),
        (document([{}], ["a.jpg"]), "1 images for the job's 2 frames"),
        (
            document([{}], images=[{"id": 10, "file_name": "0.jpg", "width": 5, "height": 4}]),
            "5x4 but the video is 12x8",
        ),
        (document([{}], images=[{"id": 10}]), "file_name is missing"),
        (document([{"segmentation": {"counts": [1, 2]}}]), "image 0.jpg cannot be used: its run lengths do not add up"),
        (document([{"segmentation": [[1, 2, float("nan"), 4]]}]), "not a list of numbers"),
        (document([{"track_id": n} for n in range(300)]), "300 tracks"),
        (document([{}], ["9" * 5000 + ".jpg", "a.jpg"]), "file_name: it is past the limit of 255 characters"),
        (document([{"track_id": "a" * 256}]), "past the limit of 255 characters"),
        (document([{}], categories=[{"id": n} for n in range(100_001)]), "limit of 100,000 categories"),
        (document([{"segmentation": [[0, 0]] * 14_000}]), "0.jpg has far too many annotations"),
        (document([{}], info="a" * 9_000_000), "limit of 8,388,608 characters"),
        (b'{"info": ' + b"[" * 9999, "nested too deeply"),
        (b'{"info": ' + b"9" * 9999 + b"}", "thousands of digits"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_used_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(vopkit.InputError, match=cause):
        read(content)


def test_a_polygon_costs_as_much_as_its_edges_cross_rows():
    zigzag, box = (Segmentation([corners], (4000, 2000)) for corners in ([0, -1e6, 1, 1e6] * 500, [0, 0, 1, 2000]))
    assert zigzag.cost > 500 * box.cost


def test_a_track_id_that_is_not_text_stays_out_of_the_warnings(read):
    assert "track ? is object 1" in read(document([{"track_id": "\ud800"}]))[2]


def test_an_image_id_that_is_not_text_still_finds_its_annotations(read):
    images = [{"id": "\ud800", "file_name": "0.jpg"}, {"id": "\ud801", "file_name": "1.jpg"}]
    masks = read(document([{"image_id": "\ud801"}], images=images))[0]
    assert masks.any(axis=(1, 2)).tolist() == [False, True]


def test_a_cut_or_garbled_file_is_read_or_refused(read):
    runs = {"size": [HEIGHT, WIDTH], "counts": compress_runs([50, 4, 42])}
    whole, chance, refused = json.dumps(document([{"track_id": 1}, {"segmentation": runs}])), random.Random(0), 0
    for _ in range(400):
        data = bytearray(whole.encode()[: chance.choice([len(whole), len(whole), chance.randrange(1, len(whole))])])
        data[chance.randrange(len(data))] = chance.choice(b'0123456789-e."[]{},: \\\xff')
        try:
            assert read(bytes(data))[0].shape == (2, HEIGHT, WIDTH)
        except vopkit.InputError:
            refused += 1
    assert 200 < refused < 400


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("chunk", [1, 7, 50])
def test_json_is_read_alike_wherever_its_chunks_end(encoding, chunk, tmp_path, monkeypatch):
    monkeypatch.setattr(json_lists, "_CHUNK", chunk)
    entries = [-1.25e-7, 10**40, "球 ]", {"a": [1, {}]}, None, []] * 9
    (tmp_path / "a").write_text(json.dumps({"x": 125, "y": [], "z": entries}, indent=3, ensure_ascii=False), encoding)
    with (tmp_path / "a").open("rb") as file:
        assert list(json_lists.list_entries(file)) == [("x", 125), ("", "y"), *(("z", entry) for entry in entries)]


def test_a_zip_of_masks_leaves_nothing_behind(tmp_path, monkeypatch):
    labels = np.eye(HEIGHT, WIDTH, dtype=np.uint8)
    for name in ("in/masks/0.png", "in/masks/.ipynb_checkpoints/0-checkpoint.png", "scratch/keep"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_bytes(encode_label_map(labels))
    archive = tmp_path / shutil.make_archive(tmp_path / "masks", "zip", tmp_path / "in")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    assert np.array_equal(list(open_masks(archive, SIZE)), [labels])
    with pytest.raises(vopkit.InputError, match="but the video is 9x9"):
        open_masks(archive, (9, 9))
    assert [path.name for path in (tmp_path / "scratch").iterdir()] == ["keep"]
