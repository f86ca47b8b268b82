"""Encoding a macroblock's shape without loss, in whichever type, vector and scan takes the fewest bits."""

import numpy as np

from vopkit.codecs.bits import Bits
from vopkit.codecs.mpeg4.cae import at, encode_block, estimate_bits, transpose
from vopkit.codecs.mpeg4.jit import step
from vopkit.codecs.mpeg4.picture import Coding, Picture, Workspace
from vopkit.codecs.mpeg4.shape import (
    COPY,
    COPY_MOVED,
    INTER,
    INTER_MOVED,
    INTRA,
    OPAQUE,
    TRANSPARENT,
    extend_left_border,
    fetch_bordered,
    has_vector,
    predict_shape_vector,
    type_context,
)
from vopkit.codecs.mpeg4.tables import BAB_TYPE, SHAPE_MVD
from vopkit.codecs.mpeg4.vlc import put, put_code

_REACH = 16  # the longest vector difference
_OWN_LINES = 16 + 2 * _REACH  # in `Workspace.lines`, the BAB's rows follow the reference's
_ONES = np.array([byte.bit_count() for byte in range(256)], np.uint8)
_NEVER = 1 << 20


@step
def _put_difference(bits: Bits, dx: int, dy: int) -> None:
    for difference, table in ((dx, np.int64(0)), (dy, np.int64(dx == 0))):
        put_code(bits, SHAPE_MVD[table, abs(difference)])
        put(bits, np.int64(difference > 0), np.int64(difference != 0))


@step
def _difference_bits(dx: int, dy: int) -> int:
    return abs(dx) + abs(dy) + 2 + (dx != 0) * (1 + (dy != 0)) if dx or dy else 0


@step
def _pack_line(alpha: np.ndarray, x: int, y: int, length: int) -> int:
    line = 0
    if 0 <= y < alpha.shape[0]:
        for i in range(max(x, 0), min(x + length, alpha.shape[1])):
            line |= np.int64(alpha[np.uint64(y), np.uint64(i)]) << (i - x)
    return line


@step
def _mismatches(lines: np.ndarray, dx: int, dy: int, enough: int) -> int:
    count = 0
    for j in range(16):
        wrong = lines[np.uint64(j + dy + _REACH)] >> (dx + _REACH) ^ lines[_OWN_LINES + j]
        count += np.int64(_ONES[wrong & 255] + _ONES[wrong >> 8 & 255])
        if count >= enough:
            break
    return count


@step
def _search(lines: np.ndarray, bit_worth: int) -> tuple[int, int]:
    """The difference with the fewest wrong samples, where each of its own bits counts as `bit_worth` halves of one."""
    best, best_dx, best_dy = _NEVER, 0, 0
    for down in range(2 * _REACH + 1):  # outwards from 0, so that the far ones can be skipped
        dy = (down + 1) >> 1 if down & 1 else -(down >> 1)
        for across in range(2 * _REACH + 1):
            dx = (across + 1) >> 1 if across & 1 else -(across >> 1)
            cost = bit_worth * _difference_bits(dx, dy)
            if cost >= best:
                break
            if dx or dy:
                cost += 2 * _mismatches(lines, dx, dy, (best - cost + 1) >> 1)
                if cost < best:
                    best, best_dx, best_dy = cost, dx, dy
    return best_dx, best_dy


@step
def _cheaper_scan(inter: bool, to_beat: int, work: Workspace) -> tuple[int, bool]:
    """The bits of the shorter code word, and whether that is the transposed one."""
    best, best_transposed = to_beat, False
    for scan in range(2):
        if estimate_bits(work.bab, work.moved, inter, float(best)) < best:
            work.counter.position[0] = 0
            encode_block(work.counter, work.bab, work.moved, inter, work.code_word)
            if work.counter.position[0] < best:
                best, best_transposed = work.counter.position[0], scan == 1
        transpose(work.bab)
        if inter:
            transpose(work.moved)
    return best, best_transposed


@step
def _choose(
    codes: np.ndarray, predicted: bool, opaque: bool, reference: np.ndarray, x: int, y: int, work: Workspace
) -> tuple[int, int, int, bool]:
    """The bab_type, vector difference and scan for `work.bab`. The predicted vector leads to (x, y) of `reference`."""
    if opaque:
        if predicted and codes[COPY] & 31 <= codes[OPAQUE] & 31:
            for j in range(16):
                if _pack_line(reference, x, y + j, 16) != 0xFFFF:
                    return OPAQUE, 0, 0, False
            return COPY, 0, 0, False
        return OPAQUE, 0, 0, False

    length, transposed = _cheaper_scan(False, _NEVER, work)
    best, choice = (codes[INTRA] & 31) + 1 + length, (np.int64(INTRA), np.int64(0), np.int64(0), transposed)
    if not predicted:
        return choice
    for j in range(_OWN_LINES):
        work.lines[j] = _pack_line(reference, x - _REACH, y - _REACH + j, _OWN_LINES)
    dx = dy = 0
    for attempt in range(3):
        if attempt:
            last = dx, dy
            dx, dy = _search(work.lines, 1 if attempt == 1 else 8)
            if last == (dx, dy):
                break
        if _mismatches(work.lines, dx, dy, 1):
            bab_type = INTER_MOVED if attempt else INTER
            header = (codes[bab_type] & 31) + _difference_bits(dx, dy) + 1
            fetch_bordered(reference, x + dx, y + dy, work.moved)
            length, transposed = _cheaper_scan(True, best - header, work)
        else:
            bab_type = COPY_MOVED if attempt else COPY
            header, length = (codes[bab_type] & 31) + _difference_bits(dx, dy), 0
        if header + length < best:
            best, choice = header + length, (bab_type, dx, dy, transposed)
    return choice


@step
def encode_shape(
    bits: Bits, coding: Coding, picture: Picture, reference: Picture, row: int, column: int, work: Workspace
) -> None:
    codes = BAB_TYPE[type_context(picture.bab_types, reference.bab_types, coding.predicted_shape, row, column)]
    if not picture.blocks[row, column]:
        picture.bab_types[row, column] = TRANSPARENT
        put_code(bits, codes[TRANSPARENT])
        return
    fetch_bordered(picture.alpha, 16 * column, 16 * row, work.bab)
    extend_left_border(work.bab, 16)
    common = 0xFFFF
    for j in range(16):
        line = 0
        for i in range(16):
            line |= np.int64(work.bab[at(i, j)]) << i
        work.lines[_OWN_LINES + j] = line
        common &= line

    vx, vy = predict_shape_vector(picture, coding.textured, row, column)
    x, y = picture.x - reference.x + 16 * column + vx, picture.y - reference.y + 16 * row + vy
    bab_type, dx, dy, transposed = _choose(codes, coding.predicted_shape, common == 0xFFFF, reference.alpha, x, y, work)
    picture.bab_types[row, column] = bab_type
    put_code(bits, codes[bab_type])
    if has_vector(bab_type):
        picture.shape_vectors[row, column, 0], picture.shape_vectors[row, column, 1] = vx + dx, vy + dy
    if dx or dy:
        _put_difference(bits, dx, dy)
    if bab_type >= INTRA:
        put(bits, np.int64(not transposed), 1)
        fetch_bordered(reference.alpha, x + dx, y + dy, work.moved)
        if transposed:
            transpose(work.bab)
            transpose(work.moved)
        encode_block(bits, work.bab, work.moved, bab_type != INTRA, work.code_word)
