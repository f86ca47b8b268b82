"""A DVD's title as one program stream.

A title here is a title set: VTS_nn_1.VOB to VTS_nn_9.VOB, which are one stream cut at arbitrary sectors. The IFO
files, which say in what order a player shows its cells, are not read.
"""

import io
import re
from collections import defaultdict
from contextlib import suppress
from copy import copy
from itertools import accumulate, islice, pairwise
from pathlib import Path

from vopkit.errors import InputError
from vopkit.media.source import SourceInfo
from vopkit.media.sources.base import Source
from vopkit.media.sources.files import File, JoinedFile, joined, read_span
from vopkit.media.zips import shown

_PART_NAME = re.compile(r"VTS_(?!00)([0-9]{2})_([1-9])\.VOB", re.IGNORECASE | re.ASCII)  # part 0 is a menu
_FULL_PART_BYTES = range(2**30 - 2**20, 2**30 + 1)

# ISO/IEC 13818-1: a pack header and then a PES packet, up to the byte that holds PES_scrambling_control.
_PACK = re.compile(rb"\0\0\x01\xba[\x40-\x7f].{8}\xf8\0\0\x01[\xbd\xc0-\xef]..([\x80-\xbf])", re.DOTALL)
_SCRAMBLING_CONTROL = 0x30
_SCRAMBLED_SHARE = 0.1  # CSS leaves many packs clear, and damage may flag a few
_HEAD_BYTES = 1 << 20
_SCRAMBLED = "is scrambled (CSS), which vopkit does not undo"

_VIDEO_STAMP = re.compile(rb"\0\0\x01\xe0..[\x80-\xbf][\x80-\xff].(.{5})", re.DOTALL)
_TICKS_A_SECOND = 90_000
_WINDOWS, _WINDOW_BYTES = 64, 64 << 10
_MOST_WINDOWS = 512  # of all titles together
_STAMPS_A_WINDOW = 32  # one for each sector
_MOST_REORDERING, _LONGEST_PAUSE = 0.5, 10.0  # seconds; the clock has jumped in a step beyond these
_LEAST_BYTES_A_SECOND = 10_000
_MOST_INFLATED_BYTES = 256 << 20  # to compare the titles' lengths
_MOST_PROBED_BYTES = 32 << 20  # 25 seconds at a DVD's highest rate


def is_title_part(name: str) -> bool:
    return bool(_PART_NAME.fullmatch(name))


class DvdTitle(Source):
    """The parts of one title, joined. With no `title`, it is the longest."""

    # To estimate a duration that nothing uses, FFmpeg would read the end, and so inflate the last part of a zip.
    container_options = (("skip_estimate_duration_from_pts", "1"),)

    def __init__(self, path: Path, files: list[File], title: int | None) -> None:
        super().__init__(path)
        titles = _titles_of(files)
        self.files = files
        if title is not None and title not in titles:
            raise InputError(f"there is no title {title}: the DVD has {_listed(list(titles))}")
        self._title = title or _longest(titles)
        self._parts = _whole_title(self._title, titles[self._title])
        self._readable_bytes = self.size_bytes
        if title is None and len(titles) > 1:
            self.warnings.append(
                f"the DVD has {_listed(list(titles))}; the longest, title {self._title}, is taken and the "
                "rest are left out; choose another with the option title"
            )
        if self._parts[-1].size in _FULL_PART_BYTES:
            self.warnings.append(f"{self._parts[-1]} is as large as a part can be, so a later part may be missing")

    @property
    def size_bytes(self) -> int:
        return sum(part.size for part in self._parts)

    def open(self) -> io.RawIOBase:
        ends = (min(end, self._readable_bytes) for end in accumulate((part.size for part in self._parts), initial=0))
        sizes = (end - start for start, end in pairwise(ends))
        return JoinedFile(sizes, lambda number: self._parts[number].open())

    def for_probing(self) -> Source:
        """A deflated part may hold a thousand times its size, and FFmpeg would search all of it for a picture."""
        start = copy(self)
        if any(part.seeks_slowly for part in self._parts):
            start._readable_bytes = _MOST_PROBED_BYTES
        return start

    def describe(self, info: SourceInfo) -> SourceInfo:
        return info.model_copy(update={"title": self._title})

    def is_described_by(self, info: SourceInfo) -> bool:
        return info.title == self._title

    def check_unchanged(self, info: SourceInfo) -> None:
        if self.size_bytes != info.size_bytes:
            raise InputError("the DVD's title has changed since it was indexed")


def lone_vob_warnings(path: Path) -> list[str]:
    """What to say about a VOB file that is given by itself."""
    warnings = []
    with suppress(OSError, InputError):  # opening the file reports those
        if name := _PART_NAME.fullmatch(path.name):
            siblings = (_PART_NAME.fullmatch(other.name) for other in path.parent.iterdir())
            if (count := sum(bool(other and other[1] == name[1]) for other in siblings)) > 1:
                warnings.append(
                    f"{shown(path.name)} is one of {count} parts of title {int(name[1])}; "
                    "give its folder to read the whole title"
                )
        if path.is_file() and _is_scrambled(File(path, path.name, path.stat().st_size)):
            warnings.append(f"{shown(path.name)} {_SCRAMBLED}; its pictures will be broken")
    return warnings


def _titles_of(files: list[File]) -> dict[int, dict[int, File]]:
    """The files by title and part, both in rising order."""
    titles: dict[int, dict[int, File]] = defaultdict(dict)
    for file in sorted(files, key=lambda file: file.name.upper()):
        title, part = map(int, re.findall("[0-9]+", file.name))
        if part in titles[title]:
            raise InputError(f"{titles[title][part]} and {file} are the same part of title {title}; remove one")
        titles[title][part] = file
    return dict(titles)


def _whole_title(title: int, parts: dict[int, File]) -> list[File]:
    for number in range(1, max(parts) + 1):
        if number not in parts:
            raise InputError(f"title {title} of the DVD is not whole: VTS_{title:02}_{number}.VOB is missing")
        if parts[number].size == 0:
            raise InputError(f"title {title} of the DVD is not whole: {parts[number]} is empty")
        if _is_scrambled(parts[number]):
            raise InputError(f"{parts[number]} {_SCRAMBLED}; give a copy of the DVD that is not scrambled")
    return list(parts.values())


def _is_scrambled(part: File) -> bool:
    with joined([part]) as file:
        flags = _PACK.findall(read_span(file, 0, _HEAD_BYTES))
    return sum(bool(flag[0] & _SCRAMBLING_CONTROL) for flag in flags) > _SCRAMBLED_SHARE * len(flags)


def _longest(titles: dict[int, dict[int, File]]) -> int:
    """The title that plays longest. Where timestamps are absent or too slow to reach, the largest stands in."""
    parts = {title: list(files.values()) for title, files in titles.items()}
    inflated = sum(part.size for files in parts.values() for part in files if part.seeks_slowly)
    timed = len(parts) > 1 and inflated <= _MOST_INFLATED_BYTES
    windows = min(_WINDOWS, _MOST_WINDOWS // len(parts))
    return max(parts, key=lambda n: (_seconds(parts[n], windows) if timed else 0, sum(part.size for part in parts[n])))


def _seconds(parts: list[File], windows: int) -> float:
    """Estimate a title's length from the timestamps in windows spread over it. Its clock may restart anywhere."""
    size = sum(part.size for part in parts)
    stamps = []
    with joined(parts) as file:
        for start in range(0, size, max(size // windows, _WINDOW_BYTES)):
            found = islice(_VIDEO_STAMP.finditer(read_span(file, start, _WINDOW_BYTES)), _STAMPS_A_WINDOW)
            stamps += [(start + match.start(), _stamp_seconds(match[1])) for match in found]
    timed_bytes, seconds = 0, 0.0
    for (position, time), (next_position, next_time) in pairwise(stamps):
        distance, step = next_position - position, next_time - time
        if -_MOST_REORDERING < step < _LONGEST_PAUSE + distance / _LEAST_BYTES_A_SECOND:
            timed_bytes, seconds = timed_bytes + distance, seconds + step
    return max(seconds, 0) * size / timed_bytes if timed_bytes else 0.0


def _stamp_seconds(field: bytes) -> float:
    """A PTS is 33 bits in runs of 3, 15 and 15, each followed by a marker bit."""
    bits = int.from_bytes(field)
    return ((bits >> 33 & 7) << 30 | (bits >> 17 & 0x7FFF) << 15 | bits >> 1 & 0x7FFF) / _TICKS_A_SECOND


def _listed(numbers: list[int]) -> str:
    *most, last = map(str, numbers)
    return f"titles {', '.join(most)} and {last}" if most else f"only title {last}"
