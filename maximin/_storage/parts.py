"""The saved form of labels, moments and designs.

Every key written here is part of the file format. Renaming a field of a class must not rename a key.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

from .._formula.formula import Formula, FormulaDesign
from .._formula.locality import TrainingTraits
from .._formula.patsy_bridge import Product
from .._formula.scope import Reference, Scope, Unsaved
from .._matrices.observations import ColumnNames
from .._moments.controls import ControlledMoments
from .._moments.gram import GramMoments
from .._sources.arrays import ArrayDesign
from .._sources.base import Design
from .consistency import check_design, check_moments
from .values import keeps_its_type

Fields = Mapping[str, Any]
From = TypeVar("From")
To = TypeVar("To")


def if_present(convert: Callable[[From], To], value: From | None) -> To | None:
    """Store or restore a part that may be absent."""
    return None if value is None else convert(value)


def store_labels(labels: pd.Index) -> Fields:
    return {"names": list(labels.names), "values": labels.tolist()}


def restore_labels(stored: Fields) -> pd.Index:
    if len(stored["names"]) > 1:
        return pd.MultiIndex.from_tuples(stored["values"], names=stored["names"])
    return pd.Index(stored["values"], name=stored["names"][0], tupleize_cols=False)


def store_moments(moments: GramMoments) -> Fields:
    return {
        "counts": moments.counts,
        "mass": moments.weight_sum,
        "means": moments.means,
        "scatter": moments.scatter,
    }


def restore_moments(stored: Fields, groups: int, names: ColumnNames) -> GramMoments:
    values = (stored["counts"], stored["mass"], stored["means"], stored["scatter"])
    controls = 0 if names.controls is None else names.controls.count
    moments = GramMoments(*values) if names.controls is None else ControlledMoments(*values, controls)
    check_moments(moments, groups, names.count + controls)
    return moments


def _store_names(names: ColumnNames) -> dict[str, Any]:
    return {
        "response": names.response,
        "count": names.count,
        "columns": None if names.columns is None else list(names.columns),
        "terms": names.terms,
        "outcomes": None if names.outcomes is None else list(names.outcomes),
        "controls": if_present(_store_names, names.controls),
    }


def _restore_names(stored: Fields) -> ColumnNames:
    controls = if_present(_restore_names, stored["controls"])
    return ColumnNames(
        stored["response"], stored["count"], stored["columns"], stored["terms"], controls, stored["outcomes"]
    )


def _store_products(products: Sequence[Product]) -> list[Any]:
    return [[list(factor) for factor in product] for product in products]


def _restore_products(stored: Sequence[Any]) -> list[Product]:
    return [[(number, contrast) for number, contrast in product] for product in stored]


def _store_traits(traits: TrainingTraits) -> Fields:
    return {"reaching": sorted(traits.cross_row), "orders": dict(traits.orders)}


def _restore_traits(stored: Fields) -> TrainingTraits:
    return TrainingTraits(frozenset(stored["reaching"]), stored["orders"])


def _store_variable(value: Any) -> Fields:
    if isinstance(value, Reference):
        return {"module": value.module, "attribute": value.attribute}
    return {"value": value} if keeps_its_type(value) else {}


def _restore_variable(stored: Fields) -> Any:
    if "module" in stored:
        return Reference(stored["module"], stored["attribute"])
    return stored.get("value", Unsaved())


def store_design(design: Design) -> Fields:
    stored = _store_names(design.names) | {"formula": None}
    if isinstance(design, FormulaDesign):
        formula = design.formula
        stored["formula"] = {
            "text": formula.text,
            "response": formula.response,
            "factors": list(formula.factors),
            "terms": [list(term) for term in formula.terms],
            "reads": sorted(formula.columns),
            "variables": {name: _store_variable(value) for name, value in formula.scope.variables.items()},
            "states": [[*key, None if "object" in state else state] for key, state in design.states.items()],
            "levels": [None if levels is None else list(levels) for levels in design.levels],
            "products": _store_products(design.products),
            "control_terms": formula.control_terms,
            "control_products": _store_products(design.control_products),
            "absorbed": list(formula.absorbed),
            "offsets": list(formula.offsets),
            "level_shares": design.shares,
            "dropped_levels": [list(levels) for levels in design.dropped_levels],
            "traits": if_present(_store_traits, design.traits),
        }
    return stored


def restore_design(stored: Fields, variables: Fields) -> Design:
    """`variables` supplies what could not be saved."""
    design = _restore_design(stored, variables)
    check_design(design)
    return design


def _restore_design(stored: Fields, variables: Fields) -> Design:
    names = _restore_names(stored)
    if (saved := stored["formula"]) is None:
        return ArrayDesign(names)
    known = {name: _restore_variable(value) for name, value in saved["variables"].items()}
    known |= {
        name: variables[name] for name in known if isinstance(known[name], Unsaved) and name in variables
    }
    formula = Formula(
        saved["text"],
        saved["response"],
        saved["factors"],
        saved["terms"],
        frozenset(saved["reads"]),
        Scope(known),
        saved["control_terms"],
        saved["absorbed"],
        saved["offsets"],
    )
    states = {
        (code, call): {"object": Unsaved()} if state is None else state
        for code, call, state in saved["states"]
    }
    products = _restore_products(saved["products"])
    controls = _restore_products(saved["control_products"])
    return FormulaDesign(
        formula,
        states,
        saved["levels"],
        products,
        names,
        if_present(_restore_traits, saved["traits"]),
        controls,
        saved["level_shares"],
        dropped_levels=saved["dropped_levels"],
    )
