"""All that patsy does for us: it parses terms, codes factors, names columns and evaluates splines."""

import math
import tokenize
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import patsy
import patsy.builtins
from patsy.parse_formula import ParseNode, parse_formula

from .._common import Array, listing

#: The most terms that one product or power may expand to.
MAX_INTERACTIONS = 20_000
#: Any higher power exceeds that limit, so counting can stop here.
_HIGHEST_ORDER = 15
#: What patsy offers inside a formula, less C, I and Q.
BUILTINS: dict[str, Any] = {
    name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__ if name not in ("C", "I", "Q")
}


class _Polynomials:
    """The signature of R's poly(), which `transforms` computes."""

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        """Only the arguments matter."""


BUILTINS["poly"] = patsy.stateful_transform(_Polynomials)
_TRANSFORMS = {
    BUILTINS[name].__patsy_stateful_transform__: name
    for name in ("center", "standardize", "bs", "cr", "cc", "te", "poly")
}


def transform_kind(function: Any) -> str | type | None:
    """The name of one of patsy's stateful transforms, the class of a user's, or None."""
    kind = getattr(function, "__patsy_stateful_transform__", None)
    return _TRANSFORMS.get(kind, kind)


@dataclass(frozen=True)
class CategoricalMark:
    """The arguments of a call of patsy's own C()."""

    data: Any
    contrast: Any
    levels: Any


def categorical_mark(value: Any) -> CategoricalMark | None:
    """Those, if the value is what such a call returns."""
    if not isinstance(value, type(patsy.builtins.C(()))):
        return None
    return CategoricalMark(value.data, value.contrast, value.levels)


def caller_variables(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The variables `depth` frames above our caller, or those of an environment or a dict."""
    if isinstance(eval_env, Mapping | patsy.eval.VarLookupDict):
        return eval_env
    if isinstance(eval_env, int) and eval_env < 0:
        return {}
    try:
        return patsy.EvalEnvironment.capture(eval_env, reference=depth + 1).namespace
    except (TypeError, ValueError) as error:
        raise ValueError(f"eval_env must be a stack depth, a dict or an EvalEnvironment: {error}") from error


def _sum(nodes: Sequence[ParseNode]) -> ParseNode:
    if len(nodes) == 1:
        return nodes[0]
    half = len(nodes) // 2
    return ParseNode("+", None, [_sum(nodes[:half]), _sum(nodes[half:])], nodes[0].origin)


def _sets_intercept(node: ParseNode) -> bool:
    return node.type in ("ZERO", "ONE") or (node.type in ("+", "-") and any(map(_sets_intercept, node.args)))


def _balanced(node: ParseNode) -> ParseNode:
    """The same formula with long sums as shallow trees, since patsy evaluates them recursively."""
    chain = []
    while node.type in ("+", "-") and len(node.args) == 2:
        chain.append((node.type, _balanced(node.args[1])))
        node = node.args[0]
    node.args = [_balanced(arg) for arg in node.args]
    for (kind, special), links in groupby(reversed(chain), lambda link: (link[0], _sets_intercept(link[1]))):
        operands = [operand for _, operand in links]
        for operand in operands if special else [_sum(operands)]:
            node = ParseNode(kind, None, [node, operand], node.origin)
    return node


def _code_of(node: ParseNode) -> set[str]:
    """The code of every factor below a node."""
    found = set()
    waiting = [node]
    while waiting:
        node = waiting.pop()
        waiting += node.args
        if node.type == "PYTHON_EXPR":
            found.add(node.token.extra)
    return found


def _refuse_lost_arithmetic(tree: ParseNode) -> None:
    """Raise where an operator was surely meant as arithmetic, and a formula's algebra would drop it."""
    if tree.type == "~" and len(tree.args) == 2 and tree.args[0].args:
        raise SyntaxError(
            "the response must be one term. Wrap arithmetic in I(...), and write counts as cbind(yes, no)"
        )
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        waiting += node.args
        if node.type not in ("**", "*", ":", "/") or len(codes := _code_of(node)) != 1:
            continue
        (code,) = codes
        second = node.args[1]
        if node.type == "**" and second.type == "NUMBER":
            raise SyntaxError(
                f"outside I(...) the power of {code} is {code} itself. Write I({code}^{second.token.extra})"
            )
        if second.type == "PYTHON_EXPR" and node.type != "**":
            raise SyntaxError(f"outside I(...) {code} times itself is {code}. Write I({code}^2)")


def _term_count(node: ParseNode) -> int:
    """At most how many terms a node expands to. Raises before patsy would expand too many."""
    counts = [_term_count(arg) for arg in node.args]
    if len(counts) != 2:
        return sum(counts) or 1
    left, right = counts
    if node.type not in (":", "*", "**"):
        return left if node.type == "-" else left + right
    if node.type == "**":
        power = node.args[1].token.extra if node.args[1].type == "NUMBER" else ""
        orders = range(1, min(int(power) if power.isdigit() else 1, left, _HIGHEST_ORDER) + 1)
        count = sum(math.comb(left, order) for order in orders)
    else:
        count = left * right + (left + right if node.type == "*" else 0)
    count = min(count, 2 ** len(_code_of(node)))
    if count > MAX_INTERACTIONS:
        raise ValueError(
            f"The formula's interactions expand to {count:,} terms or more, and the limit is "
            f"{MAX_INTERACTIONS:,}. Lower the power or cross fewer variables, or pass a matrix to "
            "Maximin(endog, exog, groups)."
        )
    return count


def parse(formula: str) -> tuple[list[tuple[str, ...]], list[tuple[str, ...]]]:
    """The terms on each side, each as the code of its factors; the intercept has none."""
    try:
        tree = parse_formula(formula)
        _refuse_lost_arithmetic(tree)
        tree = _balanced(tree)
        _term_count(tree)
        model = patsy.ModelDesc.from_formula(tree)
    except patsy.PatsyError as error:
        hint = ". Wrap arithmetic in I(...)" if "numbers besides" in error.message else ""
        raise SyntaxError(error.message + hint) from error
    except (AssertionError, tokenize.TokenError, IndentationError) as error:
        raise SyntaxError("it is not valid Python. Put a name with spaces or signs in backticks") from error
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (model.lhs_termlist, model.rhs_termlist)
    )
    return left, right


@dataclass(eq=False)
class FactorShape:
    """A factor that has been evaluated already. It shows patsy its shape in place of its data."""

    label: str
    width: int = 1
    levels: Sequence[Any] | None = None
    contrast: Any = None
    origin: None = None

    def name(self) -> str:
        return self.label

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if self.levels is None:
            return np.zeros((1, self.width))
        return patsy.builtins.C([], self.contrast, list(self.levels))


#: Some adjacent columns: the products of factors, each by its number and its contrast matrix if any.
Product = list[tuple[int, Array | None]]


def code(
    factors: Sequence[FactorShape], terms: Sequence[Sequence[int]]
) -> tuple[list[Product], list[str], dict[str, tuple[int, int]]]:
    """Choose contrasts as patsy does. Returns the products, column names and each term's columns."""
    numbers = {factor: number for number, factor in enumerate(factors)}
    termlist = [patsy.Term([factors[number] for number in term]) for term in terms]
    try:
        (design,) = patsy.design_matrix_builders([termlist], lambda: iter([{}]), patsy.EvalEnvironment([]))
    except (patsy.PatsyError, ValueError, TypeError) as error:
        coded = ", ".join(factor.label for factor in factors if factor.contrast is not None)
        raise ValueError(f"The contrasts of {coded or 'the formula'} cannot be built: {error}") from error
    products = [
        [
            (numbers[f], part.contrast_matrices[f].matrix if f in part.contrast_matrices else None)
            for f in part.factors
        ]
        for parts in design.term_codings.values()
        for part in parts
    ]
    spans = {name: (span.start, span.stop) for name, span in design.term_name_slices.items()}
    return products, list(design.column_names), spans


def linear_combinations(texts: Sequence[str], columns: Sequence[str], role: str) -> tuple[Array, Array]:
    """Texts such as "a - 2 * b = 1" as a row of coefficients and a constant for each."""
    try:
        with np.errstate(all="raise"):
            found = patsy.DesignInfo(list(columns)).linear_constraint(
                [text.replace("`", "") for text in texts]
            )
    except (patsy.PatsyError, ValueError, ArithmeticError, IndexError) as error:
        raise ValueError(
            f"{role} {listing(texts)} cannot be read: "
            f"{getattr(error, 'message', 'it is empty or undefined')}. Combine the parameters' names, which "
            f"are {listing(columns, 8)}."
        ) from error
    return found.coefs, found.constants[:, 0]
