"""Read a specification's JSON at a cost that is bounded, whatever the text holds.

A parsed value takes up to fifty times the memory of its text, so values are counted before they are parsed. The parser
is written in C and holds the interpreter's lock; each call to one of its hooks lets the other threads run.
"""

import codecs
import gc
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from vopkit.errors import InputError, LimitError, quoted
from vopkit.limits import (
    MOST_DIGITS,
    MOST_ESCAPES,
    MOST_KEYS,
    MOST_NON_ASCII_BYTES,
    MOST_OTHER_VALUES,
    MOST_POINTS,
    MOST_TEXT_CHARACTERS,
    Limits,
)

REPEATED_KEYS, MOST_REPEATED_KEYS = "repeated_keys", 20

_VALUES_A_PROMPT = 20  # more than one has apart from its points, so that raising VOPKIT_MAX_PROMPTS is enough
_CHUNK = 2**20
_SMALL_BYTES = 2**20
_NON_ASCII_ESCAPE = re.compile(rb"\\u(?!00[0-7])")
_OWN_LIMIT = ("mask", "label")


def load_json_object(text: str | bytes) -> dict[str, Any]:
    """Read a user's JSON, in any Unicode encoding and with or without a byte-order mark."""
    repeated: list[str] = []

    def as_dict(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        _check_members(pairs)
        made = dict(pairs)
        if len(made) < len(pairs):
            repeated.extend(key for key, count in Counter(key for key, _ in pairs).items() if count > 1)
        return made

    try:
        data = _parse(_screened(_as_utf8(text)), as_dict)
    except InputError:
        raise
    except UnicodeDecodeError:
        raise InputError("the specification is not Unicode text; save it as UTF-8") from None
    except RecursionError:
        raise InputError("the specification is not valid JSON: it is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"the specification is not valid JSON: {error}") from None
    if not isinstance(data, dict):
        raise InputError("the specification must be a JSON object")
    if known := [key for key in dict.fromkeys(repeated) if key.isidentifier()]:  # any other is refused as unknown
        data[REPEATED_KEYS] = [key[:64] for key in known[:MOST_REPEATED_KEYS]]
    return data


def load_stored_json(text: str) -> Any:
    """Read JSON that vopkit has written. No limit applies, since the version that wrote it may have had none."""
    return _parse(text, lambda pairs: dict(pairs))


@contextmanager
def paused_collection() -> Iterator[None]:
    """Keep the garbage collector from walking a growing heap again and again, which stops every thread."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _parse(text: str, as_dict: Callable[[list[tuple[str, Any]]], dict[str, Any]]) -> Any:
    decoder = json.JSONDecoder(object_pairs_hook=as_dict, parse_int=_integer, parse_float=_real)
    with paused_collection():
        return decoder.decode(text)


def _integer(digits: str) -> int:
    if len(digits) > MOST_DIGITS:
        raise _long_number(digits)
    return int(digits)


def _real(digits: str) -> float:
    if len(digits) > MOST_DIGITS:
        raise _long_number(digits)
    return float(digits)


def _long_number(digits: str) -> LimitError:
    return LimitError(f"the number {quoted(digits)} is past the limit of {MOST_DIGITS} digits")


def _check_members(pairs: list[tuple[str, Any]]) -> None:
    if len(pairs) > MOST_KEYS:
        first = quoted(pairs[0][0])
        raise LimitError(f"a JSON object has {len(pairs):,} keys, from {first} on; the limit is {MOST_KEYS:,}")
    for key, value in pairs:
        if len(key) > MOST_TEXT_CHARACTERS:
            raise InputError(f"unknown key {quoted(key)}")
        if isinstance(value, str) and len(value) > MOST_TEXT_CHARACTERS and key not in _OWN_LIMIT:
            raise LimitError(f"the text of {quoted(key)} is past the limit of {MOST_TEXT_CHARACTERS:,} characters")


def _as_utf8(text: str | bytes) -> bytes:
    if isinstance(text, str):
        return text.removeprefix("\ufeff").encode(errors="surrogatepass")
    encoding = json.detect_encoding(text)
    if encoding.startswith("utf-8"):
        return text.removeprefix(codecs.BOM_UTF8)
    chunks = (text[start : start + _CHUNK] for start in range(0, len(text), _CHUNK))
    return b"".join(
        part.encode(errors="surrogatepass") for part in codecs.iterdecode(chunks, encoding, "surrogatepass")
    )


def _screened(data: bytes) -> str:
    """Refuse UTF-8 JSON that would be costly to parse, and return any other as text."""
    non_ascii = _count_values(data)
    if len(data) <= _SMALL_BYTES:
        return data.decode(errors="surrogatepass")
    # One emoji would make Python keep four bytes for every character of the text, so such strings are escaped.
    parts: list[bytes | memoryview] = []
    done = 0
    for string in non_ascii:
        value = json.loads(data[string].decode(errors="surrogatepass"))
        parts += memoryview(data)[done : string.start], json.dumps(value).encode()
        done = string.stop
    return (b"".join([*parts, memoryview(data)[done:]]) if parts else data).decode("latin-1")


def _count_values(data: bytes) -> list[slice]:
    """Hold JSON to the limits without parsing it, and return where its strings that are not all ASCII lie."""
    if data.count(b"\\") > MOST_ESCAPES:
        raise LimitError(f"the specification is past the limit of {MOST_ESCAPES:,} backslashes")
    plain = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")  # now every quotation mark opens or closes a string
    most_others = max(MOST_OTHER_VALUES, _VALUES_A_PROMPT * Limits().max_prompts)
    commas = lists = others = non_ascii_bytes = done = 0
    non_ascii = []
    while done < len(plain):
        start = found if (found := plain.find(b'"', done)) >= 0 else len(plain)
        for first in range(done, start, _CHUNK):
            between = plain[first : min(first + _CHUNK, start)]
            commas += between.count(b",")
            lists += between.count(b"[")
            others += between.count(b"{")
        if others > most_others or lists > MOST_POINTS + most_others or commas > 2 * MOST_POINTS + most_others:
            raise LimitError(
                f"the specification is past the limit of {MOST_POINTS:,} corners and points, "
                f"and {most_others:,} other keys and values"
            )
        others += 1
        done = plain.find(b'"', start + 1) + 1 or len(plain)
        if not _is_ascii(plain[start:done]):
            non_ascii.append(slice(start, done))
            non_ascii_bytes += done - start
            if non_ascii_bytes > MOST_NON_ASCII_BYTES:
                if plain.count(b'"', start, done) < 2:
                    raise ValueError(f"the string at byte {start:,} is not closed")
                raise LimitError(
                    f"the specification's strings that are not all ASCII are past the limit of "
                    f"{MOST_NON_ASCII_BYTES:,} bytes"
                )
    return non_ascii


def _is_ascii(string: bytes) -> bool:
    return string.isascii() and not (b"\\" in string and _NON_ASCII_ESCAPE.search(string))
