"""Read the lists of a JSON object an entry at a time, so that a large file costs little memory."""

import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

_CHUNK = 2**20
_LONGEST_VALUE = 2**26  # characters
_MARGIN = 32  # a value that ends this near the end of what has been read may be a number that goes on
_SPACE = re.compile(r"[ \t\r\n]*")


def list_entries(path: Path) -> Iterator[tuple[str, Any]]:
    """Yield (key, entry) for each entry of each list in the file's object, and (key, value) for its other values.

    Raises:
        ValueError: If the file is not one JSON object.
    """
    with path.open("rb") as file:
        encoding = json.detect_encoding(file.read(4))
        file.seek(0)
        reader = _JsonCursor(io.TextIOWrapper(file, encoding, newline=""))
        for _ in reader.members("{", "}"):
            if not isinstance(key := reader.value(), str):
                raise ValueError("a key is not a string")
            reader.expect(":")
            for _ in reader.members("[", "]") if reader.peek() == "[" else [None]:
                yield key, reader.value()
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
                if len(self._text) - self._place > _LONGEST_VALUE or not self._read_more():
                    raise ValueError(f"it is cut short or damaged near {error.doc[error.pos :][:20]!r}") from None
            else:
                if end + _MARGIN < len(self._text) or not self._read_more():
                    self._place = end
                    return value

    def _read_more(self) -> bool:
        if more := self._file.read(max(_CHUNK, len(self._text) - self._place)):
            self._text, self._place = self._text[self._place :] + more, 0
        return bool(more)
