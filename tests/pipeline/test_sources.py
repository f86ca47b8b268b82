"""Jobs on a DVD and on pictures, from Python and from the command line."""

import json

import av
import numpy as np
import pytest
from PIL import Image

import vopkit
from tests.harness.service import run_vopkit
from tests.sources import members_of, pictures, write_pictures, write_title, zipped
from vopkit.errors import InputError

RED = (230, 40, 30)


def masks(folder, count, size=(96, 64)):
    mask = np.zeros(size[::-1], np.uint8)
    mask[8:40, 8:56] = 255
    return write_pictures(folder, [mask] * count)


def test_pictures_keep_their_colours_and_rate_in_the_exports(tmp_path):
    frames = write_pictures(tmp_path / "frames", [np.full((63, 95, 3), RED, np.uint8)] * 4)
    outputs, alpha = "png,webm,prores,preview,mpeg4", masks(tmp_path / "masks", 4, (95, 63))
    package = vopkit.transcode(frames, frames / "out", alpha=alpha, frame_rate="30000/1001", outputs=outputs)
    assert package.manifest["source"]["frame_rate_fraction"] == "30000/1001"
    cutout = np.array(Image.open(next((frames / "out").rglob("000002.png"))))
    assert np.abs(cutout[20, 20, :3].astype(int) - RED).max() <= 2
    for suffix in ("webm", "mov"):
        with av.open(str(next((frames / "out").rglob(f"*.{suffix}")))) as export:
            assert float(export.streams.video[0].guessed_rate) == pytest.approx(29.97, abs=0.01)
            assert np.abs(next(export.decode(video=0)).to_ndarray(format="rgb24")[20, 20].astype(int) - RED).max() <= 6


def test_a_title_is_chosen_by_option_or_by_specification(tmp_path):
    write_title(tmp_path / "VIDEO_TS", 1, pictures(30))
    write_title(tmp_path / "VIDEO_TS", 2, pictures(8, (128, 96)), parts=1)
    alpha = masks(tmp_path / "masks", 8, (128, 96))
    for choice in ({"title": 2}, {"spec": {"title": 2}}, {"spec": {"title": 1}, "title": 2}):
        source = vopkit.transcode(tmp_path, tmp_path / "out", alpha=alpha, outputs="alpha", **choice).manifest["source"]
        assert (source["title"], source["frames"]) == (2, 8)
    package = vopkit.transcode(tmp_path, tmp_path / "out", alpha=masks(tmp_path / "more", 30), outputs="alpha")
    assert "titles 1 and 2" in package.manifest["warnings"][0]
    with pytest.raises(InputError, match="title: input should be"):
        vopkit.transcode(tmp_path, tmp_path / "out", alpha=alpha, title=0)


def test_the_output_never_replaces_the_source(tmp_path):
    frames, out, links = write_pictures(tmp_path / "frames", pictures(3)), tmp_path / "out", tmp_path / "links"
    options = {"alpha": masks(tmp_path / "masks", 3), "outputs": "alpha"}
    vopkit.transcode(frames, out, **options)
    links.mkdir()
    for picture in (out / "alpha").iterdir():
        (links / picture.name).symlink_to(picture)
    before = members_of(tmp_path)
    for source, output in ((frames, frames), (frames, tmp_path), (out / "alpha", out), (links, out)):
        with pytest.raises(InputError, match="which the package would replace"):
            vopkit.transcode(source, output, **options)
    assert members_of(tmp_path) == before


def test_probe_takes_a_zip_and_its_rate(tmp_path):
    members = members_of(write_pictures(tmp_path / "frames", pictures(3))) | {"notes.txt": b""}
    (tmp_path / "frames.zip").write_bytes(zipped(members))
    done = run_vopkit("probe", tmp_path / "frames.zip", "--frame-rate", "24000/1001")
    assert (json.loads(done.stdout)["frames"], json.loads(done.stdout)["frame_rate_fraction"]) == (3, "24000/1001")
    assert "warning: notes.txt is left out" in done.stderr
    refused = run_vopkit("probe", tmp_path / "frames.zip", "--title", "1")
    assert (refused.returncode, "title applies only to a DVD" in refused.stderr) == (2, True)
