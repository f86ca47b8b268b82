"""The programmes of a transport stream, from its own tables, which PyAV does not hand out.

The PAT lists the programmes, a PMT for each lists its streams (ISO/IEC 13818-1, 2.4.4), and DVB's SDT names them
(ETSI EN 300 468, 5.2.3).
"""

import io
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

_SYNC, _PACKET_BYTES = 0x47, 188
_STRIDES = (188, 192, 204)  # plain, with a timestamp, with error correction
_CHUNK, _MOST_CHUNKS = 1 << 19, 24  # an SDT comes every two seconds, which is 12 MB at 50 Mbit/s
_PAT_PID, _SDT_PID = 0x00, 0x11
_PAT, _PMT, _SDT = 0x00, 0x02, 0x42
_SERVICE_DESCRIPTOR = 0x48
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_WIDE_ENCODINGS = {0x11: "utf-16-be", 0x12: "euc-kr", 0x13: "gb2312", 0x14: "utf-16-be", 0x15: "utf-8"}
# In DVB's default alphabet, bytes from 0xC1 on are accents for the letter that follows.
_ACCENTS = dict(
    enumerate("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u0308\u030a\u0327\u0332\u030b\u0328\u030c", 0xC1)
)
_LETTERS = {
    0xE1: "Æ",
    0xE8: "Ł",
    0xE9: "Ø",
    0xEA: "Œ",
    0xF1: "æ",
    0xF5: "\u0131",
    0xF8: "ł",
    0xF9: "ø",
    0xFA: "œ",
    0xFB: "ß",
}


class Programme(NamedTuple):
    number: int
    name: str | None
    pids: list[int]  # of its streams, in the PMT's order


def read_programmes(file: io.RawIOBase) -> list[Programme]:
    """The programmes whose PMT is intact in the first 12 MB, by rising number."""
    tables = _Tables()
    data = b""
    for _ in range(_MOST_CHUNKS):
        chunk = file.read(_CHUNK)
        if not chunk:
            break
        packets, data = _split(data + chunk)
        tables.read(packets)
        if tables.complete:
            break
    return [Programme(number, tables.names.get(number), list(pids)) for number, pids in sorted(tables.pids.items())]


def _split(data: bytes) -> tuple[np.ndarray, bytes]:
    """The (count, 188) packets in some bytes, and the bytes that are left for the next."""
    octets = np.frombuffer(data, np.uint8)
    end = max(len(data) - 2 * max(_STRIDES), 0)
    starts = np.flatnonzero(octets[:end] == _SYNC)
    # Looking for each packet's successors finds the way back after damage.
    in_step = [(octets[starts + stride] == _SYNC) & (octets[starts + 2 * stride] == _SYNC) for stride in _STRIDES]
    starts = starts[max(in_step, key=np.count_nonzero)][: end // _PACKET_BYTES + 1]
    if not len(starts):
        return np.empty((0, _PACKET_BYTES), np.uint8), data[end:]
    return np.lib.stride_tricks.sliding_window_view(octets, _PACKET_BYTES)[starts], data[end:]


class _Tables:
    """Collects the tables from packets."""

    def __init__(self) -> None:
        self.pids: dict[int, dict[int, None]] = {}  # an ordered set for each programme
        self.names: dict[int, str | None] = {}
        self._map_pids: dict[int, int] = {}  # where each programme's PMT is
        self._unfinished: dict[int, bytes] = {}

    @property
    def complete(self) -> bool:
        return bool(self._map_pids) and all(number in self.pids and number in self.names for number in self._map_pids)

    def read(self, packets: np.ndarray) -> None:
        pids = (packets[:, 1].astype(int) & 0x1F) << 8 | packets[:, 2]
        self._read_pids(packets, pids, {_PAT_PID})
        self._read_pids(packets, pids, {_SDT_PID, *self._map_pids.values()} - {_PAT_PID})

    def _read_pids(self, packets: np.ndarray, pids: np.ndarray, wanted: set[int]) -> None:
        for row in np.flatnonzero(np.isin(pids, list(wanted))):
            for section in self._sections(int(pids[row]), packets[row].tobytes()):
                if _is_intact(section) and section[5] & 1:  # and in force now
                    with suppress(IndexError):  # a length that points outside the section
                        self._read_section(section[0], int.from_bytes(section[3:5]), section[8:-4])

    def _sections(self, pid: int, packet: bytes) -> Iterator[bytes]:
        """The sections that end in a packet."""
        payload = packet[5 + packet[4] :] if packet[3] & 0x20 else packet[4:]
        before = self._unfinished.pop(pid, b"")
        runs = [before + payload] if before else []
        if packet[1] & 0x40 and payload:  # a section starts here, and the first byte tells where
            runs = [before + payload[1 : 1 + payload[0]] if before else b"", payload[1 + payload[0] :]]
        for run in runs:
            at = 0
            while len(run) >= (end := at + 3 + _length(run, at + 1)):
                yield run[at:end]
                at = end
            self._unfinished[pid] = b"" if run[at : at + 1] == b"\xff" else run[at:]

    def _read_section(self, table: int, number: int, body: bytes) -> None:
        if table == _PAT:
            for at in range(0, len(body) - 3, 4):
                if programme := int.from_bytes(body[at : at + 2]):
                    self._map_pids[programme] = _pid(body, at + 2)
        elif table == _PMT:
            entries = _entries(body[4 + _length(body, 2) :])
            self.pids.setdefault(number, {}).update((_pid(head, 1), None) for head, _ in entries)
        elif table == _SDT:
            for head, descriptors in _entries(body[3:]):
                self.names.setdefault(int.from_bytes(head[:2]), _service_name(descriptors))


def _is_intact(section: bytes) -> bool:
    """MPEG's CRC-32 is zlib's with the bits in the opposite order."""
    return len(section) >= 12 and zlib.crc32(section.translate(_MIRRORED)) == 0xFFFFFFFF


def _pid(data: bytes, at: int) -> int:
    return int.from_bytes(data[at : at + 2]) & 0x1FFF


def _length(data: bytes, at: int) -> int:
    return int.from_bytes(data[at : at + 2]) & 0xFFF


def _entries(loop: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The three leading bytes and the descriptors of each stream of a PMT, or each service of an SDT."""
    while len(loop) >= 5:
        end = 5 + _length(loop, 3)
        yield loop[:3], loop[5:end]
        loop = loop[end:]


def _service_name(descriptors: bytes) -> str | None:
    while descriptors:
        if descriptors[0] == _SERVICE_DESCRIPTOR:
            at = 4 + descriptors[3]  # past the provider's name
            return dvb_text(descriptors[at + 1 : at + 1 + descriptors[at]]) or None
        descriptors = descriptors[2 + descriptors[1] :]
    return None


def dvb_text(data: bytes) -> str:
    """Decode a DVB string, whose first bytes may choose its alphabet. Control codes are left out."""
    selector = data[0] if data else 0x20
    if selector >= 0x20:
        letters = (_ACCENTS.get(byte) or _LETTERS.get(byte, chr(byte)) for byte in _accents_last(data))
        text = unicodedata.normalize("NFC", "".join(letters))
    else:
        part, rest = (int.from_bytes(data[1:3]), data[3:]) if selector == 0x10 else (selector + 4, data[1:])
        latin = f"iso8859-{part if 1 <= part <= 15 and part != 12 else 1}"
        text = rest.decode(_WIDE_ENCODINGS.get(selector, latin), "replace")
    return "".join(filter(str.isprintable, text)).strip()


def _accents_last(data: bytes) -> Iterator[int]:
    """Put each accent after its letter, as Unicode does."""
    octets = iter(data)
    for byte in octets:
        if byte in _ACCENTS:
            yield next(octets, 0x20)
        yield byte
