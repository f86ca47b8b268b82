import json
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import vopkit
from tests.harness.service import run_vopkit
from tests.scenes import Scene, Sprite
from vopkit.codecs import lossless, vks
from vopkit.media.masks.label_maps import encode_label_map

SCENE = Scene(
    [Sprite(1, lambda n: (24 + 3 * n, 30), (16, 18)), Sprite(7, lambda n: (80, 20 + 2 * n), (12, 12), (60, 70, 230))],
    frames=9,
    size=(97, 63),
)
FRAMES = range(2, 9)
TRUTH = [SCENE.plane(n) for n in FRAMES]


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reader")
    (folder / "masks").mkdir()
    for number, labels in zip(FRAMES, TRUTH, strict=True):
        (folder / f"masks/{number}.png").write_bytes(encode_label_map(labels))
    video = SCENE.write(folder / "in.mkv", codec="mpeg4")

    def package(target, outputs, **options):
        return vopkit.transcode(video, target, alpha=folder / "masks", start=2, outputs=outputs, max_error=0, **options)

    return SimpleNamespace(video=video, package=package)


def zipped(folder):
    return shutil.make_archive(folder.with_name("zipped"), "zip", folder)


@pytest.mark.parametrize("output", ["alpha", "shapes"])
def test_a_package_iterates_over_its_label_maps(clip, output, tmp_path):
    package = clip.package(tmp_path, output)
    assert len(package) == len(FRAMES) and np.array_equal(list(package), TRUTH)
    assert [frame for frame, _ in package.label_maps()] == list(FRAMES)


def test_shapes_are_decoded_once_when_read_in_order_and_rightly_in_any_order(clip, tmp_path, monkeypatch):
    monkeypatch.setattr(vks, "_GROUP_FRAMES", 4)
    package, groups, decode = clip.package(tmp_path, "shapes"), [], lossless.decode_group
    monkeypatch.setattr(lossless, "decode_group", lambda *arguments: groups.append(1) or decode(*arguments))
    for frame, labels in zip(FRAMES, TRUTH, strict=True):
        package.alpha(frame).fill(9)  # the caller's own array
        assert np.array_equal(package.alpha(frame), labels)
    assert len(groups) == 2
    assert np.array_equal(list(package), TRUTH) and len(groups) == 4
    order = np.random.default_rng(0).integers(len(FRAMES), size=60)
    with ThreadPoolExecutor(3) as threads:
        assert np.array_equal(list(threads.map(package.alpha, order + 2)), np.array(TRUTH)[order])
    assert np.array_equal(pickle.loads(pickle.dumps(package)).alpha(5), TRUTH[3])


@pytest.mark.parametrize(("output", "tolerance"), [("alpha", 0), ("prores", 2), ("webm", 6), ("mpeg4", 8)])
def test_a_cut_out_from_any_source_is_like_the_still(clip, output, tolerance, tmp_path):
    edges = {} if output == "mpeg4" else {"grow": 1, "feather": 2}
    stills = clip.package(tmp_path / "stills", "png", **edges)
    package = vopkit.open_package(zipped(clip.package(tmp_path / "other", output, **edges).path))
    for frame in (3, 4, 4, 8, 2):
        for object_id in (1, 7):
            wanted = stills.cutout(frame, object_id)
            found = package.cutout(frame, object_id, clip.video if output == "alpha" else None)
            inside = SCENE.plane(frame) == object_id
            assert found.shape == (63, 97, 4) and found.dtype == np.uint8 and wanted[inside, 3].min() > 128
            difference = np.abs(found.astype(int) - wanted)
            assert difference[inside].mean() <= tolerance and difference[..., 3].mean() <= tolerance / 8
            assert not found[found[..., 3] == 0].any()


def test_a_cut_out_that_cannot_be_had_says_why(clip, tmp_path):
    package = clip.package(tmp_path / "out", "alpha")
    with pytest.raises(vopkit.InputError, match="pass the video"):
        package.cutout(2, 1)
    with pytest.raises(vopkit.InputError, match="no object 2; the package holds 1, 7"):
        package.cutout(2, 2)
    with pytest.raises(vopkit.InputError, match="not the package's video"):
        package.cutout(2, 1, Scene(frames=2).write(tmp_path / "other.mpg"))


@pytest.mark.parametrize("form", [lambda folder: folder, zipped], ids=["folder", "zip"])
def test_a_package_may_be_wrapped_and_lie_among_hidden_folders(clip, form, tmp_path):
    outer = tmp_path / "outer"
    inner = clip.package(outer / "downloads/my package", "alpha,mpeg4").path
    for litter in (outer / "__MACOSX", outer / ".git", inner / "alpha/.ipynb_checkpoints"):
        litter.mkdir()
        (litter / "manifest.json").write_text("{}")
        (litter / "000002-checkpoint.png").write_text("junk")
    package = vopkit.open_package(form(outer))
    assert np.array_equal(list(package), TRUTH) and package.cutout(2, 7).any()
    again = vopkit.transcode(clip.video, tmp_path / "again", alpha=form(outer), start=2, outputs="alpha")
    assert np.array_equal(list(again), TRUTH)
    shutil.copytree(inner, outer / "downloads/second")
    with pytest.raises(vopkit.InputError, match="holds 2 packages"):
        vopkit.open_package(form(outer))


def test_probe_returns_what_the_command_prints(clip, tmp_path):
    assert vopkit.probe(clip.video) == json.loads(run_vopkit("probe", clip.video).stdout)
    with pytest.raises(vopkit.InputError, match="does not exist"):
        vopkit.probe(tmp_path / "missing.mpg")
