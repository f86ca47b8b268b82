"""The data sets and tracks are read back by Datumaro and supervision, and compared with the label maps."""

import json
from types import SimpleNamespace
from xml.etree import ElementTree

import cv2
import datumaro
import numpy as np
import pytest
import supervision
import yaml
from pycocotools import mask as run_lengths

import vopkit
from tests.scenes import Scene, Sprite
from vopkit.pipeline.outputs.annotations.outline import around_pixels, through_pixels
from vopkit.pipeline.propagation.mask_store import StoredLabelMap

WIDTH, HEIGHT = 161, 97
FRAMES = range(2, 7)
AWKWARD = "<b>\"no\": & 'é' \\n #\t\r\n球 🎈"
LABELS = {1: "ball", 2: "ball", 7: AWKWARD, 9: None}
CLASSES = LABELS | {9: "object"}
SCENE = Scene([Sprite(1, lambda n: (30 + 2 * n, 30), (22, 18))], frames=9, size=(WIDTH, HEIGHT))


def label_map(frame):
    labels = np.zeros((HEIGHT, WIDTH), np.uint8)
    if frame == 5:
        return labels
    cv2.circle(labels, (30 + frame, 30), 24, 1, -1)
    cv2.circle(labels, (30 + frame, 30), 10, 0, -1)  # a hole
    if frame > 2:
        labels[5:35, 80:100] = labels[8:30, 110:130] = 2  # two pieces
    labels[70:, 130 + frame :] = 7  # in the corner
    if frame < 4:
        labels[70:90, :30] = 9
    return labels


def write_instances(path, labels):
    """Write a COCO file with pycocotools, which gives the masks their labels."""
    annotations = [
        {
            "image_id": n,
            "category_id": i,
            "track_id": i,
            "segmentation": run_lengths.encode(np.asfortranarray(label_map(n) == i)),
        }
        for n in FRAMES
        for i in labels
    ]
    content = {
        "images": [{"id": n, "file_name": f"{n}.png"} for n in FRAMES],
        "categories": [{"id": i, "name": name or ""} for i, name in labels.items()],
        "annotations": annotations,
    }
    path.write_text(json.dumps(content, default=bytes.decode))
    return path


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("annotations")
    video, masks = SCENE.write(folder / "in.mkv", codec="mpeg4"), write_instances(folder / "in.json", LABELS)
    outputs = "coco,coco-dataset,yolo-dataset,cvat,png"
    for _ in range(2):  # the second run replaces the first, so it must know the files as its own
        package = vopkit.transcode(video, folder / "out", alpha=masks, outputs=outputs, start=2, end=7)
    return SimpleNamespace(video=video, out=package.path, package=package)


def ids_in(frame):
    return np.unique(label_map(frame))[1:].tolist() if label_map(frame).any() else []


def overlap(mask, other):
    return np.count_nonzero(mask & other) / np.count_nonzero(mask | other)


def filled(points, height=HEIGHT, width=WIDTH):
    return run_lengths.decode(run_lengths.frPyObjects([list(points)], height, width))[..., 0] > 0


def test_datumaro_reads_the_coco_data_set_as_one_category_for_each_label_and_a_track_for_each_object(made):
    dataset = datumaro.Dataset.import_from(str(made.out / "coco-dataset"), "coco_instances")
    names = [label.name for label in dataset.categories()[datumaro.AnnotationType.label]]
    assert names == ["ball", AWKWARD, "object"]
    assert len(dataset) == len(FRAMES)
    for frame in FRAMES:
        item = dataset.get(f"{frame:06d}", "default")
        masks = {a.attributes["track_id"]: a for a in item.annotations if a.type == datumaro.AnnotationType.mask}
        assert sorted(masks) == ids_in(frame) and item.media.data.shape == (HEIGHT, WIDTH, 3)
        for i, mask in masks.items():
            assert names[mask.label] == CLASSES[i] and np.array_equal(mask.image > 0, label_map(frame) == i)


def test_supervision_reads_the_coco_data_set_and_its_pictures(made):
    root = made.out / "coco-dataset"
    dataset = supervision.DetectionDataset.from_coco(
        str(root / "images/default"), str(root / "annotations/instances_default.json"), force_masks=True
    )
    for frame, (_, picture, found) in zip(FRAMES, dataset, strict=True):
        assert [dataset.classes[number] for number in found.class_id] == [CLASSES[i] for i in ids_in(frame)]
        for place, i in enumerate(ids_in(frame)):
            inside = label_map(frame) == i
            assert np.array_equal(found.mask[place], inside)
            exact = cv2.imread(str(made.out / f"objects/{i}/{frame:06d}.png"))
            assert cv2.absdiff(picture, exact)[inside].mean() < 3


def test_supervision_reads_the_yolo_data_set_with_one_instance_for_each_object(made):
    root = made.out / "yolo-dataset"
    settings = yaml.safe_load((root / "data.yaml").read_bytes())
    assert settings["names"] == {0: "ball", 1: AWKWARD, 2: "object"} and (root / settings["val"]).is_dir()
    dataset = supervision.DetectionDataset.from_yolo(
        str(root / settings["train"]), str(root / "labels/train"), str(root / "data.yaml"), force_masks=True
    )
    assert len(dataset) == len(FRAMES)
    for path, _, found in dataset:
        frame = int(path[-10:-4])
        assert [dataset.classes[number] for number in found.class_id] == [CLASSES[i] for i in ids_in(frame)]
        for place, i in enumerate(ids_in(frame)):
            assert overlap(np.asarray(found.mask[place]), label_map(frame) == i) > 0.97


def test_datumaro_reads_the_cvat_tracks_which_are_outside_wherever_the_object_is_missing(made):
    dataset = datumaro.Dataset.import_from(str(made.out / "cvat.xml"), "cvat")
    names = [label.name for label in dataset.categories()[datumaro.AnnotationType.label]]
    assert names == ["ball", AWKWARD, "object"]
    shapes = {item.attributes["frame"]: item.annotations for item in dataset}
    shown = {}  # as in CVAT, a track lasts until its next shape
    for frame in range(SCENE.frames):
        shown |= {shape.attributes["track_id"]: shape for shape in shapes.get(frame, [])}
        shown = {i: shape for i, shape in shown.items() if not shape.attributes["outside"]}
        assert sorted(shown) == (ids_in(frame) if frame in FRAMES else [])
        for i, shape in shown.items():
            assert names[shape.label] == CLASSES[i] and overlap(filled(shape.points), label_map(frame) == i) > 0.97


def test_coco_json_keeps_a_category_for_each_object_and_has_the_track_id_in_both_places(made):
    content = json.loads((made.out / "coco.json").read_text())
    assert {entry["id"]: entry["name"] for entry in content["categories"]} == LABELS | {9: "object 9"}
    assert {(a["category_id"], a["track_id"], a["attributes"]["track_id"]) for a in content["annotations"]} == {
        (i, i, i) for i in LABELS
    }


def test_a_character_that_xml_cannot_hold_is_replaced_with_a_warning(made, tmp_path):
    masks = write_instances(tmp_path / "in.json", {1: "a\x07b"})
    package = vopkit.transcode(made.video, tmp_path / "out", alpha=masks, outputs="cvat,yolo-dataset", start=6)
    (track,) = ElementTree.parse(package.path / "cvat.xml").findall("track")
    assert track.get("label") == "a\ufffdb" and any("XML" in warning for warning in package.manifest["warnings"])
    assert [(shape.get("frame"), shape.get("outside")) for shape in track] == [("6", "0"), ("7", "1")]
    assert yaml.safe_load((package.path / "yolo-dataset/data.yaml").read_bytes())["names"] == {0: "a\x07b"}


@pytest.mark.parametrize("seed", range(30))
def test_without_error_a_single_polygon_is_exact_but_for_its_bridges(seed):
    random = np.random.default_rng(seed)
    height, width = random.integers(1, 40, 2).tolist()
    mask = cv2.blur(random.random((height, width)), (seed % 4 + 1,) * 2) > 0.5
    mask[random.integers(height), random.integers(width)] = True
    labels = mask.astype(np.uint8)
    (record,) = StoredLabelMap.pack(0, labels, {}, []).objects
    assert overlap(filled(around_pixels(labels, record, 0).ravel(), height, width), mask) > 0.98
    polygon = through_pixels(labels, record, 0).astype(np.int32)
    drawn = cv2.fillPoly(np.zeros_like(labels), [polygon], 1) > 0
    edge = cv2.polylines(np.zeros_like(labels), [polygon], True, 1) > 0
    assert len(polygon) >= 3 and np.array_equal(drawn, mask | edge)
