"""Sampling error where fixed effects were estimated along with the groups' slopes.

A shared effect carries each group's errors into the others' slopes, so every unit has a part in
every group. The predictors are taken as they are.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._common import Array
from .._linalg import generalised_inverses, solve_gram, symmetric_root, times_by_group, triangle
from .._matrices.effects import incidence
from .._regressions.stacked import times
from .._sources.absorbed import AbsorbedSource
from .._sources.base import NeedsRows
from .covariance import Influence, ScoreCovariance, chunk_sizes, from_blocks, window_sums
from .evidence import EqualSlopes, Evidence
from .expansion import Expansion
from .loss_noise import LossNoise
from .uncertainty import PooledCovariance
from .units import SamplingUnits, clustered, crossed_codes, independent_units

#: The covariance of all groups' slopes is a square matrix with at most this side.
_MOST_SLOPES = 3_000
#: A bootstrap merges its units into this many, as each has a value for every slope.
_BOOTSTRAP_UNITS = 1_000


class AbsorbedEvidence(Evidence):
    """`Evidence` for a model with absorbed effects."""

    @property
    def source(self) -> AbsorbedSource:
        """The rows. Raises if there are none."""
        if not isinstance(self.prepared.source, AbsorbedSource):
            raise NeedsRows("Measuring sampling error")
        return self.prepared.source

    @cached_property
    def pooled(self) -> Array:
        quadratics = self.sample.pooled
        return solve_gram(quadratics.gram(quadratics.share, self.columns), quadratics.cross[0, self.columns])[
            0
        ]

    @cached_property
    def _pooled_residuals(self) -> Array:
        demeaned = self.source.demeaned
        return demeaned[:, -1] - demeaned[:, self.columns] @ self.pooled

    @cached_property
    def _regression(self) -> tuple[Callable[[Array], Array], Array]:
        """What some rows' weighted errors add to every group's slopes, and the residuals."""
        data, (groups, size) = self.source.data, self.own.cross.shape
        if groups * size > _MOST_SLOPES:
            raise ValueError(
                f"With absorbed effects, sampling error is measured for at most {_MOST_SLOPES:,} slopes, and "
                f"these groups have {groups * size:,}. Use fewer, larger groups."
            )
        assert data.controls is not None
        everything = np.arange(self.source.nobs)
        own = np.column_stack([data.rows.block(everything)[:, self.columns], data.controls.block(everything)])
        regression = self.source.regression(own)
        slopes = (np.arange(groups)[:, None] * own.shape[1] + np.arange(size)).ravel()
        return regression.slope_weights(slopes), regression.fit(data.response[:, None]).residuals[:, 0]

    def _scores(self, residuals: Array) -> Iterator[tuple[Array, Array]]:
        """Blocks of rows, with each row's part in every group's slopes."""
        weighted = residuals * self.source.data.weights_at(np.arange(len(residuals)))
        for rows in np.array_split(
            np.arange(len(residuals)), len(chunk_sizes(len(residuals), self.own.cross.size))
        ):
            yield rows, self._regression[0](rows) * weighted[rows, None]

    def _spread(self, by_unit: Array, counts: Array, total: int) -> Influence:
        """From a row for each unit, with all groups' slopes side by side."""
        groups, units = len(counts), len(by_unit)
        values = by_unit.reshape(units, groups, -1).swapaxes(0, 1).reshape(groups * units, -1)
        return Influence(
            values, np.arange(groups).repeat(units), np.tile(np.arange(units), groups), counts, total
        )

    def _by_unit(self, residuals: Array, units: SamplingUnits, most: int | None = None) -> Influence:
        """The units' parts: merged into `most`, or else replaced by fewer with the same covariance."""
        rows, cells = units.assign(self.source.layout)
        unit = np.empty(len(rows), int)
        unit[rows] = np.unique(units.unit, return_inverse=True)[1][cells]
        total = unit.max() + 1
        unit %= most or total
        if (unit.max() + 1) * self.own.cross.size > 4e8:
            raise ValueError(
                "There are too many clusters for so many slopes. Use fewer groups or coarser clusters."
            )
        sums = np.zeros((unit.max() + 1, self.own.cross.size))
        for rows, scores in self._scores(residuals):
            present, local = np.unique(unit[rows], return_inverse=True)
            sums[present] += incidence([local], len(rows)).T @ scores
        if most is None and len(sums) > sums.shape[1]:
            sums = triangle(sums)
        return self._spread(sums, np.bincount(units.group), total)

    @cached_property
    def _uncorrected(self) -> ScoreCovariance:
        dependence, residuals, counts = self.dependence, self._regression[1], self.sample.groups.counts
        if dependence.kind == "robust":
            gram = np.zeros((self.own.cross.size,) * 2)
            for _, scores in self._scores(residuals):
                gram += scores.T @ scores
            return ScoreCovariance([self._spread(symmetric_root(gram), counts, len(residuals))])
        if dependence.lags is not None:
            gram, weighted = (
                np.zeros((self.own.cross.size,) * 2),
                residuals * self.source.data.weights_at(np.arange(len(residuals))),
            )
            for stretch in self.prepared.grouping.ranges(self.source.layout):
                sums = window_sums(
                    self._regression[0](stretch.rows) * weighted[stretch.rows, None], dependence.lags
                )
                gram += sums.T @ sums
            blocks = np.maximum(counts // (dependence.lags + 1), 1)
            return ScoreCovariance([self._spread(symmetric_root(gram), blocks, int(blocks.sum()))])
        ways = [
            self._by_unit(residuals, units) for units in independent_units(self.prepared, dependence, None)
        ]
        if len(ways) == 1:
            return ScoreCovariance(ways)
        return ScoreCovariance(
            ways, self._by_unit(residuals, clustered(self.prepared, crossed_codes(*dependence.clusters)))
        )

    def _freedom(self, slopes: int) -> int:
        """The rows less the coefficients. As in fixest, effects that are nested in clusters cost nothing."""
        effects = self.source.rank - self.source.nested_in(self.dependence.clusters)
        return int(self.source.nobs - slopes - effects - self.sample.groups.control_ranks().sum())

    def _by_group(self, slopes: Array) -> Array:
        """Each group's factor for fitted coefficients, given how many slopes it has of its own."""
        counts, rows = self.sample.groups.counts, self.source.nobs
        if self.dependence.clusters:
            return np.full(len(counts), (rows - 1) / max(self._freedom(slopes.sum()), 1))
        shared = self.source.rank - (self.sample.centred_away - self.sample.groups.control_ranks()).sum()
        return (counts - 1) / np.maximum(self.own.rows - slopes - shared * counts / rows, 1)

    def slope_covariance(self, leverage: bool = False) -> ScoreCovariance:
        if leverage:
            return self._uncorrected.corrected(self._by_group(self.own.ranks))
        units, df = min(way.total for way in self._uncorrected.ways), self._freedom(self.own.ranks.sum())
        factor = (self.source.nobs - 1) / max(df, 1) * units / max(units - 1, 1)
        return self._uncorrected.mapped(lambda part: part.scaled(np.full(len(part.counts), np.sqrt(factor))))

    def common_noise(self, doubt: Array) -> Array:
        return 0 * doubt  # the shared effects' errors dominate it, and the groups' own errors hold those

    def equal_slopes(self) -> EqualSlopes:
        own, counts = self.own, self.sample.groups.counts
        information, ways = own.grams * own.mass[:, None, None], []
        for units in self.bootstrap_units():
            way = self._by_unit(self._pooled_residuals, units, _BOOTSTRAP_UNITS)
            way = replace(way, values=times_by_group(way.values, information, way.group))
            ways.append(replace(way, counts=counts) if self.dependence.kind == "robust" else way)
        corrected = ScoreCovariance(ways).corrected(self._by_group(0 * own.ranks))
        return EqualSlopes(own, times(information, own.slopes - self.pooled), corrected.ways)

    def loss_noise(
        self, expansion: Expansion, beta: Array, count: int, generator: np.random.Generator
    ) -> tuple[Iterable[LossNoise], Array]:
        own, covariance = self.own, self.cautious_covariance
        self.require_units(covariance.counts[~own.set_aside])
        small = (self.df < 2) & ~own.set_aside
        if (small | own.set_aside).all():
            raise ValueError(
                "Every group has too few rows for its coefficients. Use larger groups or fewer columns."
            )
        # Such a group's errors are taken to be those of independent rows, times the others' excess over that.
        stand_in = (
            own.inverses * (small * own.variances * self.extra_noise().factor / own.mass)[:, None, None]
            if small.any()
            else None
        )
        if stand_in is not None:
            covariance = replace(
                covariance, ways=[*covariance.ways, from_blocks(stand_in, covariance.counts)]
            )

        def noise(errors: Array) -> LossNoise:
            gradient = times(own.grams, errors)
            squares = (
                own.unexplained
                * np.sqrt(2 / np.maximum(own.df, 1))
                * generator.standard_normal(errors.shape[:2])
            )
            return LossNoise(
                gradient,
                2 * gradient @ beta,
                2 * (errors * own.cross).sum(axis=2) + squares,
                np.zeros(len(errors)),
            )

        return map(noise, covariance.draws(count, generator)), np.where(
            small, self.df[~small & ~own.set_aside].min(), self.df
        )

    def pooled_covariance(self) -> PooledCovariance:
        x, weights = (
            self.source.demeaned[:, self.columns],
            self.source.data.weights_at(np.arange(self.source.nobs)),
        )
        inverse = generalised_inverses((x.T @ (x * weights[:, None]))[None])[0][0]
        scores = np.column_stack(
            [x @ inverse * (weights * self._pooled_residuals)[:, None], np.zeros(len(x))]
        )
        covariance, df = (
            self.covariance(lambda data, rows, group: scores[rows]),
            self._freedom(len(self.columns)),
        )
        units = min(way.total for way in covariance.ways)
        covariance = covariance.mapped(lambda part: replace(part, total=units))
        return self.summed(covariance, (len(x) - 1) / max(df, 1), df)
