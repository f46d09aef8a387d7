"""With one predictor, what the groups' own slopes prove about the sign of the maximin effect.

Under the explained variance or its share, the effect is zero unless all slopes have one sign. Then
it has that sign, and is no weaker than the weakest of them, as up to there every group still gains.
"""

from dataclasses import dataclass

import numpy as np

from .._common import Array
from .replicability import SlopeEvidence, holm
from .uncertainty import Uncertainty


@dataclass(frozen=True)
class OnePredictor:
    """A `general` uncertainty, with the interval and the p-value of the one slope put right."""

    general: Uncertainty
    column: int
    estimate: float
    evidence: SlopeEvidence

    def covariance(self) -> Array:
        return self.general.covariance()

    def standard_errors(self) -> Array:
        return self.general.standard_errors()

    def _lower(self, sign: int, general: float, alpha: float) -> float:
        """The lower limit of the effect times a sign, given the general one."""
        evidence = self.evidence
        weakest = float((sign * evidence.limits(alpha)[sign < 0]).min())
        if weakest > 0:  # the intersection-union test rejects
            return max(general, weakest)
        if evidence.count(sign, alpha) or holm(evidence.log_pvalues(sign), alpha / 2):
            return 0.0  # some group has this sign, so the effect cannot have the other
        return min(general, 0.0)

    def reach(self, alpha: float, contrast: Array | None = None) -> tuple[Array, Array]:
        below, above = (part.copy() for part in self.general.reach(alpha, None))
        below[self.column] = self.estimate - self._lower(1, self.estimate - below[self.column], alpha)
        above[self.column] = -self._lower(-1, -self.estimate - above[self.column], alpha) - self.estimate
        if contrast is None:
            return below, above
        factors = contrast[:, self.column]
        alone = np.count_nonzero(contrast, axis=1) == (factors != 0)
        own = np.array([[below[self.column]], [above[self.column]]])
        ends = np.abs(factors) * np.where(factors > 0, own, own[::-1])
        lower, upper = np.where(alone, ends, self.general.reach(alpha, contrast))
        return lower, upper

    def pvalues(self, estimates: Array) -> Array:
        pvalues = self.general.pvalues(estimates)
        pvalues[self.column] = self.evidence.pvalue
        return pvalues
