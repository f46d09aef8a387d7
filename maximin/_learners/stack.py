"""Growing a stack: learners whose out-of-fold predictions the exact maximin problem combines."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common import Array, Stream
from .._groups.ranges import rows_by_code
from .._matrices.observations import Observations
from .._matrices.rows import DenseRows
from .._moments.accumulation import accumulate
from .._moments.base import Sample
from .._solvers.certificate import Solution
from .fitting import FoldMean
from .nonnegative import nonnegative_fit

#: How often the pooled learner is refitted without the groups' intercepts.
_REFITS = 2
#: The share of a round's weights that follows the groups that bind. The rest is even.
_FOLLOWING = 0.7
#: With more groups, none gets a learner of its own.
_FEW_GROUPS = 8
#: Nor does a group with fewer rows.
_ENOUGH_ROWS = 100


class Column(NamedTuple):
    """A learner, and its out-of-fold predictions."""

    learner: FoldMean
    predictions: Array


#: Fits a learner to a response, under row weights.
CrossFit = Callable[[Array, Array], Column]


def scaled_up(weights: Array) -> Array:
    """Weights whose positive ones average at least 1. Learners read them as counts, and ignore tiny ones."""
    return weights / min(weights[weights > 0].mean(), 1.0)


def folds_within(group: Array, count: int, seed: int) -> list[tuple[Array, Array]]:
    """The training and test rows of folds that share out each group evenly."""
    order = np.random.default_rng((seed, Stream.STACK_FOLDS)).permutation(len(group))
    fold = np.empty(len(group), int)
    fold[order[np.argsort(group[order], kind="stable")]] = np.arange(len(group)) % count
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(min(count, len(group)))]


@dataclass
class Stack:
    """The rows' response, weights and groups, and the columns so far, by name."""

    y: Array
    weights: Array
    group: Array
    labels: pd.Index
    criterion: str
    center: str
    columns: dict[str, Column] = field(default_factory=dict)
    #: The name of the pooled learner that has the groups' intercepts fitted beside it.
    baseline: str = "pooled"

    def _sample(self, predictions: Array, cells: Sequence[Array]) -> Sample:
        return Sample(
            accumulate(Observations(DenseRows(predictions), self.y, self.weights), cells), self.center
        )

    @cached_property
    def _cells(self) -> list[Array]:
        return [rows[self.weights[rows] > 0] for rows in rows_by_code(self.group, len(self.labels))]

    @property
    def predictions(self) -> Array:
        """The columns side by side."""
        return np.column_stack([column.predictions for column in self.columns.values()])

    @property
    def _with_own_learner(self) -> list[int]:
        few = 1 < len(self.labels) <= _FEW_GROUPS
        return [g for g, rows in enumerate(self._cells) if few and len(rows) >= _ENOUGH_ROWS]

    @property
    def constant_groups(self) -> pd.Index:
        """Those in which the response does not vary."""
        return self.labels[[not np.ptp(self.y[rows]) for rows in self._cells]]

    def _steps(self, rounds: int) -> tuple[int, int]:
        """How many refits and rounds there are. One group needs neither."""
        several = len(self.labels) > 1
        return _REFITS * (several and self.center == "group"), rounds * several

    def learners(self, rounds: int) -> int:
        """How many learners `grow` fits."""
        return 1 + sum(self._steps(rounds)) + len(self._with_own_learner)

    def solve(self) -> Solution:
        """The coefficients of the columns so far."""
        return nonnegative_fit(self._sample(self.predictions, self._cells), self.criterion)

    def _without_intercepts(self, predictions: Array) -> Array:
        weight_sum = np.bincount(self.group, self.weights)
        intercepts = np.bincount(self.group, self.weights * (self.y - predictions)) / weight_sum
        return self.y - (intercepts - np.average(intercepts, weights=weight_sum))[self.group]

    def grow(self, cross_fit: CrossFit, rounds: int) -> None:
        """Add the pooled learner, one for each round that favours the worst groups, and the groups' own."""
        refits, rounds = self._steps(rounds)
        target = self.y
        self.columns["pooled"] = cross_fit(target, self.weights)
        for _ in range(refits):
            target = self._without_intercepts(self.columns[self.baseline].predictions)
            self.baseline = "pooled within"
            self.columns[self.baseline] = cross_fit(target, self.weights)
        sample = self._sample(self.predictions, self._cells)
        per_row = 1 / sample.groups.weight_sum
        for number in range(1, rounds + 1):
            mixture = _FOLLOWING * self.solve().weights + (1 - _FOLLOWING) / len(self.labels)
            mixture *= per_row / (sample.mean_square if self.criterion == "r2" else 1.0)
            mixture *= self.weights.sum() / (mixture @ sample.groups.weight_sum)
            self.columns[f"round {number}"] = cross_fit(target, self.weights * mixture[self.group])
        for g in self._with_own_learner:
            # One group's rows may be too few for the learner, or lack a category, or all be in one fold.
            # Each library has its own class of error for that.
            with suppress(Exception):
                alone = cross_fit(target, scaled_up(self.weights * (self.group == g)))
                self.columns[f"group {self.labels[g]}"] = alone

    def scores(self, splits: Sequence[tuple[Array, Any]]) -> pd.DataFrame:
        """Each group's out-of-fold scores. The coefficients for a fold are fitted without its rows."""
        predictions = self.predictions
        stacked = np.zeros(len(self.y))
        for train, test in splits:
            trains = np.zeros(len(self.y), bool)
            trains[train] = True
            cells = [rows[trains[rows]] for rows in self._cells]
            if cells := [rows for rows in cells if len(rows) > 1 and np.ptp(self.y[rows])]:
                sample = self._sample(predictions, cells)
                beta = nonnegative_fit(sample, self.criterion).beta
                # Each fold's coefficients come with their own level, which must not pass for noise.
                mean_y, mean_f = sample.means(beta)
                stacked[test] = predictions[test] @ beta + mean_y - mean_f
        sample = self._sample(
            np.column_stack([stacked, self.columns[self.baseline].predictions]), self._cells
        )
        ours, pooled = (sample.score(beta, sample.groups) for beta in np.eye(2))
        variance = np.where(sample.mean_square > 0, sample.mean_square, np.nan)
        table = {"nobs": sample.groups.counts, "explained_variance": ours, "r2": ours / variance}
        return pd.DataFrame(
            table | {"pooled_explained_variance": pooled, "pooled_r2": pooled / variance}, self.labels
        )
