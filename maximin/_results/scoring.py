"""Tables of a fit's scores by group, on training rows and on new ones."""

from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, the_groups, warn
from .._diagnostics.forecast_errors import errors_in_new_rows
from .._fitting.preparation import group_labels
from .._frames.labels import CodedLabels
from .._groups.rules import Grouping, Rule
from .._groups.status import Reason
from .._inference.analysis import Analysis
from .._matrices.predictor import LinearPredictor, RowPredictor, reported_intercepts
from .._sources.arguments import ModelArguments
from .._sources.base import Source
from .._sources.reading import like_training
from .prediction import absorbed_places, for_new_rows, group_places


def group_table(
    labels: pd.Index, counts: Array, mean_square: Array, explained: Array, intercepts: Array, pooled: Array
) -> pd.DataFrame:
    """The columns that every table of groups has."""
    variance = np.where(mean_square > 0, mean_square, np.nan)
    columns = {
        "nobs": counts,
        "explained_variance": explained,
        "r2": explained / variance,
        "intercept": intercepts,
        "pooled_explained_variance": pooled,
        "pooled_r2": pooled / variance,
    }
    return pd.DataFrame(columns, labels.copy())


def _forecast_errors(analysis: Analysis, source: Source, grouping: Grouping, unseen: str) -> dict[str, Array]:
    """Both fits' errors. A group that has a training group's label gets that group's intercept."""
    record = analysis.record
    rows, effects = source.as_given or (source, [])
    labels = group_labels(rows, grouping)
    places = np.full(len(labels), -1)
    if grouping.rule is None:
        places = group_places(record, CodedLabels(np.arange(len(labels)), labels), warns=False)
    levels = absorbed_places(record, effects, unseen)
    kept = labels.get_indexer(group_labels(source, grouping))
    errors = {}
    for name, fit in (("rmse", record.effects), ("pooled_rmse", analysis.pooled())):
        predictor = RowPredictor(fit.predictor, analysis.null_direction(), levels, record.absorbed_parents)
        errors[name] = errors_in_new_rows(rows, grouping, places, predictor)[kept]
    return errors


def evaluate(
    analysis: Analysis, data: Any, groups: Any, weights: Any, offset: Any, unseen: str
) -> pd.DataFrame:
    """As `MaximinResults.evaluate`."""
    record = analysis.record
    rule = groups if isinstance(groups, Rule) else None
    count = 0 if rule is None else rule.count
    if not isinstance(count, int):
        raise ValueError("evaluate needs one number of groups, not candidates.")
    design, offset = for_new_rows(record, offset, data, unseen)
    arguments = ModelArguments(groups, weights, family=record.family, offset=offset)
    source = like_training(design, data, arguments, record.weight_column)
    if unseen == "nan" and len(lost := source.dropped_groups.because(Reason.NO_ROWS)):
        warn(f"The table lacks {the_groups(lost)}: each of its rows has a gap or an unseen level.")
    if rule is not None:
        rule._check(source.nobs, count)
    grouping = Grouping(rule, count)
    sample = source.sample(grouping, record.center, grams=False)
    moments = sample.groups
    ours = record.effects
    pooled = analysis.pooled()
    scores = moments.scores(ours.beta, record.center, ours.means)
    intercepts = scores.intercepts
    if source.absorbed_levels:
        within = LinearPredictor(ours.beta, intercepts, scores.control_slopes)
        intercepts = source.predictor(within, sample, pooled=False).intercepts[:-1]
    table = group_table(
        group_labels(source, grouping),
        moments.counts,
        scores.mean_square,
        scores.explained,
        reported_intercepts(intercepts, source.absorbed_parents),
        moments.scores(pooled.beta, record.center, pooled.means).explained,
    )
    return table.assign(**_forecast_errors(analysis, source, grouping, unseen))
