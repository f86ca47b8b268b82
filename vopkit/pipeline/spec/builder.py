"""Turn options, written as on the command line, into a job specification."""

import base64
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from vopkit.errors import InputError, quoted
from vopkit.media.masks.label_maps import encode_bilevel
from vopkit.media.masks.reading import read_mask
from vopkit.media.video.frame_index import FrameIndex
from vopkit.pipeline.spec.loading import load_json_object
from vopkit.pipeline.spec.masks import MaskReader, ids_in, read_any_mask
from vopkit.pipeline.spec.positions import FrameLocator, needs_index
from vopkit.pipeline.spec.schema import JobSpec, PromptSpec, parse_as, parse_spec, prompts_in, validated

Box = str | Sequence[float]
Point = str | Sequence[float]
IndexGetter = Callable[[], FrameIndex]  # called only if a position is a time or a timecode

_LAST_FRAME_NUMBER = 2**31 - 1


def build_spec(size: tuple[int, int], index: IndexGetter | None = None, **options: Any) -> JobSpec:
    """Build and check a specification for a video of `size`, (width, height). Settings outrank those in `spec`."""
    return resolve_spec(expand_options(size, **options), index)


def build_portable_spec(size: tuple[int, int], **options: Any) -> dict[str, Any]:
    """Build and check a specification as the JSON that a service takes. Times and timecodes stay as they are."""
    given = expand_options(size, **options)
    built = draft_spec(given).model_dump(mode="json", exclude_unset=True, exclude={"video_id"})
    for (source, key), (target, _) in zip(_positions(given), _positions(built), strict=True):
        if needs_index(key, source[key]):
            target[key] = source[key]
    return built


def has_times(data: Mapping[str, Any]) -> bool:
    """Tell whether a specification's JSON has a time or a timecode in place of a frame number."""
    return any(needs_index(key, holder[key]) for holder, key in _positions(data))


def draft_spec(data: Mapping[str, Any]) -> JobSpec:
    """Check all that can be checked without the video. Each time or timecode stands for its first or last frame."""
    return parse_spec(with_frame_numbers(data, extreme_frame))


def extreme_frame(key: str, position: str) -> int:
    return _LAST_FRAME_NUMBER if key == "end" else 0


def resolve_spec(data: Mapping[str, Any], index: IndexGetter | None) -> JobSpec:
    """Check a specification's JSON, and turn its times and timecodes into the video's frame numbers."""
    draft = draft_spec(data)  # so that other mistakes are refused before the video is indexed
    if not has_times(data):
        return draft
    if index is None:
        raise InputError("start, end and frame must be frame numbers here, not times")
    return located_spec(data, index())


def located_spec(data: Mapping[str, Any], index: FrameIndex) -> JobSpec:
    """Turn the times and timecodes of JSON that has passed `draft_spec` into frame numbers."""
    return validated(JobSpec, with_frame_numbers(data, FrameLocator(index).frame_at))


def with_frame_numbers(data: Mapping[str, Any], locate: Callable[[str, str], int]) -> Mapping[str, Any]:
    if has_times(data):
        data = _copy_of_holders(data, ("objects", "corrections", "prompts"), depth=2)
        for holder, key in _positions(data):
            if needs_index(key, holder[key]):
                holder[key] = locate(key, holder[key])
    return data


def _copy_of_holders(holder: Any, keys: Sequence[str], depth: int) -> Any:
    """Copy a mapping and those that it lists under `keys`, `depth` levels down. All other values are shared."""
    if not isinstance(holder, Mapping):
        return holder
    listed = [key for key in keys if depth and isinstance(holder.get(key), list | tuple)]
    return {**holder, **{key: [_copy_of_holders(one, keys, depth - 1) for one in holder[key]] for key in listed}}


def _positions(data: Mapping[str, Any]) -> Iterator[tuple[Any, str]]:
    """Yield each mapping and key that holds a position, in JSON that may be malformed."""
    yield from ((data, key) for key in ("start", "end") if key in data)
    yield from ((prompt, "frame") for prompt in prompts_in(data) if "frame" in prompt)


def expand_options(
    size: tuple[int, int],
    read: MaskReader = read_any_mask,
    /,
    *,
    mask: Path | bytes | None = None,
    box: Box | Sequence[Box] | None = None,
    point: Point | Sequence[Point] | None = None,
    auto: bool | None = None,
    alpha: str | None = None,
    frame: int | str | None = None,
    spec: Mapping[str, Any] | str | bytes | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """The specification's JSON, with `objects` in place of the shorthands for it."""
    boxes, points = _as_list(box), _as_list(point)
    drawn = {"box" if boxes else "point": boxes + points or None}
    ways = {"mask": mask, **drawn, "auto": auto or None, "alpha": alpha, "spec": spec}
    sources = [name for name, value in ways.items() if value is not None]
    if sources in (["auto", "spec"], ["alpha", "spec"]):  # the specification holds the settings
        sources.pop()
    if len(sources) != 1:
        given = f", not {' and '.join(sources)}" if sources else ""
        raise InputError(f"say which objects to follow with one of mask, box, point, auto, alpha or spec{given}")
    if auto and frame is not None:
        raise InputError("frame goes with mask, box or point; auto looks at all the frames from start to end")
    if alpha is not None and frame is not None:
        raise InputError("frame goes with mask, box or point; the masks of alpha begin at the frame that start names")
    if spec is not None and frame is not None:
        raise InputError("frame goes with mask, box or point; in a specification each prompt names its own frame")

    data = {} if spec is None else load_json_object(spec) if isinstance(spec, str | bytes) else dict(spec)
    data |= {
        key: value for key, value in (settings | {"auto": auto or None, "alpha": alpha}).items() if value is not None
    }
    if isinstance(data.get("outputs"), str):
        data["outputs"] = data["outputs"].replace(",", " ").split()
    if frame is None:
        frame = 0
    if mask is not None:
        data["objects"] = _objects_in(mask, size, frame, read)
    elif boxes or points:
        prompts: list[dict[str, Any]] = [
            {"box": _numbers(one, 4, "a box is four numbers, X,Y,WIDTH,HEIGHT")} for one in boxes
        ]
        prompts += [{"include": [_numbers(one, 2, "a point is two numbers, X,Y")]} for one in points]
        data["objects"] = [{"id": i, "prompts": [{"frame": frame, **prompt}]} for i, prompt in enumerate(prompts, 1)]
    return data


def mask_prompt(frame: int, mask: np.ndarray) -> PromptSpec:
    """The prompt that gives a boolean mask for a frame."""
    return parse_as(PromptSpec, {"frame": frame, "mask": _mask_text(mask)})


def _mask_text(mask: np.ndarray) -> str:
    return base64.b64encode(encode_bilevel(mask)).decode()


def _objects_in(mask: Path | bytes, size: tuple[int, int], frame: int | str, read: MaskReader) -> list[dict[str, Any]]:
    warnings: list[str] = []
    labels = (
        read(mask, size, warnings.append) if isinstance(mask, bytes) else read_mask(mask, size, warn=warnings.append)
    )
    ids = ids_in(labels)
    if not ids:
        raise InputError("the mask marks nothing; paint the object in white on black, or in a colour of its own")
    images = {i: _mask_text(labels == i) for i in ids}
    if warnings:  # one prompt keeps the image as it came, so that whoever runs the job reads the same warnings from it
        images[ids[0]] = base64.b64encode(mask if isinstance(mask, bytes) else mask.read_bytes()).decode()
    return [{"id": i, "prompts": [{"frame": frame, "mask": image}]} for i, image in images.items()]


def _as_list(given: Any) -> list[Any]:
    """One box or point, or several, as a list of them."""
    if given is None:
        return []
    if isinstance(given, str | Real):
        return [given]
    several = list(given)
    return [several] if several and isinstance(several[0], Real) else several


def _numbers(given: Box | Point, count: int, rule: str) -> list[float]:
    try:
        numbers = [float(n) for n in (re.split(r"[,\s]+", given.strip(" []()")) if isinstance(given, str) else given)]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise InputError(f"{rule}, not {quoted(given)}")
    return numbers
