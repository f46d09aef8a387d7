"""Choosing the number of groups, lam and zeta by cross-validation."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common import Array, NotAvailable, counted, warn
from .._criteria import CRITERIA
from .._linalg import DENSE_SIDE, MAX_SIDE, one_thread
from .._methods.estimator import Estimator
from .._methods.separation import SeparationError
from .._methods.share import worst_mean
from .._moments.base import Moments, Sample
from .._moments.cell_space import in_cell_space
from .._moments.row_moments import RowMoments
from .._regressions.groupwise import GroupError
from .._solvers.certificate import Solution
from .._solvers.coordinate_descent import has_kernel
from .._solvers.penalty import Penalty
from .._solvers.solver import Solver
from .cv_scores import CVScores, is_past_best, notes_on_choice
from .leaving_out import LeftOutFits
from .options import is_searched
from .preparation import FitPreparer, PreparedFit, naming_groups
from .progress import check_fit_count, progress_bar
from .splits import SplitSchedule, split_count, splitting, training_rows
from .threads import in_threads

#: The length of the default grid of lam.
_LAMS_ALONE = 50
#: Its length when the number of groups or zeta is searched too.
_LAMS_CROSSED = 20
#: The share of that grid between two checks for an early stop.
_ROUND_SHARE = 0.12
#: Scores are equal if they differ by less than this share of the response's variance.
_EQUAL_SCORES = 1e-12
#: A large search's held-out fits need no more, as their scores' noise is far above this.
_WIDE_TOL = 1e-4
#: Coordinate descent keeps the solvers of so many splits at once.
_MOST_KEPT_TASKS = 20
#: The default candidates for the number of groups.
_COUNTS = (1, 2, 3, 5, 8, 12, 20, 30, 50)
#: The pooled fit, soft ones in units of one over the response's variance, and the exact one.
_ZETAS = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, np.inf])


class _Task(NamedTuple):
    """What to fit and test, for one split and one number of groups."""

    groups: int
    estimator: Estimator
    train: Sample
    test: Moments


class Choice(NamedTuple):
    """The fit to make; and if anything was searched, the scores and notes on the search."""

    prepared: PreparedFit
    scores: "CVScores | None"
    notes: list[str]


def lam_grid(lam_max: float, count: int) -> Array:
    """The strengths of a path: evenly spaced on a log scale, down to a thousandth of `lam_max`."""
    return lam_max * np.geomspace(1, 1e-3, count)


class _CandidateSearch:
    """Scores every candidate on every split."""

    def __init__(self, preparer: FitPreparer) -> None:
        self.options = preparer.options
        self.source = preparer.source
        self._check_fits(1)
        counts = self._counts(preparer.free_columns)
        self._check_fits(len(counts))
        self.preparer, first = preparer.for_many_fits(counts[0])
        #: Whether only the search works on rows, and the final fit has Gram matrices.
        self.skips_grams = self.preparer is not preparer
        self.prepared_fits = {counts[0]: first} | {
            count: self.preparer.prepare(count) for count in counts[1:]
        }
        self.zetas = self._zetas()
        self.lams = self._lams()
        self._check_fits(len(counts) * len(self.zetas) * len(self.lams))
        self.unconverged = 0
        self.failure = ""
        self.separated = False
        #: For each count and zeta: the last split's first solution, and where each split's path has got to.
        self._starts: dict[tuple[int, Any], Solution] = {}
        self._reached: dict[tuple[int, Any], tuple[Solution, Array]] = {}
        #: Each split's solver, where those are small enough to keep between rounds.
        self._solvers: dict[tuple[int, Any], Solver] = {}

    def _check_fits(self, candidates: int) -> None:
        check_fit_count(
            candidates * split_count(self.source, self.options),
            "Cross-validation",
            "Use fewer splits, as with cv=5, or shorter lists of candidates.",
        )

    def _counts(self, free_columns: int) -> Sequence[int]:
        rule = self.options.rule
        if rule is None or isinstance(rule.count, int):
            return [self.options.given_count]
        if not isinstance(rule.count, str):
            return rule.count
        rows = training_rows(self.source, self.options)
        most = _COUNTS[-1] if rule._overlaps else rows // max(10, 2 * free_columns)
        return [count for count in _COUNTS if count <= max(most, 2)]

    def _zetas(self) -> Sequence[Any]:
        zeta = self.options.zeta
        if zeta != "cv":
            return zeta if is_searched(zeta) else [zeta]
        variance = np.array(next(iter(self.prepared_fits.values())).sample.variance or 1.0)
        denominator = CRITERIA[self.options.criterion].denominator
        return (_ZETAS / (variance if denominator is None else variance / denominator(variance))).tolist()

    def _lams(self) -> Sequence[Any]:
        lam = self.options.lam
        if lam != "cv":
            return lam[::-1] if is_searched(lam) else [lam or 0.0]
        lam_max = 0.0
        for prepared in self.prepared_fits.values():
            with naming_groups(prepared.active_labels), one_thread:
                solvers = (prepared.at(zeta=zeta).estimator.solver(prepared.sample) for zeta in self.zetas)
                lam_max = max(lam_max, *(solver.lam_max for solver in solvers))
        if not lam_max:
            return [0.0]
        return lam_grid(lam_max, _LAMS_ALONE if len(self.options.searched) == 1 else _LAMS_CROSSED).tolist()

    @cached_property
    def _uses_descent(self) -> bool:
        return next(iter(self.prepared_fits.values())).at(zeta=self.zetas[-1]).uses_descent

    @cached_property
    def _keeps_tasks(self) -> bool:
        """Whether all splits' samples and solvers are held at once."""
        few = len(self.prepared_fits) * split_count(self.source, self.options) <= _MOST_KEPT_TASKS
        return self.options.one_of_many or (few and self._uses_descent)

    @property
    def _tol(self) -> float:
        """The tolerance of the held-out fits."""
        columns = self.source.design.names.count
        large = self.options.one_of_many or (
            columns > DENSE_SIDE
            and not self.skips_grams
            and (columns > self.source.nobs or self._uses_descent)
        )
        return max(self.options.tol, _WIDE_TOL) if large and self.options.lam != "max" else self.options.tol

    @property
    def _always_vanishes(self) -> bool:
        unpenalised = next(iter(self.prepared_fits.values())).estimator.penalty.free
        return self.options.lam == "cv" and self.lams == [0.0] and not len(unpenalised)

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        """A candidate that cannot be fitted on some split gets no score."""
        try:
            yield
        except GroupError as error:
            self.failure = error.message.format("some training groups")
        except SeparationError as error:
            self.failure = f"In some training set: {error}"
            self.separated = True

    def _start(self, number: int, count: int, zeta: Any, size: int) -> Solution | None:
        if (number, zeta) not in self._reached:
            return self._starts.get((count, zeta))
        solution, columns = self._reached.pop((number, zeta))
        beta = np.zeros(size)
        beta[columns] = solution.beta
        return replace(solution, beta=beta)

    def _solver(self, number: int, task: _Task, zeta: Any) -> Solver:
        solver = self._solvers.get((number, zeta)) or replace(task.estimator, zeta=zeta).solver(
            task.train, warm=True
        )
        if self._keeps_tasks:
            self._solvers[number, zeta] = solver
        return solver

    def _workers(self, tasks: Sequence[_Task] | None) -> int:
        """How many threads the splits get. Only the kernel runs without the interpreter's lock."""
        if not (tasks and self._uses_descent and has_kernel() and len(self.zetas) == 1):
            return 1
        for number, task in enumerate(tasks):  # HiGHS finds the paths' onsets, and is kept to this thread
            with self._noting_failure():
                _ = self._solver(number, task, self.zetas[0]).lam_max
        return min(len(tasks), one_thread.allowed_outside)

    def _scores(self, number: int, task: _Task, points: range) -> Array:
        """The worst test group's explained variance, for each zeta and the lams at `points`."""
        count, estimator, train, test = task
        if self._always_vanishes:
            return np.zeros((len(self.zetas), len(points)))
        scores = np.full((len(self.zetas), len(points)), np.nan)
        usable = (test.counts >= 2) & ~test.set_aside()
        for row, zeta in enumerate(self.zetas):
            start = self._start(number, count, zeta, len(estimator.penalty.inverse_scale))
            with self._noting_failure():
                solver = self._solver(number, task, zeta)
                for column, point in enumerate(points):
                    start = replace(estimator, lam=self.lams[point]).run(solver, train, start)
                    if not point and self.lams[point] != "max":
                        self._starts[count, zeta] = start
                    self.unconverged += not start.converged(estimator.tol)
                    scores[row, column] = worst_mean(
                        train.score(start.beta, test)[usable], self.options.worst_share
                    )
                if start is not None and points.stop < len(self.lams):
                    columns = np.flatnonzero(start.beta)
                    self._reached[number, zeta] = replace(start, beta=start.beta[columns]), columns
        return scores

    def _row_products(self) -> Array | None:
        """The rows' inner products, where they speed up a search for the ridge at its maximal penalty.

        That takes one scaling of the columns for all numbers of groups, which standardising does not give.
        """
        first, *others = self.prepared_fits.values()
        moments, penalty = first.sample.groups, first.estimator.penalty
        if self.options.lam != "max" or penalty.q != 2 or type(moments) is not RowMoments:
            return None
        rows = moments.data.rows
        size, width = rows.shape
        cost = len(self.prepared_fits) * (rows.stored + 3 * max(self.prepared_fits) * width)
        same = all(
            np.array_equal(fit.estimator.penalty.inverse_scale, penalty.inverse_scale) for fit in others
        )
        if not same or len(penalty.free) or size > min(width, MAX_SIDE) or size**2 > cost:
            return None
        return rows.kernel(np.arange(size), penalty.inverse_scale, first.sample.center != "none")

    def _tasks(self, splits: SplitSchedule, row_products: Array | None) -> Iterator[_Task]:
        """What to fit and test, for each split and count."""
        for cells, split in splits.over(self.source, self.preparer.grams):
            plain = None
            if row_products is not None and isinstance(cells, RowMoments):
                cells = in_cell_space(row_products, cells, split.training_cells)
                plain = Penalty(2.0, np.ones(cells.data.rows.shape[1]), np.zeros(0, int))
            for count, prepared in self.prepared_fits.items():
                estimator = replace(
                    prepared.estimator, tol=self._tol, penalty=plain or prepared.estimator.penalty
                )
                train = split.sample(cells, count, prepared.sample.center)
                if not (filled := train.groups.counts > 0).all():  # a small overlapping group
                    train = replace(train, groups=train.only(np.flatnonzero(filled)).groups)
                yield _Task(
                    count,
                    estimator,
                    self.source.for_fitting(train, self.preparer.grams),
                    cells.merge(split.test),
                )

    def _rounds(self) -> list[range]:
        """The lams in the rounds after which the search may stop. Only a wide lasso's default grid may."""
        count = len(self.lams)
        wide = self.source.design.names.count > self.source.nobs or self.options.one_of_many
        if not (wide and self.options.lam == "cv" and self.options.q == 1):
            return [range(count)]
        step = max(round(_ROUND_SHARE * count), 1)
        return [range(a, b) for a, b in itertools.pairwise([0, *range(2 * step, count, step), count])]

    def _holding_out_rows(self) -> tuple[Array, list[str]]:
        """The scores by split, count, zeta and lam; and notes."""
        splits = splitting(self.source, list(self.prepared_fits), self.options)
        row_products = self._row_products()
        scores = np.full((len(splits), len(self.prepared_fits), len(self.zetas), len(self.lams)), np.nan)
        by_task = scores.reshape(-1, *scores.shape[2:])
        notes = list(splits.notes) if scores[0].size > 1 else []
        with progress_bar(scores.size, "Cross-validating", self.options.progress) as bar, one_thread:
            kept = list(self._tasks(splits, row_products)) if self._keeps_tasks else None
            workers = self._workers(kept)
            for points in self._rounds():
                if points.start and is_past_best(scores[..., : points.start], len(self.lams)):
                    notes.append(
                        f"The search stopped at lam = {self.lams[points.start - 1]:.4g}, where the held-out "
                        "score was clearly past its best, so cv.table has no score for the "
                        f"{len(self.lams) - points.start} smaller values. A list given as lam is run in full."
                    )
                    break
                tasks = enumerate(kept or self._tasks(splits, row_products))
                scoring = (partial(self._scores, number, task, points) for number, task in tasks)
                for number, found in enumerate(in_threads(scoring, workers)):
                    by_task[number][:, points] = found
                    bar.update(len(self.zetas) * len(points))
        return scores, notes

    def _leaving_out_groups(self) -> Array:
        """The scores by group left out, zeta and lam."""
        (prepared,) = self.prepared_fits.values()
        sample = prepared.sample.active
        scores = np.full((len(sample.set_aside), len(self.zetas), len(self.lams)), np.nan)
        with progress_bar(scores.size, "Cross-validating", self.options.progress) as bar, one_thread:
            for row, zeta in enumerate(self.zetas):
                refits = LeftOutFits(replace(prepared.estimator, zeta=zeta), sample, self.lams)
                for group in range(len(scores)):
                    with self._noting_failure():
                        for column, found in enumerate(() if self._always_vanishes else refits.scores(group)):
                            scores[group, row, column] = found[1].explained[0]
                    bar.update(len(self.lams))
                self.unconverged += refits.unconverged
        return np.zeros(scores.shape) if self._always_vanishes else scores[sample.groups.counts >= 2]

    def run(self) -> tuple[CVScores, list[str]]:
        if self.options.scheme == "groups":
            scores = self._leaving_out_groups()
            notes = list[str]()
            splits = split_count(self.source, self.options)
        else:
            scores, notes = self._holding_out_rows()
            splits = len(scores)
        scores = scores.reshape(len(scores), math.prod(scores.shape[1:]))
        scores = scores[~np.isinf(scores).any(axis=1)]  # splits in which no group had rows to test on
        if np.isnan(scores).any(axis=0).all():
            raise (SeparationError if self.separated else NotAvailable)(
                f"No candidate could be cross-validated. {self.failure or 'The groups are too small.'}"
            )
        if self.failure:
            notes.append(f"Some candidates have no score. {self.failure}")
        if self.unconverged:
            notes.append(warn(f"In cross-validation, {counted(self.unconverged, 'fit')} did not converge."))
        grid = pd.MultiIndex.from_product(
            [list(self.prepared_fits), self.zetas, self.lams], names=["n_groups", "zeta", "lam"]
        )
        table = grid.to_frame(index=False)[self.options.searched]
        table["score"] = scores.mean(axis=0)
        if self.options.scheme == "groups":  # each split is one group
            worst = [worst_mean(column, self.options.worst_share) for column in scores.T]
            table["score"] = np.where(table["score"].isna(), np.nan, worst)
        table["se"] = scores.std(axis=0, ddof=1) / np.sqrt(len(scores)) if len(scores) > 1 else np.nan
        rounding = _EQUAL_SCORES * next(iter(self.prepared_fits.values())).sample.variance
        return CVScores(table, str(self.options.scheme), splits, rounding), notes


def choose(preparer: FitPreparer) -> Choice:
    """The fit to make, with any cross-validated choices and the notes on them."""
    options = preparer.options
    if not options.searched:
        return Choice(preparer.prepare(options.given_count), None, [])
    search = _CandidateSearch(preparer)
    selection, notes = search.run()
    best = selection.best
    count = int(best["n_groups"]) if "n_groups" in best else next(iter(search.prepared_fits))
    prepared = preparer.prepare(count) if search.skips_grams else search.prepared_fits[count]
    prepared = prepared.at(**{name: float(best[name]) for name in ("lam", "zeta") if name in best})
    reaches_lam_max = options.lam == "cv"
    if not reaches_lam_max and best.get("lam") == search.lams[0]:
        with naming_groups(prepared.active_labels), one_thread:
            reaches_lam_max = best["lam"] >= prepared.estimator.solver(prepared.sample).lam_max
    return Choice(prepared, selection, notes + notes_on_choice(selection, reaches_lam_max))
