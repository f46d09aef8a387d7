"""From the text of a formula, its controls and its absorbed effects to a `Formula`."""

import itertools
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._common import as_texts, listing, warn
from .._frames.labels import CodedLabels
from .._frames.table import Table
from . import patsy_bridge, syntax, transforms
from .bar import parse_effects
from .evaluation import Evaluation, UnlearntTransform
from .expressions import expression
from .formula import Formula
from .scope import Scope, is_default

Terms: TypeAlias = list[tuple[str, ...]]
#: A column with no more distinct values may well be a factor, such as a dose.
_FEW_LEVELS = 12
_OFFSET = re.compile(r"offset ?\((.*)\)", re.DOTALL)
_MISPLACED_OFFSET = (
    "offset(...) must be added once, as a term of its own beside the predictors and before any bar: "
    "'y ~ x + offset(log(n)) | firm'."
)


def _sides(text: str) -> tuple[Terms, Terms]:
    aliases = syntax.Aliases()
    try:
        sides = patsy_bridge.parse(aliases.hide(text))
    except SyntaxError as error:
        reason = aliases.restore(error.msg).rstrip(".")
        if any(unicodedata.category(character).startswith("M") for character in text):
            reason += ". Put a column name that has combining marks or accents in backticks"
        raise ValueError(f"The formula cannot be parsed: {reason}.") from error
    left, right = ([tuple(map(aliases.restore, term)) for term in side] for side in sides)
    return left, right


def _controls_text(controls: Any) -> str | None:
    """The controls as the right side of a formula."""
    if controls is None:
        return None
    if isinstance(controls, str):
        return controls.strip().removeprefix("~")
    if (names := as_texts(controls)) is not None:
        return " + ".join(["1", *map(syntax.quote, names)])
    raise ValueError(
        "With a formula, controls must be the right side of one, such as 'age + C(sex)', or a list of column "
        f"names; got {type(controls).__name__}."
    )


class _Parser:
    """Parses against a table and the caller's variables, and collects notes."""

    def __init__(self, table: Table, variables: Mapping[str, Any]) -> None:
        self.table = table
        self.variables = variables
        self.notes: list[str] = []
        #: The absorbed factors that the user did not wrap in C().
        self.undeclared: set[str] = set()

    def standardised(self, side: str, others: list[str] | None = None) -> str:
        return syntax.standardise(
            side, self.table.names, lambda name: name in self.variables or is_default(name), others
        )

    def names_read(self, codes: Iterable[str]) -> set[str]:
        """The names that factors read, with those that Q() gets from variables."""
        names: set[str] = set()
        for parsed in map(expression, codes):
            try:
                names.update(parsed.values, (str(eval(text, {}, self.variables)) for text in parsed.quoted))
            except Exception as error:
                raise ValueError(
                    f"In {parsed.name}, the argument of Q() cannot be found beforehand: {error}. Write the "
                    "name in backticks."
                ) from error
        return names

    def response(self, left: str) -> str:
        responses = _sides(f"{self.standardised(left)} ~ 1")[0]
        if len(responses) != 1 or len(responses[0]) != 1:
            raise ValueError(
                f"The response {left.strip()!r} must be one term. Wrap arithmetic in I(...), and "
                "write counts of successes and failures as cbind(yes, no)."
            )
        return responses[0][0]

    def terms(self, side: str, taken: Collection[str]) -> Terms:
        """The terms of a right side, whose dot stands for the columns that are not `taken`."""
        expanded = self.standardised(side, [name for name in self.table.columns if name not in taken])
        terms = _sides(f"y ~ {expanded}")[1]
        written = syntax.names_in(side)
        # patsy ignores the removal of a term that is not there, which hides a misspelling or a subtraction.
        for name in syntax.removed_names(expanded):
            if name not in self.table.names and name not in self.variables:
                raise self.table.absent(name)
            if written.count(name) == 1 and "." not in written:
                self.notes.append(
                    warn(f"'- {name}' removes nothing from the formula. To subtract, write I(... - {name}).")
                )
        return terms

    def offsets(self, side: str) -> list[str]:
        """The code inside each offset(...) that a side adds, unless the user has a function of that name."""
        parts = [part.strip() for part in syntax.split_outside_brackets(side, "+-")]
        inside = [found[1] for part in parts if (found := _OFFSET.fullmatch(part))]
        if callable(self.variables.get("offset")):
            return []
        inside = [text.strip() for text in inside if syntax.is_balanced(text)]
        for text in inside:
            if not text or len(syntax.split_outside_brackets(text, ",")) > 1 or re.match(r"\w+ ?=[^=]", text):
                raise ValueError(
                    f"offset({text}) must hold one expression and no keyword, as in offset(log(n)). Add "
                    "several offsets as terms of their own."
                )
        return list(map(self.standardised, inside))

    def without_offsets(self, terms: Terms, count: int) -> Terms:
        """The terms that have coefficients, given how many offsets were found among them."""
        if callable(self.variables.get("offset")):
            return terms
        plain = [term for term in terms if not any(_OFFSET.fullmatch(code) for code in term)]
        if len(terms) - len(plain) != count or any(
            "offset" in expression(code).functions for code in _factors(plain)
        ):
            raise ValueError(_MISPLACED_OFFSET)
        return plain

    def _joins_booleans(self, before: str, after: str) -> bool:
        """Whether a bar stands between two booleans, where it is their logical or."""
        operands = [
            syntax.split_outside_brackets(before, "+-*/:")[-1],
            syntax.split_outside_brackets(after, "+-*/:")[0],
        ]
        try:
            code = " | ".join(self.standardised(operand.strip()) for operand in operands)
            scope, outside, columns = self.scope([code])
            evaluation = Evaluation(self.table, scope, columns, {}, outside)
            # Evaluation stops at a transform such as scale(), before it has seen the operands' types.
            while isinstance(waiting := evaluation[code].content, UnlearntTransform):
                unusable = [
                    rows for rows in (evaluation[code].missing, evaluation[code].infinite) if rows is not None
                ]
                usable = ~np.logical_or.reduce([np.zeros(len(self.table), bool), *unusable])
                evaluation.states[waiting.key] = transforms.finish([waiting.call.summarise(usable)])
        except (ValueError, TypeError, NotImplementedError):
            return False
        self.notes.append(
            warn(
                f"The bar in {code} joins two booleans, and is read as their logical or. Write I({code}) to "
                f"say so, or C({operands[1].strip()}) to absorb an effect."
            )
        )
        return True

    def split_bar(self, right: str) -> tuple[str, list[list[str]]]:
        """The predictors' text, and the code of the factors that each absorbed effect crosses."""
        side, *after = syntax.split_outside_brackets(right, "|")
        while after and self._joins_booleans(side, after[0]):
            side = f"{side}|{after.pop(0)}"
        if len(after) > 1:
            raise ValueError(
                "A formula takes one bar, as in 'y ~ x | firm + year'. Instruments are not offered."
            )
        effects = [effect for text in after for effect in parse_effects(text)]
        return side, [list(map(self._absorbed_factor, effect)) for effect in effects]

    def _absorbed_factor(self, text: str) -> str:
        code = self.standardised(text)
        parsed = expression(code)
        if "offset" in parsed.functions and not callable(self.variables.get("offset")):
            raise ValueError(_MISPLACED_OFFSET)
        if parsed.categorical:
            return code
        self.undeclared.add(f"C({code})")
        return f"C({code})"

    def _holds_whole_numbers(self, name: str) -> bool:
        return name in self.table.names and self.table.raw(name).dtype.kind in "iub"

    def warn_of_continuous_effects(self, evaluation: Evaluation) -> None:
        """Warn of a column behind the bar that holds measurements, as an instrument in R's ivreg would."""
        for code in sorted(self.undeclared):
            parsed = expression(code)
            if len(parsed.values) == 1 and not parsed.words and self._holds_whole_numbers(parsed.values[0]):
                continue
            coded = evaluation[code].content
            if not isinstance(coded, CodedLabels) or coded.levels.dtype.kind != "f":
                continue
            if len(coded.levels) > _FEW_LEVELS and (coded.levels % 1 != 0).any():
                name = expression(code).name
                self.notes.append(
                    warn(
                        f"After the bar, {name[2:-1]} is absorbed as a factor of {len(coded.levels):,} "
                        "levels, though it looks continuous. Instruments are not offered, and a continuous "
                        f"control belongs in controls=. If its values are labels, write {name}."
                    )
                )

    def scope(self, codes: Sequence[str]) -> tuple[Scope, dict[str, Any], frozenset[str]]:
        """The variables that factors use, the caller's arrays that act as columns, and all columns read."""
        table = self.table
        variables = self.variables
        for code in codes:
            crossing = re.fullmatch(r"(?:C|factor)\((\w+) ?\*\* ?(\w+)\)", code)
            if crossing and set(crossing.groups()) <= table.names:
                first, second = crossing.groups()
                raise ValueError(
                    f"Inside C(), {first}^{second} would be a power. To cross two factors, write "
                    f"C({first}):C({second})."
                )
        values = self.names_read(codes)
        found = {name: variables[name] for name in values - table.names if name in variables}
        outside = {name: value for name, value in found.items() if table.spans(value)}
        functions = {name for code in codes for name in expression(code).functions if name in variables}
        found |= {name: variables[name] for name in functions - {"C", "I"} if callable(variables[name])}
        scope = Scope({name: value for name, value in found.items() if name not in outside})
        return scope, outside, frozenset(values & table.names) | frozenset(outside)


def _factors(terms: Iterable[Sequence[str]]) -> list[str]:
    return list(dict.fromkeys(itertools.chain(*terms)))


def _with_intercept(terms: Terms) -> Terms:
    return [(), *filter(None, terms)]


def parse_formula(
    text: str,
    table: Table,
    variables: Mapping[str, Any],
    reserved: Collection[str],
    controls: Any = None,
    offset: str | None = None,
) -> tuple[Formula, dict[str, Any], list[str]]:
    """Parse a formula against a table and the caller's variables.

    Also returns the caller's arrays that act as columns, and notes. A dot leaves out `reserved`.
    `offset` is code to add to the formula's own offsets.
    """
    parser = _Parser(table, variables)
    (left, right) = syntax.split_sides(text)
    controls = _controls_text(controls)
    response = parser.response(left)
    (right, absorbed) = parser.split_bar(right)
    written = parser.offsets(right)
    offsets = written if offset is None else [*written, parser.standardised(offset)]
    taken = parser.names_read([response, *_factors(absorbed), *offsets]) | set(reserved)
    if controls is None and not absorbed:
        terms = parser.terms(right, taken)
        control_terms = None
    elif "." in syntax.names_in(right):
        control_terms = parser.terms(controls or "1", taken)
        terms = parser.terms(right, taken | parser.names_read(_factors(control_terms)))
    else:
        terms = parser.terms(right, taken)
        control_terms = parser.terms(controls or "1", taken | parser.names_read(_factors(terms)))
    terms = parser.without_offsets(terms, len(written))
    parser.without_offsets(control_terms or [], 0)
    if not _factors(terms):
        raise ValueError(f"The formula {text!r} has no predictor. Add at least one.")
    if control_terms is not None:
        # The groups' own intercepts are always there, so factors are coded as they are beside one.
        terms = _with_intercept(terms)
        control_terms = _with_intercept(control_terms)
        if both := [":".join(term) for term in terms[1:] if term in control_terms]:
            raise ValueError(f"{listing(both)} is both a predictor and a control. Keep it in one place.")
    numbers = {code: number for number, code in enumerate(_factors([*terms, *(control_terms or ())]))}
    if response in numbers:
        raise ValueError(f"The response {response} is also a predictor. Remove it from the right of '~'.")

    def numbered(terms: Terms) -> list[list[int]]:
        return [[numbers[code] for code in term] for term in terms]

    scope, outside, columns = parser.scope([response, *numbers, *_factors(absorbed), *offsets])
    parser.warn_of_continuous_effects(Evaluation(table, scope, columns, {}, outside))
    notes = parser.notes + [
        warn(
            f"The dot takes in column {name!r}, which looks like a saved row number or a stray separator. "
            "Drop it, or read the data with read_csv(..., index_col=0)."
        )
        for name in sorted(columns)
        if (name.startswith("Unnamed: ") or name == "rownames") and name not in f"{text} {controls}"
    ]
    control_numbers = None if control_terms is None else numbered(control_terms)
    return (
        Formula(
            text, response, list(numbers), numbered(terms), columns, scope, control_numbers, absorbed, offsets
        ),
        outside,
        notes,
    )
