"""Checks of what a learner has left of some columns, by other learners on the same controls."""

import numpy as np
from scipy import optimize

from .._common import Array
from .._linalg import inverse_root, varies
from .._moments.controls import EXPLAINED_AWAY
from .._standard_errors.influence import sums_by_code

#: Each control that has more than two values gets a bump at each of these quantiles.
_BUMP_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
#: The ridge penalties that are tried, as multiples of the number of rows.
_PENALTIES = np.geomspace(1e-4, 1e3, 29)
#: A ridge is not fitted if both its rows and its columns are more.
_LARGEST_SIDE = 2_000


def _standardised(x: Array) -> Array:
    means, variances = x.mean(axis=0), x.var(axis=0)
    kept = varies(variances, means)
    return (x[:, kept] - means[kept]) / np.sqrt(variances[kept])


def _bumps(x: Array) -> Array:
    curved = x[:, ((x > x.min(axis=0)) & (x < x.max(axis=0))).any(axis=0)]
    centres = np.quantile(curved, _BUMP_QUANTILES, axis=0)
    return _standardised(np.exp(-2 * (curved[:, None, :] - centres) ** 2).reshape(len(x), -1))


class _Ridge:
    """Ridge regression on centred columns, by their singular value decomposition."""

    def __init__(self, x: Array) -> None:
        axes, sizes, _ = np.linalg.svd(x, full_matrices=False)
        kept = sizes > 1e-7 * sizes.max(initial=0.0)
        self._axes = np.column_stack([np.full(len(x), len(x) ** -0.5), axes[:, kept]])
        self._sizes = sizes[kept]

    def determines(self, values: Array) -> Array:
        """Which columns least squares fits exactly, though it has rows to spare."""
        left = values - self._axes @ (self._axes.T @ values)
        return (left.var(axis=0) <= EXPLAINED_AWAY * values.var(axis=0)) & (self._axes.shape[1] < len(values))

    def held_out_residuals(self, y: Array, fold: Array | None) -> Array:
        """Each row's residual from the fit without it, or without its fold, under the best penalty."""
        axes = self._axes
        shares = self._sizes[:, None] ** 2 / (self._sizes[:, None] ** 2 + len(y) * _PENALTIES)
        shares = np.vstack([np.ones(len(_PENALTIES)), shares])
        residuals = y[:, None] - axes @ (shares * (y @ axes)[:, None])
        left_out = residuals / (1 - axes**2 @ shares)
        best = int((left_out**2).sum(axis=0).argmin())
        if fold is None:
            return left_out[:, best]
        found = residuals[:, best].copy()
        for held in fold == np.unique(fold)[:, None]:
            others = np.diag(1 / shares[:, best]) - axes[held].T @ axes[held]
            found[held] += axes[held] @ np.linalg.solve(others, found[held] @ axes[held])
        return found


class RidgeCheck:
    """Ridge regressions on one group's controls, and on bumps of them."""

    def __init__(self, controls: Array) -> None:
        x = _standardised(controls)
        designs = [x, np.hstack([x, _bumps(x)])] if min(x.shape) <= _LARGEST_SIDE else []
        self._ridges = [_Ridge(design) for design in designs if min(design.shape) <= _LARGEST_SIDE]

    def determines(self, values: Array) -> Array:
        """Which of some columns are exact linear functions of the controls."""
        return self._ridges[0].determines(values) if self._ridges else np.zeros(values.shape[1], bool)

    def moves(self, values: Array, residuals: Array, clusters: Array, fold: Array) -> Array:
        """By how many standard errors the first column's slopes on the others move under better residuals.

        Those are the blend of the given `residuals` and the ridges' that has the least mean square.
        """
        dependent = clusters.max() + 1 < len(clusters)
        blends = []
        for y, given in zip(values.T, residuals.T, strict=True):
            others = [ridge.held_out_residuals(y, fold if dependent else None) for ridge in self._ridges]
            candidates = np.column_stack([given, *others]) * (inverse_root(np.array(given @ given)) or 0.0)
            # Weights that are scaled to sum to 1 after this fit minimise the blend's length.
            weights = optimize.nnls(
                np.vstack([candidates, np.ones(len(others) + 1)]), np.eye(1, len(y) + 1, len(y))[0]
            )[0]
            blends.append(np.column_stack([given, *others]) @ weights / weights.sum() * given.any())
        (slopes, errors), (moved, _) = (
            _regression(columns, clusters) for columns in (residuals, np.transpose(blends))
        )
        return np.where(errors > 0, np.abs(moved - slopes) / np.where(errors > 0, errors, 1.0), np.nan)


def _regression(columns: Array, clusters: Array) -> tuple[Array, Array]:
    """The first column's slopes on the others, and their cluster-robust standard errors."""
    centred = columns - columns.mean(axis=0)
    scale = inverse_root(centred[:, 1:].var(axis=0))
    influence = np.linalg.pinv(centred[:, 1:] * scale).T * scale
    slopes = centred[:, 0] @ influence
    scores = influence * (centred[:, 0] - centred[:, 1:] @ slopes)[:, None]
    return slopes, np.linalg.norm(sums_by_code(scores, clusters, clusters.max() + 1), axis=0)
