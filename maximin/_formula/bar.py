"""The grammar of what follows the bar in a formula.

    effects = effect + effect + ...
    effect  = factor ^ factor ^ ...        (or with : in place of ^)
    factor  = a column, a call such as C(...) or day.dt.year, a comparison, a // or %, or (effects)

Anything else would run as Python and absorb something that was not meant, so it is an error.
"""

import ast
import itertools
import re

from . import syntax

_REMEDY = "Add factors with +, and cross them with ^ or :, as in 'y ~ x | firm + state^year'."
_NO_INSTRUMENTS = "Instruments are not offered."


def _inside_brackets(text: str) -> str | None:
    """The text within one pair of round brackets that holds all of it, if there is such a pair."""
    bracketed = text.startswith("(") and text.endswith(")") and syntax.is_balanced(text[1:-1])
    return text[1:-1] if bracketed else None


def _why_no_factor(text: str) -> str | None:
    """Why some text is not one factor, if it is not."""
    if len(syntax.split_outside_brackets(text, "~")) > 1:
        return _NO_INSTRUMENTS
    try:
        node = ast.parse(syntax.as_python(text), mode="eval").body
    except SyntaxError:
        spaced = re.search(r"\w\s+\w", text)
        return f"{_REMEDY} Put a column name with spaces in backticks." if spaced else _REMEDY
    if len(syntax.split_outside_brackets(text, "#")) > 1:  # Python would take the rest for a comment
        return _REMEDY
    if isinstance(node, ast.Subscript):
        return f"{_REMEDY} For slopes that differ between the groups, such as trends, use controls=."
    if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.FloorDiv | ast.Mod):
        return _REMEDY
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("C", "factor"):
        others = [other for other in node.args[1:2] if isinstance(other, ast.Name)]
        if any(other.id not in ("Treatment", "Sum", "Poly", "Helmert", "Diff") for other in others):
            return _REMEDY
    return (
        None if isinstance(node, ast.Name | ast.Attribute | ast.Call | ast.Compare | ast.BinOp) else _REMEDY
    )


def _factor(text: str) -> list[list[str]]:
    if (inner := _inside_brackets(text)) is not None:
        return parse_effects(inner)
    if reason := _why_no_factor(text):
        raise ValueError(f"After the bar, {text!r} is no factor. {reason}")
    return [[text]]


def parse_effects(text: str) -> list[list[str]]:
    """For each effect, the text of the factors that it crosses."""
    effects = []
    for effect in syntax.split_outside_brackets(text, "+"):
        choices = [_factor(part.strip()) for part in syntax.split_outside_brackets(effect, "^:")]
        effects += [list(dict.fromkeys(itertools.chain(*chosen))) for chosen in itertools.product(*choices)]
    return effects
