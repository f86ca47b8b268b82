"""Vertex payloads written by following docs/formats/vertex.md, sound and lying."""

from collections import defaultdict

import numpy as np
import pytest

from vopkit.codecs import arithmetic
from vopkit.codecs.vertex import decode_rings
from vopkit.errors import InputError


def square(size):
    """Its points, clockwise from (size, 0)."""
    points = [(size, y) for y in range(-size, size)]
    for _ in range(3):
        points += [(-y, x) for x, y in points[-2 * size :]]
    return points[size:] + points[:size]


class Payload:
    def __init__(self, grid=1, is_predicted=0):
        self.coder, self.data = arithmetic.new_writer(), np.empty(1 << 16, np.uint8)
        self.fields = defaultdict(lambda: arithmetic.new_contexts(arithmetic.NUMBER_CONTEXTS))
        self.number("grid", grid - 1).flag("predicted", is_predicted)

    def code(self, function, field, value):
        function(self.coder, self.data, value, self.fields[field], 0)
        return self

    def flag(self, field, value):
        return self.code(arithmetic.code_adaptive, field, value)

    def number(self, field, value):
        return self.code(arithmetic.code_number, field, value)

    def signed(self, field, value):
        return self.code(arithmetic.code_signed, field, value)

    def vector(self, kind, vector, base):
        size, base_size = max(map(abs, vector)), max(map(abs, base))
        self.number(("size", kind), size)
        if size:
            expected = int(square(base_size).index(base) * size / base_size + 0.5) if base_size else 0
            turn, low, high, path = (square(size).index(vector) - expected + size // 4) % (8 * size), 0, 8 * size, ()
            while high - low > 1:
                middle = (low + high) // 2
                bit = int(turn >= middle)
                if len(path) < 4:
                    self.flag(("turn", kind, min(size.bit_length(), 4), path), bit)
                else:
                    arithmetic.code_bit(self.coder, self.data, bit, 65536 * (high - middle) // (high - low))
                (low, high), path = (middle, high) if bit else (low, middle), (*path, bit)
        return self

    def one_ring(self, vertices=1, object_id=1, x=2, y=1):
        self.signed("rings", 1).number("object", object_id - 1).flag("hole", 0).number("vertices", vertices - 1)
        return self.signed("x", x).signed("y", y)

    def decoded(self, frames=1, extra=b""):
        return list(decode_rings(arithmetic.finish(self.coder, self.data) + extra, 56, 40, frames))


def test_a_payload_written_from_the_specification_decodes():
    payload = Payload(grid=2, is_predicted=1).one_ring(vertices=4, object_id=3)
    payload.vector("edge", (11, 0), (0, 0)).flag(("off grid", 0), 0)
    payload.vector("edge", (-1, 3), (11, 0)).flag(("off grid", 0), 1).number("remainder", 1)
    payload.vector("edge", (-10, 1), (-1, 3)).flag(("off grid", 1), 0)
    payload.signed("rings", 0).flag("has reference", 1).signed("reference", 0).signed("change", 0)
    payload.signed("dx", 1).signed("dy", 0).flag(("inserted", "kept"), 0).number(("step", "kept"), 0)
    payload.vector("kept", (1, 1), (0, 0)).flag(("off grid", 0), 0)
    payload.flag(("inserted", "corrected"), 0).number(("step", "corrected"), 1)
    payload.vector("corrected", (0, 0), (1, 1)).flag(("off grid", 0), 0)
    payload.flag(("inserted", "kept"), 1).vector("edge", (-2, -2), (-11, 4)).flag(("off grid", 0), 0)
    first, second = payload.decoded(frames=2)
    assert first.ids.tolist() == second.ids.tolist() == [3]
    assert first.points.tolist() == [[2, 1], [24, 1], [22, 8], [2, 9]]
    assert second.points.tolist() == [[3, 1], [27, 3], [5, 11], [1, 7]]


def endless_edges():
    payload = Payload().one_ring(vertices=401).vector("edge", (30, 0), (0, 0))
    for edge in range(399):
        payload.vector("edge", (30 if edge % 2 else -30, 0), (-30 if edge % 2 else 30, 0))
    return payload.decoded()


def reference_to_nothing():
    payload = Payload(is_predicted=1).one_ring().signed("rings", 0).flag("has reference", 1).signed("reference", 1)
    return payload.signed("change", 0).signed("dx", 0).signed("dy", 0).decoded(frames=2)


LIES = {
    "a vast grid": lambda: Payload(grid=10**9).signed("rings", 0).decoded(),
    "a billion rings": lambda: Payload().signed("rings", 10**9).decoded(),
    "fewer rings than none": lambda: Payload().signed("rings", -1).decoded(),
    "a billion vertices": lambda: Payload().one_ring(vertices=10**9).decoded(),
    "object 256": lambda: Payload().one_ring(object_id=256).decoded(),
    "a vertex outside": lambda: Payload().one_ring(x=-1).decoded(),
    "endless edges": endless_edges,
    "a reference to nothing": reference_to_nothing,
    "bytes left over": lambda: Payload().one_ring().decoded(extra=bytes(2)),
}


@pytest.mark.parametrize("name", LIES)
def test_a_lying_payload_is_refused(name):
    with pytest.raises(InputError, match="polygons do not decode"):
        LIES[name]()
