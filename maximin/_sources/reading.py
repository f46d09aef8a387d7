"""From what the user passes to a `Source`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from .._common import check_choice
from .._formula.formula import FormulaDesign
from .._formula.learning import Partition, check_findings, learn_states, settle
from .._formula.locality import TrainingTraits
from .._formula.parsing import parse_formula
from .._frames.dropped_rows import DroppedRows
from .._frames.labels import RowAttributes, defining_columns
from .._frames.table import Table, is_dask
from .absorbed import AbsorbedSource
from .arrays import ArrayDesign, read_arrays
from .base import Design, MemorySource, Source


def from_arrays(
    endog: Any,
    exog: Any,
    groups: Any,
    weights: Any,
    missing: str,
    controls: Any = None,
    design: ArrayDesign | None = None,
) -> MemorySource:
    """A response and a matrix of predictors."""
    check_choice("missing", missing, ("drop", "raise"))
    read = read_arrays(endog, exog, groups, weights, missing, controls, design)
    return MemorySource(read.design, read.observations, read.table, read.attributes, read.keep, read.notes)


def from_formula(
    formula: str | FormulaDesign,
    data: Any,
    groups: Any,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    variables: Mapping[str, Any] | None = None,
    controls: Any = None,
) -> Source:
    """A frame under a formula to be learnt, or under one that a fit has learnt."""
    check_choice("missing", missing, ("drop", "raise"))
    variables = {} if variables is None else variables
    if is_dask(data):
        from .dask_source import DaskSource

        return DaskSource(formula, data, groups, weights, subset, missing, variables, controls)
    table = Table(data, subset, variables)
    if not len(table):
        DroppedRows().report(missing)
    attributes = RowAttributes(table, groups, weights)
    if isinstance(formula, FormulaDesign):
        design, part = formula, Partition(formula.formula, formula.on(table), attributes)
        design.warn_of_reach(part.evaluation, design.formula.codes)
        notes = check_findings(design.formula, [part.findings()], missing)
    else:
        parsed, outside, notes = parse_formula(
            formula, table, variables, defining_columns(table, groups, weights), controls
        )
        part = Partition(parsed, parsed.on(table, {}, outside), attributes)
        while states := learn_states([part.summaries()], missing):
            part.evaluation.states.update(states)
        findings_by_partition = [part.findings()]
        notes += check_findings(parsed, findings_by_partition, missing)
        design, doubts = settle(parsed, findings_by_partition, part.evaluation)
        notes += doubts
        design = replace(design, traits=TrainingTraits.of(part.evaluation, parsed.codes))
    read = (design, part.observations(design), table, attributes, part.keep, notes)
    if design.formula.absorbed:
        return AbsorbedSource(*read, groups, design.effects(part.evaluation, part.keep))
    return MemorySource(*read)


def like_training(
    design: Design, data: Any, groups: Any, weights: Any = None, usual_weights: str | None = None
) -> Source:
    """New data with a response, read as the training data were. `usual_weights` applies if it is there."""
    if weights is None and usual_weights is not None:
        frame = data[1] if isinstance(data, tuple) else data
        known = getattr(
            frame, "column_names", getattr(frame, "columns", frame if isinstance(frame, Mapping) else ())
        )
        weights = usual_weights if usual_weights in known else None
    if isinstance(design, FormulaDesign):
        return from_formula(design, data, groups, weights)
    if isinstance(data, pd.DataFrame) and design.names.columns is not None and design.names.response in data:
        data = (design.names.response, data)
    if not (isinstance(data, tuple) and len(data) in (2, 3)):
        raise ValueError(
            "This model was fitted on arrays, so pass new data with a response as (endog, exog), or "
            "(endog, exog, controls)."
        )
    return from_arrays(data[0], data[1], groups, weights, "drop", data[2] if len(data) > 2 else None, design)
