"""Per-group moments: the protocols that their two forms share, and a sample of groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from .._common import Array
from .._families import Family
from .._groups.status import Reason
from .._linalg import generic_weights, inverse_root

CENTRINGS = ("group", "pooled", "none")
#: The number of random projections that are used to detect proportional columns.
PROBES = 4
#: Predictors with a smaller share of their variance in another group vary by rounding error alone.
_NO_SPREAD = 1e-24


class Quadratics(Protocol):
    """Centred moments, which define V_g(b) = 2 c_g'b - b'S_g b for each group.

    Products are remembered by the identity of beta, so a vector is never changed once it is passed.
    """

    @property
    def share(self) -> Array:
        """Each group's share of the total weight."""

    @property
    def mean_square(self) -> Array:
        """Each group's mean square of the centred response."""

    @property
    def cross(self) -> Array:
        """The c_g, a row per group."""

    @property
    def diagonal(self) -> Array:
        """The diagonal of the pooled Gram matrix."""

    @property
    def flat_columns(self) -> Array:
        """The columns that are zero after centring."""

    @property
    def sketch(self) -> Array:
        """The products of the centred columns with `PROBES` random vectors, a row for each."""

    def along(self, beta: Array) -> tuple[Array, Array]:
        """c_g'beta and beta'S_g beta."""

    def rescaled(self, direction: Array, length: float) -> Array:
        """`direction * length`, keeping what `along` has learnt of the direction."""

    def advance(self, beta: Array, direction: Array, length: float) -> Array:
        """`beta + direction * length`, keeping what `along` has just learnt of both."""

    def residual(self, beta: Array, weights: Array) -> Array:
        """c_w - S_w beta, for a mixture w of the groups."""

    def residuals(self, beta: Array, columns: Array) -> Array:
        """c_g - S_g beta on `columns`, which hold every non-zero of beta; a row per group."""

    def gram(self, weights: Array, columns: Array) -> Array:
        """S_w on `columns`, as a new array."""

    def row_space(self, inverse_scale: Array, free: Array) -> "RowSpace | None":
        """Fewer coordinates for a ridge penalty, if the rows are at hand and fewer than the columns."""


class RowSpace(Protocol):
    """Coordinates in which a scaled ridge norm is the plain one; unpenalised columns come last."""

    @property
    def quadratics(self) -> Quadratics:
        """The same explained variances as functions of these coordinates."""

    def expand(self, coordinates: Array) -> Array:
        """The coefficients at these coordinates."""

    def reduce(self, beta: Array) -> Array:
        """Coordinates that give the fitted values of `beta`."""


@dataclass(frozen=True)
class GroupScores:
    """How one set of coefficients does in each of some sets of rows."""

    #: NaN in a set that is set aside.
    explained: Array
    #: The loss without the coefficients: the response's mean square about its centre.
    mean_square: Array
    #: The intercept that goes with the coefficients in each set.
    intercepts: Array
    #: The sampling variance of `explained`, times the rows, at the predictors as they are.
    row_variance: Array
    #: The controls' coefficients that go with them, a row per set.
    control_slopes: Array | None = None

    def only(self, number: int) -> "GroupScores":
        """Those of one set."""
        place = slice(number, number + 1)
        slopes = None if self.control_slopes is None else self.control_slopes[place]
        return GroupScores(
            self.explained[place],
            self.mean_square[place],
            self.intercepts[place],
            self.row_variance[place],
            slopes,
        )


@dataclass(frozen=True)
class PredictionMoments:
    """Per-group moments of the response y and one prediction f, about each group's means."""

    mean_y: Array
    mean_f: Array
    var_y: Array
    var_f: Array
    covariance: Array
    #: With controls, y and f are partialled, and `mean_f` includes the controls' part under these slopes.
    control_slopes: Array | None = None
    set_aside: Array | bool = False

    def about(self, y: Array | float, f: Array | float) -> tuple[Array, Array]:
        """Explained variance and the response's mean square, about the centres `y` and `f`."""
        dy = self.mean_y - y
        df = self.mean_f - f
        return 2 * (self.covariance + dy * df) - self.var_f - df**2, self.var_y + dy**2

    def scores(self, center: str, training: tuple[float, float]) -> GroupScores:
        """The scores under a centring; `training` is what `Sample.means` gives."""
        y, f = (self.mean_y, self.mean_f) if center == "group" else training
        explained, mean_square = self.about(y, f)
        signal = self.var_f + (self.mean_f - f) ** 2
        row_variance = np.maximum(4 * signal * mean_square - (explained + signal) ** 2, 0.0)
        explained = np.where(self.set_aside, np.nan, explained + 0.0)
        return GroupScores(
            explained, mean_square, y - f + np.zeros(len(explained)), row_variance, self.control_slopes
        )


def generic_combination(quadratics: Quadratics) -> Array:
    """Coefficients for a combination of the predictors that varies wherever one of them does."""
    scales = inverse_root(quadratics.diagonal)
    scales[quadratics.flat_columns] = 0.0
    return generic_weights(len(scales)) * scales


class Moments(Protocol):
    """Uncentred moments of some sets of rows: groups, or the cells that groups are merged from."""

    @property
    def counts(self) -> Array:
        """The rows in each set."""

    @property
    def weight_sum(self) -> Array:
        """The total weight of each set."""

    def merge(self, members: Sequence[Array]) -> "Moments":
        """A new set for each list of disjoint sets."""

    def project(self, beta: Array) -> PredictionMoments:
        """The moments of y and X beta."""

    def scores(self, beta: Array, center: str, training: tuple[float, float]) -> GroupScores:
        """How `beta` does in each set under a centring; `training` is what `Sample.means` gives."""

    def set_aside(self) -> Array:
        """The sets in which controls or absorbed effects leave no predictor varying."""

    def control_ranks(self) -> Array:
        """How many coefficients the controls take in each set."""

    def control_moments(self) -> tuple[Array, Array]:
        """Each set's means of the controls and their Gram matrix about those, if there are controls."""

    def constants(self) -> tuple[Array, Array]:
        """For a single set: its constant columns other than zero, and their values."""

    def spans_constant(self) -> bool:
        """For a single set: whether some combination of its columns is constant."""

    def centred(self, center: str, whole: "Moments") -> Quadratics:
        """Centre the sets; `whole` is the one set whose means the pooled centring subtracts."""


@dataclass(frozen=True)
class Sample:
    """The groups of one fit under one centring. `cover` is all rows as one set, if groups overlap."""

    groups: Moments
    center: str
    cover: Moments | None = None
    #: Where rows are at hand: the most that some columns explain in each group, to full accuracy.
    best_from_rows: Callable[["Sample", Array], Array] | None = None
    #: With absorbed effects: the moments that the pooled fit explains, and the levels within each group.
    demeaned: Moments | None = None
    nested_levels: Array | None = None

    @cached_property
    def whole(self) -> Moments:
        """All rows as one set."""
        return self.cover or self.groups.merge([np.arange(len(self.groups.counts))])

    @cached_property
    def quadratics(self) -> Quadratics:
        """The groups, centred."""
        return self.groups.centred(self.center, self.whole)

    @cached_property
    def for_pooled_fit(self) -> "Sample":
        """The sets of rows whose weighted mean the pooled fit explains."""
        if (rows := self.demeaned or self.cover) is not None:
            return Sample(rows, self.center)
        return self if self.family is None else self.active

    @property
    def with_shared_held(self) -> "Sample":
        """The groups alone, whose pooled fit keeps the shared effects that they were given."""
        return self if self.demeaned is None else replace(self, demeaned=None)

    @property
    def pooled(self) -> Quadratics:
        """Those sets, centred."""
        return self.for_pooled_fit.quadratics

    @cached_property
    def set_aside(self) -> Array:
        """The groups that say nothing about the effect, and are set aside from the worst case."""
        return self.groups.set_aside()

    @cached_property
    def reasons(self) -> Array:
        """The `Reason` that holds for all of each group's slopes; `MEASURED` where there is none."""
        quadratics = self.quadratics
        spread = quadratics.along(generic_combination(quadratics))[1]
        cases = {
            Reason.ONE_OUTCOME: getattr(self.groups, "one_outcome", False),
            Reason.NOTHING_VARIES: self.set_aside,
            Reason.UNDETERMINED: spread <= _NO_SPREAD * spread.max(),
            Reason.CONSTANT_RESPONSE: self.mean_square == 0,
        }
        return np.select(list(cases.values()), list(cases), Reason.MEASURED).astype(np.int8)

    @cached_property
    def active(self) -> "Sample":
        """The sample without those groups."""
        if not self.set_aside.any() or self.set_aside.all():
            return self
        kept = np.flatnonzero(~self.set_aside)
        best = None if self.best_from_rows is None else partial(_best_among, self, kept)
        return replace(self.only(kept), best_from_rows=best)

    @property
    def family(self) -> Family | None:
        """The family, unless it is the Gaussian."""
        return getattr(self.groups, "family", None)

    @cached_property
    def mean_square(self) -> Array:
        """Each group's loss without any slopes: the response's mean square, or the null deviance."""
        if self.family is None:
            return self.quadratics.mean_square
        return self.scores(np.zeros(self.quadratics.cross.shape[1]), self.groups).mean_square

    @property
    def variance(self) -> float:
        """That loss, averaged over the groups by size."""
        return float(self.quadratics.share @ self.mean_square)

    @property
    def centred_away(self) -> Array:
        """How many coefficients the centring, the controls and nested effects fit in each group."""
        means = int(self.center == "group") if self.nested_levels is None else self.nested_levels
        return means + self.groups.control_ranks()

    def only(self, groups: Array) -> "Sample":
        """The sample of some of these disjoint groups."""
        levels = None if self.nested_levels is None else self.nested_levels[groups]
        return Sample(self.groups.merge(list(groups[:, None])), self.center, nested_levels=levels)

    def group(self, number: int) -> Quadratics:
        """One group, centred as it is among the others."""
        return self.groups.merge([np.array([number])]).centred(self.center, self.whole)

    def means(self, beta: Array) -> tuple[float, float]:
        """The means of y and X beta that new rows are centred by; zero without centring."""
        if self.center == "none":
            return 0.0, 0.0
        if self.family is not None:  # its intercept stands in for them
            return float(self.scores(beta, self.whole).intercepts[0]), 0.0
        projection = self.whole.project(beta)
        return float(projection.mean_y[0]), float(projection.mean_f[0])

    def scores(self, beta: Array, held_out: Moments) -> GroupScores:
        """How `beta` does in other sets of rows."""
        training = self.means(beta) if self.center == "pooled" else (0.0, 0.0)
        return held_out.scores(beta, self.center, training)

    def score(self, beta: Array, held_out: Moments) -> Array:
        """The explained variance of `beta` in other sets of rows."""
        return self.scores(beta, held_out).explained


def _best_among(sample: Sample, groups: Array, part: Sample, columns: Array) -> Array:
    assert sample.best_from_rows is not None
    return sample.best_from_rows(sample, columns)[groups]
