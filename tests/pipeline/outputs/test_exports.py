"""Each export is read back by another program's reader, and compared with the planes and the source."""

import json
from fractions import Fraction
from types import SimpleNamespace

import av
import cv2
import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as run_lengths
from pycocotools.coco import COCO

import vopkit
from tests.scenes import Scene, Sprite
from vopkit.media.video.video import Video

EXPORTS = "webm,prores,png,preview,coco,polygons"
MOVIES = ["objects/1.webm", "objects/1.mov", "preview.mp4"]
ASPECT = Fraction(4, 3)
# The second object leaves through the frame's corner.
SCENE = Scene(
    [Sprite(1, lambda n: (30 + 2 * n, 30), (22, 18)), Sprite(7, lambda n: (84 + 5 * n, 56), (12, 12), (60, 70, 230))],
    frames=8,
    size=(97, 63),
)


def mask_folder(folder, planes):
    folder.mkdir()
    for number, plane in enumerate(planes):
        Image.fromarray(plane).save(folder / f"{number}.png")
    return folder


def read_movie(path):
    with av.open(path) as container:
        stream = container.streams.video[0]
        decoder = av.CodecContext.create("libvpx-vp9", "r") if path.suffix == ".webm" else stream.codec_context
        frames = [frame for packet in container.demux(stream) for frame in decoder.decode(packet)]
        return SimpleNamespace(
            pictures=[rgba(frame) for frame in frames],
            times=[float(frame.pts * stream.time_base) for frame in frames],
            tags=(frames[0].colorspace, frames[0].color_range),
            aspect=stream.sample_aspect_ratio or 1,
            seconds=container.duration / av.time_base,
        )


def rgba(frame):
    return frame.to_ndarray(format="rgba", interpolation="BILINEAR" if frame.height % 2 else None).astype(int)


def inner(mask):
    return cv2.erode(mask.astype(np.uint8), np.ones((7, 7))) > 0


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    video = SCENE.write(folder / "in.mkv", aspect=ASPECT, codec="mpeg4")
    planes = [SCENE.plane(n) for n in range(SCENE.frames)]
    planes[2][28:33, 30:36] = 0  # a hole
    masks = mask_folder(folder / "masks", planes)
    out = vopkit.transcode(video, folder / "out:1", alpha=masks, outputs=EXPORTS, max_error=1).path
    return SimpleNamespace(video=video, masks=masks, out=out, planes=planes, source=read_movie(video).pictures)


@pytest.mark.parametrize("object_id", [1, 7])
@pytest.mark.parametrize(("kind", "alpha_error", "colour_error"), [("webm", 12, 3), ("mov", 0, 2.5), ("png", 0, 2.5)])
def test_cut_outs_hold_the_planes_and_the_colours(made, object_id, kind, alpha_error, colour_error):
    if kind == "png":
        files = sorted((made.out / f"objects/{object_id}").iterdir())
        pictures = [np.array(Image.open(file), int) for file in files]
    else:
        pictures = read_movie(made.out / f"objects/{object_id}.{kind}").pictures
    errors = []
    for picture, plane, source in zip(pictures, made.planes, made.source, strict=True):
        assert np.abs(picture[..., 3] - 255 * (plane == object_id)).max() <= alpha_error
        errors.extend(np.abs(picture - source)[inner(plane == object_id), :3])
        assert picture[:4, :4, :3].max() < 6  # the rest of the picture is not given away
    assert np.mean(errors) < colour_error


def test_the_preview_tints_only_the_objects_and_has_an_even_size(made):
    pictures = read_movie(made.out / "preview.mp4").pictures
    assert pictures[0].shape == (64, 98, 4)
    for picture, plane, source in zip(pictures, made.planes, made.source, strict=True):
        change = np.abs(picture[:63, :97] - source)[..., :3]
        assert change[inner(plane == 0)].mean() < 4
        assert change[plane == 1].mean() > 20


@pytest.mark.parametrize("name", MOVIES)
def test_movies_keep_the_aspect_ratio_and_the_timing(made, name):
    movie = read_movie(made.out / name)
    assert float(movie.aspect) == pytest.approx(float(ASPECT), rel=0.005)
    assert [*movie.times, movie.seconds] == pytest.approx(np.arange(SCENE.frames + 1) / 25, abs=0.001)


@pytest.mark.parametrize(("matrix", "value_range"), [(1, 1), (1, 2), (6, 2), (9, 1)])
def test_matrix_and_range_are_tagged(tmp_path, matrix, value_range):
    flat = np.full((32, 32, 3), (220, 40, 90), np.uint8)
    with av.open(tmp_path / "in.mp4", "w") as container:
        stream = container.add_stream("libx264", 25, width=32, height=32)
        stream.colorspace, stream.color_range = matrix, value_range
        frame = av.VideoFrame.from_ndarray(flat).reformat(format="yuv420p")
        frame.colorspace, frame.color_range = matrix, value_range
        container.mux(stream.encode(frame) + stream.encode(None))
    masks = mask_folder(tmp_path / "masks", [np.repeat(np.uint8([1, 0]), 16)[:, None].repeat(32, 1)])
    out = vopkit.transcode(tmp_path / "in.mp4", tmp_path / "out", alpha=masks, outputs="webm,prores,preview,png").path
    colour = read_movie(tmp_path / "in.mp4").pictures[0][4, 4]
    for name in MOVIES:
        movie = read_movie(out / name)
        assert movie.tags == (matrix, 1 if name.endswith(".mov") else value_range)
        assert np.abs(movie.pictures[0][28 if name == "preview.mp4" else 4, 4] - colour).max() <= 3
    assert np.abs(np.array(Image.open(out / "objects/1/000000.png"))[4, 4] - colour).max() <= 3


@pytest.mark.parametrize(
    ("stamps", "shown"),
    [
        ([int(n * 2.5) * 3003 // 2 for n in range(25)], [3753.75 * n for n in range(25)]),  # 3:2 pulldown
        ([0, 3600, 7200, 36000, 39600, 43200, 46800], None),  # frames are missing
    ],
)
def test_uneven_frames_last_as_long_as_in_the_source(tmp_path, stamps, shown):
    with av.open(tmp_path / "in.mov", "w") as container:
        stream = container.add_stream("libx264", 30, {"bf": "0"}, width=32, height=32, time_base=Fraction(1, 90000))
        for stamp in stamps:
            frame = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))
            frame.pts, frame.time_base = stamp, Fraction(1, 90000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    end = len(stamps) - 1
    masks = mask_folder(tmp_path / "masks", [np.eye(32, dtype=np.uint8)] * end)
    out = vopkit.transcode(tmp_path / "in.mov", tmp_path / "out", alpha=masks, end=end, outputs="webm,prores,preview")
    for name in MOVIES:
        movie = read_movie(out.path / name)
        assert [*movie.times, movie.seconds] == pytest.approx(np.array(shown or stamps) / 90000, abs=0.0015)


def test_coco_holds_the_planes_exactly(made):
    coco = COCO(made.out / "coco.json")
    assert (coco.getCatIds(), coco.getImgIds()) == ([1, 7], list(range(SCENE.frames)))
    for number, plane in enumerate(made.planes):
        drawn = np.zeros_like(plane)
        for found in coco.imgToAnns[number]:
            mask = np.asfortranarray(plane == found["category_id"])
            assert found["segmentation"]["counts"] == run_lengths.encode(mask)["counts"].decode()
            assert found["bbox"] == run_lengths.toBbox(found["segmentation"]).tolist()
            assert found["area"] == run_lengths.area(found["segmentation"])
            drawn[mask] = found["category_id"]
        assert np.array_equal(drawn, plane)


def test_polygons_stay_within_the_error(made):
    lines = [json.loads(line) for line in (made.out / "polygons.jsonl").read_text().splitlines()]
    assert [line["frame"] for line in lines] == list(range(SCENE.frames))
    assert len(lines[2]["objects"][0]["polygons"][0]["holes"]) == 1
    for line, plane in zip(lines, made.planes, strict=True):
        drawn = np.zeros_like(plane)
        for found in line["objects"]:
            for polygon in found["polygons"]:
                assert len(polygon["outer"]) < 30
                cv2.fillPoly(drawn, [np.array(polygon["outer"])], found["id"])
                for hole in polygon["holes"]:
                    cv2.fillPoly(drawn, [np.array(hole)], 0)
        near_an_edge = cv2.morphologyEx(plane, cv2.MORPH_GRADIENT, np.ones((5, 5)), borderValue=0) > 0
        assert np.array_equal(drawn[~near_an_edge], plane[~near_an_edge])


def test_feathering_softens_the_outline_but_not_the_edge_of_the_frame(made, tmp_path):
    plane = np.zeros_like(made.planes[0])
    plane[:, :40] = 1
    masks = mask_folder(tmp_path / "masks", [plane])
    out = vopkit.transcode(made.video, tmp_path / "out", alpha=masks, start=3, end=4, outputs="png,prores", feather=4)
    alpha = np.array(Image.open(out.path / "objects/1/000003.png"), int)[..., 3]
    assert (alpha[:, :36] == 255).all()
    assert (alpha[:, 44:] == 0).all()
    assert (np.diff(alpha[:, 35:45]) < 0).all()
    assert np.abs(read_movie(out.path / "objects/1.mov").pictures[0][..., 3] - alpha).max() <= 1


def test_many_objects_are_written_in_batches_and_a_later_run_replaces_them(made, tmp_path):
    plane = np.tile(np.arange(97, dtype=np.uint8) // 9, (63, 1))
    masks, reports = mask_folder(tmp_path / "masks", [plane] * 2), []
    out = tmp_path / "out"
    vopkit.transcode(made.video, out, alpha=masks, end=2, outputs=EXPORTS, progress=lambda *now: reports.append(now))
    for object_id in range(1, 11):
        assert np.array_equal(read_movie(out / f"objects/{object_id}.mov").pictures[1][..., 3] > 0, plane == object_id)
    shares = [done for stage, done in reports if stage == "writing"]
    assert len(shares) == 3 * 2  # batches, frames
    assert shares == sorted(shares)
    vopkit.transcode(made.video, out, alpha=made.masks, outputs="coco")
    assert sorted(file.name for file in out.iterdir()) == ["coco.json", "frames.jsonl", "manifest.json"]


def test_masks_in_the_output_folder_are_not_lost(made, tmp_path):
    vopkit.transcode(made.video, tmp_path, alpha=made.masks, outputs="alpha")
    with pytest.raises(vopkit.InputError, match="would be lost"):
        vopkit.transcode(made.video, tmp_path, alpha=tmp_path / "alpha", outputs="coco")
    again = vopkit.transcode(made.video, tmp_path, alpha=tmp_path / "alpha", outputs="alpha,coco")
    assert np.array_equal(again.alpha(2), made.planes[2])


def test_the_manifest_of_ready_masks_names_no_tracker_and_no_path(made):
    manifest = vopkit.open_package(made.out).manifest
    assert [item["id"] for item in manifest["objects"]] == [1, 7]
    assert manifest["settings"]["tracker"] is None
    assert str(made.masks) not in json.dumps(manifest)


def test_mistakes_in_ready_masks_are_named(made, tmp_path):
    empty = mask_folder(tmp_path / "empty", [0 * plane for plane in made.planes])
    small = mask_folder(tmp_path / "small", [np.eye(9, dtype=np.uint8)])
    for options, message in [
        ({"alpha": made.masks, "start": 2}, "8 masks but the job has 6 frames"),
        ({"alpha": empty}, "mark nothing"),
        ({"spec": {"alpha": str(small)}}, "9x9 but the video is 97x63"),
        ({"alpha": tmp_path / "none"}, "does not exist"),
        ({"alpha": made.masks, "box": "1,1,9,9"}, "not box and alpha"),
        ({"alpha": made.masks, "quantiser": 32}, "quantiser"),
    ]:
        with pytest.raises(vopkit.InputError, match=message):
            vopkit.transcode(made.video, tmp_path / "out", **options)
        assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["soft_telecine.ts", "phone_h264_rotated.mov", "imx_intra_608.mxf"])
def test_real_footage_keeps_its_shape_length_and_sound(footage, tmp_path, name):
    video = Video.open(footage / "real-files" / name)
    info, end = video.info, min(len(video.index), 9)
    masks = mask_folder(tmp_path / "masks", [np.eye(info.height, info.width, dtype=np.uint8)] * (end - 1))
    out = vopkit.transcode(video.path, tmp_path / "out", alpha=masks, start=1, end=end, outputs="webm,prores,preview")
    for file in MOVIES:
        movie = read_movie(out.path / file)
        assert movie.pictures[0].shape[:2] == (info.height, info.width)
        assert float(movie.aspect) == pytest.approx(float(info.pixel_aspect), rel=0.002)
        assert movie.seconds == pytest.approx(video.index.durations[1:end].sum(), abs=0.002)
        with av.open(out.path / file) as container:
            assert len(container.streams.audio) == (not file.endswith(".webm"))
