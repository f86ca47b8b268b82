"""The table of fuzz targets. A target is a group of parsers, of which an input's first byte chooses one."""

import json
import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from vopkit.errors import InputError

DATA = Path(__file__).parents[1] / "data"

_ODD_VALUES = [None, True, -1, 0, 1, 256, 2**31, 2**63, 10**400, 0.5, -1e300, float("nan"), float("inf")]
_ODD_VALUES += ["", "1", "0/0", "\0", "\ud800", "9" * 5000, "../a", [], [[]], [None], {}, {"": {}}]


class Parser(NamedTuple):
    read: Callable[[bytes, Path], object]  # takes an input, and a folder for its files
    seeds: Callable[[], Iterable[bytes]]  # inputs that it accepts
    refusals: tuple[type[Exception], ...]
    is_json: bool


TARGETS: dict[str, list[Parser]] = defaultdict(list)


def parser(target, seeds, *, refusals=(InputError,), is_json=False):
    """Add the decorated function to a target. Any exception but its `refusals` is a finding."""

    def add(read):
        TARGETS[target].append(Parser(read, seeds, refusals, is_json))
        return read

    return add


def seeds_of(target):
    return [bytes([number]) + seed for number, one in enumerate(TARGETS[target]) for seed in one.seeds()]


def parser_of(target, data):
    return TARGETS[target][data[0] % len(TARGETS[target]) if data else 0]


def accepts(target, data, folder):
    """Tell whether an input is accepted or refused. A finding is raised."""
    chosen = parser_of(target, data)
    try:
        with warnings.catch_warnings(action="ignore"):
            chosen.read(data[1:], folder)
    except chosen.refusals:
        return False
    return True


def with_another_value(data, random):
    """Replace, repeat or remove one value in an input's JSON. Changing bytes seldom changes a value's type."""
    try:
        root = [json.loads(data[1:])]
    except (ValueError, RecursionError):
        return data
    holders, places = [root], []
    for holder in holders:
        for key in holder if isinstance(holder, dict) else range(len(holder)):
            places.append((holder, key))
            holders += [holder[key]] if isinstance(holder[key], dict | list) else []
    (holder, key), (other, other_key) = random.choice(places), random.choice(places)
    if (choice := random.random()) < 0.15 and holder is not root:
        del holder[key]
    else:
        holder[key] = json.loads(json.dumps(other[other_key] if choice < 0.4 else random.choice(_ODD_VALUES)))
    return data[:1] + json.dumps(root[0]).encode()


def with_png_checksums(data):
    if not data.startswith(b"\x89PNG"):
        return data
    mended, at = bytearray(data), 8
    while (end := at + 8 + int.from_bytes(data[at : at + 4])) + 4 <= len(data):
        mended[end : end + 4] = zlib.crc32(data[at + 4 : end]).to_bytes(4)
        at = end + 4
    return bytes(mended)
