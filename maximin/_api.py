"""The package's functions: fit in one call, load, and compare."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ._common import NotAvailable, as_list, check_choice, check_count, check_flag, is_number
from ._formula.patsy_bridge import caller_variables
from ._group_moments import GroupMoments
from ._model import Maximin
from ._results.fit import MaximinResults
from ._results.linear import LinearFit
from ._storage import archive

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


def maximin(
    formula: str,
    data: Any,
    groups: Any,
    *,
    subset: Any = None,
    eval_env: Any = 0,
    center: str | None = None,
    weights: Any = None,
    missing: str = "drop",
    controls: str | Sequence[str] | None = None,
    family: Any = "gaussian",
    offset: Any = None,
    **options: Any,
) -> MaximinResults:
    """Fit the regression that explains the most variance in its worst group.

    Parameters
    ----------
    formula : str
        A patsy formula. It is run as Python code, so it must be trusted. Fixed effects that all
        groups share follow a bar, as in ``"y ~ x | firm + year"``.
    data : DataFrame, dict of arrays, Polars frame, Arrow table or Dask DataFrame
        The data, which are never changed.
    groups : str, list of str, array_like, pandas.Grouper, Blocks or RandomGroups
        A column or index level, several of them to cross, a label for each row, or a rule that
        forms groups.
    subset : str or array_like, optional
        The rows to use: a condition such as ``"year > 1980"``, a boolean mask or index labels.
    eval_env : int or dict, default 0
        Where the formula finds names that are not columns; 0 is the caller.
    center : {"group", "pooled", "none"}, optional
        Whether each group has its own intercept (the default, if the formula has one), all share one, or
        there is none.
    weights : str or array_like, optional
        Row weights, as in weighted least squares.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    controls : str or list of str, optional
        Terms for which each group has its own coefficients. The fit is about what the predictors add.
    family : {"gaussian", "binomial", "poisson", "huber"}
        - "gaussian": any number, by least squares.
        - "binomial": yes or no, by logistic regression.
        - "poisson": a count.
        - "huber": a number with outliers.
    offset : str or array_like, optional
        A known part of the linear predictor, such as ``"log(exposure)"``.
    **options
        Any option of `Maximin.fit`. These are the common ones:

        method : {"exact", "shrunk", "soft"}
            - "exact": the maximin estimator.
            - "shrunk": the same for the groups' true slopes. Use it with many small groups.
            - "soft": a smooth maximum. Use it to predict new groups.
        penalty : {None, "lasso", "ridge"}
            For many columns. Its strength ``lam`` is cross-validated unless you give it.
        criterion : {"explained", "r2"}
            Whether a group is judged by the variance that is explained, or by the share of it.
        worst_share : float
            Judge the mean of this share of the groups, in place of the single worst.
        cov_type : {"robust", "cluster", "block", "HAC"}
            How rows depend on each other. To cluster, add ``cov_kwds={"groups": "firm"}``.
        seed : int
            Fixes all random draws.

    Returns
    -------
    MaximinResults

    Examples
    --------
    >>> import maximin as mm
    >>> res = mm.maximin("invest ~ value + capital", mm.datasets.load("grunfeld"), groups="firm")
    >>> res.params[["value", "capital"]].round(3).tolist()
    [0.024, 0.109]
    """
    variables = caller_variables(eval_env, 1)
    model = Maximin.from_formula(
        formula,
        data,
        groups,
        subset=subset,
        eval_env=variables,
        center=center,
        weights=weights,
        missing=missing,
        controls=controls,
        family=family,
        offset=offset,
    )
    return model.fit(**options)


def load(
    path: str | os.PathLike[str], *, variables: Mapping[str, Any] | None = None, max_bytes: float = 4e9
) -> MaximinResults | GroupMoments:
    """Open what `MaximinResults.save` or `GroupMoments.save` wrote.

    A saved formula is run as Python code when you predict, so open only files that you trust.

    Parameters
    ----------
    path : str or path-like
        The file.
    variables : dict, optional
        Your own functions or objects that the formula names, which a file cannot hold.
    max_bytes : float, default 4e9
        A file that would unpack to more than this is refused before anything is unpacked.

    Returns
    -------
    MaximinResults or GroupMoments
        Results give the same summary and predictions as before; what needs the training rows
        raises an error that says so.

    Examples
    --------
    >>> import maximin as mm
    >>> grunfeld = mm.datasets.load("grunfeld")
    >>> res = mm.maximin("invest ~ value + capital", grunfeld, "firm")
    >>> res.save("firms.maximin")
    >>> mm.load("firms.maximin").params.round(3).to_dict()
    {'Intercept': 81.579, 'value': 0.024, 'capital': 0.109}
    """
    if not (is_number(max_bytes) and max_bytes > 0):
        raise ValueError(f"max_bytes must be a positive number; got {max_bytes!r}.")
    if not isinstance(variables, Mapping | None):
        raise TypeError(f"variables must be a dict by name; got {type(variables).__name__}.")
    kind, contents = archive.read(path, max_bytes)
    try:
        check_choice("its kind", kind, ("moments", "results"))
        if kind == "moments":
            return GroupMoments._restore(contents)
        return MaximinResults._restore(contents, variables or {})
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{str(path)!r} is damaged: its contents are inconsistent ({error}).") from error


def compare(
    results: Iterable[Any] | Mapping[str, Any],
    *,
    standard_errors: bool = False,
    intervals: bool = False,
    stars: bool = False,
    keep: str | Sequence[str] | None = None,
    digits: int | None = None,
    exponentiate: bool = False,
) -> "Summary":
    """Set several fits side by side.

    Parameters
    ----------
    results : list or dict
        `MaximinResults`, their ``pooled`` fits, and statsmodels results. A dict's keys head the columns.
    standard_errors : bool, default False
        Whether to show standard errors, in brackets, for the fits that have them.
    intervals : bool, default False
        Whether to show their 95% intervals.
    stars : bool, default False
        Whether to mark p-values below 0.1, 0.05 and 0.01.
    keep : str or list of str, optional
        The coefficients to show: names of columns or terms, or regular expressions such as ``"^age"``.
    digits : int, optional
        Decimal places; by default five significant digits.
    exponentiate : bool, default False
        Whether to show odds or rate ratios, with their limits. Standard errors stay those of the logarithms.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        Print it, or use ``as_html()`` or ``as_latex()``.

    Examples
    --------
    >>> import maximin as mm
    >>> grunfeld = mm.datasets.load("grunfeld")
    >>> res = mm.maximin("invest ~ value + capital", grunfeld, "firm")
    >>> table = mm.compare({"Pooled": res.pooled, "Maximin": res}, keep="value", digits=3)
    >>> next(line.split() for line in str(table).splitlines() if "value" in line)
    ['value', '0.110', '0.024']
    """
    from ._report import comparison

    if not isinstance(results, Mapping):
        fits = results if isinstance(results, Iterable) and not hasattr(results, "params") else [results]
        results = {f"({number})": result for number, result in enumerate(fits, 1)}
    if not results:
        raise ValueError("results is empty; pass at least one fit.")
    style = comparison.TableStyle(
        check_flag("standard_errors", standard_errors),
        check_flag("intervals", intervals),
        check_flag("stars", stars),
        None if digits is None else check_count("digits", digits, 0),
        None if keep is None else list(map(str, as_list(keep))),
        check_flag("exponentiate", exponentiate),
    )
    columns = {}
    reasons = []
    for name, result in results.items():
        if isinstance(result, LinearFit):
            inference = {}
            try:
                inference = result._inference(0.05) if style.needs_inference else {}
                reasons += [
                    f"{name}: {doubt}" for doubt in (result._reliability_notes() if inference else ())
                ]
            except NotAvailable as error:
                reasons.append(f"{name}: {error}")
            columns[name] = comparison.own_column(result._record, result._effects, inference, style)
        elif hasattr(result, "params"):
            columns[name] = comparison.statsmodels_column(result, style)
        else:
            raise TypeError(
                f"results must hold this package's or statsmodels' fitted results, but {name} is a "
                f"{type(result).__name__}. Fit a model first; for other packages' results, use maketables."
            )
    return comparison.side_by_side(columns, style, reasons)
