"""Huber's threshold, from the residuals of the pooled robust fit."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .._common import Array
from .._families import HUBER_TUNING, Huber
from .._linalg import solve_gram
from .._moments.family_cells import FamilyCells
from .._moments.gram import GramMoments
from .._moments.passes import Point, SetRows, fitted_point, working_pass

_MOST_STEPS = 200
_ACCURACY = 1e-9
#: This quantile of the absolute residuals measures their typical size.
_BULK = 0.9
#: A response is refused if the mean absolute residual is this many times as large.
_WILD = 1e5
_MAD_OF_NORMAL = float(special.ndtri(0.75))
_NO_SCALE = (
    "family='huber' needs a scale for the noise, but over half of the rows are fitted exactly. "
    "Use family='gaussian', or 'binomial' or 'poisson' for a discrete response."
)


def _sizes(point: Point, rows: SetRows) -> Array:
    return np.column_stack([np.abs(rows.y - rows.eta(point)), rows.weights, rows.y])


def _median(sizes: Array, weights: Array) -> float:
    if weights.min() == weights.max():
        return float(np.median(sizes))
    order = np.argsort(sizes)
    below = np.cumsum(weights[order]) / weights.sum()
    return float(sizes[order[np.searchsorted(below, [0.5 - 1e-12, 0.5 + 1e-12])]].mean())


def _refuse_wild(found: Array, response: str) -> None:
    """Raise for a residual so large that its loss would swamp the digits of all others."""
    sizes, _, y = found.T
    if 0 < _WILD * np.quantile(sizes, _BULK, method="lower") < sizes.mean():
        if np.mean(y == np.median(y)) > 0.5:  # then the other residuals are small because they tend to zero
            raise ValueError(_NO_SCALE)
        raise ValueError(
            f"The response {response!r} has a value about {sizes.max():.2g} from its fit, which leaves no "
            "correct digits in the other rows' loss. Make it missing if it, or its offset, is an error. "
            "Otherwise clip it: with criterion='explained', all values beyond the threshold pull alike."
        )


def estimated_threshold(cells: FamilyCells) -> float:
    """Iterate reweighted least squares, with the threshold from each step's median absolute residual.

    The fit has an intercept and controls for each set. It has no slopes where those would nearly
    interpolate the rows, or where the columns are too many for Gram matrices.
    """
    size = cells.names.count
    grams = isinstance(cells.plain, GramMoments)
    slopes = grams and 2 * size <= cells.counts.sum()
    threshold = np.inf
    moments: Any = cells.plain
    if cells.run(_has_offset, max):
        own = np.zeros(
            (len(cells.counts), 1 + (0 if cells.names.controls is None else cells.names.controls.count))
        )
        moments = cells.run(
            partial(working_pass, Huber(1e100), Point(np.zeros(size), own), 1.0, grams, None)
        ).moments
    beta = np.zeros(size)
    for _ in range(_MOST_STEPS):
        if slopes:
            quadratics = moments.centred("group", moments)
            beta = np.zeros(size)
            columns = np.setdiff1d(np.arange(size), quadratics.flat_columns)
            beta[columns] = solve_gram(
                quadratics.gram(quadratics.share, columns),
                (quadratics.share @ quadratics.cross)[columns],
                1e-13,
            )[0]
        point = fitted_point(moments, beta)
        found = cells.run(partial(_sizes, point), lambda a, b: np.vstack([a, b]))
        earlier = threshold
        threshold = HUBER_TUNING * _median(found[:, 0], found[:, 1]) / _MAD_OF_NORMAL
        if threshold <= 1e-12 * np.quantile(found[:, 0], _BULK, method="lower") or not threshold:
            _refuse_wild(found, cells.names.response)
            raise ValueError(_NO_SCALE)
        if abs(threshold - earlier) <= _ACCURACY * threshold:
            break
        moments = cells.run(partial(working_pass, Huber(threshold), point, 1.0, grams, None)).moments
    _refuse_wild(found, cells.names.response)
    return threshold


def _has_offset(rows: SetRows) -> bool:
    return isinstance(rows.offset, np.ndarray)
