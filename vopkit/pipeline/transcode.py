"""Run a job on this machine, from a video file to a package folder."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from numbers import Real
from pathlib import Path
from typing import Any

from vopkit.errors import InputError
from vopkit.folders import staged_folder
from vopkit.media.masks.reading import MaskFolder
from vopkit.media.video.probe import probe
from vopkit.media.video.video import Video
from vopkit.pipeline.outputs import ALWAYS, OUTPUTS
from vopkit.pipeline.package import manifest
from vopkit.pipeline.package.reader import Package
from vopkit.pipeline.propagation.mask_store import MaskStore
from vopkit.pipeline.propagation.tracker_choice import choose_tracker
from vopkit.pipeline.run import run_job
from vopkit.pipeline.spec.builder import Box, build_spec
from vopkit.pipeline.spec.schema import load_json_object
from vopkit.pipeline.spec.validation import check_spec

PathLike = str | os.PathLike[str]

_PACKAGE_FILES = "|".join(output.files for output in (ALWAYS, *OUTPUTS.values()))


def transcode(
    video: PathLike,
    output: PathLike,
    *,
    mask: PathLike | None = None,
    box: Box | Sequence[Box] | None = None,
    auto: bool = False,
    max_objects: int | None = None,
    min_area: int | None = None,
    alpha: PathLike | None = None,
    frame: int | None = None,
    spec: PathLike | Mapping[str, Any] | None = None,
    tracker: str | None = None,
    outputs: str | Sequence[str] | None = None,
    shape_codec: str | None = None,
    max_error: float | None = None,
    quantiser: int | None = None,
    feather: float | None = None,
    start: int | None = None,
    end: int | None = None,
    stream: int | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Package:
    """Follow objects through `video` and write a package to the folder `output`.

    The objects come from one of `mask` (an image file), `box` (x, y, width, height, or a list of those), `auto`
    (find what moves), `alpha` (a folder with a ready mask for each frame) and `spec` (a job specification, or its JSON
    file). The other options are those of `vopkit transcode`.
    `progress` is called with a stage's name and a share from 0 to 1.
    Raises `InputError` for anything that the caller can put right, and `NeedsInputError` where a specification with
    `"on_lost": "pause"` stops.
    """
    report = progress or (lambda stage, done: None)
    if spec is not None and not isinstance(spec, Mapping):
        spec = load_json_object(_existing_file(spec).read_bytes())
    if stream is None and spec is not None and isinstance(spec.get("stream"), int):
        stream = spec["stream"]
    path = _existing_file(video)
    info = probe(path, stream)
    job = build_spec(
        (info.width, info.height),
        mask=None if mask is None else _existing_file(mask),
        box=_as_box_list(box),
        auto=auto,
        max_objects=max_objects,
        min_area=min_area,
        alpha=None if alpha is None else os.fspath(alpha),
        frame=frame,
        spec=spec,
        tracker=tracker,
        outputs=outputs,
        shape_codec=shape_codec,
        max_error=max_error,
        quantiser=quantiser,
        feather=feather,
        start=start,
        end=end,
        stream=stream,
    )
    check_spec(job, info)
    masks = None if job.alpha is None else MaskFolder(job.alpha, (info.width, info.height))
    if job.alpha and "alpha" not in job.outputs and Path(job.alpha).resolve().is_relative_to(Path(output).resolve()):
        raise InputError(f"the masks are in {output} and would be lost; add the output alpha or choose another folder")
    with staged_folder(Path(output), manifest.FILE_NAME, _PACKAGE_FILES) as (package_dir, work_dir):
        origin = masks or choose_tracker(job.tracker, progress)
        opened = Video.open(path, job.stream, progress=lambda done: report("indexing", done))
        with closing(MaskStore(work_dir / "planes.sqlite")) as store:
            run_job(job, opened, origin, store, package_dir, report)
    return Package(output)


def _existing_file(name: PathLike) -> Path:
    path = Path(name)
    if not path.is_file():
        raise InputError(f"{path} is not a file" if path.exists() else f"{path} does not exist")
    return path


def _as_box_list(box: Any) -> list[Box] | None:
    if box is None:
        return None
    return [box] if isinstance(box, str) or (len(box) and isinstance(box[0], Real)) else list(box)
