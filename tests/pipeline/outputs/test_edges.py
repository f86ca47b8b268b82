"""`matte`, `grow` and `feather` in the cut-outs and in mattes/."""

import json
import subprocess
import sys
import threading
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from PIL import Image

import vopkit
from tests.broadcasts import record
from tests.pipeline.outputs.test_exports import mask_folder, read_movie
from tests.scenes import Scene, Sprite
from vopkit.matting.mattes import Matte
from vopkit.media.colour import full_chroma
from vopkit.media.frame import VECTOR, Frame
from vopkit.pipeline.outputs import matting_stage
from vopkit.pipeline.outputs.edges import CutOut
from vopkit.tracking.geometry import Window

SIZE, FRAMES = (128, 96), 4
FRONT, BACK = (200, 60, 50), (20, 90, 250)
FROM_CENTRE = np.hypot(*np.ogrid[-48:48, -64:64])
SOFT = np.rint(255 * np.clip((29 - FROM_CENTRE) / 6, 0, 1)).astype(np.uint8)
HARD = (SOFT > 127).astype(np.uint8)


@pytest.fixture(scope="module")
def disc(tmp_path_factory):
    """A red disc with a soft edge, over blue."""
    folder, share = tmp_path_factory.mktemp("disc"), SOFT[..., None] / 255
    picture = np.rint(share * FRONT + (1 - share) * BACK).astype(np.uint8)
    return SimpleNamespace(
        video=record(folder / "in.m2v", size=SIZE, pictures=[picture] * FRAMES),
        interlaced=record(folder / "tff.m2v", size=SIZE, pictures=[picture] * FRAMES, fields="tff"),
        soft=mask_folder(folder / "soft", [SOFT] * FRAMES),
        hard=mask_folder(folder / "hard", [HARD] * FRAMES),
    )


def images(folder):
    return np.array([Image.open(file) for file in sorted(folder.iterdir())])


def cut_outs(package, kind):
    if kind == "png":
        return images(package.path / "objects/1").astype(int)
    return np.array(read_movie(package.path / f"objects/1.{'mov' if kind == 'prores' else kind}").pictures)


def warnings_of(package):
    return json.loads((package.path / "manifest.json").read_text())["warnings"]


def halo(pictures):
    """How far the worst part of the disc is from its own colour, over black."""
    return np.percentile((np.abs(pictures[..., :3] - FRONT).max(axis=-1) * pictures[..., 3] / 255)[:, SOFT < 255], 99.5)


@pytest.mark.parametrize("feather", [0, 5])
@pytest.mark.parametrize("video", ["video", "interlaced"])
def test_no_rim_of_the_old_background_remains(disc, tmp_path, video, feather):
    options = {"alpha": disc.soft, "outputs": "png,webm,prores", "feather": feather}
    plain = vopkit.transcode(getattr(disc, video), tmp_path / "plain", **options)
    matted = vopkit.transcode(getattr(disc, video), tmp_path / "matted", matte=True, **options)
    for kind in ("png", "webm", "prores"):
        before, after = cut_outs(plain, kind), cut_outs(matted, kind)
        assert halo(after) < 20 and halo(before) > 40, kind
        assert np.abs(after - before)[:, FROM_CENTRE < 14].max() <= (0 if kind == "png" else 4), kind
    assert any("add the option deinterlace" in line for line in warnings_of(plain)) == (video == "interlaced")


def test_a_deinterlaced_webm_has_no_warning(disc, tmp_path):
    assert not warnings_of(
        vopkit.transcode(disc.interlaced, tmp_path, alpha=disc.hard, outputs="webm", deinterlace=True)
    )


@pytest.mark.parametrize("shape", [(24, 32), (23, 31), (22, 30)])
@pytest.mark.parametrize("layout", ["progressive", "interlaced", "sideways"])
def test_subsampled_chroma_is_the_frames_inside_and_each_fields_own_at_the_edge(layout, shape):
    random, half = np.random.default_rng(0), ((shape[0] + 1) // 2, (shape[1] + 1) // 2)
    planes = [random.integers(0, 256, size, np.uint8) for size in (shape, half, half)]
    frame = Frame(0, "I", *planes, np.empty(0, VECTOR), True, layout != "progressive", layout == "sideways")
    colours, alpha = np.array([frame.luma, *full_chroma(frame)]), np.full(shape, 100, np.uint8)
    by_line = np.where(np.indices(shape)[int(frame.sideways)] % 2, 200, 40)
    alpha[:8, :8] = 255
    colours[1] = np.where(alpha == 255, colours[1], by_line)
    luma, cb, _ = CutOut(alpha, frame, Matte(Window.whole(shape), alpha, colours)).planes_420()
    assert np.array_equal(luma, frame.luma) and np.array_equal(cb[:4, :4], frame.cb[:4, :4])
    assert (cb[4:10, 4:14] == (by_line[4:10, 4:14] if frame.interlaced else 120)).all()


def test_the_hard_outputs_do_not_change(disc, tmp_path):
    options = {"alpha": disc.hard, "outputs": "alpha,shapes,coco,polygons,mattes"}
    plain = vopkit.transcode(disc.video, tmp_path / "plain", **options).path
    matted = vopkit.transcode(disc.video, tmp_path / "matted", matte=True, grow=2, feather=1, **options).path
    for name in ("alpha/000002.png", "shapes.vks", "coco.json", "polygons.jsonl", "frames.jsonl"):
        assert (plain / name).read_bytes() == (matted / name).read_bytes()
    assert np.array_equal(images(plain / "mattes/1"), [HARD * 255] * FRAMES)


def test_hard_masks_are_matted(disc, tmp_path):
    package = vopkit.transcode(disc.video, tmp_path, alpha=disc.hard, outputs="mattes", matte=True)
    error = np.abs(images(package.path / "mattes/1") - SOFT.astype(int)).mean()
    assert error < 0.7 * np.abs(255 * HARD - SOFT.astype(int)).mean() and not warnings_of(package)


def test_soft_mattes_are_kept_with_matte_and_made_hard_with_a_warning_without(disc, tmp_path):
    fade = [np.rint(SOFT * (peak / 255)).astype(np.uint8) for peak in (0, 20, 160, 255)]
    masks, out = mask_folder(tmp_path / "fade", fade), tmp_path / "out"
    package = vopkit.transcode(disc.video, out, alpha=masks, outputs="mattes,png", matte=True)
    assert np.array_equal(cut_outs(package, "png")[..., 3], fade) and not warnings_of(package)
    for own in ("objects/1", "mattes/1"):
        package = vopkit.transcode(disc.video, out, alpha=out / own, outputs="mattes,png", matte=True)
        assert np.array_equal(images(out / "mattes/1"), fade)
    with pytest.raises(vopkit.InputError, match="would be lost; add the option matte"):
        vopkit.transcode(disc.video, out, alpha=out / "mattes/1", outputs="alpha,mattes")
    package = vopkit.transcode(disc.video, out, alpha=masks, outputs="mattes")
    assert np.array_equal(images(out / "mattes/1"), 255 * (np.array(fade) > 127))
    assert ["made hard" in line for line in warnings_of(package)] == [True]


@pytest.mark.parametrize("matte", [False, True])
@pytest.mark.parametrize("grow", [-8, -2.5, 0.5, 3, 12.25])
def test_growing_is_round_and_takes_fractions(disc, tmp_path, grow, matte):
    package = vopkit.transcode(disc.video, tmp_path, alpha=disc.soft, outputs="mattes", grow=grow, matte=matte)
    alpha = images(package.path / "mattes/1")[0]
    assert np.sqrt(alpha.sum() / 255 / np.pi) == pytest.approx(26 + grow, abs=0.4)
    reach = 4.3 if matte else 1.3
    assert (alpha[FROM_CENTRE + reach < 26 + grow] == 255).all() and not alpha[FROM_CENTRE - reach > 26 + grow].any()
    assert len(np.unique(alpha)) > 20 if matte else len(np.unique(alpha)) == (3 if grow % 1 else 2)


def test_shrinking_spares_the_frames_edge_and_can_leave_nothing(disc, tmp_path):
    masks = mask_folder(tmp_path / "masks", [np.pad(np.ones((96, 40), np.uint8), ((0, 0), (0, 88)))] * FRAMES)
    for grow, width in ((-5, 35), (-64, 0)):
        package = vopkit.transcode(disc.video, tmp_path / "out", alpha=masks, outputs="mattes", grow=grow)
        assert (images(package.path / "mattes/1") == 255 * (np.arange(128) < width)).all()


@pytest.mark.parametrize("matte", [False, True])
def test_the_ring_that_growing_adds_is_the_real_picture(disc, tmp_path, matte):
    whole = mask_folder(tmp_path / "whole", [HARD | 255] * FRAMES)
    source = cut_outs(vopkit.transcode(disc.video, tmp_path / "all", alpha=whole, outputs="png"), "png")
    grown = cut_outs(
        vopkit.transcode(disc.video, tmp_path / "out", alpha=disc.soft, outputs="png", grow=9, matte=matte), "png"
    )
    assert np.array_equal(grown[:, FROM_CENTRE < 31], source[:, FROM_CENTRE < 31])


TOUCHING = Scene(
    [Sprite(i, lambda n, i=i: (24 * i + n, 40), (15, 20), (50 * i, 250 - 40 * i, 90), i) for i in range(1, 6)],
    frames=5,
    size=(160, 80),
)


@pytest.mark.parametrize(("grow", "feather"), [(0, 0), (3, 0), (1.5, 4), (-1, 2)])
def test_touching_objects_share_one_alpha_and_are_matted_once(tmp_path, monkeypatch, grow, feather):
    planes = [TOUCHING.plane(n) for n in range(TOUCHING.frames)]
    planes[2][planes[2] == 5] = 0
    shots, make_mattes = [], matting_stage.make_mattes
    monkeypatch.setattr(matting_stage, "make_mattes", lambda shot: shots.append(1) or make_mattes(shot))
    video, masks = TOUCHING.write(tmp_path / "in.mpg"), mask_folder(tmp_path / "masks", planes)
    options = {"matte": True, "grow": grow, "feather": feather}
    out = vopkit.transcode(video, tmp_path / "out", alpha=masks, outputs="mattes,prores,png", **options).path
    alphas = np.array([images(out / f"mattes/{i}") for i in range(1, 6)])
    assert alphas.sum(axis=0).max() == 255 and not alphas[4, 2].any() and len(shots) == 1
    assert alphas[:, 0, 40, 24:121:24].diagonal().min() == 255
    last = np.array(read_movie(out / "objects/5.mov").pictures)  # of the second pass
    assert np.abs(last[..., 3] - alphas[4]).max() <= 1
    assert np.abs(last - images(out / "objects/5"))[alphas[4] > 0].mean() < 2


def test_each_shot_is_matted_on_its_own(tmp_path, monkeypatch):
    scenes = (
        Scene(frames=12),
        Scene([Sprite(1, lambda n: (200, 90), colour=(30, 30, 220))], 12, colour=(200, 190, 180), seed=5),
    )
    video = record(tmp_path / "in.m2v", size=scenes[0].size, pictures=[p for s in scenes for p in s.pictures()])
    masks = mask_folder(tmp_path / "masks", [scene.plane(n) for scene in scenes for n in range(9, 12)])
    shots, make_mattes = [], matting_stage.make_mattes

    def watched(shot):
        shot = list(shot)
        shots.append([masked.frame.index for masked in shot])
        return make_mattes(shot)

    monkeypatch.setattr(matting_stage, "make_mattes", watched)
    vopkit.transcode(video, tmp_path / "out", alpha=masks, start=9, end=15, outputs="mattes", matte=True)
    assert shots == [[9, 10, 11], [12, 13, 14]]


@pytest.mark.parametrize("failing", ["writer", "matting", "progress"])
def test_a_failure_stops_the_matting(tmp_path, monkeypatch, failing):
    def fail(*_):
        raise OSError("it failed")

    scene = Scene(frames=30, size=(128, 96))
    video, masks = scene.write(tmp_path / "in.mpg"), mask_folder(tmp_path / "masks", [HARD] * 30)
    if failing == "writer":
        monkeypatch.setattr(cv2, "imencode", fail)
    if failing == "matting":
        monkeypatch.setattr("vopkit.matting.mattes.foreground_colours", fail)

    def progress(stage, done):
        if failing == "progress" and stage == "writing" and done > 0.7:
            fail()

    with pytest.raises(OSError, match="it failed") as failure:
        vopkit.transcode(video, tmp_path / "out", alpha=masks, outputs="mattes", matte=True, progress=progress)
    assert failure.traceback and not any(thread.name.startswith("read-ahead") for thread in threading.enumerate())


def test_options_that_no_output_uses_give_warnings_and_load_no_matting(disc, tmp_path):
    script = (
        "import sys, vopkit; vopkit.transcode(sys.argv[1], sys.argv[2], alpha=sys.argv[3], outputs='alpha', "
        "matte=True, grow=1); print('vopkit.matting' in sys.modules)"
    )
    command = [sys.executable, "-c", script, disc.video, tmp_path, disc.hard]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "False\n"
    causes = [line.partition(":")[0] for line in warnings_of(vopkit.Package(tmp_path))]
    assert causes == ["the option matte has no effect", "the option grow has no effect"]
