"""The codes of a block's quantised levels: the intra DC, and (last, run, level) events with their three escapes."""

import numpy as np

from vopkit.codecs.jit import int64, step
from vopkit.codecs.mpeg4.bits import Bits, bit_length, fail, read_bits, read_code, write_bits, write_code
from vopkit.codecs.mpeg4.tables import (
    CODE_OF_EVENT,
    DC_SIZE,
    ESCAPE,
    EVENT_CODES,
    EVENTS,
    LMAX,
    MAGNITUDES,
    RMAX,
    SCANS,
)


@step
def write_dc(bits: Bits, block: int, difference: int) -> None:
    """Write an intra DC difference. With 8-bit samples, it never needs the marker that follows sizes over 8."""
    size = bit_length(abs(difference))
    write_code(bits, DC_SIZE[block >> 2, size])
    write_bits(bits, difference if difference > 0 else difference + (1 << size) - 1, size)


@step
def read_dc(bits: Bits, block: int) -> int:
    size = read_code(bits, DC_SIZE[block >> 2])
    value = read_bits(bits, size)
    if size > 8 and not read_bits(bits, 1):
        fail(bits)
    return value if 2 * value >> size else value - (1 << size) + 1


@step
def _code_of(intra: int, last: int, run: int, magnitude: int) -> int:
    return int64(CODE_OF_EVENT[intra, last, run, magnitude]) if run >= 0 and magnitude < MAGNITUDES else 0


@step
def _write_event(bits: Bits, intra: int, last: int, run: int, level: int) -> None:
    magnitude = abs(level)
    code = _code_of(intra, last, run, magnitude)
    if not code:
        write_code(bits, EVENT_CODES[intra, ESCAPE])
        code = _code_of(intra, last, run, magnitude - LMAX[intra, last, run])
        write_bits(bits, int64(code == 0), 1)
        if not code:
            if magnitude < MAGNITUDES:
                code = _code_of(intra, last, run - RMAX[intra, last, magnitude] - 1, magnitude)
            write_bits(bits, int64(code == 0), 1)
    if code:
        write_bits(bits, code >> 5 << 1 | (level < 0), (code & 31) + 1)
    else:
        write_bits(bits, last << 20 | run << 14 | 1 << 13 | (level & 0xFFF) << 1 | 1, 21)


@step
def write_events(bits: Bits, levels: np.ndarray, intra: int, scan: int) -> None:
    """Write a block's levels, of which at least one is not 0. An intra block's DC is left to `write_dc`."""
    end = 63
    while not levels[SCANS[scan, end]]:
        end -= 1
    run = 0
    for position in range(intra, end + 1):
        level = levels[SCANS[scan, position]]
        if level:
            _write_event(bits, intra, int(position == end), run, level)
        run = 0 if level else run + 1


@step
def _read_event(bits: Bits, intra: int) -> tuple[int, int, int]:
    index, escape = read_code(bits, EVENT_CODES[intra]), 0
    if index == ESCAPE:
        escape = 2 + read_bits(bits, 1) if read_bits(bits, 1) else 1
        if escape == 3:
            fields = read_bits(bits, 21)
            level = (fields >> 1 & 0x7FF) - (fields >> 1 & 0x800)
            if not (fields & fields >> 13 & 1 and level):
                fail(bits)
            return fields >> 20, fields >> 14 & 63, level
        index = read_code(bits, EVENT_CODES[intra, :ESCAPE])
    last, run, magnitude = EVENTS[intra, index, 0], EVENTS[intra, index, 1], EVENTS[intra, index, 2]
    longer = RMAX[intra, last, magnitude] + 1 if escape == 2 else 0
    larger = LMAX[intra, last, run] if escape == 1 else 0
    return int64(last), run + longer, (magnitude + larger) * (1 - 2 * read_bits(bits, 1))


@step
def read_events(bits: Bits, levels: np.ndarray, intra: int, scan: int, position: int) -> None:
    """Fill in `levels` from `position` of the scan on."""
    last = 0
    while not last:
        last, run, level = _read_event(bits, intra)
        position += run
        if position > 63:
            fail(bits)
            return
        levels[SCANS[scan, position]] = level
        position += 1
