"""The tables of `MaximinResults.summary`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from .._common import Array, counted
from .._criteria import CRITERIA
from .._families import Huber
from .._fitting.notes import BIASED
from .._fitting.record import Effects, FitRecord
from .._formula.formula import FormulaDesign
from .._frames.dropped_rows import NO_GROUP
from .._inference.analysis import Answers
from .._inference.replicability import SlopeEvidence
from .._standard_errors.group_slopes import GroupSlopes
from .notes import summary_notes
from .tables import (
    LONG_MARK,
    NOTE_ON_LONG_INTERVALS,
    Report,
    TextTable,
    far_longer,
    group_names,
    label,
    number,
)

#: A table lists every coefficient if there are at most this many.
_MOST_COEFFICIENTS = 50
#: Otherwise it lists about this many.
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


@dataclass(frozen=True)
class Intervals:
    """For each fit that has them, rows of standard errors, of lower limits and of upper limits."""

    maximin: Array | None
    pooled: Array | None
    alpha: float
    with_errors: bool
    #: Why a fit has none, and what to know of those that are there.
    notes: Sequence[str]

    def headers(self, prefix: str = "") -> list[str]:
        """Those of the two limits."""
        return [f"{prefix}[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]"]


def _columns(
    record: FitRecord, pooled: Effects | None, intervals: Intervals | None
) -> list[tuple[str, Array]]:
    """The coefficients' columns, with their headers."""
    columns = [("Maximin", record.effects.parameters(record.constant))]
    if intervals and intervals.with_errors and intervals.maximin is not None:
        columns += zip(["std err", *intervals.headers()], intervals.maximin, strict=True)
    if pooled is not None:
        within = record.center == "group" and not record.overlaps
        columns.append(("Pooled (within)" if within else "Pooled", pooled.parameters(record.constant)))
    if intervals and not intervals.with_errors and intervals.maximin is not None:
        columns += zip(intervals.headers("Maximin "), intervals.maximin[1:], strict=True)
    if intervals and intervals.pooled is not None:
        of_pooled = zip(["Pooled s.e.", *intervals.headers("Pooled ")], intervals.pooled, strict=True)
        columns += list(of_pooled)[not intervals.with_errors :]
    return columns


def _coefficients(
    record: FitRecord, pooled: Effects | None, intervals: Intervals | None
) -> tuple[TextTable, list[str]]:
    names = record.design.names
    ours = record.effects
    shown = shown_columns(record, ours.beta if ours.beta.any() or pooled is None else pooled.beta)
    header, columns = zip(*_columns(record, pooled, intervals), strict=True)
    rows = [
        [label(name), *(number(values[column]) for values in columns)]
        for name, column in zip(names.of(shown), shown, strict=True)
    ]
    notes = []
    if intervals and intervals.with_errors and intervals.maximin is not None:
        errors, lower, upper = intervals.maximin[:, shown]
        for row in np.flatnonzero(far_longer(errors, lower, upper, intervals.alpha)):
            rows[row][2] += LONG_MARK
            notes = [NOTE_ON_LONG_INTERVALS]
    if record.constant is None and record.center != "none" and names.controls is None:
        intercepts = {"Maximin": ours.intercept}
        if pooled is not None:
            intercepts |= dict.fromkeys(("Pooled", "Pooled (within)"), pooled.intercept)
        rows.insert(0, ["(intercept)", *(number(intercepts.get(name, np.nan)) for name in header)])
    if len(shown) < names.count:
        used = np.count_nonzero(ours.beta)
        which = f"; {used:,} are not zero, and numeric terms and large values come first"
        if used == np.count_nonzero(ours.beta[shown]):
            which = "; this fit's others are zero"
        notes.append(
            f"The table shows {len(shown)} of {names.count:,} coefficients{which}. All are in .params."
        )
    rows = rows or [["(all zero)", *[""] * len(columns)]]
    return TextTable(rows, ["Coefficient", *header], fold=5 if "std err" in header else 3), notes


def _ranked(record: FitRecord) -> tuple[Array, str]:
    """The groups from the worst under the fit's criterion, and a word for that order."""
    merit = record.effects.explained
    criterion = CRITERIA[record.criterion]
    # The groups' own best fits are not kept; and a shrunk fit's weights say who is likely to be worst.
    if criterion.from_best_fit or record.method == "shrunk":
        return np.lexsort((merit, -record.weights)), "heaviest"
    if criterion.denominator is not None:
        merit = merit / criterion.denominator(np.where(record.mean_square > 0, record.mean_square, np.nan))
    if criterion.offset is not None:
        merit = merit - criterion.offset(record.mean_square)
    level = np.round(merit / (np.nanmin(np.abs(merit)) or np.nanmax(np.abs(merit)) or 1.0), 7)
    return np.lexsort((-record.weights, level)), "worst"


def _share(r2: float) -> str:
    """Three decimals, unless the share is undefined or hugely negative."""
    return f"{r2:.3f}" if r2 > -100 else number(r2)


def _own_slopes(slopes: GroupSlopes, alpha: float) -> Array:
    """Rows of the one slope's estimates and limits."""
    return np.vstack([slopes.estimates[:, 0], SlopeEvidence.of(slopes, 0).limits(alpha)])


def _groups(record: FitRecord, answers: Answers, intervals: Intervals | None) -> tuple[TextTable, list[str]]:
    pooled = answers.pooled
    names = group_names(record.labels, answers.spans)
    order, ranking = _ranked(record)
    # A fit of zero explains nothing in any group, so the table is then about the pooled one.
    is_zero = pooled is not None and not record.effects.beta.any()
    if pooled is not None and is_zero:
        order, ranking = (
            np.argsort(np.round(pooled.explained / (record.variance or 1.0), 9), kind="stable"),
            "worst",
        )
    shown = order if len(order) <= _MOST_GROUPS else order[: _MOST_GROUPS - 10]
    variance = np.where(record.mean_square > 0, record.mean_square, np.nan)
    binds = record.binds & (not is_zero)
    columns = {
        f"Group ({ranking} first)": [names[g] + " *" * int(binds[g]) for g in shown],
        "nobs": [f"{count:,}" for count in record.counts[shown]],
        "Weight": [f"{weight:.3f}" for weight in record.weights[shown]],
    }
    headers = [(f"Expl. {record.measure[:3]}.", "R2"), (f"Pooled e.{record.measure[0]}.", "Pooled R2")]
    for effects, (explained, share) in zip(filter(None, (record.effects, pooled)), headers, strict=False):
        columns[explained] = list(map(number, effects.explained[shown]))
        columns[share] = list(map(_share, (effects.explained / variance)[shown]))
    if intervals and is_zero:
        columns |= dict.fromkeys(("Weight", *headers[0]), [""] * len(shown))
    if intervals and (slopes := answers.group_slopes) is not None and len(slopes.columns) == 1:
        for name, values in zip(
            ["Slope", *intervals.headers()], _own_slopes(slopes, intervals.alpha), strict=True
        ):
            columns[name] = [number(value, 4) for value in values[shown]]
    notes = []
    if binds.any() and len(order) > 1:
        notes.append(f"* marks the groups that determine the fit ({binds.sum():,} of {len(order):,}).")
    if len(shown) < len(order):
        under = " under the pooled fit" * is_zero
        notes.append(
            f"These are the {len(shown)} {ranking} of {len(order):,} groups{under}; see .group_table."
        )
    return TextTable(list(zip(*columns.values(), strict=True)), list(columns), fold=7), notes


def summarise(record: FitRecord, answers: Answers, intervals: Intervals | None, alpha: float) -> Report:
    """The report, with `intervals` or without."""
    coefficients, on_coefficients = _coefficients(record, answers.pooled, intervals)
    groups, on_groups = _groups(record, answers, intervals)
    notes = [
        *summary_notes(record, answers, alpha),
        *(intervals.notes if intervals else ()),
        *on_coefficients,
        *on_groups,
    ]
    return Report([_facts(record), coefficients, groups], notes)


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
    notes += [note for note in record.notes if note.endswith(BIASED)]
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
