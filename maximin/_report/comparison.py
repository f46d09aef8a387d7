"""Several fits in one table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array
from .._fitting.record import Effects, FitRecord
from .summary import penalty_name, shown_columns
from .tables import Report, TextTable, label, number

_MOST_ROWS = 100


@dataclass(frozen=True)
class FitColumn:
    """One fit: its parameters by name, their standard errors if shown, and facts about it."""

    params: pd.Series
    errors: Array | None
    facts: dict[str, str]


def own_column(record: FitRecord, effects: Effects, errors: Array | None) -> FitColumn:
    """The column of a maximin fit, or of its pooled fit."""
    names, ours = record.design.names, effects is record.effects
    shown = np.sort(
        shown_columns(effects.beta, record.constant_column)
        if names.count > _MOST_ROWS
        else np.arange(names.count)
    )
    variance = np.where(record.mean_square > 0, record.mean_square, np.inf)
    facts = {
        "Dep. variable": label(names.response, 24),
        "Method": record.method if ours else "pooled",
        "Observations": f"{record.nobs:,}",
        "Groups": f"{len(record.labels):,}",
        "Centring": record.center,
        "Worst expl. var.": number(effects.explained.min()),
        "Worst R2": number((effects.explained / variance).min()),
    }
    if ours:
        facts["Criterion"] = record.criterion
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
    params = pd.Series(effects.parameters(record.constant)[shown], names.of(shown))
    return FitColumn(params, None if errors is None else errors[shown], facts)


def statsmodels_column(result: Any, errors: bool) -> FitColumn:
    """The column of a statsmodels result."""
    model = getattr(result, "model", None)
    if np.ndim(result.params) != 1:
        raise ValueError(
            f"compare takes one column of coefficients a fit, and {type(model).__name__} has several."
        )
    params = result.params
    if not isinstance(params, pd.Series):
        # Some models add parameters, such as variances, after the columns' coefficients.
        names = list(
            getattr(getattr(model, "data", None), "param_names", None)
            or getattr(model, "exog_names", None)
            or ()
        )
        params = pd.Series(
            params, [*names, *(f"param {j + 1}" for j in range(len(names), len(params)))][: len(params)]
        )
    facts = {"Dep. variable": label(getattr(model, "endog_names", ""), 24), "Method": type(model).__name__}
    if hasattr(result, "nobs"):
        facts["Observations"] = f"{int(result.nobs):,}"
    if hasattr(result, "rsquared"):
        facts["R2 (all rows)"] = f"{result.rsquared:.3f}"
    return FitColumn(params, np.asarray(result.bse) if errors and hasattr(result, "bse") else None, facts)


def side_by_side(columns: Mapping[str, FitColumn], notes: list[str]) -> Report:
    """Coefficients matched by name, above the facts."""
    names = list(dict.fromkeys(name for column in columns.values() for name in column.params.index))
    if len(names) > _MOST_ROWS:
        notes = [*notes, f"The table shows the first {_MOST_ROWS} of {len(names):,} coefficients."]
    cells = [
        {
            name: (
                number(value),
                ""
                if column.errors is None or np.isnan(column.errors[j])
                else f"({number(column.errors[j])})",
            )
            for j, (name, value) in enumerate(column.params.items())
        }
        for column in columns.values()
    ]
    rows = []
    for name in names[:_MOST_ROWS]:
        values, errors = zip(*(column.get(name, ("", "")) for column in cells), strict=True)
        rows.append([label(name), *values])
        if any(errors):
            rows.append(["", *errors])
    rows.append([""] * (len(columns) + 1))
    for fact in dict.fromkeys(fact for column in columns.values() for fact in column.facts):
        rows.append([fact, *(column.facts.get(fact, "") for column in columns.values())])
    return Report([TextTable(rows, ["", *map(label, columns)])], notes)
