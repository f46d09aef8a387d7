"""`replicability` for estimates and standard errors that come from any model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._common import Array, check_flag, check_probability, is_number, listing, the_groups
from ._frames.checks import as_floats
from ._frames.conversion import foreign_column, foreign_frame, is_foreign_column
from ._groups.status import DroppedGroups, Reason
from ._results.replicability import Replicability
from ._standard_errors.group_slopes import GroupSlopes


class _Given(NamedTuple):
    """An argument with a row for each group, and the labels that it came with."""

    role: str
    values: Array
    groups: pd.Index | None
    slopes: pd.Index | None


def _read(role: str, value: Any) -> _Given:
    form = f"{role} must have a number for each group, or a row for each group and a column for each slope"
    has_groups = isinstance(value, pd.Series | pd.DataFrame | Mapping)
    if is_foreign_column(value):
        value = foreign_column(value)
    elif hasattr(value, "to_pandas") and hasattr(value, "columns"):
        value = foreign_frame(value)
    elif isinstance(value, Mapping):
        value = pd.Series(dict(value))
    elif isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    has_slopes = isinstance(value, pd.DataFrame)
    if not isinstance(value, pd.Series | pd.DataFrame):
        value = np.asarray(value, object)
    if value.ndim not in (1, 2) or not value.size:
        raise ValueError(f"{form}.")
    frame = pd.DataFrame(value)
    if not all(map(pd.api.types.is_scalar, frame.iloc[0])):
        raise ValueError(f"{form}. Its entries must be single numbers.")
    columns = [column if has_slopes else column.rename(role) for _, column in frame.items()]
    values = np.column_stack([as_floats(column, role) for column in columns])
    return _Given(role, values, frame.index if has_groups else None, frame.columns if has_slopes else None)


def _places(role: str, own: pd.Index | None, wanted: pd.Index, what: str) -> Array | slice:
    """Where the `wanted` labels stand among an argument's own. Without any, it goes by position."""
    if own is None:
        return slice(None)
    if not own.is_unique:
        raise ValueError(
            f"{role} has the {what} {listing(own[own.duplicated()].unique())} twice. Give each its own label."
        )
    places = own.get_indexer(wanted) if own.nlevels == wanted.nlevels else np.full(len(wanted), -1)
    if (places < 0).any() or len(own) > len(wanted):
        odd = set(own) ^ set(wanted)
        raise ValueError(
            f"{role} is matched with the other arguments by label, but the {what} "
            f"{listing(sorted(odd, key=str))} is not in all of them. Use the same labels, or pass "
            ".to_numpy() to go by position."
        )
    return places


def _aligned(given: list[_Given]) -> tuple[list[Array], pd.Index, pd.Index | None]:
    """All values in one order, with the groups' and the slopes' labels."""
    shape = given[0].values.shape
    groups = next((part.groups for part in given if part.groups is not None), pd.RangeIndex(shape[0]))
    slopes = next(
        (part.slopes for part in given[: 1 if shape[1] == 1 else None] if part.slopes is not None), None
    )
    aligned = []
    for role, values, own_groups, own_slopes in given:
        values = values[_places(role, own_groups, groups, "group")]
        if slopes is not None and min(shape[1], values.shape[1]) > 1:
            values = values[:, _places(role, own_slopes, slopes, "column")]
        if values.shape != shape and (role != "df" or values.shape != (shape[0], 1)):
            raise ValueError(
                f"{role} has the shape {values.shape}, but estimates has {shape}. Give one for each estimate."
            )
        aligned.append(np.broadcast_to(values, shape))
    return aligned, groups, slopes


def _refuse(faulty: Array, groups: pd.Index, message: str) -> None:
    if faulty.any():
        raise ValueError(message.format(the_groups(groups[faulty.any(axis=1)])))


def replicability(
    estimates: Any, std_errors: Any, df: Any = None, *, alpha: float = 0.05, independent: bool = True
) -> Replicability:
    """Count the groups in which an effect holds, from each group's estimate by any model.

    The groups may be the trials of a meta-analysis, or sites with a Cox model each. Their p-values are
    taken as given. `MaximinResults.replicability` guards them against skewed noise, which takes the rows;
    without that guard, many small groups with a skewed or rare outcome can give too high a count.

    Parameters
    ----------
    estimates : array_like, dict, Series or DataFrame
        A value for each group, or a row for each group and a column for each slope. Zero must mean no
        effect, so give ratios as logarithms. The labels come from the index. A missing estimate leaves
        the group out.
    std_errors : array_like, dict, Series or DataFrame
        Their standard errors, matched by label if both have labels. With a missing or infinite one, the
        group counts but shows nothing.
    df : float or array_like, optional
        The degrees of freedom of the t distribution: one number, or one for each group or estimate. By
        default the distribution is normal.
    alpha : float, default 0.05
        The level: 0.05 gives statements that hold with 95% confidence.
    independent : bool, default True
        Whether the groups' errors are independent. If not, as when trials share a control arm, the
        counts use Holm's method.

    Returns
    -------
    Replicability
        With a ``table`` by slope, each group's interval in ``groups``, ``summary()`` and ``plot()``.

    References
    ----------
    Benjamini and Heller (2008). Screening for partial conjunction hypotheses. Biometrics 64(4).

    Examples
    --------
    >>> import maximin as mm
    >>> found = mm.replicability([0.42, 0.31, 0.55, 0.05], [0.10, 0.12, 0.15, 0.20])
    >>> found.table[["groups", "positive", "negative"]].to_numpy().tolist()
    [[4, 3, 0]]
    """
    check_probability("alpha", alpha)
    given = [_read("estimates", estimates), _read("std_errors", std_errors)]
    if df is None or is_number(df):
        df = np.full(given[0].values.shape, np.inf if df is None else df)
    (values, errors, freedom), groups, slopes = _aligned([*given, _read("df", df)])
    present = ~np.isnan(values)
    measured = present & np.isfinite(errors)
    _refuse(
        present & (errors <= 0),
        groups,
        "std_errors is zero or negative in {}. Use NaN where an error is not known.",
    )
    _refuse(
        measured & np.isinf(values),
        groups,
        "estimates is infinite in {}. Make its standard error infinite too, or correct it.",
    )
    _refuse(
        measured & ~(freedom > 0),
        groups,
        "df is missing or not positive in {}. Use inf for the normal distribution.",
    )
    errors = np.where(present, errors, np.nan)
    found = GroupSlopes(
        columns=np.arange(values.shape[1]),
        estimates=values,
        errors=errors,
        df=np.where(measured, freedom, np.nan),
        reasons=np.select([measured, present], [Reason.MEASURED, Reason.NO_ERROR_GIVEN], Reason.NO_ESTIMATE),
        dependent=not check_flag("independent", independent),
        floored_errors=errors,
        skewness=np.zeros(values.shape[1]),
        sandwich_errors=errors,
    )
    if slopes is None and values.shape[1] == 1:
        name = getattr(estimates, "name", None)
        return Replicability(found, [name or "effect"], ["effect"], groups, DroppedGroups(), alpha)
    names = [f"x{j + 1}" for j in range(values.shape[1])] if slopes is None else slopes.tolist()
    return Replicability(
        found, names, [f"effect of {name}" for name in names], groups, DroppedGroups(), alpha
    )
