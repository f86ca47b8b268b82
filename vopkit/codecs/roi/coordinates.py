"""Coordinate data compression of a sparse binary image (Choi et al., III.3), as a string of "0" and "1".

In each row, every mark is a 1 and its place among the columns after the mark before it. A 0 ends the row.
"""

import numpy as np

from vopkit.errors import InputError


def encode_coordinates(marks: np.ndarray) -> str:
    code = []
    for row in marks:
        start = 0
        for column in np.flatnonzero(row).tolist():
            code.append(f"{1 << _place_bits(len(row) - start) | column - start:b}")
            start = column + 1
        code.append("0")
    return "".join(code)


def decode_coordinates(code: str, shape: tuple[int, int]) -> np.ndarray:
    marks, at = np.zeros(shape, bool), 0
    for row in marks:
        start = 0
        while code[at : at + 1] == "1":
            bits = _place_bits(len(row) - start)
            column = start + int("0" + code[at + 1 : at + 1 + bits], 2)
            if column >= len(row):
                raise InputError("the still is damaged: its region lies outside the picture")
            row[column] = True
            start, at = column + 1, at + 1 + bits
        at += 1
    if at > len(code):
        raise InputError("the still is damaged: its region ends too soon")
    return marks


def _place_bits(columns: int) -> int:
    return (columns - 1).bit_length()
