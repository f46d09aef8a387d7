"""Sets of rows under a family. They offer what moments offer, by going back to the rows."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from .._common import Array, NotAvailable
from .._families import Family, Huber
from .._groups.ranges import CellPicker, RowLayout
from .._linalg import TINY, generalised_inverses, without_constants
from .._matrices.observations import ColumnNames, Observations
from .base import GroupScores, Moments, PredictionMoments, Quadratics, generic_combination
from .gram import GramMoments
from .passes import PassSums, Point, SetRows, first_effects, own_pass, working_pass
from .row_moments import ProductCache

T = TypeVar("T")
_MOST_STEPS = 200
#: A set's intercept and controls have converged when the predicted decrease is below this share of its
#: deviance. That last step is taken without evaluating it.
_CONVERGED = 1e-9
#: Own slopes are fitted more tightly, so that infinite ones can be recognised.
_SLOPES_CONVERGED = 1e-12
#: The damping starts at 1, and is divided by this after each successful step.
DAMPING_FALL = 30
LEAST_DAMPING = 1e-3
#: A smaller share of the usual curvature comes from rows that are predicted perfectly.
_NOTHING_LEFT = 1e-7


@dataclass(frozen=True)
class RowAccess:
    """How to get back to some cells of rows: the source's `gather`, and the picker of the cells."""

    gather: Callable[..., Any]
    picker: CellPicker
    #: In memory, what remembers X beta for all sets of these rows.
    products: ProductCache | None
    #: Whether the rows have free effects, and whether some stand for several observations.
    has_effects: bool = False
    has_frequency: bool = False


def _on_sets(
    picker: CellPicker,
    members: Sequence[Array],
    measure: Callable[[SetRows], T],
    data: Observations,
    layout: RowLayout,
) -> T:
    cells = picker(layout)
    return measure(SetRows(data, [np.concatenate([cells[cell] for cell in sets]) for sets in members]))


@dataclass(frozen=True)
class OwnFit:
    """Each set's best own coefficients, with its deviance and its residuals' mean square there."""

    point: Point
    deviance: Array
    squares: Array
    #: The last step, which stays large where the best coefficients are infinite.
    step: Array
    effect_step: Array | float
    #: False where the steps stalled before they converged.
    converged: Array


class FamilyCells:
    """`Moments` under a family. `plain` are the same sets' least-squares moments, which set the scales."""

    def __init__(
        self,
        family: Family,
        plain: Moments,
        access: RowAccess,
        names: ColumnNames,
        members: Sequence[Array] | None = None,
    ) -> None:
        self.family = family
        self.plain = plain
        self._access = access
        self.names = names
        self._members = list(np.arange(len(plain.counts))[:, None]) if members is None else members
        self.weight_sum = plain.weight_sum
        self._rows: SetRows | None = None
        self._last: OwnFit | None = None
        self.counts = self.run(SetRows.observations) if access.has_frequency else plain.counts

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rows": None}

    @property
    def in_memory(self) -> bool:
        """Whether passes are cheap, and can keep a value for each row."""
        return self._access.products is not None

    def run(self, measure: Callable[[SetRows], T], join: Callable[[T, T], T] = operator.add) -> T:
        """One pass over the sets' rows."""
        access = self._access
        if access.products is None:
            return access.gather(partial(_on_sets, access.picker, self._members, measure), join)
        if self._rows is None:
            self._rows = access.gather(
                partial(_on_sets, access.picker, self._members, lambda rows: rows), join
            )
            self._rows.products = access.products
        return measure(self._rows)

    def merge(self, members: Sequence[Array]) -> "FamilyCells":
        cells = [np.concatenate([self._members[member] for member in sets]) for sets in members]
        return FamilyCells(self.family, self.plain.merge(members), self._access, self.names, cells)

    @cached_property
    def mean_response(self) -> Array:
        """Each set's mean response."""
        return self.plain.project(np.zeros(self.names.count)).mean_y

    @property
    def one_outcome(self) -> Array:
        """The sets whose response is always at one end of its range."""
        return self.family.at_limit(self.mean_response)

    def set_aside(self) -> Array:
        return self.plain.set_aside() | self.one_outcome | self._exhausted_by_controls

    @property
    def controls_can_separate(self) -> bool:
        """Whether a set's controls could predict some of its rows perfectly."""
        return self.names.controls is not None and not isinstance(self.family, Huber)

    @property
    def least_curvature(self) -> Array:
        """The curvature per row below which each set says nothing about a slope."""
        mean = self.mean_response
        return _NOTHING_LEFT * self.family.terms(mean, self.family.link(mean), 0.0).curvature

    @cached_property
    def _exhausted_by_controls(self) -> Array:
        """The sets in which no predictor varies outside the rows that the controls predict perfectly."""
        if not self.controls_can_separate:
            return np.zeros(len(self.counts), bool)
        plain = self.plain.centred("group", self.plain)
        direction = generic_combination(plain)
        grams = isinstance(self.plain, GramMoments)
        measure = partial(working_pass, self.family, self.null.point, LEAST_DAMPING, grams, None)
        working = self.run(measure).moments
        left = working.centred("group", working).along(direction)[1] * working.weight_sum
        return left <= self.least_curvature * self.weight_sum * plain.along(direction)[1]

    def control_moments(self) -> tuple[Array, Array]:
        return self.plain.control_moments()

    def control_ranks(self) -> Array:
        return self.plain.control_ranks()

    def constants(self) -> tuple[Array, Array]:
        return self.plain.constants()

    def spans_constant(self) -> bool:
        return self.plain.spans_constant()

    def centred(self, center: str, whole: Moments) -> Quadratics:
        return self.plain.centred("group", self.plain)

    def _own_step(self, sums: PassSums, own: Array, prior: Array | None) -> tuple[Array, Array]:
        """Newton's step in each set's own coefficients, and the predicted decrease of its deviance."""
        moments = sums.moments
        size = own.shape[1] - 1
        grams = moments.scatter[:, :-1, :-1].copy()
        negative_gradient = moments.scatter[:, :-1, -1].copy()
        if prior is not None:
            grams[:, size - len(prior) :, size - len(prior) :] += prior
            negative_gradient[:, size - len(prior) :] -= own[:, -len(prior) :] @ prior
        grams = without_constants(grams, moments.means[:, :-1], moments.weight_sum)
        slopes = (
            (generalised_inverses(grams).matrices @ negative_gradient[..., None])[..., 0]
            if size
            else negative_gradient
        )
        level = moments.means[:, -1]
        intercept = self.family.intercept_step(level) - (moments.means[:, :-1] * slopes).sum(axis=1)
        predicted_decrease = (
            moments.weight_sum * level**2 + (slopes * negative_gradient).sum(axis=1) + sums.absorbed_gain
        )
        return np.column_stack([intercept, slopes]), predicted_decrease

    def fit_each(self, start: Point, damping: float = 1.0, prior: Array | None = None) -> OwnFit:
        """Fit every set's own coefficients by Newton's method, all sets in the same passes.

        `prior` is the matrix of a ridge penalty on the own slopes, in units of the summed deviance.
        """
        own = start.own
        count = len(self.counts)
        weight_sum = np.maximum(self.weight_sum, TINY)
        dampings = np.full(count, damping)
        size = np.zeros((count, 1))
        step = np.zeros(own.shape)
        values = np.full(count, np.inf)
        squares = np.zeros(count)
        predicted_decrease = np.zeros(count)
        first = None
        # Rounding can leave an exact fit with a deviance of zero, or below.
        exact_fit = 1e-24 * weight_sum * self.family.scale**2
        effects = start.effects
        effect_step: Array | float = 0.0
        # Each row's set, where the rows have effects that move with their set's step.
        sets = self.run(operator.attrgetter("sets")) if self._access.has_effects else 0
        for _ in range(_MOST_STEPS):
            trial = own + size * step
            trial_effects = effects + size[sets, 0] * effect_step
            point = replace(start, own=trial, effects=trial_effects)
            sums = self.run(partial(own_pass, self.family, point, dampings))
            found = sums.deviance
            if prior is not None:
                found = found + ((trial[:, -len(prior) :] @ prior) * trial[:, -len(prior) :]).sum(axis=1)
            if first is None:
                if not np.isfinite(found).all():
                    raise NotAvailable(
                        f"The {self.family.name} mean overflows in some rows. Check the offset, and rescale "
                        "or trim extreme predictors."
                    )
                first = found
            rounding = _rounding(sums, trial)
            better = found <= values * (1 + _SLOPES_CONVERGED) + rounding * np.sqrt(weight_sum * sums.squares)
            new_step, new_decrease = self._own_step(sums, trial, prior)
            own, step = (np.where(better[:, None], new, old) for new, old in ((trial, own), (new_step, step)))
            if sums.absorbed is not None:
                effects = np.where(better[sets], trial_effects, effects)
                effect_step = np.where(better[sets], sums.absorbed.effects(new_step[:, 1:]), effect_step)
            values, squares, predicted_decrease = (
                np.where(better, new, old)
                for new, old in ((found, values), (sums.squares, squares), (new_decrease, predicted_decrease))
            )
            size = np.where(better[:, None], 1.0, size / 4)
            dampings = np.where(better, dampings / DAMPING_FALL, dampings * DAMPING_FALL).clip(
                LEAST_DAMPING, 1.0
            )
            # A deviance that tends to zero is judged against what it was, or against one row's.
            enough = (_SLOPES_CONVERGED if len(start.columns) or self._access.has_effects else _CONVERGED) * (
                values + np.minimum(first, weight_sum / np.maximum(self.counts, 1))
            )
            enough = np.maximum(enough, np.maximum(exact_fit, better * rounding**2 * sums.moments.weight_sum))
            if ((predicted_decrease * size[:, 0] <= enough) | self.one_outcome).all():
                unseen = predicted_decrease <= enough
                point = replace(
                    start, own=own + unseen[:, None] * step, effects=effects + unseen[sets] * effect_step
                )
                return OwnFit(
                    point,
                    (values - unseen * predicted_decrease) / weight_sum,
                    squares / weight_sum,
                    step,
                    effect_step,
                    unseen,
                )
        raise NotAvailable(
            f"The groups' intercepts did not converge under family={self.family.name!r}. Check the offset, "
            "and rescale or trim extreme predictors."
        )

    def _start(self, beta: Array) -> Point:
        """Intercepts that put each set's mean linear predictor where its mean response is."""
        own = np.zeros(
            (len(self.counts), 1 + (0 if self.names.controls is None else self.names.controls.count))
        )
        own[:, 0] = self.family.link(self.mean_response) - self.run(
            partial(_summed_eta, Point(beta, own.copy()))
        ) / np.maximum(self.weight_sum, TINY)
        point = Point(beta, own)
        if not self._access.has_effects:
            return point
        return replace(
            point, effects=self.run(partial(first_effects, self.family, point, self.mean_response))
        )

    @cached_property
    def null(self) -> OwnFit:
        """The fit of the intercepts and controls alone."""
        return self.fit_each(self._start(np.zeros(self.names.count)))

    def profile(self, beta: Array, near: Point | None = None) -> OwnFit:
        """The best intercepts and controls for some slopes. `near` are nearly those, if known."""
        if not beta.any():
            return self.null
        last = self._last
        if last is None or last.point.beta is not beta:
            if near is not None:
                last = self.fit_each(replace(near, beta=beta), LEAST_DAMPING)
            else:
                last = self.fit_each(self._start(beta))
            self._last = last
        return last

    def intercepts(self, beta: Array) -> Point:
        """The best intercepts for some slopes, with any controls held at zero."""
        if self.names.controls is None:
            return self.profile(beta).point
        own = self._start(beta).own
        own[:, :1] = self.fit_each(Point(beta, own[:, :1])).point.own
        return Point(beta, own)

    def with_own_slopes(self, beta: Array, columns: Array, prior: Array | None) -> OwnFit:
        """Each set's own slopes on some columns, as departures from `beta`; `prior` is as for `fit_each`."""
        start = self.profile(beta).point
        own = np.hstack([start.own, np.zeros((len(start.own), len(columns)))])
        return self.fit_each(replace(start, own=own, columns=columns), prior=prior)

    def linear_predictor(self, point: Point) -> Array:
        """For rows in memory, in the data's order."""
        return self.run(lambda rows: rows.in_data_order(rows.eta(point)))

    def project(self, beta: Array) -> PredictionMoments:
        return self.plain.project(beta)

    def scores(self, beta: Array, center: str, training: tuple[float, float]) -> GroupScores:
        """As for any moments. Here `beta` may also have a row for each set."""
        fit = self.profile(beta)
        if beta.ndim == 1:
            spread = self.plain.project(beta).var_f
        else:
            sets = (self.plain.merge([np.array([g])]) for g in range(len(beta)))
            spread = np.array([one.project(slopes).var_f[0] for one, slopes in zip(sets, beta, strict=True)])
        infinite = np.where(self.mean_response < 0.5, -np.inf, np.inf)
        exact = self.null.deviance <= self.family.rounding(self.mean_response)
        return GroupScores(
            explained=np.where(self.set_aside(), np.nan, self.null.deviance - fit.deviance),
            mean_square=np.where(self.one_outcome | exact, 0.0, self.null.deviance),
            intercepts=np.where(self.one_outcome, infinite, fit.point.own[:, 0]),
            row_variance=4 * fit.squares * spread,
            control_slopes=None if self.names.controls is None else fit.point.own[:, 1:],
        )


def _rounding(sums: PassSums, own: Array) -> Array:
    """The rounding error of each set's linear predictor, which grows with the columns' origins."""
    terms = np.abs(own[:, 0]) + np.abs(own[:, 1:] * sums.moments.means[:, :-1]).sum(axis=1)
    return 4 * np.finfo(float).eps * terms


def _summed_eta(point: Point, rows: SetRows) -> Array:
    return rows.sums(rows.eta(point))
