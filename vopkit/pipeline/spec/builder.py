"""Turn options, written as on the command line, into a job specification."""

import base64
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vopkit.errors import InputError
from vopkit.media.masks.label_maps import encode_label_map
from vopkit.media.masks.reading import read_mask
from vopkit.pipeline.spec.schema import JobSpec, PromptSpec, load_json_object, parse_as, parse_spec

Box = str | Sequence[float]


def build_spec(
    size: tuple[int, int],
    *,
    mask: Path | bytes | None = None,
    box: Sequence[Box] | None = None,
    auto: bool | None = None,
    alpha: str | None = None,
    frame: int | str | None = None,
    spec: Mapping[str, Any] | str | bytes | None = None,
    **settings: Any,
) -> JobSpec:
    """Build and check a specification for a video of `size`, (width, height). Settings outrank those in `spec`."""
    ways = {"mask": mask, "box": box or None, "auto": auto or None, "alpha": alpha, "spec": spec}
    sources = [name for name, value in ways.items() if value is not None]
    if sources in (["auto", "spec"], ["alpha", "spec"]):  # the specification holds the settings
        sources.pop()
    if len(sources) != 1:
        given = f", not {' and '.join(sources)}" if sources else ""
        raise InputError(f"say which objects to follow with one of mask, box, auto, alpha or spec{given}")
    if auto and frame is not None:
        raise InputError("frame goes with mask or box; auto looks at all the frames from start to end")
    if alpha is not None and frame is not None:
        raise InputError("frame goes with mask or box; the masks of alpha begin at the frame that start names")
    if spec is not None and frame is not None:
        raise InputError("frame goes with mask or box; in a specification each prompt names its own frame")

    data = {} if spec is None else load_json_object(spec) if isinstance(spec, str | bytes) else dict(spec)
    data |= {
        key: value for key, value in (settings | {"auto": auto or None, "alpha": alpha}).items() if value is not None
    }
    if isinstance(data.get("outputs"), str):
        data["outputs"] = data["outputs"].replace(",", " ").split()
    if frame is None:
        frame = 0
    if mask is not None:
        data["objects"] = _objects_in(mask, size, frame)
    elif box:
        data["objects"] = [
            {"id": number, "prompts": [{"frame": frame, "box": _parse_box(one)}]} for number, one in enumerate(box, 1)
        ]
    return parse_spec(data)


def mask_prompt(frame: int | str, mask: np.ndarray) -> PromptSpec:
    """The prompt that gives a boolean mask for a frame."""
    image = base64.b64encode(encode_label_map(mask.view(np.uint8))).decode()
    return parse_as(PromptSpec, {"frame": frame, "mask": image})


def _objects_in(mask: Path | bytes, size: tuple[int, int], frame: int | str) -> list[dict[str, Any]]:
    warnings: list[str] = []
    labels = read_mask(mask, size, warn=warnings.append)
    ids = np.unique(labels[labels > 0]).tolist()
    if not ids:
        raise InputError("the mask marks nothing; paint the object in white on black, or in a colour of its own")
    prompts = {i: mask_prompt(frame, labels == i) for i in ids}
    if warnings:  # one prompt keeps the image as it came, so that whoever runs the job reads the same warnings from it
        image = base64.b64encode(mask if isinstance(mask, bytes) else mask.read_bytes()).decode()
        prompts[ids[0]] = parse_as(PromptSpec, {"frame": frame, "mask": image})
    return [{"id": i, "prompts": [prompt]} for i, prompt in prompts.items()]


def _parse_box(box: Box) -> list[float]:
    try:
        numbers = [float(n) for n in (re.split(r"[,\s]+", box.strip(" []()")) if isinstance(box, str) else box)]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) != 4 or not all(map(math.isfinite, numbers)):
        raise InputError(f"a box is four numbers, X,Y,WIDTH,HEIGHT, not {box!r}")
    return numbers
