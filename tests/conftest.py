import gc
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.harness.servers import find_program
from tests.scenes import Scene

pytest_plugins = ["tests.harness.fixtures"]

_STACKS = ("embedded", "cluster")


def pytest_configure(config):
    gc.set_threshold(100_000)  # Numba compiles a sixth faster
    for name in _STACKS:
        config.addinivalue_line("markers", f"{name}_only: of the two set-ups of the fixture `stack`, run on this one")


def _stack_of(item):
    return item.callspec.params.get("stack") if hasattr(item, "callspec") else None


def _is_wanted(item):
    return all(_stack_of(item) in (None, name) for name in _STACKS if item.get_closest_marker(f"{name}_only"))


def pytest_collection_modifyitems(items):
    items[:] = filter(_is_wanted, items)


@pytest.fixture(scope="session")
def footage():
    """The folder of real footage, which may not be redistributed."""
    folder = os.environ.get("VOPKIT_TEST_DATA")
    if not folder:
        pytest.skip("VOPKIT_TEST_DATA does not name a folder of real footage")
    return Path(folder)


@pytest.fixture(scope="session")
def system_program():
    """Find a program. Without it the test is skipped, but never in CI."""

    def find(name):
        path = find_program(name)
        if path is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        return path

    return find


@pytest.fixture(scope="session")
def crossing(tmp_path_factory):
    """A rigid object crossing three GOPs: its scene, the video and the first mask."""
    folder, scene = tmp_path_factory.mktemp("crossing"), Scene()
    return SimpleNamespace(scene=scene, video=scene.write(folder / "in.mpg"), mask=scene.write_mask(folder / "0.png"))
