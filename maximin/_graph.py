"""Graphs by neighbourhood selection."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ._common import Array, check_choice, listing
from ._fitting.notes import warn_unconverged
from ._fitting.options import Options
from ._fitting.preparation import FitPreparer
from ._fitting.progress import progress_bar
from ._fitting.selection import choose
from ._formula.syntax import quote
from ._frames.attributes import defining_columns
from ._frames.conversion import clean
from ._frames.table import Table, is_dask
from ._frames.text import refuse_disguised
from ._groups.rules import Grouping, Rule
from ._results.graph import Graph
from ._sources.arguments import ModelArguments
from ._sources.columns import ColumnOnOthers, JointColumns
from ._sources.reading import from_formula

_FEW_COLUMNS = 50
_MOST_COLUMNS = 1_000


def _numeric_columns(data: Any, groups: Any) -> tuple[dict[str, str], list[str]]:
    """The term for each column of numbers or booleans, and the names of the other columns."""
    table = Table(data._meta if is_dask(data) else data)
    named = groups.name if is_dask(groups) else groups
    reserved = defining_columns(table, named, None)
    terms = {}
    others = []
    for name in table.columns:
        if name not in reserved and isinstance(column := table.raw(name), pd.Series):
            column = clean(column)
            if types.is_bool_dtype(column) or column.dtype in (np.float64, np.int64):
                terms[name] = f"I(1.0 * {quote(name)})" if types.is_bool_dtype(column) else quote(name)
                continue
            others.append(name)
            if not isinstance(column.dtype, pd.CategoricalDtype):
                refuse_disguised(
                    name,
                    [value for value in column.dropna().iloc[:1000] if not _is_date(value)],
                    override=False,
                )
    if not 2 <= len(terms) <= _MOST_COLUMNS:
        raise ValueError(
            f"A graph needs from 2 to {_MOST_COLUMNS:,} numeric columns beside the groups; got "
            f"{len(terms):,}."
        )
    return terms, others


def _is_date(value: Any) -> bool:
    return isinstance(value, datetime.date) or (
        isinstance(value, str) and bool(re.match(r"\d+[-/]\d+[-/]\d", value))
    )


def _coefficients(joint: JointColumns, options: Options, label: str) -> Array:
    """A row for each column, with its lasso coefficients on the others."""
    size = len(joint.names)
    coefficients = np.zeros((size, size))
    with progress_bar(size, label, None) as bar:
        for column in range(size):
            source = ColumnOnOthers(joint, column)
            prepared = choose(FitPreparer(source, "group", options)).prepared
            solution = prepared.estimator.fit(prepared.sample)
            if not solution.converged(options.tol):
                warn_unconverged(solution, f"The fit of {joint.names[column]!r}")
            coefficients[column, source.others] = solution.beta
            bar.update()
    return coefficients


def graph(data: Any, groups: Any, *, lam: float | str | Sequence[float] = "cv", rule: str = "and") -> Graph:
    """Find the conditional dependences between columns that hold in every group.

    Each numeric column is regressed on the others by the maximin lasso, with all columns centred
    within the groups and standardised. This is the neighbourhood selection of Meinshausen and
    Bühlmann (2006), with the maximin estimator in place of least squares.

    Parameters
    ----------
    data : DataFrame, dict of arrays, Polars frame, Arrow table or Dask DataFrame
        The data. Booleans count as 0 and 1. Other columns that are not numeric are passed over, with
        a note, and incomplete rows are dropped.
    groups : str, list of str, array_like, pandas.Grouper, Blocks or RandomGroups
        As for `maximin`, with one number of groups.
    lam : float, list of float or "cv", default "cv"
        The lasso's strength, from 0 to 2. "cv" chooses it for each column, by prediction, which
        tends to let weak false edges in.
    rule : {"and", "or"}
        Whether an edge needs both of its columns to select the other, or either.

    Returns
    -------
    maximin.results.Graph

    Examples
    --------
    >>> import maximin as mm
    >>> found = mm.graph(mm.datasets.load("grunfeld").drop(columns="year"), "firm", lam=0.01)
    >>> list(found.adjacency)
    ['invest', 'value', 'capital']
    """
    check_choice("rule", rule, ("and", "or"))
    forming = groups if isinstance(groups, Rule) else None
    count = 0 if forming is None else forming.count
    if not isinstance(count, int) or (forming is not None and forming._overlaps):
        raise ValueError("A graph needs one number of groups, and groups that do not overlap.")
    if isinstance(lam, str) and lam != "cv":
        raise ValueError(f"lam must be a number, a list of numbers or 'cv'; got {lam!r}.")
    ours = Options(forming, penalty="lasso", lam=lam, progress=False)
    # The pooled graph's penalty is chosen by the mean over the groups, not by the worst one.
    pooled = Options(forming, penalty="lasso", lam=lam, progress=False, method="soft", zeta=0.0)
    pooled.worst_share = 1.0

    terms, others = _numeric_columns(data, groups)
    names = list(terms)
    ours.one_of_many = pooled.one_of_many = len(names) > _FEW_COLUMNS
    *predictors, response = terms.values()
    source = from_formula(f"{response} ~ 0 + {' + '.join(predictors)}", data, ModelArguments(groups))
    notes = source.notes + ([] if source.labels is None else source.check_groups())
    if others:
        notes.append(f"Passed over, as they hold no numbers: {listing(others)}.")
    if forming is not None:
        forming._check(source.nobs, count)
    joint = JointColumns(source, Grouping(forming, count, ours.seed))
    averaged = Graph(names, _coefficients(joint, pooled, "Fitting the pooled graph"), rule, None, notes)
    return Graph(names, _coefficients(joint, ours, "Fitting the graph"), rule, averaged, notes)
