"""Moments held as one Gram matrix per set of rows. They merge exactly and need no rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._common import Array
from .._linalg import (
    LARGE_SIDE,
    ROUNDING,
    inverse_root,
    solve_gram,
    symmetric_products,
    unit_diagonal,
    varies,
    without_constants,
)
from .._matrices.observations import Observations
from .base import PROBES, GroupScores, Moments, PredictionMoments, Sample


class GramQuadratics:
    """`Quadratics` from explicit matrices."""

    def __init__(
        self, grams: Array, cross: Array, mean_square: Array, share: Array, rounding: Array | float = 0.0
    ) -> None:
        self.grams = np.ascontiguousarray(grams)
        self.cross = np.ascontiguousarray(cross)
        self.mean_square = mean_square
        self.share = share
        self._rounding = rounding
        #: The latest few vectors, each with its products.
        self._latest: tuple[tuple[Array, Array], ...] = ()

    @cached_property
    def diagonal(self) -> Array:
        return self.share @ np.diagonal(self.grams, axis1=1, axis2=2)

    @cached_property
    def flat_columns(self) -> Array:
        return np.flatnonzero(self.diagonal <= self._rounding)

    @cached_property
    def sketch(self) -> Array:
        size = self.cross.shape[1]
        probes = np.random.default_rng(0).standard_normal((PROBES - 1, size)) * inverse_root(self.diagonal)
        cross = self.share @ self.cross / (np.sqrt(self.share @ self.mean_square) or 1.0)
        return np.vstack([probes @ self.gram(self.share, np.arange(size)) / np.sqrt(size), cross])

    def _products(self, beta: Array, known: Array | None = None) -> Array:
        for vector, products in self._latest:
            if vector is beta:
                return products
        products = symmetric_products(self.grams, beta) if known is None else known
        self._latest = ((beta, products), *self._latest[:2])
        return products

    def advance(self, beta: Array, direction: Array, length: float) -> Array:
        moved = beta + direction * length
        # A sum of products is as accurate as a fresh one, unless its terms cancel.
        if len(beta) >= LARGE_SIDE and beta**2 @ self.diagonal < 4 * moved**2 @ self.diagonal:
            self._products(moved, self._products(beta) + self._products(direction) * length)
        return moved

    def rescaled(self, direction: Array, length: float) -> Array:
        return direction * length

    def along(self, beta: Array) -> tuple[Array, Array]:
        return self.cross @ beta, self._products(beta) @ beta

    def residual(self, beta: Array, weights: Array) -> Array:
        return weights @ (self.cross - self._products(beta))

    def residuals(self, beta: Array, columns: Array) -> Array:
        return (self.cross - self._products(beta)).take(columns, axis=1)

    def gram(self, weights: Array, columns: Array) -> Array:
        size = self.cross.shape[1]
        if 16 * len(columns) ** 2 < size**2:
            return np.tensordot(weights, self.grams[:, columns[:, None], columns], 1)
        used = np.flatnonzero(weights)
        if 4 * len(used) < len(weights):
            mixed = np.tensordot(weights[used], self.grams[used], 1)
        else:
            mixed = (weights @ self.grams.reshape(len(weights), size * size)).reshape(size, size)
        return mixed.take(columns, axis=0).take(columns, axis=1)

    def row_space(self, inverse_scale: Array, free: Array) -> None:
        return None


@dataclass(frozen=True)
class Centring:
    """What is subtracted from the predictors and the response in each set of rows."""

    centres: Array

    def applied(self, data: Observations, rows: Array, sets: Array) -> Array:
        """Some rows, centred, with the response as the last column."""
        joint = np.empty((len(rows), data.rows.shape[1] + 1), order=data.rows.order)
        data.rows.fill(rows, joint[:, :-1])
        joint[:, -1] = data.response[rows]
        joint -= self.centres[sets]
        return joint


@dataclass(frozen=True)
class GramMoments:
    """Means of (x, y) for each set of rows, and weighted sums of products about those means."""

    counts: Array
    weight_sum: Array
    means: Array
    scatter: Array

    @classmethod
    def zeros(cls, sets: int, columns: int) -> "GramMoments":
        """Empty sets."""
        size = columns + 1
        return cls(np.zeros(sets, int), np.zeros(sets), np.zeros((sets, size)), np.zeros((sets, size, size)))

    @classmethod
    def about_zero(
        cls, counts: Array, weight_sum: Array, grams: Array, cross: Array, mean_square: Array
    ) -> "GramMoments":
        """Sets with means of zero that have these S, c and mean squares."""
        size = cross.shape[1] + 1
        products = np.empty((len(counts), size, size))
        products[:, :-1, :-1] = grams
        products[:, -1, -1] = mean_square
        products[:, -1, :-1] = products[:, :-1, -1] = cross
        return cls(counts, weight_sum, np.zeros((len(counts), size)), products * weight_sum[:, None, None])

    def __add__(self, other: "GramMoments") -> "GramMoments":
        """Merge each set with its counterpart."""
        weight_sum = self.weight_sum + other.weight_sum
        share = other.weight_sum / np.where(weight_sum > 0, weight_sum, 1)
        step = other.means - self.means
        between = (self.weight_sum * share)[:, None, None] * step[:, :, None] * step[:, None, :]
        means = self.means + share[:, None] * step
        return self.like(
            GramMoments(self.counts + other.counts, weight_sum, means, self.scatter + other.scatter + between)
        )

    def like(self, values: "GramMoments") -> Self:
        """Other values as moments of this kind."""
        return replace(
            self,
            counts=values.counts,
            weight_sum=values.weight_sum,
            means=values.means,
            scatter=values.scatter,
        )

    def set_aside(self) -> Array:
        return np.zeros(len(self.counts), bool)

    def control_moments(self) -> tuple[Array, Array]:
        return np.zeros((len(self.counts), 0)), np.zeros((len(self.counts), 0, 0))

    def control_ranks(self) -> Array:
        return np.zeros(len(self.counts), int)

    def merge(self, members: Sequence[Array]) -> "GramMoments":
        if all(len(sets) == 1 for sets in members):
            picked = np.concatenate(members)
            return self.like(
                GramMoments(*(a[picked] for a in (self.counts, self.weight_sum, self.means, self.scatter)))
            )
        out = GramMoments.zeros(len(members), self.means.shape[1] - 1)
        for g, sets in enumerate(members):
            sets = sets[self.counts[sets] > 0]
            if not len(sets):
                continue
            weight_sum = self.weight_sum[sets]
            # Differences from one member keep a constant column exactly constant.
            steps = self.means[sets] - self.means[sets[0]]
            shift = weight_sum @ steps / weight_sum.sum()
            steps -= shift
            out.counts[g] = self.counts[sets].sum()
            out.weight_sum[g] = weight_sum.sum()
            out.means[g] = self.means[sets[0]] + shift
            np.matmul(steps.T * weight_sum, steps, out=out.scatter[g])
            large = len(sets) < len(out.scatter[g])  # then a loop costs less than a copy
            for part in (self.scatter[s] for s in sets) if large else [self.scatter[sets].sum(axis=0)]:
                out.scatter[g] += part
        return self.like(out)

    def project(self, beta: Array) -> PredictionMoments:
        weight_sum = np.where(self.weight_sum > 0, self.weight_sum, 1)
        products = symmetric_products(self.scatter, np.append(beta, 0.0)) / weight_sum[:, None]
        var_y = self.scatter[:, -1, -1] / weight_sum
        return PredictionMoments(
            mean_y=self.means[:, -1],
            mean_f=self.means[:, :-1] @ beta,
            var_y=var_y * varies(var_y, self.means[:, -1]),
            var_f=products[:, :-1] @ beta,
            covariance=products[:, -1],
        )

    def scores(self, beta: Array, center: str, training: tuple[float, float]) -> GroupScores:
        return self.project(beta).scores(center, training)

    def constants(self) -> tuple[Array, Array]:
        means = self.means[0, :-1]
        variances = self.scatter[0].diagonal()[:-1] / self.weight_sum[0]
        columns = np.flatnonzero((means != 0) & ~varies(variances, means))
        return columns, means[columns]

    def spans_constant(self) -> bool:
        # A combination without variance has a mean exactly if the means leave the Gram matrix's range.
        scaled, scale = unit_diagonal(self.scatter[0, :-1, :-1] / self.weight_sum[0])
        means = self.means[0, :-1] * scale
        solution, rank = solve_gram(scaled, means, 1e-12)
        outside = np.abs(means - scaled @ solution).max() > 1e-6 * np.abs(means).max()
        return bool(rank < len(means) < self.counts[0] and outside)

    def centres(self, center: str, whole: Moments) -> Array:
        """What a centring subtracts from (x, y) in each set."""
        assert isinstance(whole, GramMoments)
        chosen = {"group": self.means, "pooled": whole.means, "none": np.zeros(1)}[center]
        return np.broadcast_to(chosen, self.means.shape)

    def centring(self, center: str, whole: Moments) -> Centring:
        """The same centring, for rows."""
        return Centring(self.centres(center, whole))

    def centred(self, center: str, whole: Moments) -> GramQuadratics:
        steps = self.means - self.centres(center, whole)
        share = self.weight_sum / self.weight_sum.sum()
        scatter = without_constants(self.scatter, self.means, self.weight_sum)
        grams = scatter[:, :-1, :-1] / self.weight_sum[:, None, None]
        with_y = scatter[:, -1] / self.weight_sum[:, None] + steps * steps[:, -1:]
        if steps.any():
            grams += steps[:, :-1, None] * steps[:, None, :-1]
        rounding = ROUNDING * (share @ self.means[:, :-1] ** 2)
        return GramQuadratics(grams, with_y[:, :-1], with_y[:, -1], share, rounding)


def centring_of(sample: Sample) -> Centring:
    """The centring of a sample that has Gram matrices, for its rows."""
    assert isinstance(sample.groups, GramMoments)
    return sample.groups.centring(sample.center, sample.whole)
