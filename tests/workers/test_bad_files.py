"""A file that crashes or hangs a worker's decoder fails its own job, and nothing else."""

import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from tests.harness.faulty_decoder import sitecustomize as faults
from tests.harness.service import BOX, HEIGHT, serving
from vopkit.media.sample import write_mpeg


@pytest.fixture
def clip_of_width(tmp_path):
    def write(width):
        write_mpeg(tmp_path / "bad.m2v", np.zeros((3, HEIGHT, width, 3), np.uint8))
        return tmp_path / "bad.m2v"

    with mock.patch.dict(os.environ, PYTHONPATH=str(Path(faults.__file__).parent)):
        yield write


def submit(service, path):
    fields = {"box": BOX, "tracker": "paper", "outputs": "alpha"}
    return service.client.post("/v1/jobs", files={"file": path.read_bytes()}, data=fields).raise_for_status().json()


def test_a_segmentation_fault_fails_its_job_after_a_few_attempts(tmp_path, clip, clip_of_width):
    with serving(tmp_path, lease_seconds=2, max_attempts=2) as service:
        in_the_job = submit(service, clip_of_width(faults.CRASHES_JOBS))
        in_indexing = submit(service, clip_of_width(faults.CRASHES_INDEXING))
        sound = submit(service, clip)
        assert "died on this job in each of 2 attempts" in service.wait(in_the_job, "failed")["error"]
        assert "died on this video in each of 2 attempts" in service.wait(in_indexing, "failed")["error"]
        service.wait(sound, "succeeded")
        assert service.command.output().count("SIGSEGV") >= 4


@pytest.mark.embedded_only
def test_a_job_that_hangs_fails_at_the_time_limit_and_frees_its_worker(tmp_path, clip, clip_of_width, service):
    service.wait(service.submit(service.upload(clip)), "succeeded")  # compiles the kernels, with no limit
    with serving(tmp_path, max_job_seconds=8) as limited:
        hanging = submit(limited, clip_of_width(faults.HANGS_JOBS))
        assert "longer than 8 seconds (VOPKIT_MAX_JOB_SECONDS)" in limited.wait(hanging, "failed")["error"]
        limited.wait(submit(limited, clip), "succeeded")
