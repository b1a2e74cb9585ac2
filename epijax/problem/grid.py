"""One region's rows, placed on the solver's grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epijax.errors import EpijaxError

_MAX_LEAD = 50
_SAME_TIME = 1e-6


class Rows(NamedTuple):
    """The rows of one series, in time order. `start` equals `time` for a level."""

    time: np.ndarray
    start: np.ndarray
    value: np.ndarray
    position: np.ndarray
    """Where each row is in the data's table."""

    def take(self, chosen: np.ndarray | slice) -> "Rows":
        return Rows(*(column[chosen] for column in self))


class Grid(NamedTuple):
    times: np.ndarray
    pull: np.ndarray
    steps: list[np.ndarray]
    """For each series, the step that ends at each row."""
    opens: np.ndarray
    long_intervals: bool


def padded_length(steps: int) -> int:
    """Lengths come in a few sizes, so that data of similar length share compiled code."""
    unit = max(16, 2 ** int(math.log2(steps)) // (2 if steps < 256 else 4))
    return -(-steps // unit) * unit


def build_grid(
    series: Sequence[Rows],
    start: float | None,
    earliest: float | None,
    period: float,
    extra: Sequence[float] | np.ndarray = (),
) -> Grid:
    """Nodes at every row and interval start, with long gaps divided and one node for each replicate.

    The grid begins at `start`. If that is fitted it is None, and a lead of nodes stretches back to it, as far as
    `earliest`. If both are None there is nothing to solve, and no gap is divided. `extra` are further times
    that must be nodes if they lie within the grid.
    """
    marks = np.unique(np.concatenate([each for rows in series for each in (rows.time, rows.start)]))
    tolerance = _SAME_TIME * (min(period, float(np.median(np.diff(marks)[::2]))) if len(marks) > 1 else period)
    tolerance = max(tolerance, 1e-9 * period, 8 * float(np.spacing(np.abs(marks).max())))
    marks = marks[np.concatenate([[True], np.diff(marks) > tolerance])]
    span = max(marks[-1] - marks[0], period)
    if start is not None and marks[0] - start > _MAX_LEAD * span and len(marks) > 2:
        raise EpijaxError(
            f"The model starts at t = {start:g}, long before the data, which run from {marks[0]:g} to {marks[-1]:g}. "
            f"Give the initial values at a time near the data, as in S({marks[0]:g}) = ..., or at t0."
        )
    added = np.asarray(extra, float)
    added = added[(added > (marks[0] if start is None else start + tolerance)) & (added < marks[-1])]
    marks = np.union1d(marks, added[distance_to(marks, added) > tolerance])
    nodes, lead = marks, 0
    if start is not None or earliest is not None:
        nodes = np.concatenate([[start], marks]) if start is not None and marks[0] - start > tolerance else marks
        usual = float(np.median(np.diff(marks))) if len(marks) > 1 else period
        longest = max(usual, (nodes[-1] - nodes[0]) / (4 * len(nodes) + 400))
        nodes = _divide_gaps(nodes, longest)
        if start is None and earliest is not None:
            lead = int(np.clip(min(marks[0] - earliest, span) / longest, 4, max(len(nodes) // 2, 8)))

    ends = [np.searchsorted(nodes, rows.time - tolerance) for rows in series]
    copies = np.max([np.bincount(each, minlength=len(nodes)) for each in ends], axis=0)
    # A row at the very first node needs an empty step that ends there.
    copies = np.concatenate([[copies[0] + max(lead, 1)], np.maximum(copies[1:], 1)])
    if lead:
        copies[0] = lead + max(copies[0] - lead, 1)
    first_copy = np.cumsum(copies) - copies
    first_copy[0] = max(lead, 1)
    steps = [first_copy[each] + np.arange(len(each)) - np.searchsorted(each, each) - 1 for each in ends]

    count = padded_length(max(int(copies.sum()) - 1, 1))
    times = np.full(count + 1, nodes[-1])
    times[: copies.sum()] = np.repeat(nodes, copies)
    pull = np.zeros(count + 1)
    pull[:lead] = 1 - np.arange(lead) / max(lead, 1)
    opens = np.ones((len(series), count), bool)
    for opened, rows, last in zip(opens, series, steps, strict=True):
        first = (np.cumsum(copies) - 1)[np.searchsorted(nodes, rows.start - tolerance)]
        for row in np.flatnonzero(first < last):
            opened[first[row] + 1 : last[row] + 1] = False
    return Grid(times, pull, steps, opens, not opens.all())


def distance_to(marks: np.ndarray, times: np.ndarray) -> np.ndarray:
    """From each time to the nearest of the sorted marks."""
    after = np.searchsorted(marks, times).clip(max=len(marks) - 1)
    return np.minimum(np.abs(marks[after] - times), np.abs(marks[np.maximum(after - 1, 0)] - times))


def _divide_gaps(nodes: np.ndarray, longest: float) -> np.ndarray:
    pieces = np.maximum(np.ceil(np.diff(nodes) / longest - 0.25), 1).astype(int)
    if pieces.sum() == len(pieces):
        return nodes
    places = np.concatenate([[0], np.cumsum(pieces)])
    return np.interp(np.arange(places[-1] + 1), places, nodes)
