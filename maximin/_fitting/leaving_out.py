"""Fits without each group in turn, at a cost that is linear in the groups wherever that is possible."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._common import Array, NotAvailable
from .._linalg import DENSE_SIDE, dependent_columns
from .._methods.estimator import Estimator
from .._moments.base import GroupScores, Sample
from .._moments.gram import GramMoments
from .._regressions.groupwise import GroupError
from .._solvers.certificate import Solution
from .._solvers.losses import binding
from .._solvers.problem import MaximinSolver, Solver
from .._solvers.soft_refits import soft_refits

#: A sum less one of its parts keeps enough digits while this share of each column's variance is left.
_SAFE_SHARE = 1e-5
#: Where every group needs a refit: the most groups squared, times columns, times strengths. About an hour.
_MOST_WORK = 2e10


class LeftOutFits:
    """One estimator at some strengths `lams`, refitted without any one of a sample's disjoint groups."""

    def __init__(
        self, estimator: Estimator, sample: Sample, lams: Sequence[Any], start: Solution | None = None
    ) -> None:
        if len(sample.groups.counts) < 2:
            raise NotAvailable("Leaving out a group needs at least two groups.")
        self.sample = sample
        self.estimators = [replace(estimator, lam=lam) for lam in lams]
        self.unconverged = 0
        # Otherwise a group's absence changes the others' losses, or they are not quadratic.
        self._separable = sample.family is None and sample.center != "pooled"
        linear = self._separable and estimator.worst_share is None and estimator.method in ("exact", "pooled")
        groups, columns = sample.quadratics.cross.shape
        if not linear and groups**2 * min(columns, DENSE_SIDE) * len(lams) > _MOST_WORK:
            raise NotAvailable(
                f"Leaving out each of {groups:,} groups takes a refit on all the others with this method, "
                "which "
                "would take hours. Merge the groups into fewer; or, to cross-validate, hold out rows with "
                "cv=5."
            )
        #: At each strength: a start for refits, and the coefficients that are known without one.
        self._starts: list[Solution | None] = [start] * len(lams)
        self._known: list[dict[int, Array]] = [{} for _ in lams]
        if self._separable and estimator.method in ("exact", "soft"):
            with suppress(GroupError):  # the refits say which groups are at fault
                self._learn_from_whole(estimator.solver(sample, warm=True), start)

    def _learn_from_whole(self, solver: Solver, start: Solution | None) -> None:
        for point, estimator in enumerate(self.estimators):
            if not isinstance(solver, MaximinSolver) or isinstance(estimator.lam, str):
                return
            start = self._starts[point] = estimator.run(solver, self.sample, start)
            if not solver.losses.soft:
                # A group that does not bind has no part in the certificate, unless it helped to break a tie.
                if start.converged(estimator.tol) and not start.ties:
                    slack = np.flatnonzero(~binding(start.weights, solver.losses.mean_square))
                    self._known[point] = dict.fromkeys(slack.tolist(), start.beta)
            elif estimator.kappa is None:
                betas = soft_refits(solver.losses, solver.penalty, estimator.lam, start.beta)
                if betas is not None:
                    self._known[point] = {
                        int(g): betas[g] for g in np.flatnonzero(~np.isnan(betas).any(axis=1))
                    }

    @cached_property
    def _pooled_gram(self) -> Array | None:
        """The Gram matrix of all groups, if this is a pooled fit that can take each group's part off it."""
        quadratics = self.sample.quadratics
        size = quadratics.cross.shape[1]
        if (
            not self._separable
            or self.estimators[0].method != "pooled"
            or size > min(DENSE_SIDE, self.sample.groups.counts.sum())
        ):
            return None
        return quadratics.gram(quadratics.share, np.arange(size))

    @cached_property
    def _pooled_sums(self) -> tuple[Array, float]:
        quadratics = self.sample.quadratics
        return quadratics.share @ quadratics.cross, float(quadratics.share @ quadratics.mean_square)

    def _pooled_without(self, group: int) -> Sample | None:
        """The other groups as one set, unless the difference has lost its digits."""
        if (total := self._pooled_gram) is None:
            return None
        own = self.sample.group(group)
        share = self.sample.quadratics.share[group]
        cross, square = self._pooled_sums
        gram = total - own.gram(np.array([share]), np.arange(len(total)))
        left = square - share * own.mean_square[0]
        penalty = self.estimators[0].penalty
        if (
            left < _SAFE_SHARE * square
            or (gram.diagonal() <= _SAFE_SHARE * total.diagonal())[penalty.live].any()
        ):
            return None
        dependent, least = dependent_columns(gram[np.ix_(penalty.free, penalty.free)])
        if len(dependent) or least < _SAFE_SHARE:
            return None
        rest = 1 - share
        moments = GramMoments.about_zero(
            self.sample.whole.counts - self.sample.groups.counts[group],
            np.ones(1),
            gram[None] / rest,
            (cross - share * own.cross) / rest,
            np.array([left / rest]),
        )
        return Sample(moments, "none")

    def scores(self, group: int) -> Iterator[GroupScores]:
        """At each strength, how the fit without a group does in that group."""
        sample = self.sample
        test = sample.only(np.array([group])).groups
        train = sample
        solver = None
        last = None
        for point, estimator in enumerate(self.estimators):
            beta = self._known[point].get(group)
            if beta is None:
                if solver is None:
                    train = self._pooled_without(group) or sample.only(
                        np.delete(np.arange(len(sample.set_aside)), group)
                    )
                    solver = estimator.solver(train, warm=True)
                last = estimator.run(solver, train, last or self._starts[point])
                self.unconverged += not last.converged(estimator.tol)
                beta = last.beta
            yield (sample if self._separable else train).scores(beta, test)
