"""Check a job specification against its video, before any work is done."""

import base64
from itertools import chain

import numpy as np

from vopkit.errors import InputError, LimitError
from vopkit.limits import MOST_POINTS, MOST_PREVIEW_OUTLINE, Limits, check_point_count
from vopkit.media.masks.label_maps import encode_bilevel
from vopkit.media.masks.reading import Warn, ignore
from vopkit.media.sound_tracks import chosen_tracks
from vopkit.media.source import SourceInfo
from vopkit.pipeline.spec.masks import MaskReader, SlowMaskError, ids_in, image_in, read_any_mask
from vopkit.pipeline.spec.schema import JobSpec, MorePrompts, ObjectSpec, PromptSpec, merged
from vopkit.tracking.prompts.polygons import outline_length

_ROUNDING = 1  # pixels by which a box may overhang the frame


def check_spec(spec: JobSpec, info: SourceInfo, read: MaskReader = read_any_mask) -> list[str]:
    """Raise InputError unless the job can run, and return the warnings about its prompts' masks.

    Frame numbers are checked as far as the video's length is known, and masks as far as `read` has time for them.
    """
    limits = Limits()
    limits.check_object_count(len(spec.prompted))
    limits.check_prompt_count(sum(len(item.prompts) for item in spec.prompted))
    if info.frames is not None and spec.start >= info.frames:
        raise InputError(f"start {spec.start} is past the end: the video has {info.frames} frames")
    if info.frames is not None and spec.end is not None and spec.end > info.frames:
        raise InputError(f"end {spec.end} is past the end: the video has {info.frames} frames")
    if info.audio_streams is not None:
        chosen_tracks(info, spec.audio)
    warnings: list[str] = []
    marked = [_check_object(item, spec, info, warnings, read) for item in spec.prompted]
    if spec.objects and not any(marked):
        raise InputError("the prompts mark nothing: every mask is empty, and there is no box, polygon or point")
    return list(dict.fromkeys(warnings))


def check_correction(earlier: JobSpec, more: MorePrompts, info: SourceInfo | None, read: MaskReader) -> None:
    """Raise InputError unless prompts can be added to a job. Without `info`, they are only counted."""
    limits, objects = Limits(), merged(earlier.prompted, more.objects)
    limits.check_object_count(len(objects))
    limits.check_prompt_count(sum(len(item.prompts) for item in objects))
    if sum(item.point_count for item in earlier.prompted) <= MOST_POINTS:  # an older job may be past it already
        check_point_count(sum(item.point_count for item in objects))
    if info is not None:
        for item in more.objects:
            _check_object(item, earlier, info, [], read)


def check_mask_count(masks: int, frames: range) -> None:
    if masks != len(frames):
        raise InputError(
            f"there are {masks} masks but the job has {len(frames)} frames, {frames[0]} to {frames[-1]}; "
            "give one mask a frame, or set start and end"
        )


def _check_object(item: ObjectSpec, spec: JobSpec, info: SourceInfo, warnings: list[str], read: MaskReader) -> bool:
    marked = False
    for prompt in item.prompts:
        try:
            if prompt.frame < spec.start or (spec.end is not None and prompt.frame >= spec.end):
                covered = f"{spec.start} to {'the end' if spec.end is None else spec.end - 1}"
                hint = "" if prompt.frame else "; say with frame which of them the object is marked on"
                raise InputError(f"frame {prompt.frame} is not among the job's frames, {covered}{hint}")
            found: list[str] = []
            marked |= check_prompt(prompt, item.id, info, found.append, read)
            warnings += [f"frame {prompt.frame}: {warning}" for warning in found]
        except SlowMaskError:
            marked = True
        except InputError as error:
            raise type(error)(f"object {item.id}: {error}") from None
    return marked


def check_prompt(
    prompt: PromptSpec, object_id: int, info: SourceInfo, warn: Warn = ignore, read: MaskReader = read_any_mask
) -> bool:
    """Raise InputError unless the prompt fits the video. Tell whether it marks anything."""
    frame_size = f"{info.width}x{info.height}"
    if info.frames is not None and prompt.frame >= info.frames:
        raise InputError(f"frame {prompt.frame} is past the end: the video's frames are 0 to {info.frames - 1}")
    if prompt.box is not None:
        x, y, width, height = prompt.box
        overhang = max(-x, -y, x + width - info.width, y + height - info.height)
        if overhang > _ROUNDING or not (-width < x < info.width and -height < y < info.height):
            box = ",".join(f"{number:g}" for number in prompt.box)
            are_corners = 0 <= x < width <= info.width and 0 <= y < height <= info.height
            hint = f"; if those are corners, give {x:g},{y:g},{width - x:g},{height - y:g}" if are_corners else ""
            raise InputError(f"the box {box} (x, y, width, height) reaches outside the {frame_size} frame{hint}")
    right, bottom = info.width, info.height
    for x, y in prompt.include + prompt.exclude:
        if not (0 <= x < right and 0 <= y < bottom):
            raise InputError(f"the point {x:g},{y:g} is outside the {frame_size} frame")
    if prompt.polygon is not None:
        corners = np.fromiter(chain.from_iterable(prompt.polygon), float).reshape(-1, 2)
        if (corners.max(axis=0) < 0).any() or (corners.min(axis=0) >= (info.width, info.height)).any():
            raise InputError(f"the polygon is outside the {frame_size} frame")
    if prompt.mask is not None:
        return bool(decode_mask(prompt.mask, object_id, info, warn, read).any() or prompt.include)
    return bool(prompt.box or prompt.polygon or prompt.include)


def prompt_to_preview(prompt: PromptSpec, object_id: int, info: SourceInfo, read: MaskReader) -> PromptSpec:
    """Check a prompt whose mask is wanted at once, and return it in a form that is quick to apply."""
    check_prompt(prompt.model_copy(update={"mask": None}), object_id, info)
    if prompt.mask is not None:
        plain = encode_bilevel(decode_mask(prompt.mask, object_id, info, read=read))
        return prompt.model_copy(update={"mask": base64.b64encode(plain).decode()})
    if prompt.polygon and (length := outline_length(prompt.polygon, (info.height, info.width))) > MOST_PREVIEW_OUTLINE:
        raise LimitError(
            f"the polygon's outline of {length:,} pixels is past the limit of {MOST_PREVIEW_OUTLINE:,} for a preview"
        )
    return prompt


def decode_mask(
    text: str, object_id: int, info: SourceInfo, warn: Warn = ignore, read: MaskReader = read_any_mask
) -> np.ndarray:
    """A prompt's base64 image or data URL, as a (height, width) boolean array."""
    labels = read(image_in(text), (info.width, info.height), warn)
    ids = ids_in(labels)
    if len(ids) <= 1:
        return labels > 0
    if object_id not in ids:
        raise InputError(f"the mask holds {len(ids)} objects and none has the id {object_id}; give a mask of just one")
    return labels == object_id
