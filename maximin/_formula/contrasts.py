"""Keeping a contrast's meaning when some of a factor's levels have no rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from patsy.contrasts import Poly, Sum, Treatment

from .._common import is_number, listing, plain, warn


def _chosen_level(
    name: str, role: str, choice: Any, every: Sequence[Any], used: Sequence[Any]
) -> tuple[Any, list[str]]:
    """The level that a contrast singles out by value or, as patsy allows, by position."""
    level = choice
    notes = []
    if choice not in every:
        if not isinstance(choice, int) or not -len(every) <= choice < len(every):
            raise ValueError(f"{name} has no level {choice!r}. Its levels are {listing(every, 8)}.")
        level = every[choice]
        if choice >= 0 and all(map(is_number, every)):
            notes.append(
                warn(
                    f"{name} has no level {choice}, so that was read as a position: the {role} level is "
                    f"{level}."
                )
            )
    if level not in used:
        raise ValueError(
            f"The {role} level of {name}, {plain(level)!r}, has no complete rows. Choose one of "
            f"{listing(used, 8)}."
        )
    return level, notes


def on_used_levels(
    name: str, contrast: Any, every: Sequence[Any], used: Sequence[Any]
) -> tuple[Any, list[str]]:
    """The contrast for the levels `used`, that means what it would for `every` level; and notes."""
    if isinstance(contrast, Treatment) and contrast.reference is not None:
        level, notes = _chosen_level(name, "reference", contrast.reference, every, used)
        return Treatment(level), notes
    if isinstance(contrast, Sum) and contrast.omit is not None:
        level, notes = _chosen_level(name, "omitted", contrast.omit, every, used)
        return Sum(level), notes
    if (contrast is Poly or isinstance(contrast, Poly)) and len(used) < len(every):
        scores = getattr(contrast, "scores", None)
        scores = np.arange(len(every)) if scores is None else np.asarray(scores)
        if len(scores) == len(every):
            return Poly(scores[[every.index(level) for level in used]]), []
    return contrast, []
