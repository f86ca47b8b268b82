"""Read the lists of a JSON object an entry at a time, so that a large file costs little memory."""

import io
import json
import re
from collections.abc import Iterator
from typing import Any, TextIO

from vopkit.errors import LimitError

_CHUNK = 2**16
_LONGEST_VALUE = 2**23  # characters; parsed, each may take forty bytes
_MARGIN = 32  # a value that ends this near the end of what has been read may be a number that goes on
_SPACE = re.compile(r"[ \t\r\n]*")


def list_entries(file: io.BufferedReader) -> Iterator[tuple[str, Any]]:
    """Yield (key, entry) for each entry of each list in the file's object, and (key, value) for its other values.

    An empty list gives ("", key), so that the caller can count all that takes time.

    Raises:
        ValueError: If the file is not one JSON object.
    """
    with io.TextIOWrapper(file, json.detect_encoding(file.peek(4)[:4]), newline="") as text:
        reader = _JsonCursor(text)
        for _ in reader.members("{", "}"):
            if not isinstance(key := reader.value(), str):
                raise ValueError("a key is not a string")
            reader.expect(":")
            is_empty = True
            for _ in reader.members("[", "]") if reader.peek() == "[" else [None]:
                is_empty = False
                yield key, reader.value()
            if is_empty:
                yield "", key
        if reader.peek():
            raise ValueError("there is more after its end")


class _JsonCursor:
    def __init__(self, file: TextIO) -> None:
        self._file, self._text, self._place = file, "", 0
        self._decode = json.JSONDecoder().raw_decode

    def peek(self) -> str:
        """Skip white space and return the next character, or "" at the end."""
        while True:
            self._place += len(_SPACE.match(self._text, self._place)[0])  # type: ignore[index]
            if self._place < len(self._text) or not self._read_more():
                return self._text[self._place : self._place + 1]

    def expect(self, character: str) -> None:
        if (found := self.peek()) != character:
            raise ValueError(f"it has {found!r} where {character!r} belongs" if found else "it is cut short")
        self._place += 1

    def members(self, opening: str, closing: str) -> Iterator[None]:
        """Yield before each member of an object or a list, which the caller then reads."""
        self.expect(opening)
        if self.peek() != closing:
            yield
            while self.peek() != closing:
                self.expect(",")
                yield
        self.expect(closing)

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = self._decode(self._text, self._place)
            except RecursionError:
                raise ValueError("it is nested too deeply") from None
            except json.JSONDecodeError as error:
                ran_out = error.pos + _MARGIN >= len(self._text) or error.msg.startswith("Unterminated string")
                if ran_out and len(self._text) - self._place >= _LONGEST_VALUE:
                    raise LimitError(
                        f"an entry of the file is past the limit of {_LONGEST_VALUE:,} characters"
                    ) from None
                if not (ran_out and self._read_more()):
                    raise ValueError(f"it is cut short or damaged near {error.doc[error.pos :][:20]!r}") from None
            except ValueError:
                raise ValueError("one of its numbers has thousands of digits") from None
            else:
                if end + _MARGIN < len(self._text) or not self._read_more():
                    self._place = end
                    return value

    def _read_more(self) -> bool:
        held = len(self._text) - self._place
        if more := self._file.read(max(_CHUNK, min(held, _LONGEST_VALUE - held))):
            self._text, self._place = self._text[self._place :] + more, 0
        return bool(more)
