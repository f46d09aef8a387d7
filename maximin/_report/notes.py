"""The notes under a summary. The first says what to report."""

import numpy as np

from .._common import counted, listing
from .._fitting.notes import NO_EVIDENCE, VANISHES
from .._fitting.record import Effects, FitRecord
from .._frames.dropped_rows import NO_GROUP
from .._inference.analysis import Answers
from .._inference.findings import findings, notes_on_tiny_group, reversed_by_pooling, shows_conflict
from .._inference.summary_scope import FROM_MOMENTS
from .._inference.verdict import ADVICE_ON_CONFLICT, Verdict, advice_without_tests, verdict
from .._methods.share import worst_mean
from .._standard_errors.uncertainty import PerturbedFits
from .tables import number


def _verdict(record: FitRecord, answers: Answers) -> Verdict:
    if "pooled" in answers.refusals:
        return Verdict("Refit before you report anything.", answers.refusals["pooled"])
    if len(record.labels) == 1:
        return Verdict("Report either fit.", "With one group, maximin is the pooled fit.")
    if answers.tests is not None:
        return verdict(answers.tests, record, answers.pooled, answers.group_slopes)
    if shows_conflict(answers.group_slopes):
        return Verdict(ADVICE_ON_CONFLICT, "")
    scope = answers.scope
    evidence = (
        f"Whether the groups really differ has not been tested{f', as {scope.draws}' * bool(scope.draws)}."
    )
    if not record.overlaps and scope.draws != FROM_MOMENTS:
        evidence += (
            " heterogeneity() tests it, or says why it cannot."
            if scope.own_slopes is None
            else " Nor were the groups checked for opposite signs. heterogeneity() and replicability() make "
            "these tests, or say why they cannot."
        )
    both = "Report both fits, since noise alone can move this one from the pooled one."
    return Verdict(advice_without_tests(record, answers.pooled, both), evidence)


def _notes_on_pooled(record: FitRecord, pooled: Effects | None) -> list[str]:
    """What the tables do not show of the pooled fit."""
    if pooled is None:
        return ["The pooled fit is left out, as it would cost far more than this one; .pooled computes it."]
    if len(record.labels) == 1:
        return []
    if record.effects.equals(pooled):
        return ["This fit is the same as the pooled one."]
    if (share := record.worst_share) is not None:
        ours, theirs = (number(worst_mean(effects.explained, share)) for effects in (record.effects, pooled))
        return [
            f"In this sample the mean explained {record.measure} of the worst {100 * share:.3g}% of the "
            f"groups is {ours} under this fit and {theirs} under the pooled one."
        ]
    harmed = int((pooled.explained < 0).sum()) * (record.variance > 0)
    if not harmed or not record.effects.beta.any():  # the table of a zero fit lists those groups
        return []
    return [f"In this sample the pooled fit does worse than no slopes in {counted(harmed, 'group')}."]


def notes_on_intervals(record: FitRecord, draws: PerturbedFits | None) -> list[str]:
    """What the maximin fit's intervals assume or lack, beyond the usual."""
    if record.method == "shrunk":
        return ["This fit's intervals assume that the groups' slopes are drawn from one distribution."]
    if len(record.labels) == 1 or (draws is not None and draws.posterior is not None):
        return []
    return ["This fit's intervals are not corrected for the noise of small groups, and can be too short."]


def _choice(record: FitRecord) -> list[str]:
    if record.selection is None:
        return []
    selection = record.selection
    best = record.selection.best
    if len(selection.table) == 1:
        return [
            "Nothing was cross-validated: the effect vanishes at every lam."
            if record.vanishes and "lam" in best
            else "Cross-validation had only one candidate, and so chose nothing."
        ]
    # When groups are left out, the score is the worst of the splits, and `se` is that of their mean.
    has_error = selection.scheme != "groups" and not np.isnan(best["se"])
    chosen = " and ".join(f"{name} = {number(value)}" for name, value in best.iloc[:-2].items())
    return [
        f"Cross-validation (scheme {selection.scheme!r}, {counted(selection.splits, 'split')}) chose "
        f"{chosen} among {counted(len(selection.table), 'candidate')}, with a worst held-out explained "
        f"{record.measure} of {number(best['score'])}"
        f"{f' (standard error {number(best.se)})' if has_error else ''}."
    ]


def summary_notes(record: FitRecord, answers: Answers, alpha: float) -> list[str]:
    """The notes that do not concern the layout of a table. The counts are at the level `alpha`."""
    advice, evidence = _verdict(record, answers)
    counts = findings(record, answers.group_slopes, alpha)
    if columns := reversed_by_pooling(record, answers.group_slopes, answers.pooled):
        advice = (
            "Report a fit with center='group': differences between the groups' means reverse the pooled "
            f"slope of {listing(columns, 3)}."
        )
    if counts and answers.group_slopes is not None and len(answers.group_slopes.columns) == 1:
        opening = [f"{counts.pop(0)} {advice}", evidence]
    else:
        opening = [f"{advice} {evidence}".strip()]
    urgent = [note for note in record.notes if note.startswith((NO_GROUP, "The fit did not converge"))]
    vanishing = [note for note in record.notes if note.startswith(VANISHES)]
    said = " ".join([*urgent, *vanishing, evidence])
    if answers.tests is not None or shows_conflict(answers.group_slopes):  # which say more about noise
        vanishing = [note.replace(f" {NO_EVIDENCE}", "") for note in vanishing]
    notes = [
        *urgent,
        *filter(None, opening),
        *(record.known_wrong[answer] for answer in ("counts", "tests") if answer in record.known_wrong),
        *counts,
        *vanishing,
        *notes_on_tiny_group(record, answers.group_slopes),
        *([] if "pooled" in answers.refusals else _notes_on_pooled(record, answers.pooled)),
        *_choice(record),
        *(note for note in record.notes if note not in said),
    ]
    if record.penalty and not record.maximal and record.kappa is None:
        lasso = record.q == 1
        notes.append(
            "The lasso's lam is twice glmnet's lambda."
            if lasso
            else "The penalty is lam times the norm, not its square."
        )
    return notes
