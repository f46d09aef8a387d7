"""The local model of least squares, which is exact."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._common import Array
from .._linalg import solve_gram
from .._moments.gram import Centring, GramMoments, centring_of
from .._regressions.stacked import GroupRegressions, times
from .dependence import RowBlock
from .local_model import Expansion, LocalModel, RowTerms, TermsOfRows


@dataclass(frozen=True)
class _SquaredErrorTerms:
    centring: Centring
    columns: Array
    #: Each group's slopes.
    betas: Array
    #: Each group's mean residual about its centre, and the weight of all groups.
    mean_residuals: Array
    weight_sum: float

    def __call__(self, block: RowBlock) -> RowTerms:
        joint = self.centring.applied(block.data, block.rows, block.group)
        weight = block.weights
        x = joint[:, self.columns]
        y = joint[:, -1]
        residual = y - np.einsum("ij,ij->i", x, self.betas[block.group])
        # Group sizes are taken as fixed, so only deviations from a group's mean move the overall one.
        intercept = weight * (residual - self.mean_residuals[block.group]) / self.weight_sum
        return RowTerms(x, weight, weight * residual, weight * (y**2 - residual**2), weight * y**2, intercept)


class LeastSquaresModel(LocalModel):
    """`LocalModel` for the Gaussian family."""

    @cached_property
    def own(self) -> GroupRegressions:
        return GroupRegressions.of(self.sample, self.columns)

    @cached_property
    def pooled(self) -> Array:
        if self.sample.demeaned is None:
            return self.own.pooled
        whole = self.sample.pooled
        return solve_gram(whole.gram(whole.share, self.columns), whole.cross[0, self.columns])[0]

    @cached_property
    def _means(self) -> Array:
        return centring_of(replace(self.sample, center="group")).centres

    def _terms(self, betas: Array) -> TermsOfRows:
        centring = centring_of(self.sample)
        offsets = self._means - centring.centres
        mean_residuals = offsets[:, -1] - (offsets[:, self.columns] * betas).sum(axis=1)
        return _SquaredErrorTerms(
            centring, self.columns, betas, mean_residuals, float(self.own.weight_sum.sum())
        )

    @property
    def own_terms(self) -> TermsOfRows:
        return self._terms(self.own.slopes)

    @property
    def own_moments(self) -> GramMoments:
        assert isinstance(self.sample.groups, GramMoments)
        return self.sample.groups

    def expansion(self, beta: Array) -> Expansion:
        own = self.own
        betas = np.broadcast_to(beta, own.cross.shape)
        gradient = own.cross - times(own.grams, betas)
        return Expansion(
            grams=own.grams,
            gradient=gradient,
            explained=(own.cross + gradient) @ beta,
            mean_square=own.mean_square,
            terms=self._terms(betas),
            intercept_slopes=own.share @ self._means[:, self.columns],
        )
