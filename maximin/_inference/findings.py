"""What the groups' own slopes show of each effect, in plain sentences."""

from typing import Any

import numpy as np

from .._common import Array, counted, listing, the_groups
from .._fitting.notes import names_constant_group
from .._fitting.record import Effects, FitRecord
from .._groups.status import Reason, tally
from .._standard_errors.group_slopes import GroupSlopes
from .._standard_errors.uncertainty import PooledCovariance
from .replicability import SlopeEvidence, holm

#: The level of every claim in a summary.
LEVEL = 0.05
_MOST_SENTENCES = 3
#: A group is tiny up to this share of the median size,
_TINY_SIZE = 1 / 3
#: unless it has more than this many rows for each column.
_TINY_ROWS = 50
#: Tiny groups get a note from this share of the weight on.
_DECIDING_WEIGHT = 0.25
#: A coefficient below this share of the groups' largest slope is zero but for the solver's error.
_ZERO_COEFFICIENT = 1e-8
#: Why a test that involves the pooled intercept can be too confident.
HIDDEN_BY_INTERCEPTS = "the groups' own intercepts take up the errors of their clusters or heaviest rows"
_SIGNS = {1: "positive", -1: "negative"}


def p_text(value: float) -> str:
    """A p-value as it stands in a sentence."""
    return "p <= 0.001" if value <= 0.001 else f"p = {value:.2g}"


def _note_on_other_groups(evidence: SlopeEvidence) -> str:
    """Which groups show nothing of a slope, and why."""
    openings = {
        "no error": "In {} its error cannot be measured",
        "no slope": "There is no such slope in {}",
        "set aside": "The fit sets aside {}",
    }
    given = {
        Reason.NO_ESTIMATE: " Left out for want of an estimate: {}.",
        Reason.NO_ERROR_GIVEN: " Counted, but without a standard error: {}.",
    }
    return "".join(
        given.get(reason, f" {openings[reason.status]}, as {reason.text} there.").format(
            counted(count, "group")
        )
        for reason, count in tally(evidence.reasons).items()
        if reason.status in openings
    )


def _signs_shown(evidence: SlopeEvidence, alpha: float) -> list[str]:
    counts = {sign: evidence.count(sign, alpha) for sign in _SIGNS}
    return [f"{_SIGNS[sign]} in at least {count:,}" for sign, count in counts.items() if count]


def claim(subject: str, evidence: SlopeEvidence, alpha: float) -> str:
    """In how many groups one effect is shown, and whether its signs conflict."""
    groups = evidence.groups
    if not groups:
        return f"No group determines the {subject}."
    if not np.isin(evidence.reasons, (Reason.MEASURED, Reason.EXACT_TEST)).any():
        text = f"The error of the {subject} cannot be measured in any group, so nothing is shown of it"
        if np.count_nonzero(evidence.reasons == Reason.ONE_UNIT) < groups:
            return f"{text}."
        return (
            f"{text}: each group's rests on one row, cluster or block. Form larger groups. For rows in time "
            "order, it may be enough to allow for only a few lags under cov_type='HAC'."
        )
    which = " with such a slope" if len(evidence.reasons) > groups and subject.startswith("slope") else ""
    confidence = f"{100 * (1 - alpha):g}% confidence"
    if evidence.pvalue < alpha:
        lower, upper = evidence.span(alpha)
        where = {1: "the one group", 2: "both groups"}.get(groups, f"all {groups:,} groups") + which
        return (
            f"The {subject} is {_SIGNS[1 if lower > 0 else -1]} in {where} "
            f"({p_text(evidence.pvalue)}), and lies between {lower:.4g} and {upper:.4g} there, with "
            f"{confidence}."
        )
    shown = _signs_shown(evidence, alpha)
    conflict = p_text(evidence.conflict_pvalue)
    if not shown:
        if evidence.conflict_pvalue < alpha:
            return f"The sign of the {subject} differs between groups ({conflict})."
        return (
            f"The sign of the {subject} is shown in none of {counted(groups, 'group')}{which}"
            f"{', allowing for their number' * (groups > 1)}."
        )
    text = f"The {subject} is {' and '.join(shown)} of {groups:,} groups{which}, with {confidence}."
    if evidence.conflict_pvalue < alpha:
        return f"{text} Its sign differs between groups ({conflict})."
    return (
        text
        if len(shown) > 1
        else f"{text} There is no evidence of opposite signs ({conflict}), though they are possible."
    )


def sentence(subject: str, evidence: SlopeEvidence, alpha: float) -> str:
    """The `claim`, and which groups are silent."""
    return claim(subject, evidence, alpha) + (_note_on_other_groups(evidence) if evidence.groups else "")


def _notes_on_several(record: FitRecord, slopes: GroupSlopes, names: list[Any], alpha: float) -> str:
    """The counts of the first few slopes in one sentence. The most striking would need a stricter level."""
    is_dummy = ~np.isin(slopes.columns, record.design.numeric_columns)
    places = np.argsort(is_dummy, kind="stable")[:_MOST_SENTENCES]
    parts: list[str] = []
    conflicts, silent = [], []
    for place in places:
        evidence = SlopeEvidence.of(slopes, place)
        if shown := _signs_shown(evidence, alpha):
            parts.append(
                f"{names[place]} is {' and '.join(shown)} of {evidence.groups:,}{' groups' * (not parts)}"
            )
        if evidence.conflict_pvalue < alpha:
            conflicts.append(
                f"The sign of {names[place]} differs between groups ({p_text(evidence.conflict_pvalue)})."
            )
        elif not shown:
            silent.append(str(names[place]))
    sentences = [f"With {100 * (1 - alpha):g}% confidence each, {'; '.join(parts)}."] if parts else []
    sentences += conflicts
    if silent:
        sentences.append(f"Allowing for their number, no group shows the sign of {' or '.join(silent)}.")
    if len(names) > len(places):
        sentences.append(f"replicability() has all {len(names):,} slopes.")
    return " ".join(sentences)


def _beyond_weakest(name: Any, coefficient: float, evidence: SlopeEvidence) -> list[str]:
    sign = 1 if coefficient > 0 else -1
    bound = evidence.weakest_at_most(sign, LEVEL)
    if not 0 < bound < abs(coefficient):
        return []
    return [
        "The maximin coefficient is stronger than the weakest group's slope, which is at "
        f"{'most' if sign > 0 else 'least'} {sign * bound:.4g} with 95% confidence."
    ]


def _opposed(record: FitRecord, slopes: GroupSlopes, names: list[Any]) -> list[str]:
    """Coefficients whose opposite sign is shown in some group, at a level that holds over all of them."""
    notes, opposed = [], []
    for place, coefficient in enumerate(record.effects.beta[slopes.columns]):
        evidence = SlopeEvidence.of(slopes, place)
        other = -int(np.sign(coefficient))
        log_pvalues = evidence.log_pvalues(other, guarded=True)
        is_zero = abs(coefficient) <= _ZERO_COEFFICIENT * np.abs(slopes.without_nan(place).estimates).max()
        if not is_zero and (count := holm(log_pvalues, LEVEL / len(names))):
            opposed.append(names[place])
            groups = record.labels[evidence.counted][np.argsort(log_pvalues)[:count]]
            notes.append(
                f"The coefficient of {names[place]} is {coefficient:.4g}, but the slope clearly has the "
                f"opposite sign in {the_groups(groups, 3)} ({count:,} of {evidence.groups:,})."
            )
    if not notes:
        return []
    if others := opposed[1:]:
        notes[1:] = [f"So does that of {listing(others, _MOST_SENTENCES)} in some group."]
    advice = "Maximin protects the whole prediction; to fit one effect alone, move the others to controls=."
    return [" ".join([*notes, advice])]


def _involved(contrasts: Array | None, count: int) -> Array:
    """The columns that enter some contrasts; without contrasts, all."""
    return np.arange(count) if contrasts is None else np.flatnonzero(contrasts.any(axis=0))


def notes_on_unreliable_errors(
    errors: PooledCovariance, record: FitRecord, contrasts: Array | None = None, brief: bool = False
) -> list[str]:
    """Sentences on the pooled coefficients, or on some `contrasts`, whose tests cannot be trusted.

    A `brief` note leaves out the remedies for too few rows or clusters.
    """
    names = record.design.names
    among = _involved(contrasts, names.count)
    notes = []
    if len(negative := among[errors.matrix.diagonal()[among] < 0]):
        notes.append(
            f"The pooled fit has no error for {names.listing(negative)}: two ways of clustering give a "
            "negative variance, as they can with few clusters. Cluster one way."
        )
    if (reliability := errors.reliability) is None:
        return notes
    among = np.setdiff1d(among, negative)
    if len(columns := np.intersect1d(reliability.unreliable(errors.df), among)):
        finding = (
            f"The pooled fit's interval and p-value for {names.listing(columns)} are too confident: too few "
            "rows or clusters carry the estimate, or too few events."
        )
        remedies = (
            "It takes more independent clusters, or fewer terms; for events in few rows, give each "
            "observation a row, or use cbind()."
        )
        notes.append(finding if brief else f"{finding} {remedies}")
    if reliability.mean is not None and (column := reliability.mean.column) in among:
        rows = 1.0 * (np.arange(names.count) == column)[None] if contrasts is None else contrasts
        if any(reliability.hides_error(row[None], 1, errors.df) for row in rows):
            subject = "a contrast with " * (contrasts is not None) + names.listing(np.array([column]))
            notes.append(
                f"The pooled fit's interval and p-value for {subject} are too confident, as "
                f"{HIDDEN_BY_INTERCEPTS}. That does not affect the slopes."
            )
    return notes


def notes_on_unseen_errors(
    record: FitRecord, slopes: GroupSlopes | None, contrasts: Array | None = None
) -> list[str]:
    """A sentence on the shrunk fit's coefficients whose posterior cannot allow for the dependence of rows."""
    if record.method != "shrunk" or record.cov_type not in ("cluster", "block") or slopes is None:
        return []
    lone = 2 * (slopes.reasons == Reason.ONE_UNIT).sum(axis=0) > slopes.determined.sum(axis=0)
    columns = np.intersect1d(slopes.columns[lone], _involved(contrasts, record.design.names.count))
    if not len(columns):
        return []
    return [
        f"This fit's interval and p-value for {record.design.names.listing(columns)} are too confident: in "
        "most groups the slope rests on one cluster or block, whose error does not show. Form larger groups."
    ]


def shows_conflict(slopes: GroupSlopes | None) -> bool:
    """Whether there is one slope, and it is shown to have both signs."""
    return (
        slopes is not None
        and len(slopes.columns) == 1
        and SlopeEvidence.of(slopes, 0).conflict_pvalue < LEVEL
    )


def notes_on_tiny_group(record: FitRecord, slopes: GroupSlopes | None) -> list[str]:
    """A sentence if groups that are far smaller than most have much of the fit's weight."""
    median = np.median(record.counts)
    tiny = record.counts <= min(_TINY_SIZE * median, _TINY_ROWS * record.design.names.count)
    weights = record.weights * (record.binds & tiny)
    if weights.sum() < _DECIDING_WEIGHT or names_constant_group(record):
        return []
    if record.vanishes and slopes is not None and len(slopes.columns) == 1 and record.center != "pooled":
        others = slopes.estimates[~tiny, 0]
        if (others <= 0).any() and (others >= 0).any():  # the fit is zero without the tiny groups too
            return []
    group = int(weights.argmax())
    return [
        f"The tiny group {listing(record.labels[[group]])} ({counted(int(record.counts[group]), 'row')}; the "
        f"median is {median:,.0f}) has {weights[group]:.0%} of the fit's weight, so its noise can decide the "
        "fit."
    ]


def reversed_by_pooling(record: FitRecord, slopes: GroupSlopes | None, pooled: Effects | None) -> list[Any]:
    """Under the pooled centring, the columns whose pooled slope has the opposite sign of most groups' own."""
    if record.center != "pooled" or slopes is None or pooled is None:
        return []
    evidence = [SlopeEvidence.of(slopes, place) for place in range(len(slopes.columns))]
    signs = -np.sign(pooled.beta[slopes.columns]).astype(int)
    most = [
        bool(sign) and 2 * found.count(sign, LEVEL) > found.groups
        for found, sign in zip(evidence, signs, strict=True)
    ]
    return record.design.names.of(slopes.columns[np.array(most, bool)])


def findings(record: FitRecord, slopes: GroupSlopes | None, alpha: float = LEVEL) -> list[str]:
    """What a summary leads with: the answer for one predictor or a fit that vanishes, or opposed signs."""
    if slopes is None or len(record.labels) == 1 or not len(slopes.columns):
        return []
    names = record.design.names.of(slopes.columns)
    if len(names) > 1 and not record.vanishes:
        return _opposed(record, slopes, names)
    notes = [
        _notes_on_several(record, slopes, names, alpha)
        if len(names) > 1
        else claim(f"slope of {names[0]}", SlopeEvidence.of(slopes, 0, record.dropped_groups), alpha)
    ]
    if record.center == "pooled":  # the fit is then not bound to the signs of the groups' own slopes
        notes += _opposed(record, slopes, names)
    elif coefficient := record.effects.beta[slopes.columns[0]]:
        notes += _beyond_weakest(names[0], coefficient, SlopeEvidence.of(slopes, 0))
    return notes
