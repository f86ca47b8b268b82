import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from tests.pipeline.leaving import LEAVING
from tests.scenes import one_object
from vopkit.cli.main import main
from vopkit.media.masks.reading import MaskFolder


def in_a_new_process(*arguments):
    command = [sys.executable, "-m", "vopkit", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture
def vopkit(tmp_path, monkeypatch, capsys):
    """The command, run in `tmp_path` and in this process, which spares it the seconds of starting."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["vopkit", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return subprocess.CompletedProcess(sys.argv, ending.value.code, *capsys.readouterr())

    return run


def assert_refused(result, cause):
    assert result.returncode == 2
    assert cause in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr


def test_help_loads_nothing_heavy():
    check = "import sys, vopkit.cli.main; print({'av', 'numba', 'numpy', 'fastapi', 'celery'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "set()\n"
    assert "transcode" in in_a_new_process("--help").stdout


def test_probe_prints_json(crossing):
    source = json.loads(in_a_new_process("probe", crossing.video).stdout)
    assert [source[key] for key in ("width", "height", "frames", "frame_rate")] == [320, 192, 46, 25]


def test_transcode_encode_and_decode(vopkit, crossing, tmp_path):
    steps = [
        ("transcode", crossing.video, "-o", "out", "--mask", crossing.mask, "--end", 6, "--tracker", "paper"),
        ("encode", "out/alpha", "-o", "exact.vks", "--max-error", 0),
        ("decode", "out/shapes.vks", "-o", "back"),
        ("decode", "exact.vks", "-o", "back"),
    ]
    for step in steps:
        result = vopkit(*step)
        assert result.returncode == 0, result.stderr
    assert np.array_equal(list(MaskFolder(tmp_path / "back/alpha")), list(MaskFolder(tmp_path / "out/alpha")))

    assert_refused(vopkit("decode", "exact.vks", "-o", "out"), "holds other files")
    (tmp_path / "cut.vks").write_bytes((tmp_path / "exact.vks").read_bytes()[:-9])
    assert_refused(vopkit("decode", "cut.vks", "-o", "never"), "cut")
    assert not (tmp_path / "never").exists()


def test_a_second_start_compiles_nothing(crossing, tmp_path, monkeypatch):
    arguments = ("transcode", crossing.video, "-o", tmp_path, "--box", "16,46,88,68", "--end", 6, "--tracker", "fast")
    assert in_a_new_process(*arguments).returncode == 0
    monkeypatch.setenv("NUMBA_DEBUG_CACHE", "1")
    log = in_a_new_process(*arguments).stdout
    assert "data loaded" in log
    assert "data saved" not in log


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--mask", "small.png"], "320x192"),
        (["--mask", "blank.png"], "marks nothing"),
        (["--mask", "absent.png"], "absent.png does not exist"),
        (["--box", "400,10,20,20"], "outside the 320x192 frame"),
        (["--box", "1,2,3"], "four numbers"),
        (["--box", "1,2,30,40", "--frame", "46", "--tracker", "paper"], "frame 46 is past the end"),
        (["--box", "1,2,30,40", "--outputs", "gif"], "no output 'gif'"),
        (["--box", "1,2,30,40", "--tracker", "slow"], "'balanced'"),
        ([], "say which objects"),
    ],
)
def test_a_mistake_exits_2_and_leaves_nothing(vopkit, crossing, tmp_path, options, cause):
    Image.new("L", (32, 19), 255).save(tmp_path / "small.png")
    Image.new("L", (320, 192)).save(tmp_path / "blank.png")
    assert_refused(vopkit("transcode", crossing.video, "-o", "out", *options), cause)
    assert not (tmp_path / "out").exists()


def test_a_pause_exits_3_and_names_the_frame(vopkit, tmp_path):
    (tmp_path / "job.json").write_text(json.dumps(one_object(LEAVING.prompt(0), on_lost="pause", tracker="paper")))
    result = vopkit("transcode", LEAVING.write(tmp_path / "in.mpg"), "-o", "out", "--spec", "job.json")
    assert (result.returncode, (tmp_path / "out").exists()) == (3, False)
    assert "stopped at frame" in result.stderr.splitlines()[-1]


def test_what_is_not_a_video_is_refused(vopkit, crossing, tmp_path):
    assert_refused(vopkit("transcode", crossing.mask, "-o", tmp_path, "--box", "1,2,3,4"), "video")
    assert_refused(in_a_new_process("decode", crossing.mask, "-o", tmp_path), "not a file that vopkit decodes")


def test_on_lost_is_a_flag_too(vopkit, tmp_path):
    (tmp_path / "job.json").write_text(json.dumps(one_object(LEAVING.prompt(0), tracker="paper")))
    command = "transcode", LEAVING.write(tmp_path / "in.mpg"), "-o", "out", "--spec", "job.json", "--on-lost"
    assert vopkit(*command, "pause").returncode == 3
    assert_refused(vopkit(*command, "stop"), "on_lost")
