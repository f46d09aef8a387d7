"""The Python code of one factor, compiled so that an `Evaluation` sees each name and call."""

import ast
from collections.abc import Collection
from functools import lru_cache
from typing import Any

from .syntax import Aliases, display

CATEGORICAL = ("C", "factor")
#: Functions and methods whose value in one row comes from its neighbours.
LAGS = frozenset(
    {"shift", "diff", "pct_change", "rolling", "expanding", "ewm", "roll", "gradient", "convolve"}
    | {"cumsum", "cumprod", "cummax", "cummin", "cumcount", "ffill", "bfill", "interpolate"}
)
#: Those whose value depends on which other rows there are.
SUMMARIES = frozenset(
    {"mean", "median", "std", "var", "sem", "min", "max", "sum", "prod", "ptp", "average", "mode", "count"}
    | {"quantile", "percentile", "nanmean", "nanmedian", "nanstd", "nanvar", "nanmin", "nanmax", "nansum"}
    | {"rank", "rankdata", "zscore", "qcut", "transform", "agg", "nunique", "value_counts", "factorize"}
    | {"codes", "len", "arange", "linspace", "argsort", "sort", "sort_values", "iloc", "size", "duplicated"}
)
_HANDLES_GAPS = frozenset(
    {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num", "combine_first"}
    | {"fmax", "fmin"}
)
#: Functions that are continuous and work row by row, and patsy's transforms, which keep a state.
_SMOOTH = frozenset(
    {"I", "log", "exp", "sqrt", "log2", "log10", "log1p", "expm1", "sin", "cos", "tanh", "arcsinh", "abs"}
    | {"power", "square", "center", "standardize", "scale", "bs", "cr", "cc", "te", "poly"}
)
_ROW_WISE = _SMOOTH | {"C", "factor", "cbind", "Treatment", "Sum", "Poly", "Helmert", "Diff"}
_PRODUCTS = ("power", "square", "multiply", "pow", "mul")


def _hook(name: str, *args: Any) -> ast.Call:
    nodes = [arg if isinstance(arg, ast.AST) else ast.Constant(arg) for arg in args]
    return ast.Call(ast.Attribute(ast.Name("_rows_", ast.Load()), name, ast.Load()), nodes, [])  # type: ignore[arg-type]


def _is_bitwise(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr | ast.BitAnd)


class _Rewriter(ast.NodeTransformer):
    """Routes names, calls, comparisons and arithmetic through hooks, and lists the names."""

    def __init__(self, tree: ast.AST, aliases: Aliases, keep_integers: bool) -> None:
        self.aliases = aliases
        self.keep_integers = keep_integers
        self.bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        self.values: dict[str, None] = {}
        self.functions: dict[str, None] = {}
        self.attributes: set[str] = set()
        self.calls = 0
        self.lagged = False
        #: The | and & that stand outside any call, and may only join booleans.
        self.logical = {id(tree)} if _is_bitwise(tree) else set()
        #: The arguments of Q() that are code, to be evaluated for the name of a column.
        self.quoted: list[str] = []

    def _value(self, name: str) -> ast.AST:
        self.values[name] = None
        return _hook("value", name)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return node if node.id in self.bound else self._value(self.aliases.names.get(node.id, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if getattr(node.value, "attr", "") not in ("str", "dt"):  # these accessors work row by row
            self.attributes.add(node.attr)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Name) and node.func.id not in self.bound:
            name = self.aliases.names.get(node.func.id, node.func.id)
            if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
                return self._value(str(node.args[0].value))
            if name == "Q" and len(node.args) == 1:
                self.quoted.append(ast.unparse(node.args[0]))
                return _hook("value", self.visit(node.args[0]))
            self.functions[name] = None
            function: ast.AST = _hook("function", name)
        else:
            name = getattr(node.func, "attr", "")
            outer = self.lagged
            self.lagged = outer or name in LAGS
            function = self.visit(node.func)
            self.lagged = outer
        args = [self.visit(arg) for arg in node.args]
        if name in _PRODUCTS and args and not isinstance(args[0], ast.Starred):
            args[0] = _hook("number", args[0], not self.keep_integers)
        # Saved files hold a transform's state under this number: calls counted innermost first.
        call = _hook("call", self.calls, function, *args)
        self.calls += 1
        call.keywords = [self.visit(keyword) for keyword in node.keywords]
        return call

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if id(node) in self.logical:
            self.logical |= {id(side) for side in (node.left, node.right) if _is_bitwise(side)}
            node.left = _hook("logical", self.visit(node.left))
            node.right = _hook("logical", self.visit(node.right))
            return node
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Pow):
            real = isinstance(node.op, ast.Mult | ast.Pow) and not self.keep_integers
            node.left = _hook("number", node.left, real)
            node.right = _hook("number", node.right, real)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if self.lagged:  # the gaps must move with the values
            return _hook("with_gaps", node, node.left, *node.comparators)
        node.left = _hook("compared", node.left)
        node.comparators = [_hook("compared", operand) for operand in node.comparators]
        return node


def _is_call(node: ast.AST, names: Collection[str]) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") in names


def _parts(tree: Any, name: str) -> dict[str | None, ast.expr]:
    """The data, contrast and levels of a factor. An outer C() overrides what an inner one says."""
    if (
        _is_call(tree, ("I",))
        and len(tree.args) == 1
        and "categorical" in (inner := _parts(tree.args[0], name))
    ):
        return inner
    if not _is_call(tree, CATEGORICAL):
        return {"data": tree}
    parts: dict[str | None, ast.expr] = dict(zip(("data", "contrast", "levels"), tree.args, strict=False))
    parts |= {keyword.arg: keyword.value for keyword in tree.keywords}
    if "data" not in parts or len(tree.args) > 3 or set(parts) - {"data", "contrast", "levels"}:
        raise ValueError(f"In {name}, the arguments must be those of C(data, contrast, levels).")
    given = {part: node for part, node in parts.items() if getattr(node, "value", node) is not None}
    return _parts(given.pop("data", parts["data"]), name) | given | {"categorical": tree}


class Expression:
    """A factor's code. For `C(data, contrast, levels)` the three arguments are kept apart."""

    def __init__(self, code: str) -> None:
        self.code = code
        self.name = display(code)
        aliases = Aliases()
        try:
            tree = ast.parse(aliases.hide(code), mode="eval").body
        except SyntaxError as error:
            raise ValueError(
                f"The term {code!r} is not valid Python. Put a column name with spaces or signs in backticks."
            ) from error
        nodes = {type(node) for node in ast.walk(tree)}
        parts = _parts(tree, self.name)
        self.categorical = parts.pop("categorical", None) is not None
        #: Whether the outermost operator is | or &, which only booleans may have outside I().
        self.bitwise = _is_bitwise(tree)
        rewriter = _Rewriter(tree, aliases, keep_integers=self.categorical)
        self._programs = {
            part: compile(
                ast.fix_missing_locations(ast.Expression(rewriter.visit(node))), "<formula>", "eval"
            )
            for part, node in parts.items()
        }
        self.values = tuple(rewriter.values)
        self.functions = tuple(rewriter.functions)
        self.quoted = tuple(rewriter.quoted)
        self.words = rewriter.attributes | set(self.functions)
        #: Whether the code is one name and no more.
        self.bare = len(self.values) == 1 and (
            isinstance(tree, ast.Name)
            or (
                code.startswith("Q(")
                and nodes <= {ast.Call, ast.Name, ast.Load, ast.Constant}
                and not rewriter.calls
                and not self.quoted
            )
        )
        #: Whether the code might take a row's value from other rows, as far as its text shows.
        self.may_use_other_rows = bool(self.words - _ROW_WISE or nodes & {ast.Subscript, ast.MatMult, ast.In})
        #: Whether a column's rounding error hardly moves the value, so that it may be widened first.
        self.smooth = (
            not (nodes & {ast.Compare, ast.FloorDiv, ast.Mod})
            and self.words <= _SMOOTH | LAGS
            and not self.categorical
        )
        self.lags = bool(self.words & LAGS)
        self.handles_gaps = bool(self.words & _HANDLES_GAPS)

    def run(self, hooks: Any, part: str = "data") -> Any:
        """Evaluate one part; None if the code has no such part."""
        return eval(self._programs[part], {"_rows_": hooks}) if part in self._programs else None


@lru_cache(maxsize=2**15)
def expression(code: str) -> Expression:
    """The compiled form of a factor's code."""
    return Expression(code)
