"""`vopkit submit`, against the real service."""

import asyncio
import json
import os
import signal
import socket
import subprocess
import zipfile
from unittest import mock

import pytest

from tests.harness.relay import Relay
from tests.harness.service import BOX, FRAMES, HEIGHT, PATIENCE, VOPKIT, WIDTH, environment, run_vopkit, wait_until
from tests.sources import pictures, write_pictures, write_title
from vopkit.client.folders import write_zip

pytestmark = pytest.mark.embedded_only

QUICK = ["--tracker", "paper", "--outputs", "alpha"]


def submit(service, *arguments):
    return run_vopkit("submit", "--server", service.client.base_url, *QUICK, *arguments)


def counts(service):
    return [len(service.client.get(f"/v1/{kind}?limit=200").json()["items"]) for kind in ("videos", "jobs")]


def manifest_of(package):
    with zipfile.ZipFile(package) as archive:
        assert archive.testzip() is None
        assert sum(name.startswith("alpha/") for name in archive.namelist()) == FRAMES
        return json.loads(archive.read("manifest.json"))


def listing(folder):
    return {path.name for path in folder.iterdir()} - {".vopkit-submit"}


def test_a_batch_with_equal_odd_and_bad_files(service, clip, mask, tmp_path):
    out, names = tmp_path / "out", ["a/x.m2v", "b/X.mpg", "[red] \x1b[2J\n夏.m2v", os.fsdecode(b"caf\xe9.m2v")]
    for number, name in enumerate(names):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(clip.read_bytes() + bytes(number))
    (tmp_path / "notes.mpg").write_text("only words")
    (tmp_path / "mask.png").write_bytes(mask)
    out.mkdir()
    (out / "x.zip").write_text("the user's")
    arguments = [
        tmp_path / "notes.mpg",
        *(tmp_path / name for name in names),
        "--mask",
        tmp_path / "mask.png",
        "-o",
        out,
    ]

    first = submit(service, *arguments)
    assert first.returncode == 1, first.stderr
    summary, failure = first.stdout.splitlines()
    assert summary == "4 saved, 1 failed"
    assert failure.startswith(f"{tmp_path / 'notes.mpg'}: ") and "video" in failure.rpartition("notes.mpg")[2]
    assert "\x1b" not in first.stderr
    packages = ["x-2.zip", "X-3.zip", "[red] \x1b[2J\n夏.zip", os.fsdecode(b"caf\xe9.zip")]
    sizes = [manifest_of(out / name)["source"]["size_bytes"] for name in packages]
    assert sizes == [clip.stat().st_size + number for number in range(4)]
    assert (out / "x.zip").read_text() == "the user's"

    (out / "X-3.zip").unlink()
    before = counts(service)
    second = submit(service, *arguments[1:])
    assert (second.returncode, second.stdout, second.stderr.count("already saved")) == (0, "4 saved\n", 3)
    assert counts(service) == before
    assert listing(out) == {"x.zip", *packages}


def test_ctrl_c_a_lost_network_and_a_lost_answer_repeat_nothing(service, clip, tmp_path):
    video, padding, before = tmp_path / "in.m2v", 1_900_000, counts(service)
    video.write_bytes(clip.read_bytes() + bytes(padding))
    with Relay(service) as relay:
        command = [VOPKIT, "submit", video, "--server", relay.url, "--box", BOX, *QUICK]
        options = {"cwd": tmp_path, "env": environment(), "text": True, "stderr": subprocess.PIPE}
        relay.allowance = 1_500_000
        with subprocess.Popen(command, **options) as first:
            wait_until(lambda: relay.cuts > 1 or first.poll() is not None)
            first.send_signal(signal.SIGINT)
            said = first.communicate(timeout=PATIENCE)[1]
        assert (first.returncode, listing(tmp_path)) == (130, {"in.m2v"}), said
        assert "Traceback" not in said
        wait_until(lambda: service.stored("uploads"), 30)

        relay.mend()
        relay.lose_answer_to = b"POST /v1/jobs"
        second = subprocess.run(command, timeout=PATIENCE, **options)
    assert second.returncode == 0, second.stderr
    assert "does not answer" in second.stderr
    assert relay.sent < 1.5 * padding  # starting again would take 1.8
    assert counts(service) == [count + 1 for count in before]
    assert manifest_of(tmp_path / "in.zip")["source"]["size_bytes"] == video.stat().st_size


def test_a_mistake_is_one_sentence_and_leaves_nothing(service, clip, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for arguments, cause in [
            ([tmp_path / "gone.mpg"], "gone.mpg does not exist"),
            (["--server", "example:8000"], "must look like http://"),
            (["--server", f"http://127.0.0.1:{closed.getsockname()[1]}"], "connection refused"),
            (["--server", service.client.base_url.join("/elsewhere")], "no vopkit service"),
            (["--quantiser", "99"], "quantiser"),
        ]:
            result = submit(service, clip, "-o", tmp_path / "out", *arguments)
            [sentence] = [line for line in result.stderr.splitlines() if "--server is given 2 times" not in line]
            assert (result.returncode, cause in sentence) == (2, True), result.stderr
    assert not (tmp_path / "out").exists()


def test_folders_are_sent_as_zips_once_and_again_when_they_change(service, tmp_path):
    frames = write_pictures(tmp_path / "take.1", pictures(FRAMES, (WIDTH, HEIGHT)))
    write_title(tmp_path / "film" / "VIDEO_TS", 1, pictures(FRAMES, (WIDTH, HEIGHT)))
    (frames / "notes.txt").write_text("not for the server")
    (tmp_path / "empty").mkdir()
    out, before = tmp_path / "out", counts(service)
    done = submit(service, frames, tmp_path / "film", tmp_path / "empty", "--box", BOX, "-o", out)
    assert "2 saved, 1 failed" in done.stdout
    assert "notes.txt is left out" in done.stdout + done.stderr
    assert (listing(out), list(out.rglob("*.upload"))) == ({"take.1.zip", "film.zip"}, [])
    assert manifest_of(out / "film.zip")["source"]["title"] == 1

    assert submit(service, frames, "--box", BOX, "-o", out, "--frame-rate", "24").returncode == 0
    assert manifest_of(out / "take.1-2.zip")["source"]["frame_rate"] == 24
    assert counts(service) == [before[0] + 2, before[1] + 3]
    (frames / "2.png").write_bytes((frames / "1.png").read_bytes())
    assert submit(service, frames, "--box", BOX, "-o", out).returncode == 0
    assert counts(service) == [before[0] + 3, before[1] + 4]


def test_a_folder_always_gives_the_same_stored_zip(tmp_path):
    frames = write_pictures(tmp_path / "frames", pictures(3))
    asyncio.run(write_zip(frames, tmp_path / "first", mock.Mock()))
    os.utime(frames / "2.png", (1e9, 1e9))
    asyncio.run(write_zip(frames, tmp_path / "second", mock.Mock()))
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()
    assert (frames / "2.png").read_bytes() in (tmp_path / "first").read_bytes()


def test_a_folders_upload_is_resumed_after_ctrl_c(service, tmp_path):
    write_pictures(tmp_path / "frames", pictures(FRAMES, (200, 150)), "{}.bmp")
    size = sum(path.stat().st_size for path in (tmp_path / "frames").iterdir())
    with Relay(service) as relay:
        command = [VOPKIT, "submit", ".", "--server", relay.url, "--box", BOX, *QUICK]
        options = {"cwd": tmp_path / "frames", "env": environment(), "text": True, "stderr": subprocess.PIPE}
        relay.allowance = 0.8 * size
        with subprocess.Popen(command, **options) as first:
            wait_until(lambda: relay.cuts > 1 or first.poll() is not None)
            first.send_signal(signal.SIGINT)
            said = first.communicate(timeout=PATIENCE)[1]
        assert (first.returncode, list(tmp_path.rglob("*.upload"))) == (130, []), said
        wait_until(lambda: service.stored("uploads"), 30)
        relay.mend()
        second = subprocess.run(command, timeout=PATIENCE, **options)
    assert second.returncode == 0, second.stderr
    assert relay.sent < 1.5 * size  # starting again would take 1.8
    assert manifest_of(tmp_path / "frames" / "frames.zip")["source"]["size_bytes"] == size


def test_points_and_times_are_sent_for_the_service_to_look_up(service, clip, tmp_path):
    result = submit(service, clip, "-o", tmp_path, "--point", "50,48", "--frame", "0.2s", "--start", "0:00.12")
    assert (result.returncode, result.stdout) == (0, "1 saved\n"), result.stderr
    with zipfile.ZipFile(tmp_path / "square.zip") as package:
        manifest = json.loads(package.read("manifest.json"))
    assert (manifest["settings"]["start"], manifest["objects"][0]["prompt_frames"]) == (3, [5])
    assert f"vopkit export {tmp_path / 'square.zip'} {clip}" in result.stderr
