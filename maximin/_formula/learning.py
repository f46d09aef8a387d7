"""Learning a formula's design from one table or from many partitions of one.

First the transforms are learnt, a call at a time. Then each `Partition` reports its findings, and
these together decide the levels, the columns and the notes.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing, warn
from .._frames.attributes import RowAttributes
from .._frames.checks import warn_of_sentinels
from .._frames.dropped_rows import DroppedRows
from .._frames.labels import CodedLabels, as_outcomes, merge_levels, two_outcomes
from .._frames.text import refuse_disguised, warn_of_labels
from .._matrices.observations import ColumnNames, Observations
from . import patsy_bridge, transforms
from .contrasts import on_used_levels
from .evaluation import Evaluation, States, UnlearntTransform, refuse_infinite, warn_undefined
from .expressions import expression
from .formula import Formula, FormulaDesign, as_numbers, count, refuse_outside

#: The most columns that the categorical terms of a formula may have between them.
MAX_CATEGORICAL_COLUMNS = 10_000

TransformSummaries = dict[tuple[str, int], transforms.TransformSummary]


@dataclass(frozen=True)
class LevelsMet:
    """A factor's levels in the kept rows and in all rows, and whether the user declared the latter."""

    used: pd.Index
    every: pd.Index
    declared: bool
    #: The weight of the kept rows at each level that they use.
    weight_sum: Array

    @property
    def order(self) -> pd.Index | None:
        """The declared order."""
        return self.every if self.declared else None


@dataclass(frozen=True)
class PartitionFindings:
    """What the kept rows of one partition show."""

    dropped: DroppedRows
    #: For each factor its width, or its levels.
    shapes: dict[str, int | LevelsMet]
    #: Rows by (factor, fault).
    faults: Counter[tuple[str, str]]
    sentinels: dict[str, float]


class Partition:
    """A formula on one table, with that table's groups and weights."""

    def __init__(self, formula: Formula, evaluation: Evaluation, attributes: RowAttributes) -> None:
        self.formula = formula
        self.evaluation = evaluation
        self.attributes = attributes

    def _count_dropped(self) -> tuple[DroppedRows, Array]:
        missing = {expression(code).name: self.evaluation[code].missing for code in self.formula.codes}
        return DroppedRows.take(self.attributes.wanted, missing | self.attributes.missing)

    def summaries(self) -> tuple[DroppedRows, TransformSummaries]:
        """For each factor, the complete rows' summary for the next transform that must be learnt."""
        dropped, keep = self._count_dropped()
        waiting = [self.evaluation[code].content for code in self.formula.codes]
        for code in self.formula.codes:
            if isinstance(self.evaluation[code].content, UnlearntTransform):
                refuse_infinite(
                    f"The argument of {expression(code).name}", count(self.evaluation[code].infinite, keep)
                )
        return dropped, {
            item.key: item.call.summarise(keep) for item in waiting if isinstance(item, UnlearntTransform)
        }

    @cached_property
    def _final(self) -> tuple[DroppedRows, Array]:
        return self._count_dropped()

    @property
    def keep(self) -> Array:
        """The rows that are used, once every transform is learnt."""
        return self._final[1]

    def without(self, rows: Array) -> "Partition":
        """The same without some complete rows, which then have no part in the factors' levels."""
        part = Partition(self.formula, self.evaluation, self.attributes)
        part._final = (self._final[0], self.keep & ~rows)
        return part

    @cached_property
    def _weight_sum(self) -> Array | None:
        """Each kept row's weight, times its trials if the response counts successes and failures."""
        weights = None if self.attributes.weights is None else self.attributes.weights[self.keep]
        response = self.evaluation[self.formula.response].content
        if not isinstance(response, np.ndarray) or response.shape[1:] != (2,):
            return weights
        return response[self.keep].sum(axis=1) * (1.0 if weights is None else weights)

    def findings(self) -> PartitionFindings:
        """Describe the kept rows."""
        dropped, keep = self._final
        self.attributes.check_offset(keep)
        findings = PartitionFindings(dropped, {}, Counter(), self.attributes.sentinels)
        for code in self.formula.codes:
            value = self.evaluation[code]
            if isinstance(value.content, CodedLabels):
                coded = value.content
                used = np.flatnonzero(np.bincount(coded.codes[keep]))
                weight_sum = np.bincount(coded.codes[keep], self._weight_sum)
                findings.shapes[code] = LevelsMet(
                    coded.levels[used], coded.levels, coded.declared, weight_sum[used]
                )
            else:
                findings.shapes[code] = math.prod(np.shape(value.content)[1:])  # type: ignore[arg-type]
            findings.faults[code, "infinite"] = count(value.infinite, keep)
            if value.undefined is not None:
                # Rows that another term drops may lie beyond a spline's knots; that is no fault.
                others = {
                    other: self.evaluation[other].missing for other in self.formula.codes if other != code
                }
                rest = DroppedRows.take(self.attributes.complete, others)[1]
                findings.faults[code, "outside"] = count(value.outside, rest)
                inside = self.attributes.complete if value.outside is None else ~value.outside
                findings.faults[code, "undefined"] = count(value.undefined, inside)
            if value.sentinel is not None:
                findings.sentinels[expression(code).name] = value.sentinel
        return findings

    def observations(self, design: FormulaDesign) -> Observations:
        """The kept rows as numbers."""
        keep = self.keep
        weights = self.attributes.weights
        content = self.evaluation[self.formula.response].content
        assert not isinstance(content, UnlearntTransform)
        response = np.zeros(len(keep))
        name = design.names.response
        outcomes = design.names.outcomes
        if outcomes is not None and isinstance(content, CodedLabels):
            response = as_outcomes(name, replace(content, codes=np.where(keep, content.codes, -1)), outcomes)
        elif keep.any():
            response = as_numbers(name, content, "The response")
        rows, controls = design.rows(self.evaluation, keep)
        offsets = [part[keep] for part in (self.attributes.offset,) if part is not None]
        offsets += design.offsets(self.evaluation, keep)
        return Observations(
            rows,
            np.asarray(response[keep], float),
            None if weights is None else weights[keep],
            controls,
            np.sum(offsets, axis=0) if offsets else None,
        )


def learn_states(summaries: Sequence[tuple[DroppedRows, TransformSummaries]], missing: str) -> States:
    """The next transform states, from every partition's summaries; none when all are learnt."""
    keys = dict.fromkeys(key for _, taught in summaries for key in taught)
    if keys:
        reduce(add, (dropped for dropped, _ in summaries)).report(missing)
    states = {}
    for key in keys:
        try:
            states[key] = transforms.finish([taught[key] for _, taught in summaries if key in taught])
        except (ValueError, TypeError, NotImplementedError) as error:
            raise ValueError(f"The term {expression(key[0]).name} cannot be evaluated: {error}") from error
    return states


def check_findings(
    formula: Formula, findings_by_partition: Sequence[PartitionFindings], missing: str, binary: bool
) -> list[str]:
    """Raise for faults in the rows, and return notes on what was dropped or looks wrong."""
    faults = reduce(add, (findings.faults for findings in findings_by_partition))
    notes = []
    sentinels = {
        code: value for findings in findings_by_partition for code, value in findings.sentinels.items()
    }
    for code in formula.codes:
        name = expression(code).name
        refuse_outside(name, faults[code, "outside"])
        refuse_infinite(f"The term {name}", faults[code, "infinite"])
        notes += warn_undefined(name, faults[code, "undefined"], "they are dropped")
    notes += warn_of_sentinels(sentinels.items())
    notes += reduce(add, (findings.dropped for findings in findings_by_partition)).report(missing)
    with_rows = next(findings for findings in findings_by_partition if findings.dropped.kept)
    width = with_rows.shapes[formula.response]
    if isinstance(width, int) and width > 1 + binary:
        raise ValueError(
            f"The response {formula.response} has {width} columns; it must have one. With "
            "family='binomial' it may have two, the successes and the failures."
        )
    return notes


def _in_declared_order(name: str, levels: Sequence[Any], declared: Sequence[Any]) -> list[Any]:
    if extra := [level for level in levels if level not in declared]:
        raise ValueError(f"{name} has the value {listing(extra)}, which its levels= lacks. Add it.")
    return [level for level in declared if level in levels]


def _factor_shape(
    code: str, findings_by_partition: Sequence[PartitionFindings], evaluation: Evaluation
) -> tuple[patsy_bridge.FactorShape, list[str]]:
    parsed = expression(code)
    shapes = [findings.shapes[code] for findings in findings_by_partition if findings.dropped.kept]
    coded = [shape for shape in shapes if isinstance(shape, LevelsMet)]
    if not coded:
        return patsy_bridge.FactorShape(parsed.name, width=max(s for s in shapes if isinstance(s, int))), []
    levels = merge_levels([(met.used, met.order) for met in coded]).tolist()
    if not (parsed.categorical or evaluation[code].mark):
        # Many levels are thinned out, but values of other types sort first or last.
        sample = levels if len(levels) < 20_000 else [*levels[:: len(levels) // 10_000], levels[-1]]
        refuse_disguised(parsed.name, sample, labelled=coded[0].declared)
    if len(coded) < len(shapes):
        raise ValueError(
            f"{parsed.name} is numeric in some partitions and text in others. Give it one dtype."
        )
    anywhere = [findings.shapes.get(code) for findings in findings_by_partition]
    every = merge_levels([(met.every, met.order) for met in anywhere if isinstance(met, LevelsMet)]).tolist()
    if (wanted := evaluation.option(code, "levels")) is not None:
        every = list(wanted)
        levels = _in_declared_order(parsed.name, levels, every)
    contrast, notes = on_used_levels(parsed.name, evaluation.option(code, "contrast"), every, levels)
    return patsy_bridge.FactorShape(parsed.name, levels=levels, contrast=contrast), notes


def _level_shares(
    code: str, levels: Sequence[Any], findings_by_partition: Sequence[PartitionFindings]
) -> Array:
    """Each level's share of the rows' weight."""
    weight_sum = np.zeros(len(levels))
    for met in (findings.shapes.get(code) for findings in findings_by_partition):
        if isinstance(met, LevelsMet):
            weight_sum[CodedLabels(np.arange(len(met.used)), met.used).into(levels)] += met.weight_sum
    return weight_sum / (weight_sum.sum() or 1.0)


def _refuse_huge(formula: Formula, factors: Sequence[patsy_bridge.FactorShape]) -> None:
    widths = {
        ":".join(factors[n].label for n in term): math.prod(
            len(factors[n].levels or ()) or factors[n].width for n in term
        )
        for term in [*formula.terms, *(formula.control_terms or ())]
        if any(factors[n].levels for n in term)
    }
    if sum(widths.values()) > MAX_CATEGORICAL_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise ValueError(
            f"The term {widest} has {widths[widest]:,} levels, and a formula's categorical terms may have "
            f"{MAX_CATEGORICAL_COLUMNS:,} columns in all, to fit in memory. If it is an identifier, absorb "
            "it, as in 'y ~ x | firm', or use it as groups; otherwise pass a sparse matrix to "
            "Maximin(endog, exog, groups)."
        )


def _coded(
    factors: Sequence[patsy_bridge.FactorShape], terms: Sequence[Sequence[int]], intercept: bool
) -> tuple[list[patsy_bridge.Product], ColumnNames]:
    """Some terms as columns. Without `intercept`, the first term is one and gets no column."""
    products, columns, spans = patsy_bridge.code(factors, terms)
    for number, contrast in itertools.chain(*products):
        if contrast is not None and len(contrast) != len(levels := factors[number].levels or ()):
            raise ValueError(
                f"The contrast of {factors[number].label} has {len(contrast)} rows, but the rows that "
                f"are used have {len(levels)} levels."
            )
    if twice := [name for name, times in Counter(columns).items() if times > 1]:
        raise ValueError(
            f"The formula gives two columns the name {listing(twice)}. Rename the data's column."
        )
    if not intercept:
        products = products[1:]
        columns = columns[1:]
        spans = {name: (start - 1, stop - 1) for name, (start, stop) in list(spans.items())[1:]}
    return products, ColumnNames("", len(columns), columns, spans)


def _outcomes(
    code: str, findings_by_partition: Sequence[PartitionFindings], evaluation: Evaluation
) -> Sequence[Any] | None:
    """The labels of a binomial response in their declared order, a reference first; None for numbers."""
    shapes = [findings.shapes[code] for findings in findings_by_partition if findings.dropped.kept]
    if not (met := [(shape.used, shape.order) for shape in shapes if isinstance(shape, LevelsMet)]):
        return None
    name = expression(code).name
    outcomes = merge_levels(met).tolist()
    every = outcomes
    if (wanted := evaluation.option(code, "levels")) is not None:
        every = list(wanted)
        outcomes = _in_declared_order(name, outcomes, every)
    contrast = on_used_levels(name, evaluation.option(code, "contrast"), every, outcomes)[0]
    if (reference := getattr(contrast, "reference", None)) is not None:
        outcomes.sort(key=lambda outcome: outcome != reference)
    if all(isinstance(outcome, bool) for outcome in outcomes) and outcomes == sorted(outcomes):
        return None
    return two_outcomes(name, outcomes)


def with_dropped_levels(design: FormulaDesign, complete: Partition) -> FormulaDesign:
    """Record the levels that some `complete` rows have, and that the design lacks as those were dropped."""
    dropped: list[list[Any]] = []
    for code, levels in zip(design.formula.factors, design.levels, strict=True):
        coded = complete.evaluation[code].content
        met = coded.among(complete.keep).levels.tolist() if isinstance(coded, CodedLabels) else []
        known = set(levels or ())
        dropped.append([level for level in met if level not in known])
    return replace(design, dropped_levels=dropped)


def build_design(
    formula: Formula, findings_by_partition: Sequence[PartitionFindings], evaluation: Evaluation, binary: bool
) -> tuple[FormulaDesign, list[str]]:
    """The design that the partitions' findings call for, and notes. A `binary` response may be labels."""
    shaped = [_factor_shape(code, findings_by_partition, evaluation) for code in formula.factors]
    factors = [factor for factor, _ in shaped]
    notes = [note for _, notes in shaped for note in notes]
    _refuse_huge(formula, factors)
    for factor in factors:
        notes += warn_of_labels(factor.label, factor.levels or ())
        if factor.levels is not None and len(factor.levels) == 1:
            notes.append(warn(f"{factor.label} has the one level {factor.levels[0]!r}, so it has no effect."))
    products, names = _coded(factors, formula.terms, intercept=formula.control_terms is None)
    control_products: list[patsy_bridge.Product] = []
    controls = None
    if formula.control_terms is not None:
        control_products, controls = _coded(factors, formula.control_terms, intercept=False)
    names = replace(names, response=expression(formula.response).name, controls=controls)
    if binary:
        names = replace(names, outcomes=_outcomes(formula.response, findings_by_partition, evaluation))
    levels: list[Any] = [factor.levels for factor in factors]
    shares = [
        None if known is None else _level_shares(code, known, findings_by_partition)
        for code, known in zip(formula.factors, levels, strict=True)
    ]
    return FormulaDesign(
        formula, evaluation.states, levels, products, names, None, control_products, shares
    ), notes
