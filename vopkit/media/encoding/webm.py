"""The aspect ratio and the field order of a WebM file.

VP9 carries neither, PyAV cannot hand the first to the muxer, and the muxer leaves out the second. So the track is
written with a title that takes as many bytes as they do, and is exchanged for them: nothing else in the file moves.
"""

from pathlib import Path

from vopkit.media.source import FieldOrder

_SEGMENT, _TRACKS, _TRACK, _VIDEO = b"\x18\x53\x80\x67", b"\x16\x54\xae\x6b", b"\xae", b"\xe0"
_NAME, _DISPLAY_WIDTH, _DISPLAY_HEIGHT = b"\x53\x6e", b"\x54\xb0", b"\x54\xba"
_FIELD_ORDER = b"\x9d"
_FIELD_ORDERS = {"progressive": 0, "top_first": 1, "bottom_first": 6}
_HEAD_BYTES = 4096

PLACEHOLDER_TITLE = "placeholder" + "-" * 13  # 27 bytes as an element: 7, 7 and 6, and 7 for a longer size field


def set_display(path: Path, width: int, height: int, field_order: FieldOrder) -> None:
    """For a file of one video track whose title is `PLACEHOLDER_TITLE`."""
    with path.open("r+b") as file:
        head = file.read(_HEAD_BYTES)
        start = 0
        for wanted in (_SEGMENT, _TRACKS, _TRACK):
            kind, start, end = _element(head, start)
            while kind != wanted:
                kind, start, end = _element(head, end)
        track, at = b"", start
        while at < end:
            kind, body, following = _element(head, at)
            if kind == _VIDEO:
                content = head[body:following] + _number(_DISPLAY_WIDTH, width) + _number(_DISPLAY_HEIGHT, height)
                content += _number(_FIELD_ORDER, _FIELD_ORDERS[field_order])
                track += _VIDEO + (1 << 56 | len(content)).to_bytes(8) + content
            elif kind != _NAME:
                track += head[at:following]
            at = following
        assert len(track) == end - start, "the muxer has laid out the track in another way"
        file.seek(start)
        file.write(track)


def _element(data: bytes, at: int) -> tuple[bytes, int, int]:
    """The id of the EBML element at `at`, and where its content starts and ends."""
    size_at = at + 9 - data[at].bit_length()
    length = 9 - data[size_at].bit_length()
    body = size_at + length
    return data[at:size_at], body, body + int.from_bytes(data[size_at:body]) % (1 << 7 * length)


def _number(kind: bytes, value: int) -> bytes:
    return kind + b"\x84" + value.to_bytes(4)
