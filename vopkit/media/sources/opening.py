"""Telling what kind of source a path holds."""

from pathlib import Path

from vopkit.media.sources.base import Source

SourceLike = Source | Path | str


def open_source(source: SourceLike) -> Source:
    """The source at a path. A `Source` is returned as it is."""
    return source if isinstance(source, Source) else Source(Path(source))
