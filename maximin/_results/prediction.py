"""Predicting new rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, Labelled, check_choice, counted, listing, the_groups, warn
from .._fitting.record import Effects, FitRecord
from .._formula.formula import FormulaDesign
from .._formula.syntax import is_code
from .._frames.attributes import finite_offset, read_offset
from .._frames.labels import CodedLabels, code_labels
from .._frames.table import column_names
from .._groups.rules import Rule
from .._groups.status import Reason
from .._matrices.predictor import AVERAGE_LEVEL, DROPPED_GROUP, LinearPredictor, RowPredictor
from .._sources.base import Design


def _places(found: CodedLabels, known: pd.Index, what: str, outcome: str) -> Array:
    """Where new rows' labels stand among the fit's, with -1 and a warning for those that it lacks."""
    places = found.into(known.tolist())
    if outcome and (places == -2).any():
        unseen = found.levels[np.unique(found.codes[places == -2])]
        warn(f"The fit has not seen the {what} {listing(unseen)}, whose rows get {outcome}.")
    return places.clip(min=-1)


def group_places(record: FitRecord, found: CodedLabels, warns: bool) -> Array:
    """Where new rows' groups stand among the fit's; -1 for an unseen one, or `DROPPED_GROUP`."""
    one_outcome = record.dropped_groups.because(Reason.ONE_OUTCOME)
    dropped = found.into(one_outcome.tolist()) >= 0
    if warns and dropped.any():
        warn(
            f"The fit set aside {the_groups(found.levels[np.unique(found.codes[dropped])])}, as "
            f"{Reason.ONE_OUTCOME.text} there, so those rows get no prediction."
        )
    others = replace(found, codes=np.where(dropped, -1, found.codes))
    outcome = "the overall intercept" if warns and record.center == "group" else ""
    return np.where(dropped, DROPPED_GROUP, _places(others, record.labels, "group", outcome))


def for_new_rows(record: FitRecord, offset: Any, data: Any, unseen: str = "raise") -> tuple[Design, Any]:
    """The design and the further offset of new rows: the fit's own, unless another is given."""
    check_choice("unseen", unseen, ("raise", "nan", "mean"))
    design = record.design.for_unseen(unseen) if isinstance(record.design, FormulaDesign) else record.design
    if offset is None and record.offset is True:
        raise ValueError("The fit has an offset, so new rows need one too. Pass offset=, with 0 for none.")
    if offset is None or not isinstance(design, FormulaDesign):
        return design, (record.offset or None) if offset is None else offset
    columns = column_names(data)
    if is_code(offset, columns):
        return design.with_offset(offset, columns), None
    return design.with_offset(None, columns), offset


def absorbed_places(
    record: FitRecord, effects: Sequence[CodedLabels], unseen: str, outcome: str = ""
) -> list[Array]:
    """Where new rows' absorbed levels stand among the fit's. With an `outcome`, unseen ones are warned of."""
    if outcome and record.family is not None:
        outcome += "; a level with one outcome was dropped from the fit"
    places = [
        _places(found, known, "absorbed level", outcome * (unseen == "raise"))
        for found, known in zip(effects, record.absorbed_levels, strict=True)
    ]
    return [np.where(codes < 0, AVERAGE_LEVEL, codes) for codes in places] if unseen == "mean" else places


def _note_on_undetermined(rows: int, absorbs: bool, without_groups: bool) -> str:
    causes = ["its controls take values that the training rows of its group cannot tell apart"]
    if absorbs:
        causes.insert(0, "no training rows link its absorbed levels to each other and to its group")
    remedy = " Passing groups= may determine them." if absorbs and without_groups else ""
    return (
        f"The data do not determine a prediction for {counted(rows, 'row')}, which get NaN. That happens to "
        f"a row if {', or if '.join(causes)}.{remedy}"
    )


def predict_rows(
    record: FitRecord,
    effects: Effects,
    null_direction: LinearPredictor | None,
    linear: bool,
    unseen: str,
    controls: Any,
    data: Any,
    groups: Any,
    offset: Any,
) -> Labelled:
    """As `LinearFit.predict`, for rows in memory."""
    if isinstance(groups, Rule):
        raise ValueError(
            "predict takes labels of the fit's groups, not a rule. Leave groups out for new rows."
        )
    if controls is not None and record.design.names.controls is None:
        raise ValueError("The fit has no controls, so new data take none.")
    new = record.design.new_rows(data, controls)
    group = None
    if groups is not None:
        group = group_places(record, code_labels(new.table, groups), warns=True)[new.complete]
    levels = absorbed_places(record, new.effects, unseen, "no prediction unless you pass unseen='mean'")
    predictor = RowPredictor(effects.predictor, null_direction, levels, record.absorbed_parents)
    without_groups = predictor.group(group) is None
    if without_groups:
        record.warn_if_known_wrong("predictions without groups")
    values = np.full(len(new.complete), np.nan)
    predicted = predictor(new, group)
    if null_direction is not None and (undetermined := int(predictor.undetermined(new, group).sum())):
        if null_direction.beta.any():
            warn(
                f"The data do not determine a prediction for {counted(undetermined, 'row')}: the "
                "training rows have no such combination of predictors. The value is arbitrary, as it "
                "takes the coefficients that were set to 0."
            )
        else:
            warn(_note_on_undetermined(undetermined, bool(levels), without_groups))
    values[new.complete] = predicted + new.offset
    if offset is not None:
        values += finite_offset(read_offset(new.table, offset))
    if record.family is not None and not linear:
        with np.errstate(over="ignore"):
            values = record.family.mean(values)
        if overflows := int(np.isinf(values).sum()):
            warn(f"The mean overflows in {counted(overflows, 'row')}. Check their predictors and offset.")
    return pd.Series(values, new.table.index.copy()) if new.labelled else values
