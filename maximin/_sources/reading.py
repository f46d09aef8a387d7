"""From what the user passes to a `Source`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from .._compatibility import require_compatible
from .._formula.formula import FormulaDesign
from .._frames.table import column_names, is_dask
from .arguments import ModelArguments
from .arrays import ArrayDesign, read_arrays
from .base import Design, Source
from .formula_source import read_formula
from .memory import MemorySource
from .responses import check_response
from .trials import by_outcome


def _described(source: Source, arguments: ModelArguments) -> Source:
    """Give a source its family and its kind of offset, and check its response against those."""
    family = arguments.family
    names = source.design.names
    source.family = family
    source.offset = arguments.offset_kind
    require_compatible({*source.features, *arguments.features})
    if family is None:
        return source
    if not source.absorbed_levels:  # otherwise that came before the effects were estimated
        source.notes += check_response(source, names.response, family)
    if names.outcomes is not None:
        source.notes.append(f"The model is for the chance that {names.response} is {names.outcomes[1]!r}.")
    return source


def from_arrays(
    endog: Any, exog: Any, arguments: ModelArguments, design: ArrayDesign | None = None
) -> Source:
    """A response and a matrix of predictors."""
    read = read_arrays(endog, exog, arguments, design)
    data, keep, notes = by_outcome(
        arguments.finished(read.observations), read.keep, read.design.names.response
    )
    return _described(
        MemorySource(read.design, data, read.table, read.attributes, keep, read.notes + notes), arguments
    )


def from_formula(
    formula: str | FormulaDesign,
    data: Any,
    arguments: ModelArguments,
    subset: Any = None,
    variables: Mapping[str, Any] | None = None,
) -> Source:
    """A frame under a formula to be learnt, or under one that a fit has learnt."""
    variables = {} if variables is None else variables
    if not isinstance(formula, str | FormulaDesign):
        raise TypeError(f"formula must be a string such as 'y ~ x1 + x2'; got {type(formula).__name__}.")
    if isinstance(formula, str):
        arguments = arguments.with_offset_code(column_names(data))
    if is_dask(data):
        from .dask_source import DaskSource

        return _described(DaskSource(formula, data, arguments, subset, variables), arguments)
    return _described(read_formula(formula, data, arguments, subset, variables), arguments)


def like_training(
    design: Design, data: Any, arguments: ModelArguments, usual_weights: str | None = None
) -> Source:
    """New data with a response, read as the training data were. `usual_weights` applies if it is there."""
    if arguments.weights is None and usual_weights is not None:
        known = column_names(data[1] if isinstance(data, tuple) else data)
        arguments = replace(arguments, weights=usual_weights if usual_weights in known else None)
    if isinstance(design, FormulaDesign):
        return from_formula(design, data, arguments)
    if isinstance(data, pd.DataFrame) and design.names.columns is not None and design.names.response in data:
        data = (design.names.response, data)
    if not (isinstance(data, tuple) and len(data) in (2, 3)):
        raise ValueError(
            "This model was fitted on arrays, so pass new data with a response as (endog, exog), or "
            "(endog, exog, controls)."
        )
    return from_arrays(
        data[0], data[1], replace(arguments, controls=data[2] if len(data) > 2 else None), design
    )
