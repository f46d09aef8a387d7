"""The lasso's maximal-penalty direction, by HiGHS and column generation.

The linear program is: minimise t over weights w on the simplex, with |w'c_j| <= t for every
column j. Few columns bind, so they are added as they are found violated.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import highspy
import numpy as np

from .._common import Array

_BATCH = 40
_INFINITY = highspy.kHighsInf


def _largest(sizes: Array, above: float) -> Array:
    """The positions of a batch of the largest sizes beyond a limit."""
    if len(sizes) > 50_000:  # a sample's batch gives a cheap floor for the whole one
        above = max(above, float(np.partition(sizes[::64], -_BATCH)[-_BATCH]) * (1 - 1e-12))
    found = np.flatnonzero(sizes > above)
    return found if len(found) <= _BATCH else found[np.argpartition(sizes[found], -_BATCH)[-_BATCH:]]


@contextmanager
def _own_scheduler() -> Iterator[None]:
    """HiGHS's first run fixes the number of threads, and a later run that wants another number fails."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


class _Program:
    """The program on the columns added so far, in the variables (w, t / level_scale)."""

    def __init__(self, balance: Array, level_scale: float) -> None:
        self.count = len(balance)
        self.level_scale = level_scale
        self.fixed = 1 + balance.shape[1]
        self.highs = highspy.Highs()
        options = {"output_flag": False, "presolve": "off", "small_matrix_value": 1e-12, "threads": 1}
        for name, value in options.items():
            self.highs.setOptionValue(name, value)
        self.highs.addVars(self.count + 1, np.zeros(self.count + 1), np.full(self.count + 1, _INFINITY))
        self.highs.changeColCost(self.count, 1.0)
        self._add(np.ones((1, self.count)), 0.0, 1.0, 1.0)
        self._add(balance.T, 0.0, 0.0, 0.0)

    def _add(self, rows: Array, on_t: float, lower: float, upper: float) -> None:
        size = len(rows)
        width = self.count + 1
        self.highs.addRows(
            size,
            np.full(size, lower),
            np.full(size, upper),
            size * width,
            np.arange(size, dtype=np.int32) * width,
            np.tile(np.arange(width, dtype=np.int32), size),
            np.column_stack([rows, np.full(size, on_t)]).ravel(),
        )

    def solve_with(self, columns: Array) -> tuple[Array, Array]:
        """Add signed columns, and return the weights and each column's share in the direction."""
        self._add(columns.T / self.level_scale, -1.0, -_INFINITY, 0.0)
        for tolerance in (1e-10, 1e-8, 1e-6):  # the simplex method can stall on the tightest
            self.highs.setOptionValue("primal_feasibility_tolerance", tolerance)
            self.highs.setOptionValue("dual_feasibility_tolerance", tolerance)
            self.highs.setOptionValue("simplex_iteration_limit", 500 + 20 * self.highs.getNumRow())
            with _own_scheduler():
                self.highs.run()
            if self.highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                break
            self.highs.clearSolver()
        solution = self.highs.getSolution()
        weights = np.array(solution.col_value[: self.count]).clip(min=0.0)
        return weights, -np.array(solution.row_dual[self.fixed :]).clip(max=0.0)


def least_maximum(points: Array, inverse_scale: Array, balance: Array) -> tuple[Array, Array, float]:
    """Minimise max |inverse_scale * (w @ points)| over the simplex, subject to w @ balance = 0.

    Returns w, the direction (of unit scaled 1-norm) that is best for the worst point, and the minimum.
    """
    weights = np.full(len(points), 1 / len(points))
    columns = np.zeros(0, int)
    signs = np.zeros(0)
    shares = np.zeros(0)
    program = None
    level = 0.0
    value = 0.0
    for _ in range(1000):
        mixed = weights @ points
        mixed *= inverse_scale
        sizes = np.abs(mixed)
        value = float(sizes.max(initial=0.0))
        new = _largest(sizes, level * (1 + 1e-12))
        new = new[~np.isin(np.sign(mixed[new]) * (new + 1), signs * (columns + 1))]
        # HiGHS's tolerances are absolute, so start afresh when the level falls far below its scale.
        stale = program is not None and 1e-13 * program.level_scale < value < 1e-3 * program.level_scale
        if not len(new) and not stale:
            break
        columns = np.append(columns, new)
        signs = np.append(signs, np.sign(mixed[new]))
        signed = points[:, columns] * (signs * inverse_scale[columns])
        if program is None or stale:
            program = _Program(balance, max(value, 1e-12 * np.abs(signed).max()))
            stale = True
        found, found_shares = program.solve_with(signed if stale else signed[:, -len(new) :])
        if not found.sum() > 0:
            break
        weights = found / found.sum()
        shares = found_shares
        level = float((weights @ signed).max())
        if value <= 1e-13 * np.abs(signed).max():
            break
    direction = np.zeros(points.shape[1])
    used = slice(len(shares))
    if shares.sum() > 0:
        np.add.at(
            direction, columns[used], shares / shares.sum() * signs[used] * inverse_scale[columns[used]]
        )
    return weights, direction, value
