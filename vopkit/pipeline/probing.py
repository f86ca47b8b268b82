"""Describe a video, as `vopkit probe` does."""

import os
import warnings
from pathlib import Path
from typing import Any

from vopkit.media.sources.opening import open_source
from vopkit.media.video.video import Video
from vopkit.pipeline.spec.choices import parse_choices


def probe(
    video: str | os.PathLike[str],
    *,
    stream: int | None = None,
    title: int | None = None,
    frame_rate: float | str | None = None,
) -> dict[str, Any]:
    """Describe a video. All of it is read, since headers are often wrong, and any damage is reported as a warning.

    Args:
        video: The video's file, or a folder or zip of a DVD (VIDEO_TS) or of pictures.
        stream: Which of the file's video streams, from 0.
        title: Which title of a DVD, from 1.
        frame_rate: The frame rate of a folder of pictures, such as 24 or "30000/1001".

    Returns:
        The JSON that `vopkit probe` prints, as a dict.

    Raises:
        InputError: If the video is missing or cannot be read.

    Example:
        >>> info = probe("sample.mpg")
        >>> info["width"], info["height"], info["frames"]
        (640, 360, 5)
    """
    choices = parse_choices({"stream": stream, "title": title, "frame_rate": frame_rate})
    opened = Video.open(open_source(Path(video), choices), choices.stream)
    for warning in opened.warnings:
        warnings.warn(warning, stacklevel=2)
    return opened.info.model_dump(mode="json")
