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
from .._methods.family_loop import FamilyLoop
from .._methods.separation import SeparationError
from .._moments.base import GroupScores, Sample
from .._moments.gram import GramMoments, GramQuadratics
from .._regressions.groupwise import GroupError
from .._solvers.certificate import Solution
from .._solvers.coordinate_descent import CoordinateDescent
from .._solvers.losses import Losses, binding
from .._solvers.soft_refits import soft_refits
from .._solvers.solver import MaximinSolver, Solver

#: A sum less one of its parts keeps enough digits while this share of each column's variance is left.
_SAFE_SHARE = 1e-5
#: Where every group needs a refit: the most groups squared, times columns, times strengths. About an hour.
_MOST_WORK = 2e10
#: Under a family one Newton step stands for a refit, if it moves the linear predictor by no more than
#: this in root mean square. What it then leaves of the objective is of about the fourth power of that.
SHORT_STEP = 5e-3


class LeftOutFits:
    """One estimator at some strengths `lams`, refitted without any one of a sample's disjoint groups."""

    def __init__(
        self, estimator: Estimator, sample: Sample, lams: Sequence[Any], start: Solution | None = None
    ) -> None:
        if len(sample.groups.counts) < 2:
            raise NotAvailable("Leaving out a group needs at least two groups.")
        self.sample = sample = sample.with_shared_held
        self.estimators = [replace(estimator, lam=lam) for lam in lams]
        self.unconverged = 0
        # Otherwise a group's absence changes the others' losses.
        self._separable = sample.center != "pooled"
        linear = self._separable and estimator.worst_share is None and estimator.method in ("exact", "pooled")
        groups, columns = sample.quadratics.cross.shape
        if not linear and groups**2 * min(columns, DENSE_SIDE) * len(lams) > _MOST_WORK:
            raise NotAvailable(
                f"Leaving out each of {groups:,} groups takes a refit on all the others with this method, "
                "which would take hours. Merge the groups into fewer; or, to cross-validate, hold out rows "
                "with cv=5."
            )
        #: At each strength: a start for refits, and the coefficients that are known without one.
        self._starts: list[Solution | None] = [start] * len(lams)
        self._known: list[dict[int, Array]] = [{} for _ in lams]
        methods = ("exact", "soft") if sample.family is None else ("exact", "soft", "pooled")
        if self._separable and estimator.method in methods and estimator.worst_share is None:
            with suppress(GroupError, SeparationError):  # the refits say what is at fault
                self._learn_from_whole(estimator.solver(sample, warm=True), start)

    def _learn_from_whole(self, solver: Solver, start: Solution | None) -> None:
        for point, estimator in enumerate(self.estimators):
            if not isinstance(solver, MaximinSolver | FamilyLoop | CoordinateDescent) or isinstance(
                estimator.lam, str
            ):
                return
            start = self._starts[point] = estimator.run(solver, self.sample, start)
            losses = solver.local_losses if isinstance(solver, FamilyLoop) else solver.losses
            betas = None
            if estimator.method == "pooled":
                betas = (
                    None if isinstance(solver, CoordinateDescent) else self._pooled_steps(estimator, losses)
                )
            elif not losses.soft:
                # A group that does not bind has no part in the certificate, unless it helped to break a tie.
                if start.converged(estimator.tol) and not start.ties:
                    slack = np.flatnonzero(~binding(start.weights, self.sample.mean_square))
                    self._known[point] = dict.fromkeys(slack.tolist(), start.beta)
            elif estimator.kappa is None:
                betas = soft_refits(losses, solver.penalty, estimator.lam, start.beta)
            if betas is not None:
                usable = ~np.isnan(betas).any(axis=1) & self._are_near(betas, start.beta)
                self._known[point] = {int(g): betas[g] for g in np.flatnonzero(usable)}

    def _are_near(self, betas: Array, start: Array) -> Array | bool:
        """Whether solutions of the quadratic model at `start` are those of the true losses."""
        if (family := self.sample.family) is None:
            return True
        quadratics = self.sample.quadratics
        steps = (betas - start) / family.scale
        gram = quadratics.gram(quadratics.share, np.arange(len(start)))
        return ((steps @ gram) * steps).sum(axis=1) <= SHORT_STEP**2

    def _pooled_steps(self, estimator: Estimator, model: Losses) -> Array | None:
        """The pooled fit without each group, on a family's quadratic model of the groups' losses."""
        quadratics = model.quadratics
        if not isinstance(quadratics, GramQuadratics):
            return None
        weight_sum = model.to_groups(np.ones(1))
        curvature = weight_sum / self.sample.quadratics.share
        moments = GramMoments.about_zero(
            self.sample.groups.counts,
            self.sample.groups.weight_sum,
            quadratics.grams * curvature[:, None, None],
            quadratics.cross * curvature[:, None],
            quadratics.mean_square * curvature,
        )
        steps = LeftOutFits(estimator, Sample(moments, "none"), [estimator.lam])
        return np.array([next(steps._fits(group))[0] for group in range(len(weight_sum))])

    @cached_property
    def _known_scores(self) -> list[GroupScores | None]:
        """Under a family: at each strength, all groups' scores where they are known, in the same passes."""
        if self.sample.family is None:
            return [None] * len(self._known)
        found: list[GroupScores | None] = []
        for known, start in zip(self._known, self._starts, strict=True):
            if not known or start is None:
                found.append(None)
                continue
            beta = start.beta
            if any(other is not beta for other in known.values()):
                beta = np.array([known.get(group, beta) for group in range(len(self.sample.set_aside))])
            found.append(self.sample.scores(beta, self.sample.groups))
        return found

    @cached_property
    def _pooled_gram(self) -> Array | None:
        """The Gram matrix of all groups, if this is a pooled fit that can take each group's part off it."""
        quadratics = self.sample.quadratics
        size = quadratics.cross.shape[1]
        if (
            not self._separable
            or self.sample.family is not None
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

    def _fits(self, group: int) -> Iterator[tuple[Array, Sample]]:
        """At each strength, the coefficients without a group, and the sample that centres its rows."""
        sample = self.sample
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
            yield beta, sample if self._separable else train

    def scores(self, group: int) -> Iterator[tuple[Array, GroupScores]]:
        """At each strength, the fit without a group, and how it does in that group."""
        test = None
        for point, (beta, train) in enumerate(self._fits(group)):
            if group in self._known[point] and (scores := self._known_scores[point]) is not None:
                yield beta, scores.only(group)
            else:
                test = test or self.sample.only(np.array([group])).groups
                yield beta, train.scores(beta, test)
