"""The cheapest polygon in a graph: a shortest path under any code whose lengths do not depend on the path.

What a correspondence costs depends on the last one, so a path's state is its node and the reference vertex that it
used last. That is the (previous vertex, contour point, mode) of Suh, Kim and Kang; only states that can still win
are kept.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from vopkit.codecs.bits import Integer
from vopkit.codecs.vertex.graph import INSERTED, Graph, Nodes

STATES_A_NODE = 8
_NEVER = 1 << 30
_COST, _LAST, _BACK = range(3)


class CodeLengths(NamedTuple):
    """All that the search knows of a code, in whole numbers of any one unit."""

    coordinates: np.ndarray  # of a difference d in x or y, at index d + len // 2
    steps: np.ndarray  # of moving s vertices on round the reference polygon, at index s - 1; empty without one
    insertion: int  # added to the coordinates of an inserted vertex


class _States(NamedTuple):
    table: np.ndarray  # (nodes, slots, 3): the cost, the last reference vertex, and the state before
    counts: np.ndarray
    cheapest: np.ndarray


@njit(cache=True, nogil=True)
def cheapest_polygon(graph: Graph, lengths: CodeLengths, start: Integer) -> np.ndarray:
    """The nodes of the cheapest polygon that starts and ends at node `start`, one of the first position's."""
    nodes, steps = graph.nodes, lengths.steps
    count, slots = len(nodes.sources), STATES_A_NODE if len(steps) else 1
    states = _States(np.empty((count, slots, 3), np.int32), np.zeros(count, np.int32), np.full(count, _NEVER, np.int32))
    table = states.table
    table[start, 0, _COST], table[start, 0, _BACK] = 0, -1
    table[start, 0, _LAST] = len(steps) - 1 if nodes.sources[start] == INSERTED else nodes.sources[start]
    states.counts[start], states.cheapest[start] = 1, 0
    _relax_all(graph, lengths, states, _last_chances(nodes, len(steps)))
    return _path_to(states, _closing_state(graph, states, nodes.starts[-2] + start))


# It allocates nothing, so `_nrt=False` can spare it the counting of references.
@njit(cache=True, nogil=True, _nrt=False)  # type: ignore[call-overload]
def _relax_all(graph: Graph, lengths: CodeLengths, states: _States, last_chances: np.ndarray) -> None:
    points, sources = graph.nodes.points, graph.nodes.sources
    coordinates, steps, insertion = lengths
    table, counts, cheapest = states
    slots, centre = table.shape[1], len(coordinates) // 2
    short_steps, spread = _short_steps(steps)
    for node in range(graph.nodes.starts[-2]):
        if counts[node] > 1:
            _drop_losers(table, counts, node, steps, short_steps, last_chances)
        x, y = points[node, 0] - centre, points[node, 1] - centre
        for slot in range(counts[node]):
            cost, last, back = table[node, slot, _COST], table[node, slot, _LAST], node * slots + slot
            for edge in range(graph.starts[node], graph.starts[node + 1]):
                target = np.uint32(graph.targets[edge])
                used = sources[target]
                if used == INSERTED:
                    dx, dy = np.uint32(points[target, 0] - x), np.uint32(points[target, 1] - y)
                    total, used = cost + insertion + coordinates[dx] + coordinates[dy], last
                else:
                    total = cost + steps[used - last - 1]  # a negative index goes round the polygon
                if total < cheapest[target] + spread:
                    cheapest[target] = min(cheapest[target], total)
                    _offer(table, counts, target, total, used, back)


@njit(cache=True, nogil=True, inline="always")
def _offer(table: np.ndarray, counts: np.ndarray, node: Integer, cost: int, last: int, back: int) -> None:
    """Keep a path if it beats the one with the same state, or the dearest one of a full node."""
    slot = 0
    while slot < counts[node] and table[node, slot, _LAST] != last:
        slot += 1
    if slot == table.shape[1]:
        slot = 0
        for other in range(1, table.shape[1]):
            if table[node, other, _COST] > table[node, slot, _COST]:
                slot = other
    elif slot == counts[node]:
        counts[node] += 1
        table[node, slot, _COST] = _NEVER
    if cost < table[node, slot, _COST]:
        table[node, slot, _COST], table[node, slot, _LAST], table[node, slot, _BACK] = cost, last, back


@njit(cache=True, nogil=True)
def _last_chances(nodes: Nodes, vertices: int) -> np.ndarray:
    """For each reference vertex, the last node that stands for it, the closing position aside."""
    chances = np.full(vertices, -1, np.int32)
    for node in range(nodes.starts[-2]):
        if nodes.sources[node] != INSERTED:
            chances[nodes.sources[node]] = node
    return chances


@njit(cache=True, nogil=True)
def _short_steps(steps: np.ndarray) -> tuple[int, int]:
    """After how many steps all have the greatest length, and the most that one step can save over another."""
    longest = short = spread = 0
    for length in steps:
        longest = max(longest, length)
    for index, length in enumerate(steps):
        if length < longest:
            short, spread = index + 1, max(spread, longest - length)
    return short, spread


@njit(cache=True, nogil=True)
def _drop_losers(
    table: np.ndarray, counts: np.ndarray, node: int, steps: np.ndarray, short_steps: int, last_chances: np.ndarray
) -> None:
    """Drop each state that reaches no reference vertex still ahead more cheaply than the cheapest state does."""
    best = _cheapest_slot(table, node, counts[node])
    for field in range(3):
        table[node, 0, field], table[node, best, field] = table[node, best, field], table[node, 0, field]
    kept = 1
    for slot in range(1, counts[node]):
        behind, vertex = table[node, slot, _COST] - table[node, 0, _COST], table[node, slot, _LAST]
        for step in range(short_steps):
            vertex = vertex + 1 if vertex + 1 < len(steps) else 0
            if last_chances[vertex] > node and behind + steps[step] < steps[vertex - table[node, 0, _LAST] - 1]:
                for field in range(3):
                    table[node, kept, field] = table[node, slot, field]
                kept += 1
                break
    counts[node] = kept


@njit(cache=True, nogil=True, inline="always")
def _cheapest_slot(table: np.ndarray, node: int, count: int) -> int:
    best = 0
    for slot in range(1, count):
        if table[node, slot, _COST] < table[node, best, _COST]:
            best = slot
    return best


@njit(cache=True, nogil=True)
def _closing_state(graph: Graph, states: _States, end: int) -> int:
    """The cheapest state with an edge to `end`. That edge is free: the decoder knows where the polygon began."""
    best, cost = 0, _NEVER
    for node in range(graph.nodes.starts[-2]):
        edge = graph.starts[node + 1] - 1
        while edge >= graph.starts[node] and graph.targets[edge] > end:
            edge -= 1
        if edge >= graph.starts[node] and graph.targets[edge] == end and states.cheapest[node] < cost:
            best, cost = node, states.cheapest[node]
    return best * states.table.shape[1] + _cheapest_slot(states.table, best, states.counts[best])


@njit(cache=True, nogil=True)
def _path_to(states: _States, state: int) -> np.ndarray:
    slots = states.table.shape[1]
    path = np.empty(len(states.counts), np.int64)
    first = len(path)
    while state >= 0:
        first -= 1
        path[first] = state // slots
        state = states.table[state // slots, state % slots, _BACK]
    return path[first:]
