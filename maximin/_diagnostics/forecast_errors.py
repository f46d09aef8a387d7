"""The errors that a forecaster meets: those of predictions that take nothing from the responses."""

import operator
from functools import partial

import numpy as np

from .._common import Array
from .._families import Family
from .._fitting.leaving_out import SHORT_STEP
from .._groups.ranges import RowLayout
from .._groups.rules import Grouping
from .._linalg import ROUNDING, generalised_inverse
from .._matrices.observations import Observations
from .._matrices.predictor import RowPredictor
from .._matrices.rows import DenseRows
from .._moments.accumulation import accumulate
from .._moments.base import Moments, Sample
from .._moments.family_cells import FamilyCells
from .._moments.gram import GramMoments
from .._moments.passes import Point, SetRows, working_pass
from .._moments.row_moments import RowMoments
from .._regressions.working import SLIGHT_DAMPING
from .._sources.base import Source, fitted_rows


def _squared_errors(
    grouping: Grouping,
    places: Array,
    family: Family | None,
    predict: RowPredictor,
    data: Observations,
    layout: RowLayout,
) -> Array:
    """For each group, the weighted squared errors and the weights of the rows that have a prediction."""
    cells = grouping(layout)[: len(places)]
    group = np.full(len(data.response), -1)
    for place, rows in zip(places, cells, strict=True):
        group[rows] = place
    with np.errstate(over="ignore"):
        squares = fitted_rows(data, predict(data, group), family, residual=True) ** 2
    weights = data.weights_at(np.arange(len(group))) * ~np.isnan(squares)
    sums = np.column_stack([weights * np.where(weights > 0, squares, 0.0), weights])
    return np.array([sums[rows].sum(axis=0) for rows in cells])


def errors_in_new_rows(source: Source, grouping: Grouping, places: Array, predict: RowPredictor) -> Array:
    """Each group's root-mean-square error. `places` has its number among the fit's groups, or -1."""
    sums = source.gather(partial(_squared_errors, grouping, places, source.family, predict), operator.add)
    return np.sqrt(sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], np.nan))


def _of_residuals(moments: Moments, beta: Array) -> GramMoments:
    """The moments of the controls and y - X beta, in one set."""
    if isinstance(moments, RowMoments):
        data = moments.data
        controls = data.controls or DenseRows(np.zeros((len(data.response), 0)))
        return accumulate(
            Observations(controls, data.response - moments.predict(beta), data.weights), moments.cells
        )
    assert isinstance(moments, GramMoments)
    mapping = np.zeros((moments.means.shape[1], moments.means.shape[1] - len(beta)))
    mapping[len(beta) :] = np.eye(mapping.shape[1])
    mapping[: len(beta), -1] = -beta
    return GramMoments(
        moments.counts, moments.weight_sum, moments.means @ mapping, mapping.T @ moments.scatter @ mapping
    )


def _fitted_to_others(whole: GramMoments, own: GramMoments) -> Array:
    """The intercept and the controls' slopes in all rows but one set's."""
    weight_sum = whole.weight_sum[0] - own.weight_sum[0]
    gap = own.means[0] - whole.means[0]
    means = whole.means[0] - gap * own.weight_sum[0] / weight_sum
    scatter = (
        whole.scatter[0]
        - own.scatter[0]
        - np.outer(gap, gap) * own.weight_sum[0] * whole.weight_sum[0] / weight_sum
    )
    floor = 1e-11 * whole.scatter[0].diagonal() + ROUNDING * weight_sum * means**2
    varies = (scatter.diagonal() > floor)[:-1]
    slopes = np.zeros(len(varies))
    if varies.any():
        slopes = generalised_inverse(scatter[:-1, :-1] * varies * varies[:, None]) @ scatter[:-1, -1]
    return np.append(means[-1] - means[:-1] @ slopes, slopes)


def _mean_square(moments: GramMoments, coefficients: Array) -> float:
    """That of the last column less an intercept and slopes on the others."""
    residual = np.append(-coefficients[1:], 1.0)
    spread = max(residual @ moments.scatter[0] @ residual, 0.0) / moments.weight_sum[0]
    return float(spread + (moments.means[0] @ residual - coefficients[0]) ** 2)


def _response_squares(family: Family, point: Point, rows: SetRows) -> Array:
    with np.errstate(over="ignore"):
        return rows.sums((rows.y - family.mean(rows.eta(point))) ** 2)


def _under_family(sample: Sample, whole_beta: Array, betas: dict[int, Array]) -> Array:
    """The mean squares. One Newton step gives the others' intercept and controls, if it is short."""
    cells = sample.groups
    whole = sample.whole
    assert isinstance(cells, FamilyCells) and isinstance(whole, FamilyCells)
    everyone = np.arange(len(cells.counts))
    own = np.repeat(whole.profile(whole_beta).point.own, len(everyone), axis=0)
    grams = isinstance(cells.plain, GramMoments)
    working = cells.run(
        partial(working_pass, cells.family, Point(whole_beta, own), SLIGHT_DAMPING, grams, None)
    ).moments
    joined = working.merge([everyone])
    squares = np.zeros(len(everyone))
    for group, beta in betas.items():
        found = _fitted_to_others(
            _of_residuals(joined, beta), _of_residuals(working.merge([everyone[[group]]]), beta)
        )
        is_short = False
        if isinstance(joined, GramMoments):
            step = np.concatenate([beta - whole_beta, (found - own[group])[1:]])
            move = step @ joined.scatter[0, :-1, :-1] @ step / joined.weight_sum[0]
            move += (joined.means[0, :-1] @ step + found[0] - own[group, 0]) ** 2
            is_short = move <= (SHORT_STEP * cells.family.scale) ** 2
        own[group] = (
            found if is_short else cells.merge([np.delete(everyone, group)]).profile(beta).point.own[0]
        )
        if not grams:
            alone = cells.merge([everyone[[group]]])
            squares[group] = alone.run(partial(_response_squares, cells.family, Point(beta, own[[group]])))[0]
    if grams:
        point = Point(np.array([betas.get(group, whole_beta) for group in range(len(own))]), own)
        squares = cells.run(partial(_response_squares, cells.family, point))
    return (squares / cells.weight_sum)[list(betas)]


def errors_left_out(sample: Sample, whole_beta: Array, betas: dict[int, Array]) -> Array:
    """Some groups' root-mean-square errors, each under its slopes and the other groups' intercept."""
    if sample.family is not None:
        return np.sqrt(_under_family(sample, whole_beta, betas))
    squares = []
    for group, beta in betas.items():
        own = _of_residuals(sample.groups.merge([np.array([group])]), beta)
        coefficients = _fitted_to_others(_of_residuals(sample.whole, beta), own)
        squares.append(_mean_square(own, coefficients * (sample.center != "none")))
    return np.sqrt(squares)
