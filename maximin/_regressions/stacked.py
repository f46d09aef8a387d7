"""Every group's own least-squares regression at once, from its moments."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from .._common import Array
from .._linalg import TINY, Inverted, generalised_inverses, generic_weights, inverse_root, solve_gram
from .._moments.base import Sample
from .._moments.gram import GramQuadratics

#: A group's residual variance is moderated towards the pooled one by this many degrees of freedom.
PRIOR_DF = 4
#: A column with a smaller share of its pooled variance in a group varies there by rounding alone.
_FLAT = 1e-24
#: Moments cannot tell a smaller share of unexplained variance from none.
_EXACT_FIT = 1e-14


def times(matrices: Array, vectors: Array) -> Array:
    """Each group's matrix times its vector, for one set of vectors or for several draws of them."""
    if vectors.ndim == 3:
        return (vectors.swapaxes(0, 1) @ matrices.swapaxes(1, 2)).swapaxes(0, 1)
    return (matrices @ vectors[..., None])[..., 0]


@dataclass(frozen=True)
class GroupRegressions:
    """The S_g, c_g and mean squares of the groups, on columns whose pooled Gram matrix has full rank."""

    grams: Array
    cross: Array
    mean_square: Array
    weight_sum: Array
    #: Each group's rows, less the coefficients that its centring fitted.
    rows: Array
    #: The groups that are set aside from the worst case.
    set_aside: Array

    @classmethod
    def of(cls, sample: Sample, columns: Array) -> "GroupRegressions":
        """The regressions of a sample's groups on some of its columns."""
        quadratics = sample.quadratics
        groups = sample.groups
        if isinstance(quadratics, GramQuadratics):
            grams = quadratics.grams[:, columns[:, None], columns]
        else:
            grams = np.array([sample.group(g).gram(np.ones(1), columns) for g in range(len(groups.counts))])
        varies = np.diagonal(grams, axis1=1, axis2=2) > _FLAT * quadratics.diagonal[columns]
        grams *= varies[:, :, None] & varies[:, None, :]
        cross = quadratics.cross[:, columns] * varies
        return cls(
            grams,
            cross,
            quadratics.mean_square,
            groups.weight_sum,
            groups.counts - sample.centred_away,
            sample.set_aside,
        )

    def only(self, groups: Array) -> "GroupRegressions":
        """Some of the groups, in the order given."""
        return GroupRegressions(*(getattr(self, field.name)[groups] for field in fields(self)))

    @cached_property
    def canonical_order(self) -> Array:
        """An order of the groups that follows from their moments alone, for handing out random numbers."""
        variance = self.share @ self.mean_square
        direction = generic_weights(self.cross.shape[1]) * inverse_root(
            self.pooled_gram.diagonal() * variance
        )
        spread = self.grams @ direction @ direction * variance
        keys = self.cross @ direction + self.mean_square / (variance or 1.0) + spread / np.pi + self.share
        return np.argsort(keys, kind="stable")

    @cached_property
    def share(self) -> Array:
        """Each group's share of the total weight."""
        return self.weight_sum / self.weight_sum.sum()

    @cached_property
    def pooled_gram(self) -> Array:
        """The groups' Gram matrices, averaged by weight."""
        return np.tensordot(self.share, self.grams, 1)

    @cached_property
    def pooled(self) -> Array:
        """The pooled slopes."""
        return solve_gram(self.pooled_gram, self.share @ self.cross)[0]

    @cached_property
    def _inverted(self) -> Inverted:
        return generalised_inverses(self.grams)

    @property
    def inverses(self) -> Array:
        """A generalised inverse of each Gram matrix."""
        return self._inverted.matrices

    @property
    def ranks(self) -> Array:
        """How many combinations of slopes each group determines."""
        return self._inverted.ranks

    @property
    def determined(self) -> Array:
        """Which slopes each group determines."""
        return self._inverted.determined

    @cached_property
    def slopes(self) -> Array:
        """Each group's own slopes; in the directions that it does not determine, the pooled ones."""
        return self.pooled + times(self.inverses, self.cross - self.grams @ self.pooled)

    @property
    def df(self) -> Array:
        """Each group's residual degrees of freedom."""
        return np.maximum(self.rows - self.ranks, 0)

    @cached_property
    def unexplained(self) -> Array:
        """Each group's mean squared residual under its own slopes."""
        left = self.mean_square - (self.slopes * self.cross).sum(axis=1)
        return np.where(left > _EXACT_FIT * self.mean_square, left, 0.0) * (self.mean_square > 0)

    @cached_property
    def variances(self) -> Array:
        """Each group's residual variance at unit weight, moderated towards that of the others."""
        squares = self.weight_sum * self.unexplained
        df = self.df
        measured = (df > 0) & (squares > 0)
        floor = 1e-14 * self.weight_sum * self.mean_square / np.maximum(self.rows, 1) + TINY**0.25
        if not measured.any():
            return floor
        # A geometric mean, so that one group on a huge scale does not set every group's noise.
        typical = np.exp(
            np.average(
                np.log(squares[measured] / df[measured]) + 1 / df[measured],
                weights=df[measured],
            )
        )
        return (squares + PRIOR_DF * typical) / (df + PRIOR_DF) + floor

    @property
    def precisions(self) -> Array:
        """The precision of each group's own slopes, if its rows are independent with one variance."""
        return self.grams * (self.weight_sum / self.variances)[:, None, None]
