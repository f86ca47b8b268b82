"""The API outlives a file that crashes or hangs the decoder."""

import os
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

from tests.harness.service import BOX, FRAMES, alive, assert_problem, serving, wait_until
from vopkit.app.uploads import probing

# Every Python process of the service runs this as it starts. A file's last bytes say what becomes of its reader.
FAULTS = """
import ctypes, os, pathlib, resource, traceback
import av

resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
sound_open = av.open

def faulty_open(file, *arguments, **options):
    ending = os.pread(file.fileno(), 5, os.fstat(file.fileno()).st_size - 5)
    counting = any(frame.name == "build_index" for frame in traceback.extract_stack())
    if ending == b"crash" or (ending == b"later" and counting):
        ctypes.string_at(0)
    if ending == b"hangs":
        pathlib.Path(__file__).with_name("hanging").touch()
        ctypes.CDLL(None).sleep(600)
    return sound_open(file, *arguments, **options)

av.open = faulty_open
"""
TUS = {"Tus-Resumable": "1.0.0", "Content-Type": "application/offset+octet-stream"}


def test_crashes_and_hangs_cost_one_request_and_no_decoder_outlives_the_api(tmp_path, clip):
    (tmp_path / "sitecustomize.py").write_text(FAULTS)
    sound = clip.read_bytes()
    with (
        mock.patch.dict(os.environ, PYTHONPATH=str(tmp_path)),
        serving(tmp_path, "--workers", "0", max_probe_seconds=4) as service,
        ThreadPoolExecutor() as background,
    ):
        post = service.client.post
        hung = background.submit(post, "/v1/videos", content=sound + b"hangs")
        crashing = sound + b"crash"
        assert_problem(post("/v1/videos", content=crashing), 422, "crashes the decoder")
        resumable = post("/v1/uploads", content=crashing, headers=TUS | {"Upload-Length": str(len(crashing))})
        assert_problem(resumable, 422, "crashes the decoder")
        counted = post("/v1/jobs", files={"file": sound + b"later"}, data={"box": BOX, "frame": "3"})
        assert_problem(counted, 422, "crashes the decoder")
        assert_problem(hung.result(), 422, "VOPKIT_MAX_PROBE_SECONDS")
        assert (service.stored("videos"), service.scratch_files()) == ([], [])

        def decoders():
            return [process for process in alive(service.command.family()) if probing.__name__ in process.cmdline()]

        service.upload(clip)
        [first] = decoders()
        service.upload(clip)
        assert decoders() == [first]
        first.kill()
        wait_until(lambda: first.status() == "zombie" and first.num_threads() == 1, 10)
        service.upload(clip)

        (tmp_path / "hanging").unlink()
        background.submit(post, "/v1/videos", content=sound + b"hangs")
        wait_until((tmp_path / "hanging").exists, 30)
        [busy] = decoders()
        service.command.process.kill()
        wait_until(lambda: not alive([busy]), 5)


@pytest.mark.parametrize(("seconds", "frames"), [(60, FRAMES), (0, None)])
def test_a_video_that_is_slow_to_count_is_left_to_the_worker(clip, seconds, frames):
    index = probing._index_in_time(clip, None, seconds)
    assert (index and len(index)) == frames
