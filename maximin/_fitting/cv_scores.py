"""The scores of a cross-validation, and what follows from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._common import Array

#: lam halves within this share of the default grid.
_HALVING_SHARE = 0.1
_POOLED_IS_BEST = "That is the pooled fit: guarding the worst group did not help on held-out rows."


@dataclass(frozen=True)
class CVScores:
    """A row of scores for each candidate, and how they were had."""

    table: pd.DataFrame
    scheme: str
    splits: int
    #: Scores that differ by no more than this are equal.
    rounding: float = 0.0

    @property
    def best(self) -> pd.Series:
        """The row with the highest score; the simplest candidate among those that rounding cannot part."""
        scores = self.table["score"].to_numpy()
        return self.table.iloc[int(np.argmax(scores >= np.nanmax(scores) - self.rounding))]


def is_past_best(scores: Array, grid_points: int) -> bool:
    """Whether on every path the latest score is clearly past the best.

    It is if lam has halved since and the score has lost two standard errors, or if lam has fallen to
    a quarter and the score still falls.
    """
    scores = scores.reshape(len(scores), -1, scores.shape[-1])
    if len(scores) < 2 or not np.isfinite(scores).all():
        return False
    means = scores.mean(axis=0)
    halving = max(round(_HALVING_SHARE * grid_points), 1)
    best = means.argmax(axis=1)
    since = means.shape[1] - 1 - best
    drops = scores[:, np.arange(len(best)), best] - scores[:, :, -1]
    lost = drops.mean(axis=0) > 2 * drops.std(axis=0, ddof=1) / np.sqrt(len(drops))
    falling = means[:, -1] < means[:, -1 - halving : -1].min(axis=1)
    return bool((((since >= halving) & lost) | ((since >= 2 * halving) & falling)).all())


def notes_on_choice(selection: CVScores, reaches_lam_max: bool) -> list[str]:
    """Notes on what a choice does not show, and on choices beyond which better candidates may lie."""
    notes = []
    best = selection.best
    if best.get("n_groups", 1) > 1:
        notes.append(
            "Cross-validation can prefer several groups merely because they shrink the fit, so their number "
            "is no evidence of regimes; heterogeneity() tests for those."
        )
    for name in selection.table.columns[:-2]:
        candidates = selection.table[name]
        chosen = best[name]
        had_rivals = candidates[selection.table["score"].notna()].nunique() > 1
        if chosen in (candidates.min(), candidates.max()) and had_rivals:
            side = "largest" if chosen == candidates.max() else "smallest"
            meaning = {
                ("n_groups", 1): "One group is the pooled fit, so forming groups did not help.",
                ("zeta", 0): _POOLED_IS_BEST,
                ("zeta", np.inf): "That is the exact maximin fit.",
                ("lam", 0): "That is the unpenalised fit.",
            }.get((name, chosen), "A better value may lie beyond it: pass a wider list.")
            if name == "lam" and side == "largest" and reaches_lam_max:
                meaning = "No penalised column helped on held-out rows."
            notes.append(
                f"The chosen {name} = {chosen:.4g} is at the edge of the candidates, the {side}. {meaning}"
            )
    return notes
