"""Checks that the parts of a loaded file fit together."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._fitting.record import Effects, FitRecord
from .._formula.formula import FormulaDesign
from .._formula.patsy_bridge import Product
from .._inference.analysis import Answers
from .._matrices.observations import ColumnNames
from .._moments.base import CENTRINGS
from .._moments.gram import GramMoments
from .._sources.base import Design


def require(holds: object, what: str) -> None:
    """Raise unless something holds of a file's contents."""
    if not holds:
        raise ValueError(f"{what} do not fit the rest")


def require_shapes(what: str, shape: tuple[int, ...], *arrays: Any) -> None:
    """Raise unless each is a numeric array of this shape."""
    require(
        all(isinstance(a, np.ndarray) and a.shape == shape and a.dtype.kind in "fiu" for a in arrays), what
    )


def _fill_their_terms(products: Sequence[Product], names: ColumnNames) -> bool:
    """Whether some products have as many columns as have names, as far as their widths are known."""
    # The columns of a numeric factor with several are named by their positions.
    if any(re.search(r"\[\d+\]", str(name)) for name in names.columns or ()):
        return True
    widths = (math.prod(rows.shape[1] for _, rows in product if rows is not None) for product in products)
    return sum(widths) == names.count


def check_design(design: Design) -> None:
    """The names, terms and contrasts must describe the same columns."""
    names = design.names
    require(names.columns is None or len(names.columns) == names.count, "the columns' names")
    require(all(0 <= a <= b <= names.count for a, b in (names.terms or {}).values()), "the terms")
    if isinstance(design, FormulaDesign):
        require(len(design.levels) == len(design.formula.factors), "the factors")
        for number, contrast in itertools.chain(*design.products, *design.control_products):
            levels = design.levels[number]
            require(levels is None if contrast is None else len(contrast) == len(levels or ()), "the levels")
        for products, coded in ((design.products, names), (design.control_products, names.controls)):
            require(coded is None or _fill_their_terms(products, coded), "the contrasts")
        for levels, shares in zip(design.levels, design.shares or (), strict=design.shares is not None):
            if levels is not None:
                require_shapes("the levels' shares", (len(levels),), shares)


def check_moments(moments: GramMoments, groups: int, columns: int) -> None:
    """The moments must be those of so many groups and columns."""
    require_shapes("the moments", (groups,), moments.counts, moments.weight_sum)
    require_shapes("the moments", (groups, columns + 1), moments.means)
    require_shapes("the moments", (groups, columns + 1, columns + 1), moments.scatter)


def check_effects(effects: Effects, record: FitRecord) -> None:
    """Coefficients must have a value for each column, and scores for each group."""
    require_shapes("the coefficients", (record.design.names.count,), effects.beta)
    require_shapes("the groups' scores", (len(record.labels),), effects.intercepts, effects.explained)
    require(len(effects.means) == 2, "the means")
    require(
        list(map(len, effects.absorbed)) == list(map(len, record.absorbed_levels)), "the absorbed effects"
    )
    if (controls := record.design.names.controls) is not None:
        require_shapes("the controls", (len(record.labels) + 1, controls.count), effects.control_slopes)


def check_record(record: FitRecord) -> None:
    """A fit's values must agree on the numbers of groups, columns and rows."""
    check_effects(record.effects, record)
    require_shapes("the groups", (len(record.labels),), record.counts, record.mean_square, record.weights)
    require(len(record.absorbed_parents) == len(record.absorbed_levels), "the absorbed levels' groups")
    for parents, levels in zip(record.absorbed_parents, record.absorbed_levels, strict=True):
        if parents is not None:
            require_shapes("the absorbed levels' groups", (len(levels),), parents)
            require(np.isin(parents, np.arange(len(record.labels))).all(), "the absorbed levels' groups")
    require_shapes("the dropped groups", (len(record.dropped_groups.labels),), record.dropped_groups.reasons)
    require(record.labels.is_unique and record.center in CENTRINGS, "the labels or the centring")
    require(record.overlaps or record.counts.sum() == record.nobs, "the numbers of rows")
    require(
        0 <= (record.constant_column or 0) < record.design.names.count, "the intercept's column and value"
    )


def check_answers(answers: Answers, record: FitRecord) -> None:
    """What was asked of a fit must be about its groups and columns."""
    groups = len(record.labels)
    size = record.design.names.count
    if answers.pooled is not None:
        check_effects(answers.pooled, record)
    if (direction := answers.null_direction) is not None:
        require_shapes("the intercepts", (groups + 1,), direction.intercepts)
        changed = {
            "beta": direction.beta,
            "control_slopes": direction.control_slopes,
            "absorbed": direction.absorbed,
        }
        check_effects(replace(record.effects, **changed), record)  # type: ignore[arg-type]
    covariances = [answers.pooled_covariance]
    if (draws := answers.draws) is not None:
        for kind in (draws.deviations, draws.posterior):
            require(kind is None or kind.shape[1:] == (size,), "the intervals' draws")
        if draws.if_equal is not None:
            require_shapes("the intervals' shift", (size,), draws.if_equal[0])
            covariances.append(draws.if_equal[1])
    for covariance in filter(None, covariances):
        require_shapes("the pooled fit's errors", (size, size), covariance.matrix)
        if (reliability := covariance.reliability) is not None:
            require_shapes("the pooled fit's errors", (size,), reliability.bias, reliability.df)
            if (mean := reliability.mean) is not None:
                require_shapes("the pooled fit's errors", (size,), mean.contrast)
                require_shapes("the pooled fit's errors", (size, size), mean.covariance)
                require(mean.column == record.constant_column and mean.bias >= 0, "the pooled fit's errors")
    if (own := answers.own) is not None:
        known = [values for values in (own.values, own.errors) if values is not None]
        require_shapes("the groups' slopes", (groups, len(own.columns)), *known)
        require(own.df is None or len(own.df) == groups, "the groups' degrees of freedom")
    for slopes in filter(None, (answers.group_slopes, answers.slopes_about_means)):
        tables = (slopes.estimates, slopes.errors, slopes.floored_errors, slopes.df, slopes.reasons)
        require_shapes("the groups' slopes", (groups, len(slopes.columns)), *tables)
    if (tests := answers.tests) is not None:
        require_shapes("the tests", tests.columns.shape, tests.slope_pvalues, tests.slope_spreads)
    require(len(answers.spans or ()) in (0, groups), "the blocks' ranges")
