"""The hat matrix of the groups' own regressions, by orthonormal bases of their columns.

Under a family it is that of the working weighted regression.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._linalg import inverse_root, inverse_roots, times_by_group, without_constants
from .._matrices.block_bases import BlockBasis, SideBySide, Term, block_bases, within_limits
from .._matrices.factors import parent_levels
from .dependence import RowBlock, grouped_rows, row_blocks
from .local_model import LocalModel, TermsOfRows

#: Nested effects join a group's basis if no group has more of them.
MOST_NESTED_COLUMNS = 200
#: A leverage within this of 1 is 1.
FULL_LEVERAGE = 1e-9


def inflation(leverages: Array) -> Array:
    """(1 - leverage)^(-1/2), which restores a residual's variance; 0 where no residual is left."""
    left = 1 - leverages
    return inverse_root(left * (left > FULL_LEVERAGE))


class RowBasis(NamedTuple):
    """Some rows of a basis that is orthonormal in each group under the `curvature` as weights."""

    columns: Array
    curvature: Array
    #: The weighted residuals.
    residual: Array


@dataclass(frozen=True)
class GroupBasis:
    """Gives each group's basis in any rows: its intercept or effects, its controls and, last, its slopes."""

    terms: TermsOfRows
    #: For each group, what turns its intercept, its centred controls and its centred predictors into
    #: columns of the basis. Beside absorbed effects the intercept has no column.
    intercept_roots: Array
    control_roots: Array
    slope_roots: Array
    control_means: Array
    effects: SideBySide | None = None

    @classmethod
    def of(cls, model: LocalModel) -> "GroupBasis":
        """The basis without any absorbed effects. It is orthogonal to the nested ones."""
        own = model.own
        moments = model.own_moments
        means, grams = moments.control_moments()
        intercepts = int(model.sample.center == "group" and not model.has_effects)
        return cls(
            model.own_terms,
            inverse_root(moments.weight_sum)[:, None].repeat(intercepts, axis=1),
            inverse_roots(without_constants(grams, means) * moments.weight_sum[:, None, None]).matrices,
            inverse_roots(own.grams * own.weight_sum[:, None, None]).matrices,
            means,
        )

    @property
    def width(self) -> int:
        """The columns of the basis."""
        effects = 0 if self.effects is None else int(self.effects.widths.max())
        return (
            effects + self.intercept_roots.shape[1] + self.control_roots.shape[2] + self.slope_roots.shape[2]
        )

    def __call__(self, block: RowBlock) -> RowBasis:
        terms = self.terms(block)
        parts = [self.intercept_roots[block.group]]
        if self.effects is not None:
            parts.append(self.effects(block.rows, self.effects.widths.max()))
        if block.data.controls is not None:
            controls = block.data.controls.block(block.rows) if terms.controls is None else terms.controls
            parts.append(
                times_by_group(controls - self.control_means[block.group], self.control_roots, block.group)
            )
        parts.append(times_by_group(terms.x, self.slope_roots, block.group))
        return RowBasis(np.hstack(parts), terms.curvature, terms.residual)

    def influence(self, columns: Array, group: Array) -> Array:
        """From rows of the basis: how each moves its group's slopes, per unit of its weighted response."""
        size = self.slope_roots.shape[2]
        return times_by_group(columns[:, -size:], self.slope_roots.swapaxes(1, 2), group)


def not_nested_in(bases: Sequence[BlockBasis], unit: Array | None) -> list[BlockBasis]:
    """The bases that matter. One whose blocks lie within units does not (Pustejovsky and Tipton 2018)."""
    return [
        basis for basis in bases if basis.width and (unit is None or parent_levels(basis.block, unit) is None)
    ]


class AbsorbedHat:
    """The hat matrix of the one regression with all groups' own columns and all absorbed effects."""

    def __init__(self, model: LocalModel, basis: GroupBasis) -> None:
        assert model.absorbed is not None
        source = model.absorbed
        self.basis = basis
        self._factors = source.factors
        self._shares_effects = model.shared is not None
        self.everything = grouped_rows(model.prepared.grouping, source.data, source.layout)
        parts = [basis(block) for block in row_blocks(self.everything, basis.width)]
        self._order = np.argsort(self.everything.rows)
        #: The groups' own basis in all rows.
        self.rows = RowBasis(*(np.concatenate(values)[self._order] for values in zip(*parts, strict=True)))

    def in_data_order(self, of_rows: Callable[[RowBlock], Array]) -> Array:
        """A function's value for each row."""
        return of_rows(self.everything)[self._order]

    def _terms(self, numbers: Sequence[int]) -> list[Term]:
        return [Term.dummies(self._factors.codes[number]) for number in numbers]

    @cached_property
    def _nested(self) -> tuple[list[Term], list[Term], int]:
        return within_limits(self._terms(self._factors.nested))

    @cached_property
    def _nested_bases(self) -> list[BlockBasis]:
        return block_bases(self._nested[0], self.rows.curvature)

    def within_groups(self, unit: Array | None) -> GroupBasis | None:
        """Each group's whole basis, if the groups share no effects and have few of their own."""
        if self._shares_effects:
            return None
        codes = [self._factors.codes[number] for number in self._factors.nested]
        if unit is not None and all(parent_levels(factor, unit) is not None for factor in codes):
            return self.basis
        effects = SideBySide(not_nested_in(self._nested_bases, unit), self._factors.group)
        if self._nested[1] or effects.widths.max() > MOST_NESTED_COLUMNS:
            return None
        return replace(self.basis, effects=effects)

    @cached_property
    def bases(self) -> tuple[list[BlockBasis], list[Array]]:
        """The bases of all terms; and the codes of the factors that are too large to get one."""
        factors = self._factors
        own = Term(factors.group, self.rows.columns)
        shared = factors.shared if self._shares_effects else []
        kept, too_wide, width = within_limits([*self._terms(factors.nested), own, *self._terms(shared)])
        if self._shares_effects:  # another order gives the same matrix, and may be far narrower
            largest_first = sorted(factors.nested + factors.shared, key=lambda n: -factors.codes[n].max())
            others, left_out, other_width = within_limits([*self._terms(largest_first), own])
            if not left_out and (too_wide or other_width < width):
                return block_bases(others, self.rows.curvature), []
        nested = self._nested_bases
        bases = block_bases(kept[len(nested) :], self.rows.curvature, nested)
        return bases, [term.codes for term in too_wide]
