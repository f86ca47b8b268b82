"""The search against trying every polygon, with the code tables of Suh, Kim and Kang written out afresh."""

import numpy as np
import pytest

from tests.codecs.shapes import blobs
from vopkit.codecs.outlines import ring_points, trace
from vopkit.codecs.vertex.graph import Contour, Nodes, build_graph
from vopkit.codecs.vertex.lengths import equal_lengths
from vopkit.codecs.vertex.search import EDGE, INSERTED, MODES, VertexChoices, cheapest_polygon

NO_VERTICES = np.empty((0, 2), np.int64)


def table_1(difference):
    return 5 if -8 <= difference <= 7 else 10


def table_2(step):
    return {1: 1, 2: 3}.get(step, 7)


def distance_to_segment(point, start, end):
    point, along = complex(*point) - complex(*start), complex(*end) - complex(*start)
    share = min(max((point / along).real, 0), 1) if along else 0
    return abs(point - share * along)


class Problem:
    """A vertex is (contour position, x and y, reference vertex or INSERTED)."""

    def __init__(self, contour, reference, tolerance, coordinate_bits=table_1):
        self.contour, self.reference, self.tolerance = contour.tolist(), reference.tolist(), tolerance + 1e-9
        self.coordinate_bits = coordinate_bits
        self.choices = [
            [(at, point, INSERTED)]
            + [(at, old, index) for index, old in enumerate(self.reference) if self.near(point, old, old)]
            for at, point in enumerate(self.contour)
        ]

    def near(self, point, start, end):
        return distance_to_segment(point, start, end) <= self.tolerance

    def joins(self, start, end):
        return all(self.near(point, start[1], end[1]) for point in self.contour[start[0] + 1 : end[0]])

    def closes(self, polygon):
        return self.joins(polygon[-1], (len(self.contour), polygon[0][1]))

    def every_polygon(self, begun):
        if self.closes(begun):
            yield begun
        for choices in self.choices[begun[-1][0] + 1 :]:
            for vertex in choices:
                if self.joins(begun[-1], vertex):
                    yield from self.every_polygon([*begun, vertex])

    def bits(self, polygon):
        """Without the first vertex, which is given and stands for the reference's first."""
        total, last, (x, y) = 0, 0, polygon[0][1]
        for _, point, source in polygon[1:]:
            if source == INSERTED:
                total += 2 * bool(self.reference) + self.coordinate_bits(point[0] - x)
                total += self.coordinate_bits(point[1] - y)
            else:
                total, last = total + table_2((source - last - 1) % len(self.reference) + 1), source
            x, y = point
        return total

    def lengths(self):
        """The paper's code has no corrections and no contexts."""
        blank = equal_lengths()
        reach = len(blank.directions) // 2
        coordinates = [self.coordinate_bits(difference) for difference in range(-reach, reach + 1)]
        vectors = np.full_like(blank.vectors, 1000)
        vectors[:, reach, reach], vectors[EDGE] = 0, np.add.outer(coordinates, coordinates)
        steps = np.array([[table_2(step) for step in range(1, 18)]] * MODES, np.int32)
        return blank._replace(vectors=vectors, steps=steps, insertions=np.full(MODES, 2, np.int32), states=8, beam=7)

    def check(self):
        first = self.choices[0][0]
        listed = [[first], *self.choices[1:], [first]]
        vertices = [vertex for choices in listed for vertex in choices]
        points = np.array([point for _, point, _ in vertices])
        nodes = Nodes(np.cumsum([0, *map(len, listed)]), points)
        contour = Contour(np.array(self.contour), np.full(len(self.contour), self.tolerance))
        ways = np.array([[source] for _, _, source in vertices], np.int32)
        reference = np.array(self.reference, np.int64).reshape(-1, 2)
        choices = VertexChoices(points, np.zeros(len(points), np.int32), ways, reference)
        path, cost = cheapest_polygon(build_graph(contour, nodes, len(self.contour)), choices, self.lengths())
        found, polygons = [vertices[node] for node in path[:, 0]], list(self.every_polygon([first]))
        assert found in polygons
        assert path[1:, 1].tolist() == [source for _, _, source in found[1:]]
        assert cost == self.bits(found) == min(map(self.bits, polygons))
        return found


def small_contours(rng, count, lengths):
    while count:
        rings = trace(blobs(rng, objects=1, smoothness=0.8))
        for ring in np.flatnonzero(np.isin(np.diff(rings.starts), lengths))[:count]:
            count -= 1
            points = ring_points(rings, ring)
            yield points - points.min(axis=0) + 2


# Stretching a contour makes edges long enough for the 10-bit words.
@pytest.mark.parametrize(("stretch", "tolerance"), [(1, 0.0), (1, 0.6), (1, 1.0), (1, 2**0.5), (4, 1.5), (4, 3.0)])
def test_intra_polygons_are_the_cheapest_there_are(stretch, tolerance):
    for contour in small_contours(np.random.default_rng(1), 12, range(6, 12)):
        Problem(contour * stretch, NO_VERTICES, tolerance).check()


@pytest.mark.parametrize(("stretch", "tolerance", "vertices"), [(1, 1.0, 3), (1, 2**0.5, 3), (3, 1.5, 5), (4, 2.0, 6)])
def test_inter_polygons_are_the_cheapest_there_are(stretch, tolerance, vertices):
    rng = np.random.default_rng(2)
    sources = set()
    for contour in small_contours(rng, 12, [6, 7] if stretch == 1 else [8, 9, 10]):
        points = contour * stretch
        kept = np.sort(rng.choice(len(points), vertices, replace=False))
        reference = np.roll(points[kept], rng.integers(2), axis=0) + rng.integers(-1, 2, (vertices, 2))
        sources.update(source for _, _, source in Problem(points, reference, tolerance).check()[1:])
    assert {INSERTED, 1, 2} <= sources


def test_the_search_follows_any_code_it_is_given():
    rng = np.random.default_rng(3)
    for points in small_contours(rng, 12, range(6, 12)):
        table = rng.integers(1, 30, 129)
        Problem(points, NO_VERTICES, 1.0, lambda difference, table=table: table[difference + 64]).check()
