"""Gathers what each kind of `MaximinResults.plot` shows."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._common import check_choice, check_count, listing
from .._groups.rules import Blocks
from .._inference.cross_products import cross_products, subset_sums
from .._linalg import DENSE_SIDE
from .._solvers.estimator import identified
from .._solvers.groupwise import own_fits
from .._solvers.penalty import Penalty
from .._sources.reading import like_training

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .fit import MaximinResults

_ARGUMENTS = {
    "groups": ("data", "groups"),
    "cumulative": ("data", "groups"),
    "histogram": ("data", "groups", "size"),
    "hull": ("columns",),
}


def _hull(results: "MaximinResults", columns: Any) -> tuple[Any, ...]:
    prepared = results._need("The hull plot")
    names, live = prepared.source.design.names, prepared.estimator.penalty.live
    if len(live) > DENSE_SIDE:
        raise ValueError(f"The hull plot needs each group's own fit, and so at most {DENSE_SIDE:,} columns.")
    live = identified(Penalty.none(names.count, live), prepared.sample.quadratics)[0].free
    pair = live[:2]
    if columns is not None:
        wanted = [columns] if isinstance(columns, str) else columns
        pair = np.concatenate([np.arange(names.count)[names.find(name, "columns")] for name in wanted])
    if len(pair) != 2 or not np.isin(pair, live).all():
        raise ValueError(
            "The hull plot needs two columns with slopes; name them with columns=(first, second)."
        )
    effects, ranks = own_fits(prepared.sample, live)
    if (ranks < len(live)).any():
        raise ValueError(
            "The hull plot needs each group's own fit, and the rows of "
            f"{listing(prepared.labels[ranks < len(live)])} do not determine every coefficient."
        )
    points = {"pooled": results.pooled._effects.beta[pair], "maximin": results._effects.beta[pair]}
    return prepared.labels, effects[:, np.searchsorted(live, pair)], points, names.of(pair)


def plot(
    results: "MaximinResults",
    kind: str,
    ax: "Axes | None",
    data: Any,
    groups: Any,
    size: int | None,
    columns: Any,
) -> "Axes":
    """Draw one kind of plot of a `MaximinResults`."""
    from .._report import plots

    check_choice("kind", kind, tuple(_ARGUMENTS))
    for name, value in (("data", data), ("groups", groups), ("size", size), ("columns", columns)):
        if value is not None and name not in _ARGUMENTS[kind]:
            raise ValueError(f"{name} has no meaning for kind={kind!r}.")
    if groups is not None and data is None:
        raise ValueError("groups describes data, so pass data too.")
    if kind == "hull":
        return plots.hull(ax, *_hull(results, columns))
    if kind == "groups":
        table = results.group_table if data is None else results.evaluate(data, groups)
        return plots.groups(
            ax, table.index, *table[["explained_variance", "pooled_explained_variance"]].to_numpy().T
        )
    if data is None:
        source = results._need("Without data=, this plot").source
    else:
        source = like_training(results._record.design, data, Blocks(1) if groups is None else groups)
    betas = {"pooled": results.pooled._effects.beta, "maximin": results._effects.beta}
    products = cross_products(source, betas, results.center == "group", standard_y=kind == "histogram")
    if kind == "cumulative":
        return plots.cumulative(ax, products)
    return plots.histogram(ax, *subset_sums(products, None if size is None else check_count("size", size)))
