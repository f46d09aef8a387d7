"""Double machine learning: cross-fitted residuals on the controls, within each group."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, Stream, as_list, check_count, counted, listing, the_groups, warn
from .._fitting.preparation import group_labels
from .._fitting.progress import progress_bar
from .._formula.evaluation import refuse_infinite
from .._formula.expressions import expression
from .._formula.formula import FormulaDesign
from .._formula.patsy_bridge import caller_variables
from .._formula.syntax import quote
from .._frames.attributes import defining_columns
from .._frames.checks import as_floats
from .._frames.dropped_rows import EARLIER_GAPS, note_on_missing_values
from .._frames.labels import code_key, group_keys
from .._frames.table import Table, as_frame, is_dask
from .._groups.rules import Grouping, Rule
from .._linalg import generic_weights, inverse_root, one_thread
from .._memory import require_memory
from .._sources.arguments import ModelArguments
from .._sources.memory import MemorySource
from .._sources.reading import from_formula
from .plug_in_lasso import post_lasso
from .ridge_check import RidgeCheck

#: A second learner may move a slope by this many standard errors without a warning.
_LARGEST_MOVE = 1.0

#: From the training rows' controls, values and clusters, and other rows' controls: predictions for those.
_Learner = Callable[[Array, Array, Array, Array], Array]


def _by_estimator(estimator: Any, seed: int, x: Array, values: Array, clusters: Array, new: Array) -> Array:
    from .fitting import seeded

    predictions = np.column_stack([seeded(estimator, seed).fit(x, y).predict(new) for y in values.T])
    if not np.isfinite(predictions).all():
        raise ValueError("learner predicts NaN or infinity in some rows. Use one that predicts every row.")
    return predictions


def _learner(learner: Any, seed: int) -> _Learner:
    if isinstance(learner, str) and learner == "lasso":
        return post_lasso
    if not isinstance(learner, type) and all(hasattr(learner, name) for name in ("fit", "predict")):
        from .fitting import require_regressor, warn_of_quantile

        warn_of_quantile(
            require_regressor(learner, "learner"), "learner", "the residuals must be about the mean"
        )
        return partial(_by_estimator, learner, seed)
    raise ValueError(f"learner must be 'lasso' or a scikit-learn regressor; got {learner!r}.")


def _folds(values: Array, clusters: Array, count: int, seed: int) -> Array:
    """Each row's fold. Clusters are sorted by their values and then shuffled, so row order has no effect."""
    standard = (values - values.mean(axis=0)) * inverse_root(values.var(axis=0))
    keys = np.bincount(clusters, np.tanh(standard + 1) @ generic_weights(values.shape[1]))
    folds = np.empty(len(keys), int)
    folds[np.argsort(keys, kind="stable")] = (
        np.random.default_rng((seed, Stream.PARTIALLING_FOLDS)).permutation(len(keys)) % count
    )
    return folds[clusters]


def _source(
    frame: pd.DataFrame, columns: Sequence[Any], controls: Any, groups: Any, variables: Any
) -> MemorySource:
    """The complete rows, with `columns` as their predictors."""
    table = Table(frame)
    if not columns or len(set(map(str, columns))) < len(columns):
        raise ValueError("columns must name the response and the predictors, each once.")
    for name in columns:
        values = as_floats(table.raw(name, "columns: column"), "columns")
        refuse_infinite(f"Column {name!r}", int(np.isinf(values).sum()))
        if name not in frame.columns:
            raise ValueError(f"columns names {name!r}, which is in the index. Call reset_index() first.")
    if not isinstance(controls, str | None):
        controls = list(map(str, as_list(controls)))
        if absent := [name for name in controls if name not in table.names and name not in variables]:
            raise table.absent(absent[0], "controls: column")
    terms = [f"I(1.0 * {quote(str(name))})" for name in columns]
    formula = f"I(0.0 * {quote(str(columns[0]))}) ~ {' + '.join(terms)}"
    source = from_formula(formula, frame, ModelArguments(groups, controls=controls), None, variables)
    assert isinstance(source, MemorySource) and isinstance(source.design, FormulaDesign)
    if source.data.controls is None or not source.data.controls.shape[1]:
        raise ValueError("controls has no column. Name at least one.")
    factors = source.design.formula.factors[len(terms) :]
    if both := set(map(str, columns)) & {name for code in factors for name in expression(code).values}:
        raise ValueError(f"{listing(sorted(both))} is in both columns and controls. Keep it in one place.")
    return source


def _note_on_gaps_in_controls(source: MemorySource, columns: Sequence[Any]) -> str | None:
    """The note on missing values, if rows were lost in which the `columns` are present."""
    present = np.all([source.table.raw(name).notna() for name in columns], axis=0)
    if source.nobs == np.count_nonzero(present) or not (note := note_on_missing_values(source.notes)):
        return None
    return re.sub(
        r"I\([01]\.0 \* (.*?)\)(?=['\"])", r"\1", note.replace("Dropped", "partial_out left NaN in")
    )


def _clusters(source: MemorySource, clusters: Any) -> list[Array]:
    """The complete rows' codes, for each way of clustering."""
    if clusters is None:
        return [np.arange(source.nobs)]
    keys = group_keys(source.table, clusters)
    ways = [code_key(source.table, key, "clusters").codes[source.keep] for key in keys]
    if np.min(ways) < 0:
        raise ValueError("clusters is missing in rows that are otherwise complete. Give each row a cluster.")
    return ways


def _ways_within(ways: Sequence[Array], rows: Array) -> list[Array]:
    """The ways of clustering that divide some rows, the coarsest first."""
    within = sorted((np.unique(way[rows], return_inverse=True)[1] for way in ways), key=np.max)
    return [way for way in within if way.any()] or within[:1]


def _residuals(predict: _Learner, x: Array, values: Array, clusters: Array, folds: Array) -> Array:
    """Each row's residuals, from the rows that share none of its `folds`, which has a column for each way."""
    residuals = np.empty(values.shape)
    for cell in np.unique(folds, axis=0):
        held, train = (folds == cell).all(axis=1), (folds != cell).all(axis=1)
        if not train.any():
            raise ValueError(
                "Some rows share one of their clusters with all others in their group. Cluster one way."
            )
        residuals[held] = values[held] - predict(x[train], values[train], clusters[train], x[held])
    return residuals


def partial_out(
    data: Any,
    columns: Any,
    controls: Any,
    groups: Any,
    *,
    learner: Any = "lasso",
    folds: int = 5,
    clusters: Any = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Replace some columns by what many controls leave of them, within each group.

    This is double machine learning. A row's residual comes from a learner that was fitted to the other
    folds of its group. A maximin fit to the residuals then has valid intervals and tests, if the
    learner predicts well enough: for the lasso, if few of the controls matter.

    Parameters
    ----------
    data : DataFrame, dict of arrays, Polars frame or Arrow table
        The data, which are never changed.
    columns : str or list of str
        The columns to replace: the response, and then the predictors.
    controls : str or list of str
        The right side of a formula, or column names, as for `maximin`. They may outnumber the rows.
    groups : str, list of str, array_like, pandas.Grouper or Blocks
        As for `maximin`. Use the same in the fit.
    learner : "lasso" or a scikit-learn regressor
        "lasso" is least squares on the controls that a lasso with the plug-in penalty selects for
        any of the columns.
    folds : int, default 5
        The folds in each group.
    clusters : str, list of str or array_like, optional
        Labels of rows that depend on each other, and so stay in one fold. With two ways of clustering,
        a row's residual comes from rows that share neither of its two folds.
    seed : int, default 0
        Fixes the folds, and the learner's ``random_state`` if that is None.

    Returns
    -------
    pandas.DataFrame
        A copy of the data with those columns replaced. They are NaN in incomplete rows, and a fit's
        notes then name the controls that had gaps.

    Warns
    -----
    UserWarning
        If nothing is left of a column in some group, or if ridge regressions on the same controls move
        the response's slopes by over a standard error. Silence is no guarantee. Also if the groups are
        formed from one of `columns`.

    References
    ----------
    Chernozhukov and others (2018). Double/debiased machine learning for treatment and structural
    parameters. Econometrics Journal 21(1).

    Belloni, Chernozhukov and Hansen (2014). Inference on treatment effects after selection among
    high-dimensional controls. Review of Economic Studies 81(2).

    Examples
    --------
    >>> import numpy as np
    >>> import maximin as mm
    >>> cps = mm.datasets.load("cps1988").assign(lwage=lambda d: np.log(d["wage"]))
    >>> left = mm.partial_out(cps, ["lwage", "education"], "bs(experience, 6) + parttime", "region")
    >>> mm.maximin("lwage ~ education", left, "region").params.round(2)["education"].item()
    0.08
    """
    if is_dask(data):
        raise ValueError("partial_out needs the rows in memory. Compute the columns that it needs.")
    count = groups.count if isinstance(groups, Rule) else 0
    if not isinstance(count, int) or (isinstance(groups, Rule) and groups._overlaps):
        raise ValueError("partial_out needs one number of groups, and groups that do not overlap.")
    check_count("folds", folds, 2)
    predict = _learner(learner, check_count("seed", seed, 0))
    frame = as_frame(data).copy()
    columns = as_list(columns)
    source = _source(frame, columns, controls, groups, caller_variables(0, 1))
    assert source.data.controls is not None
    grouping = Grouping(groups if count else None, count, seed)
    cells = grouping(source.layout)
    require_memory(
        4.0 * max(map(len, cells)) * source.width,
        "A group's controls",
        "Use fewer controls, or smaller groups.",
    )
    ways = _clusters(source, clusters)
    if both := sorted(defining_columns(source.table, groups, None) & set(map(str, columns))):
        warn(
            f"The groups are formed from {listing(both)}, which partial_out replaces, so the same groups= "
            "would hold other rows in the fit. Form the groups from a copy of that column."
        )
    if note := _note_on_gaps_in_controls(source, columns):
        frame.attrs[EARLIER_GAPS] = note
    residuals = np.full((len(frame), len(columns)), np.nan)
    places = np.flatnonzero(source.keep)
    moves = []
    with progress_bar(len(cells), "Partialling out", None) as bar, one_thread:
        for label, rows in zip(group_labels(source, grouping), cells, strict=True):
            values = source.data.rows.block(rows)
            x = source.data.controls.block(rows)
            units = _ways_within(ways, rows)
            if units[-1].max() + 1 < folds:
                what = counted(int(units[-1].max()) + 1, "complete row" if clusters is None else "cluster")
                raise ValueError(
                    f"The group {label!r} has {what}, which is too few for {folds} folds. Use fewer folds, "
                    "or larger groups."
                )
            fold = np.column_stack([_folds(np.hstack([values, x]), way, folds, seed) for way in units])
            left = _residuals(predict, x, values, units[0], fold)
            bar.update()
            # A column that the controls determine is left with rounding error, which is no variation.
            check = RidgeCheck(x)
            left *= (left.std(axis=0) > 1e-9 * values.std(axis=0)) & (np.ptp(values, axis=0) > 0)
            left *= ~check.determines(values)
            residuals[places[rows]] = left
            if len(columns) > 1:
                moves.append(check.moves(values, left, units[0], fold[:, 0]))
    if moves and (mean_moves := pd.DataFrame(moves).mean()).max() > _LARGEST_MOVE:
        warn(
            "The learner has missed part of what the controls do: with a ridge regression's help, the "
            f"slope of {columns[0]!r} on {columns[1 + int(mean_moves.idxmax())]!r} moves by "
            f"{mean_moves.max():.1f} standard errors in the average group. Intervals from these residuals "
            "may miss the true value. Try another learner, or fewer controls."
        )
    for name, column in zip(columns, residuals.T, strict=True):
        if len(flat := group_labels(source, grouping)[[not column[places[rows]].any() for rows in cells]]):
            warn(
                f"Nothing is left of {name!r} in {the_groups(flat)}. If it is the only predictor, "
                "pass controls='1' to the fit, which then sets such a group aside; otherwise the fit is zero."
            )
        frame[name] = column
    return frame
