"""A wide lasso, solved on the few columns that may matter and certified on all.

A pass over all columns costs more than a step, so it is made once for each strength of the penalty.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._common import Array
from .._moments.row_moments import RowQuadratics
from .certificate import Solution, certify
from .losses import Losses
from .newton import minimise
from .penalty import Penalty

#: A shortlist holds the non-zeros, as many other columns again, and this many more.
_SPARE_COLUMNS = 600
#: Screening pays where there are this many times as many columns.
_LEAST_SAVING = 4
#: A shortlist is renewed beforehand if it lacks a column whose last pull is this near to entering.
_NEARLY_ENTERING = 0.97
_MOST_SHORTLISTS = 50


@dataclass(frozen=True)
class _Shortlist:
    """The problem on some columns."""

    columns: Array
    listed: Array
    losses: Losses
    penalty: Penalty


class ScreenedLasso:
    """Solves one lasso problem at several strengths, keeping its shortlist while that serves."""

    def __init__(self, losses: Losses, penalty: Penalty, tol: float) -> None:
        self.losses = losses
        self.penalty = penalty
        self.tol = tol
        self._shortlist: _Shortlist | None = None
        #: The size of each column's scaled gradient at the last solution.
        self._pull: Array | None = None

    @staticmethod
    def pays(losses: Losses, penalty: Penalty) -> bool:
        """Whether the problem is a lasso on rows, with enough columns."""
        wide = len(penalty.inverse_scale) > _LEAST_SAVING * (_SPARE_COLUMNS + len(penalty.free))
        return penalty.sparse and wide and isinstance(losses.quadratics, RowQuadratics)

    def follow(self, earlier: "ScreenedLasso") -> None:
        """Take over the shortlist of the same rows under other weights."""
        self._pull = earlier._pull
        if (short := earlier._shortlist) is not None:
            ours = self.losses.quadratics
            theirs = short.losses.quadratics
            assert isinstance(ours, RowQuadratics) and isinstance(theirs, RowQuadratics)
            losses = self.losses.on(ours.on_rows(theirs.rows))
            self._shortlist = replace(short, losses=losses)

    def _measure(self, beta: Array, weights: Array) -> Array:
        self._pull = np.abs(2 * self.losses.residual(beta, weights) * self.penalty.inverse_scale)
        return self._pull

    def _draw_up(self, beta: Array, pull: Array) -> _Shortlist:
        penalty = self.penalty
        quadratics = self.losses.quadratics
        assert isinstance(quadratics, RowQuadratics)
        listed = beta != 0
        listed[penalty.free] = True
        others = penalty.penalised[~listed[penalty.penalised]]
        if (room := np.count_nonzero(listed) + _SPARE_COLUMNS) < len(others):
            others = others[np.argpartition(pull[others], -room)[-room:]]
        listed[others] = True
        columns = np.flatnonzero(listed)
        return _Shortlist(
            columns, listed, self.losses.on(quadratics.on_columns(columns)), penalty.on_columns(columns)
        )

    def descend(self, lam: float, beta: Array, weights: Array, cold: bool) -> Solution:
        """As `minimise`."""
        pull = self._measure(beta, weights) if self._pull is None or cold else self._pull
        wanted = (beta != 0) | (pull > _NEARLY_ENTERING * lam)
        for _ in range(_MOST_SHORTLISTS):
            if self._shortlist is None or (wanted & ~self._shortlist.listed).any():
                self._shortlist = self._draw_up(beta, pull)
            short = self._shortlist
            found = minimise(
                short.losses, short.penalty, lam, beta[short.columns], weights, cold=cold, tol=self.tol
            )
            beta = np.zeros(len(beta))
            weights = found.weights
            cold = False
            beta[short.columns] = found.beta
            pull = self._measure(beta, weights)
            wanted = pull > lam
            if not (wanted & ~short.listed).any():
                break
        return certify(self.losses, self.penalty, lam, beta, weights)
