"""Complete rows that say nothing about a slope: those without trials, and those in a level with one outcome.

They are found before a formula's levels are settled, so that they go as rows with missing values do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common import Array, counted, listing
from .._families import Family
from .._formula.learning import Partition
from .._frames.labels import CodedLabels
from .trials import notes_on_rows_without_trials


class UninformativeRows(NamedTuple):
    """Marks on the rows of a table, and notes on them."""

    no_trials: Array
    one_outcome: Array
    notes: list[str]


def _outcomes(content: object, keep: Array, family: Family) -> tuple[Array, Array]:
    """Whether each kept row has some response above the least possible, and some below the largest."""
    if isinstance(content, CodedLabels):
        codes = content.among(keep).codes[keep]
        if family.name == "binomial" and codes.max() <= 1:
            return codes > 0, codes < 1
        content = np.array([level is not False for level in content.levels.tolist()], float)[content.codes]
    values = np.asarray(content, float)[keep].reshape(np.count_nonzero(keep), -1)
    if values.shape[1] == 2:
        return values[:, 0].round(6) != 0, values[:, 1].round(6) != 0
    y = values[:, 0]
    at_limit = family.at_limit(np.abs(y)) & (y <= 1)
    return ~(at_limit & (y < 0.5)), ~(at_limit & (y > 0.5))


def _informative(above: Array, below: Array, factors: Sequence[Array]) -> Array:
    """The rows that are left once every level with one outcome is dropped, and then any that this makes."""
    kept = above | below
    while True:
        before = np.count_nonzero(kept)
        for codes in factors:
            kept &= ((np.bincount(codes, above & kept) > 0) & (np.bincount(codes, below & kept) > 0))[codes]
        if np.count_nonzero(kept) == before:
            return kept


def uninformative_rows(part: Partition, family: Family | None, separated: Array) -> UninformativeRows:
    """Find them among the complete rows, of which those that are marked as `separated` go too.

    A response that the family cannot have is left to its checks.
    """
    formula = part.formula
    keep = part.keep
    found = UninformativeRows(np.zeros(len(keep), bool), np.zeros(len(keep), bool), [])
    if family is None or not keep.any():
        return found
    above, below = _outcomes(part.evaluation[formula.response].content, keep, family)
    if not (above | below).any():
        return found
    found.no_trials[keep] = ~(above | below)
    found.notes.extend(notes_on_rows_without_trials(int(found.no_trials.sum())))
    if not formula.absorbed:
        return found
    factors = [effect.codes for effect in formula.effects(part.evaluation, keep)]
    names = formula.absorbed_names
    if (labels := part.attributes.labels) is not None:
        factors.append(labels.codes[keep])
        names.append("the groups")
    found.one_outcome[:] = separated
    if separated.any():
        above, below = (marks & ~separated[keep] for marks in (above, below))
        found.notes.append(
            f"Dropped {counted(int(separated.sum()), 'row')} that the absorbed effects together predict "
            f"perfectly (index {listing(part.evaluation.table.index[separated])}). They say nothing about a "
            "slope."
        )
    kept = _informative(above, below, factors)
    if labels is not None and family.name == "poisson":  # a group with one row left has one outcome too
        sizes = [np.bincount(factors[-1], rows) for rows in (above | below, kept)]
        kept = _informative(above & ~((sizes[0] > 1) & (sizes[1] == 1))[factors[-1]], below, factors) & kept
    if not kept.any():
        raise ValueError(
            "The response has only one outcome in each absorbed level, or the effects predict it perfectly, "
            "so no row is left. Absorb less."
        )
    dropped = (above | below) & ~kept
    found.one_outcome[keep] |= dropped
    lost = [
        np.count_nonzero((np.bincount(codes, dropped) > 0) & (np.bincount(codes, kept) == 0))
        for codes in factors
    ]
    if levels := [f"{count:,} of {name}" for count, name in zip(lost, names, strict=True) if count]:
        found.notes.append(
            f"Dropped {counted(int(dropped.sum()), 'row')} in levels where the response has only one "
            f"outcome ({', '.join(levels)}). Their effects are infinite, and they say nothing about a slope."
        )
    return found
