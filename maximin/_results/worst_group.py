"""Computes `MaximinResults.bounds` and `MaximinResults.leave_one_group_out`."""

import numpy as np
import pandas as pd

from .._compatibility import BOUNDS, require_compatible
from .._diagnostics.bounds import paper_bounds
from .._diagnostics.forecast_errors import errors_left_out
from .._diagnostics.holdout import held_out_scores, holdout_verdict, note_on_lone_columns
from .._diagnostics.worst_case import worst_case_lower
from .._inference.analysis import Analysis
from .diagnostics import Bounds, LeaveOneGroupOut


def bounds_of(analysis: Analysis, alpha: float) -> Bounds:
    """The lower confidence bound on the worst group's explained variance, and the paper's bounds."""
    prepared, dependence = analysis.need_rows("bounds()")
    require_compatible({BOUNDS, *prepared.features})
    lower = worst_case_lower(prepared, analysis.solution, dependence, alpha)
    table, notes = paper_bounds(prepared, analysis.record.effects.beta, alpha)
    headline = (
        f"With {100 * (1 - alpha):g}% confidence, these coefficients explain a variance of at least "
        f"{lower:.4g} (worst_case_lower) on new rows of every group; in-sample the least is "
        f"{analysis.record.effects.worst:.4g}."
    )
    if lower <= 0:
        headline += " So no gain is assured."
    return Bounds(lower, table, [headline, *notes])


def left_out_groups(analysis: Analysis) -> LeaveOneGroupOut:
    """Both fits' scores in each group, when they are fitted without it."""
    record = analysis.record
    prepared = analysis.need("leave_one_group_out()")
    scores = held_out_scores(prepared, analysis.solution)
    ours, pooled = scores.explained
    table = pd.DataFrame(
        {"nobs": scores.counts, "explained_variance": ours, "pooled_explained_variance": pooled},
        scores.labels.copy(),
    )
    for name, fit, betas in zip(
        ("rmse", "pooled_rmse"), (record.effects, analysis.pooled()), scores.betas, strict=True
    ):
        # Absorbed effects were estimated with the group's own responses.
        table[name] = np.nan if record.absorbed_levels else errors_left_out(prepared.sample, fit.beta, betas)
    return LeaveOneGroupOut(
        table, holdout_verdict(scores, record, analysis.groups_differ) + note_on_lone_columns(prepared)
    )
