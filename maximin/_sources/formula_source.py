"""A frame in memory under a formula, as a `Source`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array
from .._compatibility import ABSORBED, require_compatible
from .._formula.formula import FormulaDesign
from .._formula.learning import (
    Partition,
    PartitionFindings,
    build_design,
    check_findings,
    learn_states,
    with_dropped_levels,
)
from .._formula.locality import TrainingTraits
from .._formula.parsing import parse_formula
from .._frames.dropped_rows import EARLIER_GAPS, DroppedRows, note_on_missing_values
from .._frames.table import Table
from .absorbed import AbsorbedSource
from .absorbed_family import AbsorbedFamilySource, SeparatedRows
from .arguments import ModelArguments
from .base import Source
from .memory import MemorySource
from .responses import check_response
from .trials import by_outcome
from .uninformative import uninformative_rows


def _learnt(
    formula: str, table: Table, arguments: ModelArguments, variables: Mapping[str, Any]
) -> tuple[Partition, list[str]]:
    """A formula on a table, with its transforms learnt from the complete rows."""
    attributes = arguments.attributes(table)
    parsed, outside, notes = parse_formula(
        formula, table, variables, arguments.reserved(table), arguments.controls, arguments.offset_code
    )
    part = Partition(parsed, parsed.on(table, {}, outside), attributes)
    while states := learn_states([part.summaries()], arguments.missing):
        part.evaluation.states.update(states)
    return part, notes


def _in_memory(
    design: FormulaDesign,
    part: Partition,
    arguments: ModelArguments,
    notes: list[str],
    absorbs: bool,
) -> Source:
    """A partition's rows as a source; if it `absorbs`, with the formula's effects taken out."""
    rows, keep, on_trials = by_outcome(
        arguments.finished(part.observations(design)), part.keep, design.names.response
    )
    read = (design, rows, part.evaluation.table, part.attributes, keep, notes + on_trials)
    if not absorbs:
        return MemorySource(*read)
    effects = design.formula.effects(part.evaluation, keep)
    if arguments.family is None:
        return AbsorbedSource(*read, arguments.groups, effects)
    read[-1].extend(check_response(rows, design.names.response, arguments.family))
    return AbsorbedFamilySource(arguments.family, *read, arguments.groups, effects)


def _informative_rows(
    formula: str | FormulaDesign,
    complete: Partition,
    findings: PartitionFindings,
    arguments: ModelArguments,
    notes: list[str],
    separated: Array,
) -> Source:
    """The `complete` rows that say something about a slope. The `findings` are those of all of them."""
    parsed = complete.formula
    no_trials, one_outcome, on_dropped = uninformative_rows(complete, arguments.family, separated)
    complete.attributes.one_outcome = one_outcome
    part = complete.without(no_trials | one_outcome)
    if isinstance(formula, str):
        findings = part.findings() if on_dropped else findings
        design, warned = build_design(parsed, [findings], part.evaluation, arguments.binary)
        design = replace(design, traits=TrainingTraits.of(part.evaluation, parsed.codes))
        design = with_dropped_levels(design, complete) if on_dropped else design
        notes = notes + warned
    else:
        design = formula
    source = _in_memory(design, part, arguments, notes + on_dropped, bool(parsed.absorbed))
    if parsed.absorbed and not isinstance(formula, str):  # new rows are also predicted
        plain = _in_memory(design, complete.without(no_trials), arguments, [], absorbs=False)
        assert isinstance(plain, MemorySource)
        plain.family = arguments.family
        source.as_given = (plain, parsed.effects(complete.evaluation, plain.keep))
    return source


def read_formula(
    formula: str | FormulaDesign,
    data: Any,
    arguments: ModelArguments,
    subset: Any,
    variables: Mapping[str, Any],
) -> Source:
    """Evaluate a formula, and drop the rows that are incomplete or say nothing about a slope."""
    table = Table(data, subset, variables)
    if not len(table):
        DroppedRows().report(arguments.missing)
    if isinstance(formula, str):
        complete, notes = _learnt(formula, table, arguments, variables)
    else:
        complete, notes = Partition(formula.formula, formula.on(table), arguments.attributes(table)), []
        formula.warn_of_cross_row_terms(complete.evaluation, formula.formula.codes)
    parsed = complete.formula
    findings = complete.findings()
    notes += check_findings(parsed, [findings], arguments.missing, arguments.binary)
    if isinstance(data, pd.DataFrame) and EARLIER_GAPS in data.attrs and note_on_missing_values(notes):
        notes.append(data.attrs[EARLIER_GAPS])
    if parsed.absorbed:
        require_compatible({ABSORBED, *arguments.features})
    separated = np.zeros(len(table), bool)
    while True:
        try:
            return _informative_rows(formula, complete, findings, arguments, notes, separated)
        except SeparatedRows as found:
            separated[found.places] = True
