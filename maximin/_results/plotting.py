"""Gathers what each kind of `MaximinResults.plot` shows."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from .._common import Array, NotAvailable, as_list, check_choice, check_count
from .._compatibility import require_compatible, setting
from .._diagnostics.cross_products import cross_products, subset_sums
from .._groups.rules import Blocks
from .._inference.replicability import SlopeEvidence
from .._matrices.observations import ColumnNames
from .._sources.arguments import ModelArguments
from .._sources.base import Source
from .._sources.reading import like_training
from .._standard_errors.own_slopes import OwnSlopes
from .linear import LinearFit
from .pooled import PooledResults
from .prediction import for_new_rows
from .scoring import evaluate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._report.forest import ColumnSlopes

#: With more groups, the forest plot leaves out the maximin fit's interval, which takes many refits.
_MOST_GROUPS_FOR_DRAWS = 2_000
_ARGUMENTS = {
    "groups": ("data", "groups", "offset"),
    "cumulative": ("data", "groups", "offset"),
    "histogram": ("data", "groups", "offset", "size"),
    "hull": ("columns",),
    "effects": ("columns", "exponentiate"),
}


def _chosen(names: ColumnNames, own: OwnSlopes, columns: Any, default: int) -> Array:
    """Where the named columns stand among those with slopes; by default the first few."""
    if columns is None:
        return np.arange(min(default, len(own.columns)))
    if not (wanted := as_list(columns)):
        raise ValueError("columns is empty. Name at least one, or leave it out.")
    found = np.concatenate([np.arange(names.count)[names.find(name, "columns")] for name in wanted])
    if len(without_slope := np.setdiff1d(found, own.columns)):
        raise ValueError(
            f"columns names {names.listing(without_slope)}, which has no slope. Choose another column."
        )
    return np.searchsorted(own.columns, found)


def _own_slopes(
    results: LinearFit, pooled: LinearFit, columns: Any, default: int, intervals: bool
) -> "list[ColumnSlopes]":
    from .._report.forest import ColumnSlopes

    analysis = results._analysis
    fits = {"pooled": pooled, "maximin": results}
    slopes = None
    fit_limits = {}
    if intervals:  # as far as they exist
        with suppress(NotAvailable):
            slopes = analysis.group_slopes()
        for name, fit in fits.items():
            if fit is results and len(analysis.record.labels) > _MOST_GROUPS_FOR_DRAWS:
                continue
            with suppress(NotAvailable):
                fit_limits[name] = np.asarray(fit.conf_int())
    own = analysis.own(errors=False) if slopes is None else OwnSlopes(slopes.columns, slopes.estimates)
    names = analysis.record.design.names
    shown = []
    for place in _chosen(names, own, columns, default):
        column = own.columns[place]
        shown.append(
            ColumnSlopes(
                f"slope of {names.of(np.array([column]))[0]}",
                own.values[:, place],
                {name: fit._effects.beta[column] for name, fit in fits.items()},
                None if slopes is None else SlopeEvidence.of(slopes, place).limits(0.05),
                {name: limits[column] for name, limits in fit_limits.items()},
            )
        )
    return shown


def _order_ticks(source: Source) -> dict[int, Any]:
    """The values of `order_by` at a few rows, by their number from 1."""
    places = np.unique(np.linspace(0, source.nobs - 1, 5).astype(int))
    return dict(zip((places + 1).tolist(), source.order_values(places) or (), strict=False))


def plot(results: LinearFit, kind: str, ax: "Axes | None", **given: Any) -> "Axes":
    """Draw one kind of plot of a `MaximinResults`."""
    from .._report import forest, hull, plots
    from .._report.tables import group_names

    check_choice("kind", kind, tuple(_ARGUMENTS))
    for name, value in given.items():
        if value is not None and name not in _ARGUMENTS[kind]:
            raise ValueError(f"{name} has no meaning for kind={kind!r}.")
    data, groups, offset, size, columns = map(given.get, ("data", "groups", "offset", "size", "columns"))
    for name in ("groups", "offset"):
        if given[name] is not None and data is None:
            raise ValueError(f"{name} describes data, so pass data too.")
    analysis = results._analysis
    record = results._record
    if kind == "groups" and data is not None:
        table = evaluate(analysis, data, groups, None, offset, "raise")
        scores = table[["explained_variance", "pooled_explained_variance"]].to_numpy().T
        return plots.groups(
            ax,
            group_names(table.index, None),
            np.zeros(len(table), bool),
            scores[0],
            scores[1],
            record.measure,
        )
    if kind in ("groups", "hull", "effects"):
        names = group_names(record.labels, analysis.spans())
        binds = record.binds
        if kind == "groups":
            return plots.groups(
                ax, names, binds, record.effects.explained, analysis.pooled().explained, record.measure
            )
        pooled = PooledResults(analysis, analysis.pooled(), None)
        shown = _own_slopes(results, pooled, columns, 2 if kind == "hull" else 1, intervals=kind == "effects")
        if kind == "hull":
            return hull.hull(ax, names, binds, shown)
        return forest.forest(ax, names, binds, shown, ratios=bool(given["exponentiate"]))
    require_compatible({setting("kind", kind), *record.features})
    if data is None:
        source = analysis.need("Without data=, this plot").source
    else:
        design, offset = for_new_rows(record, offset, data)
        source = like_training(
            design, data, ModelArguments(Blocks(1) if groups is None else groups, offset=offset)
        )
    betas = {"pooled": analysis.pooled().beta, "maximin": results._effects.beta}
    products = cross_products(source, betas, record.center == "group", standard_y=kind == "histogram")
    if kind == "cumulative":
        return plots.cumulative(ax, products, _order_ticks(source))
    return plots.histogram(ax, *subset_sums(products, None if size is None else check_count("size", size)))
