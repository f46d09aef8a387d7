"""Several fits in one table."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing, suggestion
from .._fitting.record import Effects, FitRecord
from .ratios import as_ratios
from .summary import model_facts, penalty_name, shown_columns
from .tables import LONG_MARK, NOTE_ON_LONG_INTERVALS, Report, TextTable, far_longer, label, number

_MOST_ROWS = 100
_INTERCEPTS = ("Intercept", "const")
_STARS = {0.01: "***", 0.05: "**", 0.1: "*"}


@dataclass(frozen=True)
class TableStyle:
    """The options of `compare`."""

    standard_errors: bool
    intervals: bool
    stars: bool
    digits: int | None
    keep: Sequence[str] | None
    ratios: bool

    @property
    def needs_inference(self) -> bool:
        """Whether anything beyond the coefficients is shown."""
        return self.standard_errors or self.intervals or self.stars

    def number(self, value: float) -> str:
        """A coefficient, a standard error or a limit."""
        return number(value) if self.digits is None or np.isnan(value) else f"{value + 0.0:.{self.digits}f}"


def _spelling(name: str) -> str:
    """A name in one spelling, where formulas here and in statsmodels have several for the same column."""
    name = re.sub(r"""\bQ\((["'])(.*?)\1\)""", r"\2", name.replace("`", ""))
    name = re.sub(r"\bnp\.(?=(log|exp|sqrt)\()", "", name).replace("factor(", "C(")
    return re.sub(r" ?(\*\*|\^) ?", "^", name)


def _matching(pattern: str, names: Sequence[str]) -> list[str]:
    """The coefficients with this name or of this term; or else its matches as a regular expression."""
    wanted = _spelling(pattern)
    exact = [
        name for name in names if wanted in (_spelling(name), _spelling(re.sub(r"\[[^\]]*\]", "", name)))
    ]
    if exact or pattern.isidentifier():
        return exact
    try:
        return [name for name in names if re.search(pattern, name)]
    except re.error:
        return []


@dataclass(frozen=True)
class FitColumn:
    """One fit: a row for each parameter, with as many of the columns of `tidy` as it has; and facts."""

    table: pd.DataFrame
    facts: dict[str, str]
    #: Whether its columns had no names, and so go by their position.
    positional: bool
    #: The name of its intercept, if it has one.
    intercept: Any


def _own_names(record: FitRecord, shown: Array) -> list[Any]:
    """Unnamed columns are numbered as statsmodels numbers them, which passes over a constant."""
    names = record.design.names
    constant = record.constant_column
    if names.columns is not None or constant is None:
        return names.of(shown)
    return ["const" if j == constant else f"x{j + (j < constant)}" for j in shown.tolist()]


def own_column(
    record: FitRecord, effects: Effects, inference: Mapping[str, Array], style: TableStyle
) -> FitColumn:
    """The column of a maximin fit, or of its pooled fit."""
    names = record.design.names
    ours = effects is record.effects
    shown = (
        np.arange(names.count)
        if style.keep is not None
        else np.sort(shown_columns(record, effects.beta, _MOST_ROWS))
    )
    variance = np.where(record.mean_square > 0, record.mean_square, np.inf)
    facts = {
        "Dep. variable": label(names.response, 24),
        "Method": record.method if ours else "pooled",
        "Observations": f"{record.nobs:,}",
        "Groups": f"{len(record.labels):,}",
        "Centring": record.center,
        **{name: text if len(text) <= 24 else "yes" for name, text in model_facts(record).items()},
        f"Worst expl. {record.measure[:3]}.": number(effects.worst),
        "Worst R2": number(np.nanmin(effects.explained / variance)),
    }
    if ours:
        facts["Criterion"] = record.criterion
    if ours and record.worst_share is not None:
        facts["Worst share"] = number(record.worst_share)
    if ours and record.zeta is not None:
        facts["zeta"] = number(record.zeta)
    if record.penalty:
        facts["Penalty"] = penalty_name(record)
        if record.kappa is not None:
            facts["kappa"] = number(record.kappa)
        else:
            facts["lam"] = "max" if record.maximal else number(record.lam)
    if len(shown) < names.count:
        facts["Coefficients shown"] = f"{len(shown)} of {names.count:,}"
    columns = {"estimate": effects.parameters(record.constant), **inference}
    if ours and inference:
        columns["long"] = far_longer(
            inference["std.error"], inference["conf.low"], inference["conf.high"], 0.05
        )
    constant = record.constant
    intercept = _own_names(record, np.array(constant[:1]))[0] if constant and constant[1] == 1 else None
    table = pd.DataFrame({name: values[shown] for name, values in columns.items()}, _own_names(record, shown))
    return FitColumn(table, facts, names.columns is None, intercept)


def _parameter_names(result: Any) -> list[Any]:
    """Some models add parameters, such as variances, after the columns' coefficients."""
    if isinstance(result.params, pd.Series):
        return list(result.params.index)
    model = getattr(result, "model", None)
    count = len(result.params)
    names = list(
        getattr(getattr(model, "data", None), "param_names", None) or getattr(model, "exog_names", None) or ()
    )
    return [*names, *(f"param {j + 1}" for j in range(len(names), count))][:count]


def statsmodels_column(result: Any, style: TableStyle) -> FitColumn:
    """The column of a statsmodels result, or of one like it."""
    model = getattr(result, "model", None)
    if np.ndim(result.params) != 1:
        raise ValueError(
            f"compare takes one column of coefficients a fit, and {type(model).__name__} has several."
        )
    table = pd.DataFrame({"estimate": np.asarray(result.params)}, _parameter_names(result))
    if style.needs_inference:
        for column, attribute in (("std.error", "std_errors"), ("std.error", "bse"), ("p.value", "pvalues")):
            if hasattr(result, attribute):
                table[column] = np.asarray(getattr(result, attribute))
    if style.intervals and hasattr(result, "conf_int"):
        table[["conf.low", "conf.high"]] = np.asarray(result.conf_int())
    facts = {"Dep. variable": label(getattr(model, "endog_names", ""), 24), "Method": type(model).__name__}
    if hasattr(result, "nobs"):
        facts["Observations"] = f"{int(result.nobs):,}"
    if hasattr(result, "rsquared"):
        facts["R2 (all rows)"] = f"{result.rsquared:.3f}"
    constant = getattr(getattr(model, "data", None), "const_idx", None)
    intercept = None if constant is None else table.index[constant]
    return FitColumn(table, facts, not isinstance(result.params, pd.Series), intercept)


def _cells(row: Mapping[str, float], style: TableStyle) -> list[str]:
    """A coefficient, its standard error and its interval, as far as they are wanted and known."""
    estimate, error, low, high = (
        style.number(row.get(name, np.nan)) for name in ("estimate", "std.error", "conf.low", "conf.high")
    )
    stars = next((marks for level, marks in _STARS.items() if row.get("p.value", 1.0) < level), "")
    return [
        estimate + stars if style.stars else estimate,
        f"({error}){LONG_MARK * bool(row.get('long'))}" if style.standard_errors and error else "",
        f"[{low}, {high}]" if style.intervals and low else "",
    ]


def _by_name(columns: Mapping[str, FitColumn]) -> list[dict[str, dict[str, float]]]:
    """Each fit's rows, under the name that the first fit to have such a row gives it."""
    shown: dict[str | None, str] = {}
    tables = []
    for title, column in columns.items():
        usual = column.intercept in _INTERCEPTS
        keys = [
            None if usual and name == column.intercept else _spelling(str(name))
            for name in column.table.index
        ]
        if len(set(keys)) < len(keys):  # then the spellings do mean different columns
            keys = [str(name) for name in column.table.index]
        if twice := [name for name, times in Counter(keys).items() if times > 1]:
            raise ValueError(f"The fit {title} has several coefficients named {listing(twice)}. Rename them.")
        for key, name in zip(keys, map(str, column.table.index), strict=True):
            shown.setdefault(key, f"{name} " if name in _INTERCEPTS and name in shown.values() else name)
        tables.append(dict(zip(map(shown.__getitem__, keys), column.table.to_dict("records"), strict=True)))
    return tables


def side_by_side(columns: Mapping[str, FitColumn], style: TableStyle, reasons: Sequence[str]) -> Report:
    """Coefficients matched by name, above the facts. `reasons` say why some fits have no intervals."""
    if style.ratios:
        columns = {name: replace(column, table=as_ratios(column.table)) for name, column in columns.items()}
    tables = _by_name(columns)
    every = list(dict.fromkeys(name for table in tables for name in table))
    kept = set() if style.keep is not None else set(every)
    for pattern in style.keep or ():
        if not (found := _matching(pattern, every)):
            raise ValueError(f"keep names {pattern!r}, which no fit has.{suggestion(pattern, every)}")
        kept.update(found)
    names = [name for name in every if name in kept]
    notes = ["The coefficients are exponentiated, and so are ratios."] if style.ratios else []
    if len(columns) > 1 and any(column.positional for column in columns.values()):
        notes.append("Columns without names are matched by their position, not counting a constant.")
    if style.standard_errors:
        notes.append(f"Standard errors{' of their logarithms' * style.ratios} are in brackets.")
        if any(table.get(name, {}).get("long") for table in tables for name in names):
            notes.append(NOTE_ON_LONG_INTERVALS)
    if style.intervals:
        notes.append("95% intervals are in square brackets.")
    if style.stars:
        notes.append(
            f"Stars mark an interval that excludes {'1' if style.ratios else 'zero'} at the level 0.1 (*), "
            "0.05 (**) or 0.01 (***)."
        )
    if len(names) > _MOST_ROWS:
        notes.append(
            f"The table shows {_MOST_ROWS} of {len(names):,} coefficients, dummies last; keep= chooses."
        )
        names = sorted(names, key=lambda name: "[" in str(name))[:_MOST_ROWS]
    rows = []
    for name in names:
        values, *extras = zip(*(_cells(table.get(name, {}), style) for table in tables), strict=True)
        rows += [[label(name), *values], *(["", *extra] for extra in extras if any(extra))]
    rows.append([""] * (len(columns) + 1))
    for fact in dict.fromkeys(fact for column in columns.values() for fact in column.facts):
        rows.append([fact, *(column.facts.get(fact, "") for column in columns.values())])
    return Report([TextTable(rows, ["", *map(label, columns)])], [*notes, *reasons])
