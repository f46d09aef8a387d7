"""Double machine learning: cross-fitted residuals on the controls, within each group."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, check_count, counted, listing, warn
from .._fitting.preparation import group_labels
from .._fitting.progress import progress_bar
from .._formula.expressions import expression
from .._formula.formula import FormulaDesign
from .._formula.patsy_bridge import caller_variables
from .._formula.syntax import quote
from .._frames.checks import as_floats
from .._frames.labels import code_labels
from .._frames.table import Table, as_frame, is_dask
from .._groups.rules import Grouping, Rule
from .._linalg import generic_weights, inverse_root, one_thread
from .._memory import require_room
from .._sources.arguments import ModelArguments
from .._sources.base import MemorySource
from .._sources.reading import from_formula
from .plug_in_lasso import post_lasso
from .second_opinion import SecondOpinion

#: A second learner may move a slope by this many standard errors without a warning.
_LARGEST_MOVE = 1.0

#: From the training rows' controls, values and clusters, and other rows' controls: predictions for those.
_Learner = Callable[[Array, Array, Array, Array], Array]


def _by_estimator(estimator: Any, seed: int, x: Array, values: Array, clusters: Array, new: Array) -> Array:
    from .fitting import seeded

    return np.column_stack([seeded(estimator, seed).fit(x, y).predict(new) for y in values.T])


def _learner(learner: Any, seed: int) -> _Learner:
    if isinstance(learner, str) and learner == "lasso":
        return post_lasso
    if not isinstance(learner, type) and all(hasattr(learner, name) for name in ("fit", "predict")):
        from .fitting import require_regressor

        return partial(_by_estimator, require_regressor(learner, "learner"), seed)
    raise ValueError(f"learner must be 'lasso' or a scikit-learn regressor; got {learner!r}.")


def _folds(values: Array, clusters: Array, count: int, seed: int) -> Array:
    """Each row's fold. Clusters are dealt at random, from an order that their values give them."""
    standard = (values - values.mean(axis=0)) * inverse_root(values.var(axis=0))
    keys = np.bincount(clusters, np.tanh(standard + 1) @ generic_weights(values.shape[1]))
    folds = np.empty(len(keys), int)
    folds[np.argsort(keys, kind="stable")] = np.random.default_rng((seed, 9)).permutation(len(keys)) % count
    return folds[clusters]


def _source(
    frame: pd.DataFrame, columns: Sequence[Any], controls: Any, groups: Any, variables: Any
) -> MemorySource:
    """The complete rows, with `columns` as their predictors."""
    table = Table(frame)
    if not len(columns) or len(set(columns)) < len(columns):
        raise ValueError("columns must name the response and the predictors, each once.")
    for name in columns:
        as_floats(table.raw(name, "columns: column"), "columns")
        if name not in frame.columns:
            raise ValueError(f"columns names {name!r}, which is in the index. Call reset_index() first.")
    if isinstance(controls, list | tuple | pd.Index):
        controls = list(map(str, controls))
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


def _clusters(source: MemorySource, clusters: Any) -> Array:
    if clusters is None:
        return np.arange(source.nobs)
    codes = code_labels(source.table, clusters, "clusters").codes[source.keep]
    if (codes < 0).any():
        raise ValueError("clusters is missing in rows that are otherwise complete. Give each row a cluster.")
    return codes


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
    clusters : str or array_like, optional
        Labels of rows that depend on each other, and so stay in one fold.
    seed : int, default 0
        Fixes the folds, and the learner's ``random_state`` if that is None.

    Returns
    -------
    pandas.DataFrame
        A copy of the data with those columns replaced. They are NaN in incomplete rows.

    Warns
    -----
    UserWarning
        If nothing is left of a column in some group, or if ridge regressions on the same controls move
        the response's slopes by over a standard error. Silence is no guarantee.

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
    columns = list(columns) if isinstance(columns, list | tuple | pd.Index) else [columns]
    source = _source(frame, columns, controls, groups, caller_variables(0, 1))
    assert source.data.controls is not None
    grouping = Grouping(groups if count else None, count, seed)
    cells = grouping(source.layout)
    require_room(
        4.0 * max(map(len, cells)) * source.width,
        "A group's controls",
        "Use fewer controls, or smaller groups.",
    )
    cluster = _clusters(source, clusters)
    residuals = np.full((len(frame), len(columns)), np.nan)
    places = np.flatnonzero(source.keep)
    moves = []
    with progress_bar(len(cells) * folds, "Partialling out", None) as bar, one_thread:
        for label, rows in zip(group_labels(source, grouping), cells, strict=True):
            values = source.data.rows.block(rows)
            x = source.data.controls.block(rows)
            units = np.unique(cluster[rows], return_inverse=True)[1]
            if units.max() + 1 < folds:
                what = counted(int(units.max()) + 1, "complete row" if clusters is None else "cluster")
                raise ValueError(
                    f"The group {label!r} has {what}, which is too few for {folds} folds. Use fewer folds, "
                    "or larger groups."
                )
            fold = _folds(np.hstack([values, x]), units, folds, seed)
            for held in fold == np.arange(folds)[:, None]:
                fitted = predict(x[~held], values[~held], units[~held], x[held])
                residuals[places[rows[held]]] = values[held] - fitted
                bar.update()
            # A column that the controls determine is left with rounding error, which is no variation.
            left = residuals[places[rows]]
            check = SecondOpinion(x)
            left *= (left.std(axis=0) > 1e-9 * values.std(axis=0)) & (np.ptp(values, axis=0) > 0)
            left *= ~check.determines(values)
            residuals[places[rows]] = left
            if len(columns) > 1:
                moves.append(check.moves(values, left, units, fold))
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
                f"Nothing is left of {name!r} in the group {listing(flat)}. If it is the only predictor, "
                "pass controls='1' to the fit, which then sets such a group aside; otherwise the fit is zero."
            )
        frame[name] = column
    return frame
