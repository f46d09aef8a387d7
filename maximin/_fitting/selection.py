"""Choosing the number of groups, lam and zeta by cross-validation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, counted, warn
from .._linalg import MAX_SIDE, one_thread
from .._moments.base import Moments, Sample
from .._moments.cell_space import in_cell_space
from .._moments.implicit import RowMoments
from .._solvers.certificate import Solution
from .._solvers.deviance import SeparationError
from .._solvers.estimator import Estimator
from .._solvers.groupwise import GroupError
from .._solvers.penalty import Penalty
from .._solvers.share import worst_mean
from .options import is_open
from .preparation import FitPreparer, PreparedFit, naming_groups
from .progress import progress_bar
from .splits import leaving_out, splitting, training_rows

#: The points of the default grid for lam, when it is searched alone and with something else.
_LAMS_ALONE, _LAMS_CROSSED = 50, 20
_COUNTS = (1, 2, 3, 5, 8, 12, 20, 30, 50)
#: The pooled fit, soft ones in units of one over the response's variance, and the exact one.
_ZETAS = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, np.inf])


def lam_grid(lam_max: float, count: int) -> Array:
    """The strengths of a path: evenly spaced on a log scale, down to a thousandth of `lam_max`."""
    return lam_max * np.geomspace(1, 1e-3, count)


@dataclass(frozen=True)
class CVScores:
    """A row of scores for each candidate, and how they were had."""

    table: pd.DataFrame
    scheme: str
    splits: int

    @property
    def best(self) -> pd.Series:
        """The row with the highest score; the simplest candidate among equals."""
        return self.table.iloc[int(np.nanargmax(self.table["score"].to_numpy()))]


class _CandidateSearch:
    """Scores every candidate on every split."""

    def __init__(self, preparer: FitPreparer) -> None:
        self.preparer, self.options, self.source = preparer, preparer.options, preparer.source
        self.prepared_fits = {count: preparer.prepare(count) for count in self._counts()}
        self.zetas = self._zetas()
        self.lams = self._lams()
        self.unconverged, self.failure = 0, ""
        self._starts: dict[tuple[int, Any], Solution] = {}

    def _counts(self) -> Sequence[int]:
        rule = self.options.rule
        if rule is None or isinstance(rule.count, int):
            return [0 if rule is None else rule.count]  # type: ignore[list-item]
        if not isinstance(rule.count, str):
            return rule.count
        rows = training_rows(self.source, self.options)
        most = _COUNTS[-1] if rule._overlaps else rows // max(10, 2 * self.preparer.free_columns)
        return [count for count in _COUNTS if count <= max(most, 2)]

    def _zetas(self) -> Sequence[Any]:
        zeta = self.options.zeta
        if zeta != "cv":
            return zeta if is_open(zeta) else [zeta]
        sample = next(iter(self.prepared_fits.values())).sample
        unit = 1.0 if self.options.criterion == "r2" else sample.variance
        return (_ZETAS / (unit or 1.0)).tolist()

    def _lams(self) -> Sequence[Any]:
        lam = self.options.lam
        if lam != "cv":
            return lam[::-1] if is_open(lam) else [lam or 0.0]
        lam_max = 0.0
        for prepared in self.prepared_fits.values():
            with naming_groups(prepared.active_labels), one_thread:
                solvers = (prepared.at(zeta=zeta).estimator.solver(prepared.sample) for zeta in self.zetas)
                lam_max = max(lam_max, *(solver.lam_max for solver in solvers))
        if not lam_max:
            return [0.0]
        return lam_grid(lam_max, _LAMS_ALONE if len(self.options.searched) == 1 else _LAMS_CROSSED).tolist()

    def _scores(self, count: int, estimator: Estimator, train: Sample, test: Moments) -> Array:
        """The worst test group's explained variance, for each zeta and lam."""
        scores = np.full((len(self.zetas), len(self.lams)), np.nan)
        if self.options.lam == "cv" and self.lams == [0.0] and not len(estimator.penalty.free):
            return np.zeros(scores.shape)  # the effect vanishes, whatever lam is
        usable = (test.counts >= 2) & ~test.idle()
        for row, zeta in enumerate(self.zetas):
            start = self._starts.get((count, zeta))
            try:
                solver = replace(estimator, zeta=zeta).solver(train, warm=True)
                for column, lam in enumerate(self.lams):
                    start = replace(estimator, lam=lam).run(solver, train, start)
                    if not column and lam != "max":
                        self._starts[count, zeta] = start
                    self.unconverged += not start.converged(estimator.tol)
                    scores[row, column] = worst_mean(
                        train.score(start.beta, test)[usable], self.options.worst_share
                    )
            except GroupError as error:
                self.failure = error.message.format("some training groups")
            except SeparationError as error:
                self.failure = str(error)
        return scores

    def _kernels(self) -> dict[int, Array]:
        """For the ridge at its maximal penalty, each count's kernel, where that saves time."""
        kernels: dict[int, Array] = {}
        last = None
        for count, prepared in self.prepared_fits.items():
            moments, penalty = prepared.sample.groups, prepared.estimator.penalty
            if self.options.lam != "max" or penalty.q != 2 or type(moments) is not RowMoments:
                return {}
            size, width = moments.data.rows.shape
            cost = len(self.prepared_fits) * (moments.data.rows.stored + 3 * max(self.prepared_fits) * width)
            if size > min(width, MAX_SIDE) or size**2 > cost:
                return {}
            if last is None or not np.array_equal(last, penalty.inverse_scale):
                if len(kernels) * size**2 > MAX_SIDE**2:
                    break
                last = penalty.inverse_scale
                kernel = moments.data.rows.kernel(np.arange(size), last, prepared.sample.center != "none")
            kernels[count] = kernel
        return kernels

    def _tasks(self) -> tuple[int, list[str], Iterator[tuple[int, Estimator, Sample, Moments]]]:
        """The number of splits, notes on them, and what to fit and test for each split and count."""
        if self.options.scheme == "groups":
            ((count, prepared),) = self.prepared_fits.items()
            pairs = leaving_out(prepared.sample)
            return len(prepared.labels), [], ((count, prepared.estimator, *pair) for pair in pairs)
        splits, kernels = splitting(self.source, list(self.prepared_fits), self.options), self._kernels()

        def tasks() -> Iterator[tuple[int, Estimator, Sample, Moments]]:
            for cells, split in splits.over(self.source, self.preparer.grams):
                spaces: dict[int, RowMoments] = {}  # counts with one kernel share the coordinates
                for count, prepared in self.prepared_fits.items():
                    estimator, moved = prepared.estimator, cells
                    if count in kernels and isinstance(cells, RowMoments):
                        if id(kernels[count]) not in spaces:
                            spaces[id(kernels[count])] = in_cell_space(
                                kernels[count], cells, split.training_cells
                            )
                        moved = spaces[id(kernels[count])]
                        plain = Penalty(2.0, np.ones(moved.data.rows.shape[1]), estimator.penalty.free)
                        estimator = replace(estimator, penalty=plain)
                    train = split.sample(moved, count, prepared.sample.center)
                    if not (filled := train.groups.counts > 0).all():  # a small overlapping group
                        train = replace(train, groups=train.only(np.flatnonzero(filled)).groups)
                    yield count, estimator, train, moved.merge(split.test)

        return len(splits), splits.notes, tasks()

    def run(self) -> tuple[CVScores, list[str]]:
        splits, notes, tasks = self._tasks()
        shape = (splits, len(self.prepared_fits), len(self.zetas), len(self.lams))
        found = []
        with progress_bar(int(np.prod(shape)), "Cross-validating", self.options.progress) as bar, one_thread:
            for task in tasks:
                found.append(self._scores(*task))
                bar.update(found[-1].size)
        scores = np.reshape(found, (splits, -1))
        scores = scores[~np.isinf(scores).any(axis=1)]  # splits in which no group had rows to test on
        if np.isnan(scores).any(axis=0).all():
            raise ValueError(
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
        return CVScores(table, str(self.options.scheme), splits), notes


def _edges(selection: CVScores) -> list[str]:
    """Notes on what a choice does not show, and on choices beyond which better candidates may lie."""
    notes, best = [], selection.best
    if best.get("n_groups", 1) > 1:
        notes.append(
            "Cross-validation can prefer several groups merely because they shrink the fit, so their number "
            "is no evidence of regimes; heterogeneity() tests for those."
        )
    for name in selection.table.columns[:-2]:
        candidates, chosen = selection.table[name], best[name]
        if chosen in (candidates.min(), candidates.max()) and candidates.nunique() > 1:
            side = "largest" if chosen == candidates.max() else "smallest"
            meaning = {
                ("n_groups", 1): "One group is the pooled fit, so forming groups did not help.",
                (
                    "zeta",
                    0,
                ): "That is the pooled fit: guarding the worst group did not help on held-out rows.",
                ("zeta", np.inf): "That is the exact maximin fit.",
                ("lam", 0): "That is the unpenalised fit.",
            }.get((name, chosen), "A better value may lie beyond it: pass a wider list.")
            notes.append(
                f"The chosen {name} = {chosen:.4g} is at the edge of the candidates, the {side}. {meaning}"
            )
    return notes


def choose(preparer: FitPreparer) -> tuple[PreparedFit, CVScores | None, list[str]]:
    """The fit to make, cross-validated if anything is open, with notes on the search."""
    options = preparer.options
    if not options.searched:
        count = 0 if options.rule is None else options.rule.count
        assert isinstance(count, int)
        return preparer.prepare(count), None, []
    search = _CandidateSearch(preparer)
    selection, notes = search.run()
    best = selection.best
    prepared = (
        search.prepared_fits[int(best["n_groups"])]
        if "n_groups" in best
        else next(iter(search.prepared_fits.values()))
    )
    return (
        prepared.at(**{name: float(best[name]) for name in ("lam", "zeta") if name in best}),
        selection,
        notes + _edges(selection),
    )
