"""Gathers the intervals that a summary shows, and the reasons for those that it lacks."""

import numpy as np

from .._common import Array, NotAvailable
from .._compatibility import INTERVALS, incompatibility
from .._inference.analysis import Analysis
from .._inference.findings import notes_on_unreliable_errors, notes_on_unseen_errors
from .._inference.summary_scope import FROM_MOMENTS
from .._report.notes import notes_on_intervals
from .._report.summary import Intervals
from .._standard_errors.uncertainty import Uncertainty


def _errors_and_limits(uncertainty: Uncertainty, estimates: Array, alpha: float) -> Array:
    below, above = uncertainty.half_widths(alpha)
    return np.array([uncertainty.standard_errors(), estimates - below, estimates + above])


def _left_out(which: str, reason: str) -> str:
    return f"Intervals for {which} are left out, as {reason}; summary(intervals=True) asks for them."


def summary_intervals(analysis: Analysis, alpha: float, asked: bool) -> Intervals:
    """Unless they were `asked` for, they follow the rule on sizes, and come without standard errors."""
    record, scope = analysis.record, analysis.scope
    ours = pooled = None
    lacking, notes = [], []
    try:
        if reason := incompatibility({INTERVALS, *record.features}) if not asked else None:
            lacking.append(reason)
        elif scope.draws not in (None, FROM_MOMENTS) and not asked:
            lacking.append(_left_out("this fit" if scope.own_slopes is None else "both fits", scope.draws))
        else:
            ours = _errors_and_limits(
                analysis.uncertainty(), record.effects.parameters(record.constant), alpha
            )
            notes += [
                *notes_on_intervals(record, analysis.draws()),
                *notes_on_unseen_errors(record, analysis.summary_slopes()),
                *filter(None, [record.known_wrong.get("intervals")]),
            ]
    except NotAvailable as error:
        lacking.append(str(error))
    try:
        if scope.has_pooled and (asked or scope.own_slopes in (None, FROM_MOMENTS)):
            covariance = analysis.pooled_covariance()
            pooled = _errors_and_limits(covariance, analysis.pooled().parameters(record.constant), alpha)
            notes += notes_on_unreliable_errors(covariance, record, brief=True)
    except NotAvailable as error:
        lacking.append(str(error))
    if scope.has_pooled:  # the summary's first note then says why there is no pooled fit
        lacking = [reason for reason in lacking if reason not in analysis.known.refusals.get("pooled", "")]
    return Intervals(ours, pooled, alpha, asked, [*lacking[:1], *notes])
