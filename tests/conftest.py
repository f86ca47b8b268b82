import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.scenes import Scene


@pytest.fixture(scope="session")
def footage():
    """The folder of real footage, which may not be redistributed."""
    folder = os.environ.get("VOPKIT_TEST_DATA")
    if not folder:
        pytest.skip("VOPKIT_TEST_DATA does not name a folder of real footage")
    return Path(folder)


@pytest.fixture(scope="session")
def system_program():
    """Find a program on PATH. Without it the test is skipped, but never in CI."""

    def find(name):
        path = shutil.which(name)
        if path is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        return path

    return find


@pytest.fixture(scope="session")
def crossing(tmp_path_factory):
    """A rigid object crossing three GOPs: its scene, the video and the first mask."""
    folder, scene = tmp_path_factory.mktemp("crossing"), Scene()
    return SimpleNamespace(scene=scene, video=scene.write(folder / "in.mpg"), mask=scene.write_mask(folder / "0.png"))
