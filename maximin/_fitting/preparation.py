"""A model's data under one fit's options: its samples of groups, and the estimator for each."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, NotAvailable, renamed_in_errors, the_groups, warn
from .._compatibility import PENALTY, setting
from .._formula.formula import FormulaDesign
from .._frames.dropped_rows import note_on_missing_values
from .._frames.table import is_dask
from .._groups.rules import Blocks, Grouping
from .._linalg import DENSE_SIDE, MAX_SIDE
from .._matrices.observations import Observations
from .._matrices.predictor import LinearPredictor
from .._memory import require_memory
from .._methods.estimator import Estimator, identified, scaled_penalty
from .._moments.base import Quadratics, Sample
from .._moments.controlled_rows import row_moments
from .._moments.controls import null_space_slopes
from .._moments.family_cells import FamilyCells
from .._regressions.groupwise import GroupError
from .._solvers.coordinate_descent import CoordinateDescent, has_kernel, warn_of_missing_kernel
from .._solvers.penalty import Penalty
from .._solvers.solver import TOO_LARGE_FOR_SQUARE
from .._sources.base import Source
from .options import Options

#: More dummies take minutes in every step of a fit, and seconds in all when they are absorbed.
_MOST_DUMMIES = 5_000
#: The square matrices that a step holds at once.
_SQUARE_COPIES = 5


@contextmanager
def naming_groups(labels: pd.Index) -> Iterator[None]:
    """Put labels into an error about particular groups."""
    try:
        yield
    except GroupError as error:
        raise NotAvailable(error.message.format(the_groups(labels[error.groups]))) from None


def group_labels(source: Source, grouping: Grouping) -> pd.Index:
    """The known labels, or numbers from 0 for groups that a rule forms."""
    if source.labels is not None:
        return source.labels
    return pd.RangeIndex(grouping.count, name="block" if isinstance(grouping.rule, Blocks) else "group")


@dataclass(frozen=True)
class PreparedFit:
    """The whole sample at one group count, and the estimator whose scales come from it."""

    source: Source
    grouping: Grouping
    sample: Sample
    estimator: Estimator

    @cached_property
    def labels(self) -> pd.Index:
        """The groups' labels."""
        return group_labels(self.source, self.grouping)

    @property
    def active_labels(self) -> pd.Index:
        """The labels of the groups that are not set aside."""
        return self.labels[~self.sample.set_aside]

    @cached_property
    def constant(self) -> tuple[int, float] | None:
        """The column that stands for the intercept, and its value."""
        if self.sample.center == "none":
            return None
        if not len(self.sample.quadratics.flat_columns):
            return None
        columns, values = self.sample.whole.constants()
        best = int(np.argmax(values == 1)) if len(columns) else None
        return None if best is None else (int(columns[best]), float(values[best]))

    @property
    def features(self) -> set[str]:
        """What the table of conflicts knows this fit by, once every choice is made."""
        estimator = self.estimator
        method = "soft" if estimator.method == "pooled" else estimator.method
        features = {setting("method", method), setting("criterion", estimator.criterion)}
        if len(estimator.penalty.penalised):
            features.add(PENALTY)
        if estimator.worst_share is not None:
            features.add("worst_share")
        if self.grouping.rule is not None:
            features |= replace(self.grouping.rule, count=self.grouping.count)._features
        return features | self.source.features

    def at(self, **choices: Any) -> "PreparedFit":
        """The same with some of the estimator's choices changed."""
        return replace(self, estimator=replace(self.estimator, **choices))

    @property
    def uses_descent(self) -> bool:
        """Whether coordinate descent suits this fit, whether or not its kernel is installed."""
        estimator = self.estimator
        if estimator.lam == "max" or estimator.kappa is not None or not len(estimator.penalty.penalised):
            return False
        with naming_groups(self.active_labels):
            return isinstance(estimator.solver(self.sample), CoordinateDescent)

    def null_direction(self) -> LinearPredictor | None:
        """A random direction in the design's null space, which moves only the undetermined predictions."""
        if self.source.partialled:
            return self.source.null_direction(self.sample)
        sample = self.sample
        penalty = self.estimator.penalty
        size = len(penalty.inverse_scale)
        fitted = len(identified(penalty, sample.quadratics)[0].free) + (self.constant is not None)
        if len(penalty.penalised) or fitted == size or size > DENSE_SIDE:
            return None
        rows = sample.whole.centred("none" if sample.center == "none" else "group", sample.whole)
        gram = rows.gram(np.ones(1), np.arange(size))
        gram[rows.flat_columns] = gram[:, rows.flat_columns] = 0.0
        beta = null_space_slopes(np.zeros((1, size)), gram[None])[0]
        level = 0.0 if sample.center == "none" else -float(sample.whole.project(beta).mean_f[0])
        return LinearPredictor(beta, np.full(len(self.labels) + 1, level))

    def warn_of_columns(self) -> list[str]:
        """Warn of columns that get no coefficient, and of a response that is far from centred."""
        sample = self.sample
        names = self.source.design.names
        penalty = self.estimator.penalty
        notes = []
        flat_columns = np.setdiff1d(
            sample.quadratics.flat_columns, [self.constant[0]] if self.constant else []
        )
        if len(flat_columns):
            reason = {
                "group": "constant within each group and so absorbed by the centring",
                "pooled": "constant and so absorbed by the centring",
                "none": "zero in every row",
            }[sample.center]
            if self.source.partialled:
                reason = "nothing of it is left beside the groups' intercepts, controls and absorbed effects"
            notes.append(f"Set to 0, as {reason}: {names.listing(flat_columns.astype(int))}.")
        kept, least = identified(penalty, sample.quadratics)
        if len(collinear := np.setdiff1d(penalty.free, kept.free)):
            notes.append(
                f"Set to 0, as collinear with earlier columns after centring: {names.listing(collinear)}."
            )
        if least < 1e-10:
            notes.append(
                "Some columns are nearly collinear, so the coefficients have few correct digits. Centre a "
                "variable before you take its powers."
            )
        if sample.center == "none":
            response = sample.whole.project(np.zeros(names.count))
            if response.mean_y[0] ** 2 > response.var_y[0]:
                notes.append(
                    f"The response's mean ({response.mean_y[0]:.4g}) is large beside its spread, and with "
                    "center='none' the worst group is then the one with the smallest mean. Use "
                    "center='group', which is the default for a model with a constant."
                )
        return [warn(note) for note in notes]


class FitPreparer:
    """Builds the `PreparedFit` for each group count that a fit considers."""

    def __init__(
        self, source: Source, center: str | None, options: Options, interpolate: bool = False
    ) -> None:
        #: The most unpenalised columns that the rows allow; with `interpolate` the surplus is set to 0.
        self._most_columns = MAX_SIDE if interpolate else min(source.nobs, MAX_SIDE)
        self.source = source
        self.options = options
        self._center = "group" if source.partialled or source.family else center
        self.grams = options.lam != "max"
        self.factors = options.factors(source.design.names)
        self.free_columns = 0 if self.factors is None else int(np.count_nonzero(self.factors == 0))
        self._check_columns(source.design.names.count if options.lam == 0 else self.free_columns)

    def _check_columns(self, columns: int) -> None:
        if columns > self._most_columns:
            dropped = note_on_missing_values(self.source.notes)
            limit = f"rows ({self.source.nobs:,})" if columns > self.source.nobs else f"{MAX_SIDE:,}"
            raise ValueError(
                f"An unpenalised fit cannot have more columns ({columns:,}) than {limit}. Use "
                f"penalty='lasso' or penalty='ridge', with a positive lam. {dropped or ''}".strip()
            )

    def _check_size(self, penalty: Penalty) -> None:
        """Refuse at once a fit whose square matrices are too large, not after its cross-validation."""
        if self.options.lam == "max":
            return
        names = self.source.design.names
        side = len(penalty.free) if penalty.sparse else min(len(penalty.live), self.source.nobs)
        if side > MAX_SIDE and self.options.lam == "cv":
            raise ValueError(TOO_LARGE_FOR_SQUARE)
        if len(penalty.free) > _MOST_DUMMIES and isinstance(self.source.design, FormulaDesign):
            for term, (start, stop) in (names.terms or {}).items():
                if (
                    stop - start > _MOST_DUMMIES
                    and np.ptp(np.searchsorted(penalty.free, [start, stop])) > _MOST_DUMMIES
                ):
                    raise ValueError(
                        f"The term {term} has {stop - start:,} columns, and an unpenalised term may have "
                        f"{_MOST_DUMMIES:,}. If it is an identifier, absorb it, as in 'y ~ x | firm'."
                    )
        if side <= MAX_SIDE:
            require_memory(
                _SQUARE_COPIES * side**2,
                f"This fit's square matrices, with a side of {side:,},",
                "Use penalty='lasso', or absorb a factor of many levels, as in 'y ~ x | firm'.",
            )

    def unpenalised(self, prepared: PreparedFit) -> PreparedFit:
        """A fit whose lam is 0, treated as any fit without a penalty is."""
        size = self.source.design.names.count
        self._check_columns(size)
        return prepared.at(
            lam=0.0, penalty=scaled_penalty(prepared.sample.quadratics, 2.0, np.zeros(size), False)
        )

    def _default_center(self, sample: Sample) -> str:
        if len(sample.whole.constants()[0]):
            return "group"
        return "group" if sample.whole.spans_constant() else "none"

    def _target(self, sample: Sample) -> Quadratics | None:
        """The predictors of magging's target, centred as new rows are."""
        if self.options.target is None:
            return None
        if is_dask(self.options.target):
            raise ValueError("target must be in memory; pass a sample of the Dask frame, computed.")
        with renamed_in_errors("target", "data"):
            new = self.source.design.new_rows(self.options.target)
        rows = new.rows
        if rows.shape[0] < 2:
            raise ValueError("target needs at least two complete rows.")
        moments = row_moments(
            Observations(rows, np.zeros(rows.shape[0]), None, new.controls), [np.arange(rows.shape[0])]
        )
        return moments.centred("none" if sample.center == "none" else "group", moments)

    def for_many_fits(self, count: int) -> tuple["FitPreparer", PreparedFit]:
        """The preparer of a path or a search, and its fit with `count` groups.

        It forms no Gram matrices if descent on the rows is faster.
        """
        source = self.source
        has_grams = source.uses_grams(count or len(source.sizes), self.grams)
        if has_grams and source.is_very_sparse and self.options.zeta is None:
            by_rows = copy(self)
            by_rows.grams = False
            if (prepared := by_rows.prepare(count)).uses_descent:
                if has_kernel():
                    return by_rows, prepared
                warn_of_missing_kernel()
        return self, self.prepare(count)

    def prepare(self, count: int) -> PreparedFit:
        """The prepared fit with `count` groups from the rule, or with the known groups."""
        options = self.options
        if options.rule is not None:
            options.rule._check(self.source.nobs, count)
        grouping = Grouping(options.rule, count, options.seed)
        with np.errstate(over="ignore", invalid="ignore"):
            sample = self.source.sample(grouping, self._center or "group", self.grams)
            if self._center is None:
                self._center = self._default_center(sample)
                sample = replace(sample, center=self._center)
            _refuse_overflow(sample.quadratics.mean_square, "The response")
            if options.standardize:
                _refuse_overflow(sample.quadratics.diagonal, "A column")
        if isinstance(sample.groups, FamilyCells) and sample.groups.one_outcome.all():
            raise ValueError(
                f"The response {self.source.design.names.response!r} has only one outcome in each group, so "
                "no effect can show in any. Use larger groups, or ones that the response does not define."
            )
        if sample.set_aside.all():
            raise ValueError(
                "No predictor is left varying in any group, once the controls and absorbed effects are taken "
                "out. Remove the control or effect that explains it, or use larger groups."
            )
        penalty = scaled_penalty(sample.quadratics, options.q or 2.0, self.factors, options.standardize)
        self._check_size(penalty)
        share = options.worst_share
        estimator = Estimator(
            penalty,
            lam=options.lam or 0.0,
            kappa=options.kappa,
            method=options.method,
            criterion=options.criterion,
            zeta=options.zeta,
            rescale=options.rescale,
            target=self._target(sample),
            tol=options.tol,
            seed=options.seed,
            worst_share=share
            if share is not None and share * np.count_nonzero(~sample.set_aside) > 1 + 1e-12
            else None,
        )
        return PreparedFit(self.source, grouping, sample, estimator)


def _refuse_overflow(squares: Array, what: str) -> None:
    if not np.isfinite(squares.sum()):
        raise ValueError(f"{what} is too large to be squared. Divide it by a power of ten.")
