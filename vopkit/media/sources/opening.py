"""Telling what kind of source a path holds."""

from pathlib import Path
from typing import NamedTuple

from vopkit.errors import InputError
from vopkit.media.source import SourceInfo
from vopkit.media.sources.base import Source
from vopkit.media.sources.dvd import DvdTitle, lone_vob_warnings
from vopkit.media.sources.listing import list_source
from vopkit.media.sources.pictures import CONTAINER, PictureSequence

SourceLike = Source | Path | str


class Choices(NamedTuple):
    """What to read from a source. None leaves a choice to its default."""

    stream: int | None = None
    title: int | None = None
    frame_rate: float | None = None


DEFAULT_CHOICES = Choices()


def open_source(source: SourceLike, choices: Choices = DEFAULT_CHOICES, *, most_bytes: int | None = None) -> Source:
    """Open a video file, or a folder or zip of a DVD or of pictures. A `Source` is returned as it is.

    The choice of a stream is left to the decoder. `most_bytes` limits what a zip unpacks to.
    """
    if isinstance(source, Source):
        return source
    path = Path(source)
    listing = list_source(path, most_bytes)
    if listing is None:
        _check_choices(choices, is_dvd=False, is_pictures=False)
        file = Source(path)
        if path.suffix.lower() == ".vob":
            file.warnings += lone_vob_warnings(path)
        return file
    _check_choices(choices, is_dvd=listing.is_dvd, is_pictures=not listing.is_dvd)
    if listing.is_dvd:
        return DvdTitle(path, list(listing.files), choices.title)
    return PictureSequence(path, listing, choices.frame_rate)


def check_choices(info: SourceInfo, choices: Choices) -> None:
    """Refuse a choice that does not apply to the kind of source that `info` describes."""
    _check_choices(choices, is_dvd=info.title is not None, is_pictures=info.container == CONTAINER)


def _check_choices(choices: Choices, *, is_dvd: bool, is_pictures: bool) -> None:
    if choices.title is not None and not is_dvd:
        raise InputError("title applies only to a DVD: a VIDEO_TS folder, its parent, or a zip of either")
    if choices.frame_rate is not None and not is_pictures:
        raise InputError("frame_rate applies only to a folder or zip of pictures; a video has a rate of its own")
