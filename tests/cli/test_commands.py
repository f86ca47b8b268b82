import json
import re
import shlex
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from PIL import Image
from typer.main import get_command

from tests.broadcasts import record
from tests.pipeline.leaving import LEAVING
from tests.scenes import one_object
from vopkit import open_package
from vopkit.cli.main import app, main
from vopkit.media.colour import to_rgb
from vopkit.media.masks.reading import MaskFolder
from vopkit.media.video.video import Video
from vopkit.pipeline.outputs import OUTPUTS
from vopkit.tracking.presets import TRACKERS

QUICK = ("--box", "16,46,88,68", "--end", 3, "--tracker", "paper")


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
        (["--box", "200,100,300,150"], "if those are corners, give 200,100,100,50"),
        (["--box", "1,2,30,40", "--outputs", "mov"], "ask for prores"),
        (["--point", "1,2,3"], "two numbers"),
        (["--point", "320,2"], "outside the 320x192 frame"),
        (["--point", "1,2", "--auto"], "not point and auto"),
        (["--point", "1,2", "--start", "5"], "say with frame"),
        (["--point", "1,2", "--end", "1.5"], "62.5s"),
        (["--point", "1,2", "--end", "2s"], "lasts 0:01.840"),
        (["--point", "1,2", "--frame", "10:00:00:00"], "the video has none"),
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


def test_every_command_takes_h(vopkit):
    for command in ([], *([name] for name in get_command(app).commands)):
        assert vopkit(*command, "-h").stdout.startswith("Usage:")
    assert not re.search(r"\w\.\.\.$", vopkit("-h").stdout, re.MULTILINE)


@pytest.mark.parametrize(("command", "columns"), [("transcode", 80), ("submit", 60), ("transcode", 140)])
def test_help_describes_every_choice_within_the_terminal(vopkit, monkeypatch, command, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    text = vopkit(command, "--help").stdout
    assert columns - 15 < max(map(len, text.splitlines())) <= columns
    parts = [tracker.description for tracker in TRACKERS.values()]
    for output in OUTPUTS.values():
        parts += [output.description, output.details, output.paths.removesuffix(", ..."), output.opens_with]
    assert [part for part in parts if not part or "".join(part.split()) not in "".join(text.split())] == []


def test_boxes_and_points_at_a_time(vopkit, crossing, tmp_path):
    y, x = np.argwhere(crossing.scene.plane(5)).mean(axis=0)
    prompts = "--point", f"{x},{y}", "--box", "250,10,30,30", "--frame", "0:00.2"
    result = vopkit(
        "transcode", crossing.video, "-o", "out", *prompts, "--start", 4, "--end", ".28s", "--tracker", "fast"
    )
    assert result.returncode == 0, result.stderr
    package = open_package(tmp_path / "out")
    assert package.frames == range(4, 7)
    assert [item["prompt_frames"] for item in package.manifest["objects"]] == [[5], [5]]
    assert package.alpha(5)[int(y), int(x)] == 2


def test_lists_add_up_and_other_repeats_are_named(vopkit, crossing, tmp_path):
    repeats = "--outputs", "Alpha,coco", "--outputs", "POLYGONS", "--tracker", "Paper"
    result = vopkit("transcode", crossing.video, "-o", "out", *QUICK, *repeats)
    assert open_package(tmp_path / "out").manifest["settings"]["outputs"] == ["alpha", "coco", "polygons"]
    assert re.findall("warning: .*", result.stderr) == [
        "warning: --tracker is given 2 times, and only the last is used"
    ]
    assert vopkit("encode", "out/alpha", "-o", "a.vks", "--codec", "Contour").returncode == 0


def test_an_empty_audio_means_no_sound(vopkit, crossing, tmp_path):
    vopkit("transcode", crossing.video, "-o", "out", *QUICK, "--outputs", "alpha", "--audio", "")
    assert open_package(tmp_path / "out").manifest["settings"]["audio"] == []


def test_a_run_names_its_files_and_a_command_that_makes_a_cut_out(vopkit, crossing, tmp_path):
    result = vopkit("transcode", crossing.video, "-o", "my out", *QUICK, "--outputs", "alpha,vectors")
    first, alpha, vectors, _, command = result.stdout.splitlines()
    assert first == "my out: 1 object in 3 frames"
    assert all((tmp_path / "my out" / row.split()[0].rstrip(",")).is_file() for row in (alpha, vectors))
    assert "spreadsheet" in vectors
    assert result.stderr.startswith("indexing") and result.stderr.endswith("writing 100%\n")

    exported = vopkit(*shlex.split(command)[1:])
    assert exported.returncode == 0, exported.stderr
    assert (tmp_path / "my out-cutout/objects/1.mov").is_file()
    assert "objects/1.mov" in exported.stdout and "vopkit export" not in exported.stdout


@pytest.mark.parametrize(
    ("name", "outputs", "advice"),
    [
        ("cut.webm", "alpha", "add --outputs webm"),
        ("cut.JSON", "COCO", "will be cut.JSON/coco.json"),
        ("cut.zip", "alpha", "zip it"),
        ("take.2", "alpha", None),
    ],
)
def test_a_folder_that_is_named_like_a_file_gets_a_warning(vopkit, crossing, tmp_path, name, outputs, advice):
    result = vopkit("transcode", crossing.video, "-o", name, *QUICK, "--outputs", outputs)
    assert (tmp_path / name / "manifest.json").is_file()
    assert advice in result.stderr if advice else "warning" not in result.stderr


@pytest.mark.parametrize(
    ("position", "name", "kind"),
    [("11", "a.png", "PNG"), ("0.45s", "b/a.TIF", "TIFF"), ("10:00:00:11", "a.webp", "WEBP")],
)
def test_frame_saves_the_exact_stored_picture(vopkit, tmp_path, position, name, kind):
    path = record(tmp_path / "in.mov", metadata={"timecode": "10:00:00:00"}, sample_aspect_ratio=Fraction(4, 3))
    assert "frame 11 at 0.440s, timecode 10:00:00:11" in vopkit("frame", path, position, "-o", name).stdout
    video = Video.open(path)
    with Image.open(tmp_path / name) as image:
        assert image.format == kind
        assert np.array_equal(image, to_rgb(video.frame(11), video.info))


def test_frame_deinterlaces_as_a_job_does(vopkit, tmp_path):
    video = Video.open(record(tmp_path / "in.mpg", fields="tff")).for_job(range(4, 5), deinterlace=True)
    vopkit("frame", "in.mpg", 4, "-o", "a.png", "--deinterlace")
    vopkit("frame", "in.mpg", 4, "-o", "b.png")
    progressive, interlaced = (np.array(Image.open(tmp_path / name)) for name in ("a.png", "b.png"))
    assert np.array_equal(progressive, to_rgb(video.frame(4), video.info))
    assert not np.array_equal(progressive, interlaced)


@pytest.mark.parametrize(
    ("position", "name", "cause"),
    [("46", "a.png", "frames 0 to 45"), ("last", "a.png", "a frame number"), ("0", "a.mov", "must end in .png")],
)
def test_frame_refuses_mistakes(vopkit, crossing, tmp_path, position, name, cause):
    assert_refused(vopkit("frame", crossing.video, position, "-o", name), cause)
    assert not (tmp_path / name).exists()
