"""Moments from which each set's own regression on a constant and some controls is taken out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._linalg import generalised_inverses, inverse_roots, times_by_group, varies, without_constants
from .._matrices.observations import Observations
from .base import Moments, PredictionMoments
from .gram import Centring, GramMoments, GramQuadratics

#: A column that keeps a smaller share of its variance is explained by the controls, but for rounding.
EXPLAINED_AWAY = 1e-11


def probe_slopes(means: Array, variances: Array) -> Array:
    """Arbitrary slopes in standard units, for controls with these means and variances."""
    sizes = np.where(
        varies(variances, means), np.sqrt(np.abs(variances)), np.where(means == 0, 1.0, np.abs(means))
    )
    return np.random.default_rng(0).uniform(1, 2, means.shape) / sizes


def null_space_slopes(means: Array, grams: Array) -> Array:
    """For each set, arbitrary slopes of its controls that are level in its rows. The last set is all rows."""
    variances = np.einsum("gii->gi", grams)
    grams = without_constants(grams, means)
    slopes = np.broadcast_to(probe_slopes(means[-1], variances[-1]), means.shape)[..., None]
    return (slopes - generalised_inverses(grams).matrices @ (grams @ slopes))[..., 0]


@dataclass(frozen=True)
class ControlledCentring(Centring):
    """Replaces the predictors and the response by their residuals on each set's controls."""

    control_means: Array
    #: For each set, the controls' coefficients for each column, and which columns are left varying.
    slopes: Array
    varying: Array

    def applied(self, data: Observations, rows: Array, sets: Array) -> Array:
        joint = super().applied(data, rows, sets)
        if data.controls is not None and data.controls.shape[1]:
            joint -= times_by_group(data.controls.block(rows) - self.control_means[sets], self.slopes, sets)
        return joint * self.varying[sets]


class _Partialled(NamedTuple):
    """What is left of (x, y) beside the controls."""

    #: The residuals' moments, which are a Schur complement.
    residuals: GramMoments
    centring: ControlledCentring
    control_ranks: Array


@dataclass(frozen=True)
class ControlledMoments(GramMoments):
    """Joint moments of (x, controls, y). They merge as they are, and are partialled only when used."""

    controls: int = 0

    @cached_property
    def _split(self) -> tuple[Array, Array]:
        """Where (x, y) stand, and where the controls do."""
        last = self.means.shape[1] - 1
        return np.append(np.arange(last - self.controls), last), np.arange(last - self.controls, last)

    @cached_property
    def _regressions(self) -> _Partialled:
        kept, controls = self._split
        scatter = without_constants(self.scatter, self.means, self.weight_sum)
        roots, ranks, _ = inverse_roots(scatter[:, controls[:, None], controls])
        loads = roots.swapaxes(1, 2) @ scatter[:, controls[:, None], kept]
        plain = scatter[:, kept[:, None], kept]
        left = plain - loads.swapaxes(1, 2) @ loads
        varying = np.einsum("gii->gi", left) > EXPLAINED_AWAY * np.einsum("gii->gi", plain)
        varying &= (self.counts > ranks + 1)[:, None]
        left *= varying[:, :, None] & varying[:, None, :]
        centring = ControlledCentring(self.means[:, kept], self.means[:, controls], roots @ loads, varying)
        return _Partialled(GramMoments(self.counts, self.weight_sum, centring.centres, left), centring, ranks)

    def set_aside(self) -> Array:
        return self._regressions.centring.varying[:, :-1].sum(axis=1) == 0

    def control_moments(self) -> tuple[Array, Array]:
        controls = self._split[1]
        grams = self.scatter[:, controls[:, None], controls] / self.weight_sum[:, None, None]
        return self.means[:, controls], grams

    def control_ranks(self) -> Array:
        return self._regressions.control_ranks

    def project(self, beta: Array) -> PredictionMoments:
        residuals, centring, _ = self._regressions
        found = residuals.project(beta)
        slopes = centring.slopes @ np.append(-beta, 1.0)
        mean_f = found.mean_f + (slopes * centring.control_means).sum(axis=1)
        return replace(found, mean_f=mean_f, control_slopes=slopes, set_aside=self.set_aside())

    def constants(self) -> tuple[Array, Array]:
        return np.zeros(0, int), np.zeros(0)  # no column stands for the intercept

    def centring(self, center: str, whole: Moments) -> Centring:
        return self._regressions.centring

    def centred(self, center: str, whole: Moments) -> GramQuadratics:
        residuals = self._regressions.residuals
        return residuals.centred("group", residuals)
