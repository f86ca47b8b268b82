"""The manual's commands and the scripts in examples/, run as a reader would run them."""

import re
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

import vopkit
from tests.harness.service import PATIENCE, ROOT, environment, serving
from vopkit.media.sample import SAMPLE_FRAMES, sample_frame, sample_label_map


def code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


def run(folder, *command):
    variables = environment()
    variables["PATH"] = f"{Path(sys.executable).parent}:{variables['PATH']}"
    variables["NO_PROXY"] = "127.0.0.1"
    result = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 0, result.stderr
    return result.stdout


def pixels(path):
    return np.array(Image.open(path).convert("RGB")).astype(int)


def assert_is_balloon(mask, frame):
    truth = sample_label_map(frame) == 1
    assert (mask & truth).sum() / (mask | truth).sum() > 0.9


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A folder in which the tutorial has been followed, apart from installing."""
    folder = tmp_path_factory.mktemp("checkout")
    (folder / "examples").symlink_to(ROOT / "examples")
    install, *steps = code_blocks("docs/tutorial.md", "sh")
    assert "pip install" in install
    run(folder, "bash", "-euc", "".join(steps))
    return folder


def test_the_tutorial_puts_the_balloon_over_the_sunset(checkout):
    scene = pixels(checkout / "sample/scene/rgba/000040.png")
    replaced = (scene != pixels(checkout / "sample/sunset.png")).any(axis=2)
    assert_is_balloon(replaced, 40)
    assert np.abs(scene - sample_frame(40))[replaced].mean() < 8


def test_the_tutorial_saves_frame_40(checkout):
    errors = {n: np.abs(pixels(checkout / "sample/frame.png") - sample_frame(n)).mean() for n in (39, 40, 41)}
    assert min(errors, key=errors.get) == 40


def test_the_tutorial_makes_a_transparent_movie(checkout):
    with av.open(checkout / "sample/export/objects/1.mov") as movie:
        assert movie.streams.video[0].frames == SAMPLE_FRAMES
        assert_is_balloon(next(movie.decode(video=0)).to_ndarray(format="rgba")[..., 3] > 127, 0)


def test_the_readme_repeats_only_commands_that_the_tutorial_runs():
    quick_start = code_blocks("README.md", "sh")[0].splitlines()
    assert set(quick_start) <= set("".join(code_blocks("docs/tutorial.md", "sh")).splitlines())


def test_the_library_page_prints_areas(checkout):
    (code,) = code_blocks("docs/reference/python.md", "python")
    areas = [int(line.split()[1]) for line in run(checkout, "python", "-c", code).splitlines()]
    assert areas == pytest.approx([int(sample_label_map(frame).sum()) for frame in range(10)], rel=0.05)


def test_the_composite_example_pastes_cut_outs(checkout):
    run(checkout, "python", "examples/composite.py")
    last = SAMPLE_FRAMES - 1
    error = np.abs(pixels(checkout / "sample/composite.png") - sample_frame(last))
    assert error[sample_label_map(last) == 1].mean() < 8


def test_the_http_example_downloads_a_package(checkout, tmp_path):
    with serving(tmp_path, root_path="/vopkit") as service:
        run(checkout, "python", "examples/http_job.py", str(service.client.base_url.join("/vopkit")))
    assert_is_balloon(vopkit.open_package(checkout / "sample/package.zip").alpha(40) == 1, 40)
