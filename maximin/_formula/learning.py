"""Learning a formula's design from one table or from many partitions of one.

Each partition is a `Part`. First the transforms are learnt, a call at a time. Then each part is
surveyed, and the surveys together decide the levels, the columns and the notes.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, listing, warn
from .._frames.dropped_rows import Census
from .._frames.labels import Annotations, Coded, merge_levels
from .._frames.text import doubt_labels, refuse_disguised
from .._matrices.observations import Names, Observations
from . import patsy_bridge, transforms
from .evaluation import Evaluation, States, Unlearnt, refuse_infinite, warn_undefined
from .expressions import expression
from .formula import Formula, FormulaDesign, as_numbers, count, refuse_outside

#: The most columns that the categorical terms of a formula may have between them.
MAX_CATEGORICAL_COLUMNS = 10_000

Lessons = dict[tuple[str, int], transforms.Summary]


@dataclass(frozen=True)
class Survey:
    """What the kept rows of one part show."""

    census: Census
    #: For each factor its width, or its levels with their declared order.
    shapes: dict[str, int | tuple[pd.Index, pd.Index | None]]
    #: Rows by (factor, fault).
    faults: Counter[tuple[str, str]]
    sentinels: dict[str, float]


class Part:
    """A formula on one table, with that table's groups and weights."""

    def __init__(self, formula: Formula, evaluation: Evaluation, annotations: Annotations) -> None:
        self.formula, self.evaluation, self.annotations = formula, evaluation, annotations

    def _take_census(self) -> tuple[Census, Array]:
        missing = {expression(code).name: self.evaluation[code].missing for code in self.formula.codes}
        return Census.take(self.annotations.wanted, missing | self.annotations.missing)

    def lessons(self) -> tuple[Census, Lessons]:
        """What the complete rows teach the next unlearnt transform of each factor."""
        census, keep = self._take_census()
        waiting = [self.evaluation[code].content for code in self.formula.codes]
        for code in self.formula.codes:
            if isinstance(self.evaluation[code].content, Unlearnt):
                refuse_infinite(
                    f"The argument of {expression(code).name}", count(self.evaluation[code].infinite, keep)
                )
        return census, {item.key: item.call.summarise(keep) for item in waiting if isinstance(item, Unlearnt)}

    @cached_property
    def _final(self) -> tuple[Census, Array]:
        return self._take_census()

    @property
    def keep(self) -> Array:
        """The rows that are used, once every transform is learnt."""
        return self._final[1]

    def survey(self) -> Survey:
        """Describe the kept rows."""
        census, keep = self._final
        survey = Survey(census, {}, Counter(), {})
        for code in self.formula.codes:
            value = self.evaluation[code]
            if isinstance(value.content, Coded):
                met = value.content.among(keep).levels
                survey.shapes[code] = (met, value.content.levels if value.content.declared else None)
            else:
                survey.shapes[code] = math.prod(np.shape(value.content)[1:])  # type: ignore[arg-type]
            survey.faults[code, "infinite"] = count(value.infinite, keep)
            if value.undefined is not None:
                # Rows that another term drops may lie beyond a spline's knots; that is no fault.
                others = {
                    other: self.evaluation[other].missing for other in self.formula.codes if other != code
                }
                rest = Census.take(self.annotations.complete, others)[1]
                survey.faults[code, "outside"] = count(value.outside, rest)
                inside = self.annotations.complete if value.outside is None else ~value.outside
                survey.faults[code, "undefined"] = count(value.undefined, inside)
            if value.sentinel is not None:
                survey.sentinels[code] = value.sentinel
        return survey

    def observations(self, design: FormulaDesign) -> Observations:
        """The kept rows as numbers."""
        keep, weights = self.keep, self.annotations.weights
        content = self.evaluation[self.formula.response].content
        assert not isinstance(content, Unlearnt)
        response = (
            as_numbers(design.names.response, content, "The response") if keep.any() else np.zeros(len(keep))
        )
        return Observations(
            design.rows(self.evaluation, keep),
            np.asarray(response[keep], float),
            None if weights is None else weights[keep],
        )


def learn_states(lessons: Sequence[tuple[Census, Lessons]], missing: str) -> States:
    """The next transform states, from every part's lessons; none when all are learnt."""
    keys = dict.fromkeys(key for _, taught in lessons for key in taught)
    if keys:
        reduce(add, (census for census, _ in lessons)).report(missing)
    states = {}
    for key in keys:
        try:
            states[key] = transforms.finish([taught[key] for _, taught in lessons if key in taught])
        except (ValueError, TypeError, NotImplementedError) as error:
            raise ValueError(f"The term {expression(key[0]).name} cannot be evaluated: {error}") from error
    return states


def check_surveys(formula: Formula, surveys: Sequence[Survey], missing: str) -> list[str]:
    """Raise for faults in the rows, and return notes on what was dropped or looks wrong."""
    faults, notes = reduce(add, (survey.faults for survey in surveys)), []
    sentinels = {code: value for survey in surveys for code, value in survey.sentinels.items()}
    for code in formula.codes:
        name = expression(code).name
        refuse_outside(name, faults[code, "outside"])
        refuse_infinite(f"The term {name}", faults[code, "infinite"])
        notes += warn_undefined(name, faults[code, "undefined"], "they are dropped")
        if code in sentinels:
            value = f"{sentinels[code]:.0f}"
            notes.append(
                warn(
                    f"The data for {name} hold {value}, far from all other values. If it marks a missing "
                    f"value, read them with read_csv(..., na_values=[{value}])."
                )
            )
    notes += reduce(add, (survey.census for survey in surveys)).report(missing)
    width = next(survey for survey in surveys if survey.census.kept).shapes[formula.response]
    if isinstance(width, int) and width != 1:
        raise ValueError(f"The response {formula.response} has {width} columns; it must have one.")
    return notes


def _prototype(code: str, surveys: Sequence[Survey], evaluation: Evaluation) -> patsy_bridge.Prototype:
    parsed, shapes = expression(code), [survey.shapes[code] for survey in surveys if survey.census.kept]
    coded = [shape for shape in shapes if not isinstance(shape, int)]
    if not coded:
        return patsy_bridge.Prototype(parsed.name, width=max(s for s in shapes if isinstance(s, int)))
    levels = merge_levels(coded).tolist()
    if not parsed.categorical and coded[0][1] is None:
        refuse_disguised(parsed.name, levels[:: 1 + len(levels) // 20_000])
    if len(coded) < len(shapes):
        raise ValueError(
            f"{parsed.name} is numeric in some partitions and text in others. Give it one dtype."
        )
    if (wanted := evaluation.option(code, "levels")) is not None:
        if extra := [level for level in levels if level not in list(wanted)]:
            raise ValueError(
                f"{parsed.name} has the value {listing(extra)}, which its levels= lacks. Add it."
            )
        levels = [level for level in wanted if level in levels]
    return patsy_bridge.Prototype(parsed.name, levels=levels, contrast=evaluation.option(code, "contrast"))


def _refuse_huge(formula: Formula, factors: Sequence[patsy_bridge.Prototype]) -> None:
    widths = {
        ":".join(factors[n].label for n in term): math.prod(
            len(factors[n].levels or ()) or factors[n].width for n in term
        )
        for term in formula.terms
        if any(factors[n].levels for n in term)
    }
    if sum(widths.values()) > MAX_CATEGORICAL_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise ValueError(
            f"The term {widest} has {widths[widest]:,} levels, and a formula's categorical terms may have "
            f"{MAX_CATEGORICAL_COLUMNS:,} columns in all, to fit in memory. If it is an identifier, remove "
            "it or use it as groups; otherwise pass a sparse matrix to Maximin(endog, exog, groups)."
        )


def settle(
    formula: Formula, surveys: Sequence[Survey], evaluation: Evaluation
) -> tuple[FormulaDesign, list[str]]:
    """The design that the surveys call for, with notes on doubtful levels."""
    factors = [_prototype(code, surveys, evaluation) for code in formula.factors]
    _refuse_huge(formula, factors)
    notes = []
    for factor in factors:
        notes += doubt_labels(factor.label, factor.levels or ())
        if factor.levels is not None and len(factor.levels) == 1:
            notes.append(warn(f"{factor.label} has the one level {factor.levels[0]!r}, so it has no effect."))
    products, columns, terms = patsy_bridge.code(factors, formula.terms)
    for product in products:
        for number, contrast in product:
            if contrast is not None and len(contrast) != len(levels := factors[number].levels or ()):
                raise ValueError(
                    f"The contrast of {factors[number].label} has {len(contrast)} rows, but the rows that "
                    f"are used have {len(levels)} levels."
                )
    names = Names(expression(formula.response).name, len(columns), columns, terms)
    levels_by_factor: list[Any] = [factor.levels for factor in factors]
    return FormulaDesign(formula, evaluation.states, levels_by_factor, products, names), notes
