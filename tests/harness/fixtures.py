"""The fixtures of the service's tests. `tests/conftest.py` loads them as a plugin, so all folders share one service."""

import json

import numpy as np
import pytest

from tests.harness.servers import Servers
from tests.harness.service import FRAMES, HEIGHT, WIDTH, Stack, dockerfile_instruction, serve_options
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.sample import write_mpeg
from vopkit.settings import Settings
from vopkit.store.database import migrate
from vopkit.store.store import Store


def _frames():
    random = np.random.default_rng(0)
    background = random.integers(0, 70, (HEIGHT // 4, WIDTH // 4, 3), np.uint8).repeat(4, 0).repeat(4, 1)
    square = random.integers(170, 256, (10, 10, 3), np.uint8).repeat(4, 0).repeat(4, 1)
    for number in range(FRAMES):
        frame = background.copy()
        left = 24 + 2 * min(number, FRAMES - number)
        frame[28:68, left : left + 40] = square
        yield frame


@pytest.fixture(scope="session")
def clip(tmp_path_factory):
    """A bright square that goes right and comes back."""
    path = tmp_path_factory.mktemp("clips") / "square.m2v"
    write_mpeg(path, _frames(), gop=10)
    return path


@pytest.fixture(scope="session")
def long_clip(clip):
    """So long that a test can act while a job on it runs."""
    path = clip.with_name("long.m2v")
    path.write_bytes(clip.read_bytes() * 1000)
    return path


@pytest.fixture(scope="session")
def mask():
    plane = np.zeros((HEIGHT, WIDTH), np.uint8)
    plane[28:68, 24:64] = 1
    return encode_label_map(plane)


@pytest.fixture(scope="session")
def servers(system_program):
    with Servers(system_program) as running:
        yield running


@pytest.fixture(scope="session", params=["embedded", "cluster"])
def stack(request):
    """A test that needs this runs on both set-ups, unless it is marked `embedded_only` or `cluster_only`."""
    return Stack(request.getfixturevalue("servers") if request.param == "cluster" else None)


def _shared_service(stack, folder):
    options = serve_options(json.loads(dockerfile_instruction("CMD")[0]))
    limits = {"max_upload_bytes": 2_000_000, "max_json_bytes": 200_000, "max_frames": 2 * FRAMES}
    with stack.serving(folder, *options, **limits) as running:
        yield running


@pytest.fixture(scope="session")
def embedded_service(tmp_path_factory):
    yield from _shared_service(Stack(), tmp_path_factory.mktemp("service"))


@pytest.fixture(scope="session")
def cluster_service(servers, tmp_path_factory):
    yield from _shared_service(Stack(servers), tmp_path_factory.mktemp("service"))


@pytest.fixture(scope="session")
def service(stack, request):
    """For the tests that do it no harm, started as the Docker image starts it. It outlasts a change of `stack`."""
    return request.getfixturevalue(f"{stack.name}_service")


@pytest.fixture(scope="session")
def video(service, clip):
    return service.ready_video(clip)


@pytest.fixture
def store(stack, tmp_path):
    opened = Store(Settings(**stack.settings(tmp_path) | {"data_dir": tmp_path}, lease_seconds=1, max_attempts=2))
    migrate(opened.engine)
    yield opened
    opened.engine.dispose()
    if stack.servers:
        stack.servers.postgres.drop(opened.settings.database_url)
