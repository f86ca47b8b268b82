"""Run a job on this machine, from a video to a package folder."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, closing
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from vopkit.errors import InputError
from vopkit.folders import existing_file, staged_folder
from vopkit.media.masks.reading import mask_file
from vopkit.media.sources.base import Source
from vopkit.media.sources.opening import open_source
from vopkit.media.video.probe import probe
from vopkit.media.video.video import Video
from vopkit.pipeline.importers.sequence import MaskSequence, given_mattes, open_masks
from vopkit.pipeline.outputs import FRAME_LOG, OUTPUTS
from vopkit.pipeline.package import manifest
from vopkit.pipeline.package.reader import Package
from vopkit.pipeline.precompile import start_compiling
from vopkit.pipeline.propagation.mask_store import MaskStore
from vopkit.pipeline.propagation.tracker_choice import choose_tracker
from vopkit.pipeline.run import run_job
from vopkit.pipeline.spec.builder import Box, Point, build_spec
from vopkit.pipeline.spec.choices import parse_choices
from vopkit.pipeline.spec.loading import load_json_object
from vopkit.pipeline.spec.schema import OPTIONS, JobSpec
from vopkit.pipeline.spec.validation import check_spec

PathLike = str | os.PathLike[str]

_PACKAGE_FILES = "|".join(output.files for output in (FRAME_LOG, *OUTPUTS.values()))


def transcode(
    video: PathLike,
    output: PathLike,
    *,
    mask: PathLike | np.ndarray | Image.Image | None = None,
    box: Box | Sequence[Box] | None = None,
    point: Point | Sequence[Point] | None = None,
    auto: bool = False,
    max_objects: int | None = None,
    min_area: int | None = None,
    alpha: PathLike | None = None,
    frame: int | str | None = None,
    spec: PathLike | Mapping[str, Any] | None = None,
    tracker: str | None = None,
    outputs: str | Sequence[str] | None = None,
    shape_codec: str | None = None,
    max_error: float | None = None,
    quantiser: int | None = None,
    feather: float | None = None,
    grow: float | None = None,
    matte: bool | None = None,
    start: int | str | None = None,
    end: int | str | None = None,
    stream: int | None = None,
    title: int | None = None,
    frame_rate: float | str | None = None,
    audio: int | Sequence[int] | None = None,
    deinterlace: bool | None = None,
    across_cuts: bool | None = None,
    on_lost: str | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Package:
    """Follow objects through a video and write a package.

    Say which objects with one of `mask`, `box`, `point`, `auto`, `alpha` and `spec`, or with boxes and points. An
    option that is left out has the default that `vopkit transcode --help` shows, or its value in `spec`.

    Args:
        video: The video's file, or a folder or zip of a DVD (VIDEO_TS) or of pictures.
        output: The package's folder. It must be new, empty, or an earlier package, which is replaced.
        mask: The objects in one frame: an image's file, a Pillow image, or a (height, width) array of booleans or ids.
        box: (x, y, width, height) around an object, or a list of such boxes.
        point: (x, y) on an object, or a list of such points. Each box, and then each point, is one object.
        auto: Find the moving objects.
        max_objects: With `auto`, keep only this many objects, the clearest.
        min_area: With `auto`, the least area of an object in pixels.
        alpha: A ready mask for each frame, as a folder or zip of images or as a COCO file. Nothing is tracked. With
            `matte`, soft mattes are kept as they are.
        frame: The frame that `mask`, `box` or `point` is drawn on: its number, a time such as "1:02.5" or "62.5s",
            or a timecode such as "10:00:01:12".
        spec: A job specification, or its JSON file.
        tracker: "fast", "balanced", "best" or "paper".
        outputs: The names of what the package holds, as a list or with commas between them.
        shape_codec: The codec of shapes.vks: "vertex", "contour" or "lossless".
        max_error: How far a coded outline may move, in pixels; 0 is lossless.
        quantiser: The quantiser of MPEG-4 texture, from 1 (the finest) to 31.
        feather: Pixels on each side of a cut-out's edge over which it fades.
        grow: Pixels by which cut-outs grow, or shrink if negative.
        matte: Give cut-outs, mattes and MPEG-4 objects soft alpha and clean edge colours.
        start: The first frame to cover, written as `frame` is.
        end: The first frame not to cover, written as `frame` is.
        stream: Which of the file's video streams, from 0.
        title: Which title of a DVD, from 1.
        frame_rate: The frame rate of a folder of pictures, such as 24 or "30000/1001".
        audio: Which of the probe's `audio_streams` the exports carry.
        deinterlace: Make each interlaced frame progressive, at the instant of its first field.
        across_cuts: Look for each object in the other shots too, and keep its id there.
        on_lost: "pause" to stop when an object is lost, or "continue".
        progress: Called with a stage's name and the share done, from 0 to 1.

    Returns:
        The finished package.

    Raises:
        InputError: For anything that the caller can put right.
        NeedsInputError: Where a job with `on_lost="pause"` stops.

    Example:
        >>> package = transcode("sample.mpg", "balloon", box=(68, 108, 155, 212), end=5, tracker="fast")
        >>> package.frames, int(package.alpha(4).max())
        (range(0, 5), 1)
    """
    options = {name: value for name, value in locals().items() if name in OPTIONS}
    report = progress or (lambda stage, done: None)
    if spec is not None and not isinstance(spec, Mapping):
        spec = load_json_object(existing_file(spec).read_bytes())
    choices = parse_choices(options, spec)
    source = open_source(Path(video) if Path(video).is_dir() else existing_file(video), choices)
    check_outside(source, Path(output))
    info = probe(source, choices.stream)

    @cache
    def opened() -> Video:
        return Video.open(source, choices.stream, progress=lambda done: report("indexing", done))

    job = build_spec(
        (info.width, info.height),
        lambda: opened().index,
        mask=None if mask is None else existing_file(mask) if isinstance(mask, str | os.PathLike) else mask_file(mask),
        box=box,
        point=point,
        alpha=None if alpha is None else os.fspath(alpha),
        frame=frame,
        spec=spec,
        **options,
    )
    check_spec(job, info)
    masks = None if job.alpha is None else open_masks(Path(job.alpha), (info.width, info.height))
    if job.alpha and Path(job.alpha).resolve().is_relative_to(Path(output).resolve()):
        _check_masks_are_kept(job, masks, output)
    with staged_package(Path(output)) as (package_dir, work_dir):
        start_compiling(job)
        origin = masks or choose_tracker(job.tracker, progress)
        with closing(MaskStore(work_dir / "masks.sqlite")) as store:
            run_job(job, opened(), origin, store, package_dir, report)
    return Package(output)


def _check_masks_are_kept(job: JobSpec, masks: MaskSequence | None, output: PathLike) -> None:
    """The masks are in the earlier package that this one replaces, so it must hold them again."""
    if given_mattes(masks) is None:
        needed = "" if "alpha" in job.outputs else "the output alpha"
    else:
        needed = "" if job.matte and {"mattes", "png"} & {*job.outputs} else "the option matte and the output mattes,"
    if needed:
        raise InputError(f"the masks are in {output} and would be lost; add {needed} or choose another folder")


def staged_package(output: Path) -> AbstractContextManager[tuple[Path, Path]]:
    """Yield the folder that becomes the package `output` on success, and a scratch folder."""
    return staged_folder(output, manifest.FILE_NAME, _PACKAGE_FILES)


def check_outside(source: Source, output: Path) -> None:
    """An earlier package is replaced whole, and its own pictures or videos may be the source."""
    if output.is_dir():
        folder = output.resolve()
        links = (file.path for file in source.files if file.path.is_symlink())
        if any(path.resolve().is_relative_to(folder) for path in (source.path, *links)):
            raise InputError(f"the video is in {output}, which the package would replace; choose another folder")
