"""What a run tells its user: what it wrote, what opens that, and how to get a cut-out."""

import shlex
import shutil
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from vopkit.cli.progress import printable
from vopkit.pipeline.outputs import OUTPUTS

if TYPE_CHECKING:
    from vopkit.pipeline.package.reader import Package

_CUT_OUTS = {"webm", "prores", "png"}
_MASKS = {"alpha", "shapes"}
_MOVIES = ("prores", "webm", "preview")
_STILLS = ("png", "mattes", "alpha")
# The outputs that a user may have in mind who names the package's folder like a file.
_MEANT_BY_SUFFIX = {
    ".webm": ("webm",),
    ".mov": ("prores",),
    ".mp4": ("preview", "prores", "webm"),
    ".m4v": ("mpeg4", "preview"),
    ".json": ("coco",),
    ".jsonl": ("polygons",),
    ".xml": ("cvat",),
    ".csv": ("vectors",),
    ".vks": ("shapes",),
    ".vkr": ("roi",),
    ".zip": (),
    **dict.fromkeys((".mkv", ".avi", ".mxf", ".mpg", ".mpeg", ".ts", ".gif"), _MOVIES),
    **dict.fromkeys((".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".exr"), _STILLS),
}


def warn(warning: str) -> None:
    print(f"warning: {warning}", file=sys.stderr)


def warn_if_named_like_a_file(folder: Path, outputs: Sequence[str] | None, *, zipped: bool = False) -> None:
    """Warn that `-o cut.webm` makes a folder, and say where such a file will be.

    `outputs` are those that were asked for. With `zipped` the folder gets a zip of each package.
    """
    meant = _MEANT_BY_SUFFIX.get(folder.suffix.lower())
    if meant is None:
        return
    asked = [name for name in meant if name in map(str.lower, outputs or ())]
    if asked:
        paths = OUTPUTS[asked[0]].paths
        advice = f"each NAME.zip in it will hold {paths}" if zipped else f"the result will be {folder / paths}"
    elif meant:
        advice = "add " + ", or ".join(f"--outputs {name} to get {OUTPUTS[name].paths}" for name in meant) + " in it"
    else:
        advice = "it gets a NAME.zip for each video" if zipped else "zip it afterwards if you need one file"
    warn(printable(f"{folder} will be a folder, not a {folder.suffix} file; {advice}"))


def print_summary(package: "Package", folder: Path, video: Path) -> None:
    """Print the warnings of a package that was written to `folder`, and what it holds."""
    for warning in package.manifest["warnings"]:
        warn(warning)
    ids = [item["id"] for item in package.manifest["objects"]]
    print(f"{folder}: {len(ids)} object{'' if len(ids) == 1 else 's'} in {len(package.frames)} frames")
    outputs = package.manifest["settings"]["outputs"]
    rows = {}
    for name in outputs:
        paths = OUTPUTS[name].paths.replace("000000", f"{package.frames.start:06}")
        if ids or "<id>" not in paths:
            rows[paths.replace("<id>", str(ids[0])) if len(ids) == 1 else paths] = name
    for line in describe_files(rows) + (suggest_cut_out(outputs, folder, video) if ids else []):
        print(line)


def describe_files(outputs: dict[str, str]) -> list[str]:
    """The rows of a table of paths, which are given with the names of their outputs. On a terminal they are wrapped."""
    column = min(max(map(len, outputs), default=0), 28)
    width = max(shutil.get_terminal_size().columns, 60) if sys.stdout.isatty() else sys.maxsize
    rows = (
        f"  {paths:{column}}  {OUTPUTS[name].title}. Open with {OUTPUTS[name].opens_with}."
        for paths, name in outputs.items()
    )
    return [textwrap.fill(row, width, subsequent_indent=" " * (column + 4), break_on_hyphens=False) for row in rows]


def suggest_cut_out(outputs: Sequence[str], package: Path, video: Path) -> list[str]:
    """The lines that give the command for a cut-out, or none if the package has one."""
    if not _CUT_OUTS.isdisjoint(outputs):
        return []
    if _MASKS.isdisjoint(outputs):
        return ["For a cut-out, run again with --outputs prores,webm. `vopkit export` needs the output alpha."]
    beside = package if package.name not in ("", "..") else package.resolve()
    target = beside.parent / f"{beside.name.removesuffix('.zip')}-cutout"
    *sources, folder = (f"./{path}" if str(path).startswith("-") else str(path) for path in (package, video, target))
    command = shlex.join(["vopkit", "export", *sources, "-o", folder, "--outputs", "prores,webm", "--matte"])
    return [
        "For a cut-out that editors (prores) and browsers (webm) open, without tracking again:",
        f"  {printable(command)}",
    ]
