"""The cheapest polygon in a graph: a shortest path under a code that is given as tables of lengths.

What a correspondence costs depends on the last one, so a path's state is its node and the reference vertex that it
used last. That is the (previous vertex, contour point, mode) of Suh, Kim and Kang, and exact for their code. Whatever
else a length depends on, such as the last edge's direction, is taken from the cheapest path to the state.
"""

from typing import NamedTuple

import numpy as np

from vopkit.codecs.jit import allocating_kernel, inlined, step
from vopkit.codecs.vertex.graph import VertexGraph

INSERTED, NO_WAY = -1, -2  # in place of a vertex of the reference
BIT = 16  # lengths are in sixteenths of a bit
MODES = 3
KEPT, CORRECTED, NEW = range(MODES)  # how a vertex was coded
EDGE = MODES  # a kind of vector. The others are corrections, by the mode of the vertex before
DIRECTIONS, TURN_BINS, SIZE_CLASSES = 256, 32, 5
_DOUBLING = 3 * BIT  # about what a vector costs more than its half
_NEVER = 1 << 30
_COST, _LAST, _BACK, _MODE, _DRIFT_X, _DRIFT_Y, _HEADING, _CORRECTION_HEADING = range(8)


class CodeLengths(NamedTuple):
    """The tables of code lengths that the search uses. Those of vectors are indexed by y and x from their centre."""

    vectors: np.ndarray  # (kinds, y, x)
    turns: np.ndarray  # (kinds, size classes, bins), added for the turn from the direction that was expected
    directions: np.ndarray  # (y, x)
    classes: np.ndarray  # (y, x)
    steps: np.ndarray  # (modes, steps): of moving s vertices on round the reference, at index s - 1
    insertions: np.ndarray  # (modes), added to the edge of an inserted vertex if there is a reference
    off_grid: int
    states: int  # the most that a node keeps
    beam: int  # a state that costs this much more than its node's cheapest is dropped


class VertexChoices(NamedTuple):
    """The ways in which each node can be coded. Positions are in cells of the grid, from the ring's first vertex."""

    cells: np.ndarray
    is_off_grid: np.ndarray
    ways: np.ndarray  # (nodes, ways): INSERTED or a vertex of the reference, and NO_WAY after the last
    reference: np.ndarray  # the cells of its vertices


@allocating_kernel
def cheapest_polygon(graph: VertexGraph, choices: VertexChoices, lengths: CodeLengths) -> tuple[np.ndarray, int]:
    """Return the node and the way of each vertex of the cheapest polygon, and its total cost.

    The first node is given, and corresponds to the reference's first vertex.
    """
    count, slots = len(choices.cells), lengths.states if len(choices.reference) else 1
    states, counts = np.empty((count, slots, 8), np.int32), np.zeros(count, np.int32)
    for field in range(8):
        states[0, 0, field] = 0
    states[0, 0, _BACK], counts[0] = -1, 1
    state = _relax_all(graph, choices, lengths, states, counts, np.full(count, _NEVER, np.int32))
    cost, path, first = states[state // slots, state % slots, _COST], np.empty((count, 2), np.int64), count
    while state >= 0:
        first -= 1
        node, slot = state // slots, state % slots
        path[first, 0], path[first, 1] = (
            node,
            INSERTED if states[node, slot, _MODE] == NEW else states[node, slot, _LAST],
        )
        state = states[node, slot, _BACK]
    return path[first:], cost


@step
def _relax_all(
    graph: VertexGraph,
    choices: VertexChoices,
    lengths: CodeLengths,
    states: np.ndarray,
    counts: np.ndarray,
    cheapest: np.ndarray,
) -> int:
    """Relax every edge in order, and return the cheapest state that has an edge to the last node.

    That closing edge costs nothing, because it returns to the first vertex.
    """
    cells, is_off_grid, ways, reference = choices
    slots, end, vertices = states.shape[1], len(cells) - 1, len(reference)
    beam, closing = lengths.beam if vertices else 0, 0
    for node in range(end):
        for slot in range(counts[node]):
            state, back = states[node, slot], node * slots + slot
            cost, last, mode, heading = state[_COST], state[_LAST], state[_MODE], state[_HEADING]
            if cost > cheapest[node] + beam:
                continue
            insertion = lengths.insertions[mode] if vertices else 0
            expected = state[_CORRECTION_HEADING] if mode == CORRECTED else heading
            for edge in range(graph.starts[node], graph.starts[node + 1]):
                target = np.uint32(graph.targets[edge])
                if target == end:
                    if cost < cheapest[end]:
                        closing, cheapest[end] = back, cost
                    continue
                x, y, base = cells[target, 0], cells[target, 1], cost + is_off_grid[target] * lengths.off_grid
                if base >= cheapest[target] + beam:
                    continue
                edge_length, direction = _vector_length(lengths, EDGE, x - cells[node, 0], y - cells[node, 1], heading)
                for way in range(ways.shape[1]):
                    used, drift_x, drift_y, correction_heading = ways[target, way], state[_DRIFT_X], state[_DRIFT_Y], 0
                    if used == NO_WAY:
                        break
                    if used == INSERTED:
                        total, used, new_mode = base + insertion + edge_length, last, NEW
                    else:
                        total = base + lengths.steps[mode, used - last - 1 + (vertices if used <= last else 0)]
                        if total >= cheapest[target] + beam:
                            continue
                        dx, dy = x - reference[used, 0] - drift_x, y - reference[used, 1] - drift_y
                        length, correction_heading = _vector_length(lengths, mode, dx, dy, expected)
                        total, drift_x, drift_y = total + length, drift_x + dx, drift_y + dy
                        new_mode = CORRECTED if dx or dy else KEPT
                    if total < cheapest[target] + beam:
                        cheapest[target] = min(cheapest[target], total)
                        new = states[target, _slot_for(states, counts, target, used)]
                        if total < new[_COST]:
                            new[_COST], new[_LAST], new[_BACK], new[_MODE] = total, used, back, new_mode
                            new[_DRIFT_X], new[_DRIFT_Y], new[_HEADING], new[_CORRECTION_HEADING] = (
                                drift_x,
                                drift_y,
                                direction,
                                correction_heading,
                            )
    return closing


@inlined
def _vector_length(lengths: CodeLengths, kind: int, x: int, y: int, expected: int) -> tuple[int, int]:
    """Return a vector's code length and its direction. A vector too long for the tables is halved until it fits."""
    reach, length = len(lengths.directions) // 2, 0
    while max(abs(x), abs(y)) > reach:
        x, y, length = x >> 1, y >> 1, length + _DOUBLING
    row, column = np.uint32(y + reach), np.uint32(x + reach)
    direction = lengths.directions[row, column]
    turn = np.uint32(((direction - expected) & (DIRECTIONS - 1)) // (DIRECTIONS // TURN_BINS))
    length += lengths.vectors[kind, row, column] + lengths.turns[kind, np.uint32(lengths.classes[row, column]), turn]
    return length, direction


@inlined
def _slot_for(states: np.ndarray, counts: np.ndarray, node: np.uint32, last: int) -> int:
    """Return the slot of the path that a new one must beat: that in the same state, or a full node's costliest."""
    slot = costliest = 0
    while slot < counts[node] and states[node, slot, _LAST] != last:
        if states[node, slot, _COST] > states[node, costliest, _COST]:
            costliest = slot
        slot += 1
    if slot == states.shape[1]:
        slot = costliest
    elif slot == counts[node]:
        counts[node] += 1
        states[node, slot, _COST] = _NEVER
    return slot
