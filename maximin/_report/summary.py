"""The tables and sentences of `MaximinResults.summary`."""

from collections.abc import Mapping
from itertools import zip_longest

import numpy as np

from .._common import Array, counted
from .._fitting.record import NO_EVIDENCE, VANISHES, Effects, FitRecord
from .._formula.formula import FormulaDesign
from .._frames.dropped_rows import NO_GROUP
from .._inference.analysis import Answers
from .._inference.findings import findings, shows_conflict
from .._inference.holdout import SMALL
from .._inference.uncertainty import PerturbedFits
from .._inference.verdict import differ, verdict
from .._methods.share import worst_mean
from .._moments.families import Huber
from .tables import LONG_MARK, ON_LONG_INTERVALS, Report, TextTable, far_longer, group_names, label, number

#: A table lists every coefficient up to the first number, and otherwise about the second.
_MOST_COEFFICIENTS = 50
_FEW_COEFFICIENTS = 30
_MOST_GROUPS = 25


def penalty_name(record: FitRecord) -> str:
    """The penalty in a word."""
    return f"lq (q={record.q:g})" if record.penalty == "lq" else record.penalty or "none"


def model_facts(record: FitRecord) -> dict[str, str]:
    """The family, the offset, the controls and the absorbed effects, in words."""
    facts = {}
    controls = record.design.names.controls
    if record.family is not None:
        threshold = f" (at {record.family.threshold:.4g})" if isinstance(record.family, Huber) else ""
        facts["Family"] = record.family.name + threshold
    offsets = record.design.formula.offset_names if isinstance(record.design, FormulaDesign) else []
    if record.offset:
        offsets.append("given" if record.offset is True else record.offset)
    if offsets:
        facts["Offset"] = " + ".join(offsets)
    if controls is not None and controls.count:
        named = list(controls.terms or controls.columns or ())
        facts["Controls"] = (
            ", ".join(map(str, named))
            if 0 < len(", ".join(map(str, named))) <= 34
            else counted(controls.count, "column")
        )
    if isinstance(record.design, FormulaDesign) and record.design.formula.absorbed:
        facts["Absorbed"] = ", ".join(record.design.formula.absorbed_names)
    return facts


def _facts(record: FitRecord) -> TextTable:
    searched = () if record.selection is None else record.selection.table.columns

    def marked(name: str, text: str) -> str:
        return f"{text} (cv)" if name in searched else text

    left = [
        ("Dep. Variable:", label(record.design.names.response, 30)),
        ("No. Observations:", f"{record.nobs:,}"),
        ("Groups:", label(record.grouping, 30)),
        ("No. Groups:", marked("n_groups", f"{len(record.labels):,}")),
        ("Centring:", record.center),
        (f"Worst expl. {record.measure[:3]}.:", number(record.effects.worst)),
    ]
    left += [(f"{name}:", label(text, 34)) for name, text in model_facts(record).items()]
    right = [("Method:", record.method), ("Criterion:", record.criterion), ("Penalty:", penalty_name(record))]
    if record.worst_share is not None:
        right.append(("Worst share:", number(record.worst_share)))
    if record.zeta is not None:
        right.append(("zeta:", marked("zeta", number(record.zeta))))
    if record.kappa is not None:
        right.append(("kappa:", number(record.kappa)))
    elif record.penalty:
        right.append(("lam:", "max" if record.maximal else marked("lam", number(record.lam))))
    if record.penalty and record.lam_max is not None:
        left.append(("lam_max:", number(record.lam_max)))
    right += [("Converged:", "yes" if record.converged else "NO"), ("Duality gap:", f"{record.gap:.1e}")]
    rows = [[*a, *b] for a, b in zip_longest(left, right, fillvalue=("", ""))]
    return TextTable(rows, title="Maximin Regression Results", aligns="rlr")


def _largest(values: Array, columns: Array, room: int) -> Array:
    """Up to `room` of some columns: those with the largest values that are not zero."""
    used = columns[values[columns] != 0]
    if len(used) > room:
        used = used[np.argpartition(-np.abs(values[used]), room)[:room]]
    return used[np.argsort(-np.abs(values[used]), kind="stable")]


def shown_columns(record: FitRecord, values: Array, most: int = _MOST_COEFFICIENTS) -> Array:
    """The columns that a table lists: all of them, all that are not zero, or else the most telling.

    Those are numeric terms before factors, and small factors before large.
    """
    names = record.design.names
    if names.count <= most:
        return np.arange(names.count)
    shown = [] if record.constant_column is None else [record.constant_column]
    used = np.flatnonzero(values)
    if len(used) <= most:
        return np.append(shown, used).astype(int)
    numeric = np.intersect1d(record.design.numeric_columns, used)
    shown += (numeric if len(numeric) <= most else _largest(values, numeric, _FEW_COEFFICIENTS)).tolist()
    for start, stop in sorted((names.terms or {}).values(), key=lambda span: span[1] - span[0]):
        columns = used[(used >= start) & (used < stop)]
        room = max(_FEW_COEFFICIENTS - len(shown), 0)
        if not np.isin(columns, numeric).any():
            shown += (columns if len(columns) <= room else _largest(values, columns, room)).tolist()
    return np.array(list(dict.fromkeys(shown)), int)


def _coefficients(
    record: FitRecord, pooled: Effects | None, intervals: Array | None, alpha: float
) -> tuple[TextTable, list[str]]:
    names = record.design.names
    ours = record.effects
    constant = record.constant_column
    shown = shown_columns(record, ours.beta if ours.beta.any() or pooled is None else pooled.beta)
    columns = {"Maximin": ours.parameters(record.constant)[shown]}
    if intervals is not None:
        columns |= dict(
            zip(("std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"), intervals[:, shown], strict=True)
        )
    if pooled is not None:
        within = record.center == "group" and not record.overlaps
        columns["Pooled (within)" if within else "Pooled"] = pooled.parameters(record.constant)[shown]
    rows = [
        [label(name), *map(number, values)]
        for name, *values in zip(names.of(shown), *columns.values(), strict=True)
    ]
    notes = []
    if intervals is not None:
        errors, lower, upper = intervals[:, shown]
        for row in np.flatnonzero(far_longer(errors, lower, upper, alpha)):
            rows[row][2] += LONG_MARK
            notes = [ON_LONG_INTERVALS]
    if constant is None and record.center != "none" and names.controls is None:
        first = ["(intercept)", number(ours.intercept)]
        if intervals is not None:
            first += ["", "", ""]
        if pooled is not None:
            first.append(number(pooled.intercept))
        rows.insert(0, first)
    if len(shown) < names.count:
        used = np.count_nonzero(ours.beta)
        which = f"; {used:,} are not zero, and numeric terms and large values come first"
        if used == np.count_nonzero(ours.beta[shown]):
            which = "; this fit's others are zero"
        notes.append(
            f"The table shows {len(shown)} of {names.count:,} coefficients{which}. All are in .params."
        )
    return TextTable(rows or [["(all zero)", *[""] * len(columns)]], ["Coefficient", *columns]), notes


def _ranked(record: FitRecord) -> tuple[Array, str]:
    """The groups from the worst under the fit's criterion, and a word for that order."""
    merit = record.effects.explained
    # The groups' own best fits are not kept; and a shrunk fit's weights say who is likely to be worst.
    if record.criterion == "regret" or record.method == "shrunk":
        return np.lexsort((merit, -record.weights)), "heaviest"
    if record.criterion == "r2":
        merit = merit / np.where(record.mean_square > 0, record.mean_square, np.nan)
    elif record.criterion == "mse":
        merit = merit - record.mean_square
    level = np.round(merit / (np.nanmin(np.abs(merit)) or np.nanmax(np.abs(merit)) or 1.0), 7)
    return np.lexsort((-record.weights, level)), "worst"


def _share(r2: float) -> str:
    """Three decimals, unless the share is undefined or hugely negative."""
    return f"{r2:.3f}" if r2 > -100 else number(r2)


def _groups(record: FitRecord, answers: Answers) -> tuple[TextTable, list[str]]:
    pooled = answers.pooled
    names = group_names(record.labels, answers.spans)
    order, ranking = _ranked(record)
    shown = order if len(order) <= _MOST_GROUPS else order[: _MOST_GROUPS - 10]
    variance = np.where(record.mean_square > 0, record.mean_square, np.nan)
    binds = record.binds
    rows = []
    for g in shown:
        row = [
            names[g] + (" *" if binds[g] else ""),
            f"{record.counts[g]:,}",
            f"{record.weights[g]:.3f}",
        ]
        for effects in filter(None, (record.effects, pooled)):
            row += [number(effects.explained[g]), _share(effects.explained[g] / variance[g])]
        rows.append(row)
    header = [
        f"Group ({ranking} first)",
        "nobs",
        "Weight",
        f"Expl. {record.measure[:3]}.",
        "R2",
        *([f"Pooled e.{record.measure[0]}.", "Pooled R2"] if pooled else []),
    ]
    notes = []
    if binds.any() and not record.vanishes and len(order) > 1:
        notes.append(
            f"* marks the groups that bind ({binds.sum():,} of {len(order):,}): they determine the fit."
        )
    if len(shown) < len(order):
        notes.append(
            f"The table shows the {len(shown)} {ranking} of {len(order):,} groups. All are in .group_table."
        )
    return TextTable(rows, header), notes


def _in_sample(record: FitRecord, pooled: Effects | None) -> list[str]:
    if pooled is None:
        return [
            "The pooled fit is left out, as it would cost far more than this one. Use .pooled to compute it."
        ]
    if len(record.labels) == 1:
        return ["With one group, maximin is the pooled fit."]
    if record.effects.equals(pooled):
        return ["This fit is the same as the pooled one."]
    ours, theirs = (worst_mean(effects.explained, record.worst_share) for effects in (record.effects, pooled))
    worst = f"the worst group's explained {record.measure}"
    if record.worst_share is not None:
        worst = (
            f"the mean explained {record.measure} of the worst {100 * record.worst_share:.3g}% of the groups"
        )
    text = (
        f"In this sample {worst} is {number(ours)} under this fit and {number(theirs)} under the pooled one"
    )
    if harmed := int((pooled.explained < 0).sum()) * (record.variance > 0):
        return [f"{text}, which scores below zero in {counted(harmed, 'group')}."]
    if abs(ours - theirs) < SMALL * record.variance:
        return [f"{text}: they differ by under {SMALL:.0%} of the response's {record.measure}."]
    return [f"{text}."]


def _on_noise(record: FitRecord, answers: Answers) -> list[str]:
    if answers.tests is not None:
        if shows_conflict(answers.group_slopes) and not differ(answers.tests, record):
            return []  # opposite signs are a difference, though this test has missed it
        return [verdict(answers.tests, record, answers.pooled)]
    if len(record.labels) == 1:
        return []
    scope = answers.scope
    because = "" if scope.draws is None else f", as {scope.draws}"
    note = (
        f"Whether the groups really differ has not been tested{because}. Noise alone moves a maximin fit "
        "from the pooled one."
    )
    if record.overlaps:
        return [note]
    if scope.own_slopes is not None:
        note += " Nor were the groups' own slopes checked for opposite signs; replicability() does that."
    return [f"{note} Given the rows, heterogeneity() tests for a difference."]


def _on_intervals(record: FitRecord, draws: PerturbedFits | None) -> str:
    if record.method == "shrunk":
        return (
            "Standard errors and intervals are the posterior's. They assume that the groups' slopes are "
            "exchangeable."
        ) + " The intervals also cover the pooled fit's." * bool(draws and draws.if_equal)
    opening = (
        f"Errors and intervals follow cov_type={record.cov_type!r}, and are for these groups, not for others."
    )
    if len(record.labels) == 1 or (draws is not None and draws.posterior is not None):
        return opening
    return f"{opening} They are not corrected for the noise of small groups, and can then be too short."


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


def summarise(record: FitRecord, answers: Answers, intervals: Array | str | None, alpha: float) -> Report:
    """The report. `intervals` has rows of standard errors, lower and upper limits, or says why not."""
    vanishing = [note for note in record.notes if note.startswith(VANISHES)]
    first = [note for note in record.notes if note.startswith(NO_GROUP)]
    on_noise = _on_noise(record, answers)
    said = " ".join([*first, *vanishing, *on_noise])
    notes = [*_choice(record), *(note for note in record.notes if note not in said)]
    if shows_conflict(answers.group_slopes):
        vanishing = [note.replace(f" {NO_EVIDENCE}", "") for note in vanishing]
    if isinstance(intervals, str):
        notes = [*notes, intervals]
        intervals = None
    elif intervals is not None:
        notes.append(_on_intervals(record, answers.draws))
    if record.penalty and not record.maximal and record.kappa is None:
        notes.append(
            "The lasso's lam is twice glmnet's lambda."
            if record.q == 1
            else "The penalty is lam times the norm, not its square."
        )
    coefficients, on_coefficients = _coefficients(record, answers.pooled, intervals, alpha)
    groups, on_groups = _groups(record, answers)
    return Report(
        [_facts(record), coefficients, groups],
        [
            *first,
            *(record.spoilt[answer] for answer in ("counts", "tests") if answer in record.spoilt),
            *findings(record, answers.group_slopes),
            *vanishing,
            *on_noise,
            *_in_sample(record, answers.pooled),
            *notes,
            *on_coefficients,
            *on_groups,
        ],
    )


def summarise_pooled(
    record: FitRecord, pooled: Effects, inference: Mapping[str, Array], on_errors: list[str], alpha: float
) -> Report:
    """The pooled fit's report. `inference` has the columns of `tidy`, if there are any."""
    names = record.design.names
    shown = shown_columns(record, pooled.beta)
    facts = {
        "Dep. Variable": label(names.response, 30),
        "No. Observations": f"{record.nobs:,}",
        "Groups": label(record.grouping, 30),
        "No. Groups": f"{len(record.labels):,}",
        "Centring": record.center,
        "Penalty": penalty_name(record),
        "Covariance": record.cov_type,
    } | model_facts(record)
    cells = [(f"{name}:", label(text, 34)) for name, text in facts.items()]
    rows = [[*a, *b] for a, b in zip_longest(cells[::2], cells[1::2], fillvalue=("", ""))]
    header = ["Coefficient", "Pooled"]
    columns = [pooled.parameters(record.constant)]
    notes = ["These coefficients are an average over the groups, and need not hold in each.", *on_errors]
    if inference:
        header += ["std err", "t", "P>|t|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        columns += inference.values()
        notes += [note for note in record.notes if note.startswith("Sampling error")]
    notes[:0] = [note for note in record.notes if note.startswith(NO_GROUP)]
    if len(shown) < names.count:
        notes.append(f"The table shows {len(shown)} of {names.count:,} coefficients. All are in .params.")
    coefficients = [
        [
            label(name),
            *(
                f"{values[j]:.3f}"
                if head in ("t", "P>|t|") and not np.isnan(values[j])
                else number(values[j])
                for head, values in zip(header[1:], columns, strict=True)
            ),
        ]
        for name, j in zip(names.of(shown), shown, strict=True)
    ]
    return Report(
        [
            TextTable(rows, title="Pooled Regression Results", aligns="rlr"),
            TextTable(coefficients or [["(all zero)", *[""] * len(columns)]], header),
        ],
        notes,
    )
