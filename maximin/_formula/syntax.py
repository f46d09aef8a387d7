"""R's habits in a formula: the dot, the caret, and names that Python cannot spell."""

import itertools
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence

_TOKEN = re.compile(
    r"""(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
      | `(?P<quoted>(?:[^`]|``)*)`
      | (?P<number>(?<![\w.)\]])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
      | (?P<name>(?<![\w.)\]`])[^\W\d]\w*(?:\.\w*)*)
      | (?P<dot>(?<![\w.)\]`'"])\.(?![\w.]))
      | (?P<caret>\^)""",
    re.VERBOSE,
)
_OPERATOR_WORDS = frozenset({"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"})


def _python_spells(name: str) -> bool:
    """Whether Python reads this name as itself. It rewrites some letters, such as the micro sign."""
    ordinary = re.fullmatch(r"\w+", name) and unicodedata.normalize("NFKC", name) == name
    reserved = keyword.iskeyword(name) or re.fullmatch(r"_quoted_\d+_", name)
    return bool(ordinary and name.isidentifier() and not reserved)


def quote(name: str) -> str:
    """A column name as it is written in a formula."""
    return name if _python_spells(name) else f"`{name.replace('`', '``')}`"


def _bound_names(code: str) -> set[str]:
    """The names that lambdas and comprehensions introduce."""
    lists = re.findall(r"\blambda\b([^:]*):|\bfor\b(.*?)\bin\b", code)
    return {name for pair in lists for name in re.findall(r"\w+", " ".join(pair))}


def standardise(
    side: str, columns: Collection[str], known: Callable[[str], bool], others: Sequence[str] | None
) -> str:
    """One side of a formula with carets as powers, the dot as `others`, and odd names in backticks."""
    bound = _bound_names(side)

    def replace(match: re.Match[str]) -> str:
        if match["caret"]:
            return "**"
        if match["dot"]:
            if not others:
                raise ValueError("'.' stands for the other columns, on the right of '~', and there are none.")
            return f"({' + '.join(map(quote, others))})"
        if match["quoted"] is not None:
            return quote(match["quoted"].replace("``", "`"))
        if not match["name"] or match[0] in _OPERATOR_WORDS:
            return match[0]
        if match[0] == "as.factor":
            return "factor"
        parts = match[0].split(".")
        for length in range(len(parts), 0, -1):
            if ".".join(parts[:length]) in columns:
                return ".".join([quote(".".join(parts[:length])), *parts[length:]])
        return match[0] if len(parts) == 1 or known(parts[0]) or parts[0] in bound else quote(match[0])

    return _TOKEN.sub(replace, side)


def split_sides(formula: str) -> tuple[str, str]:
    """The text on each side of the tilde."""
    masked = _TOKEN.sub(lambda match: " " * len(match[0]), formula)
    place = masked.find("~")
    if place < 0 or not formula[:place].strip():
        raise ValueError(f"The formula {formula!r} has no response. Write it as 'y ~ x1 + x2'.")
    return formula[:place], formula[place + 1 :]


def split_outside_brackets(code: str, marks: str) -> list[str]:
    """The parts of some code between the `marks` that stand outside brackets, quotes and backticks."""
    masked = _TOKEN.sub(lambda match: match[0] if match["caret"] else "_" * len(match[0]), code)
    parts = []
    start = 0
    depth = 0
    for place, character in enumerate(masked):
        depth += (character in "([{") - (character in ")]}")
        if character in marks and not depth:
            parts.append(code[start:place])
            start = place + 1
    return [*parts, code[start:]]


def is_code(value: object, columns: Collection[str]) -> bool:
    """Whether an argument is text with a call or arithmetic in it, and is none of these columns."""
    return isinstance(value, str) and value not in columns and bool(re.search(r"[(+*/`]| - |^-", value))


def is_balanced(code: str) -> bool:
    """Whether every bracket that closes in some code has opened in it."""
    masked = _TOKEN.sub(lambda match: "_", code)
    return min(itertools.accumulate((mark in "([{") - (mark in ")]}") for mark in f" {masked}")) >= 0


def as_python(code: str) -> str:
    """Some code with the same structure, in which every name is one that Python can parse."""

    def replace(match: re.Match[str]) -> str:
        odd = match["quoted"] is not None or (match["name"] and not _python_spells(match[0]))
        return "_" if odd and match[0] not in _OPERATOR_WORDS else match[0]

    return _TOKEN.sub(replace, code)


class Aliases:
    """Stand-ins for the names in backticks, so that Python can parse the code around them."""

    def __init__(self) -> None:
        self._aliases: dict[str, str] = {}
        self.names: dict[str, str] = {}

    def hide(self, code: str) -> str:
        """Replace each quoted name by an identifier."""

        def replace(match: re.Match[str]) -> str:
            if match["quoted"] is None:
                return match[0]
            name = match["quoted"].replace("``", "`")
            alias = self._aliases.setdefault(name, f"_quoted_{len(self._aliases)}_")
            self.names[alias] = name
            return alias

        return _TOKEN.sub(replace, code)

    def restore(self, code: str) -> str:
        """Undo `hide`."""
        return re.sub(
            r"\b_quoted_\d+_\b", lambda m: quote(self.names[m[0]]) if m[0] in self.names else m[0], code
        )


def display(code: str) -> str:
    """A factor's name in tables: backticks go where the name stands alone or has only dots."""

    def replace(match: re.Match[str]) -> str:
        name = match["quoted"]
        if name and (match[0] == code or re.fullmatch(r"[\w.]+", name)):
            return name.replace("``", "`")
        return match[0]

    return _TOKEN.sub(replace, code)


def names_in(side: str) -> list[str]:
    """Every name that is written, and "." for each dot."""
    found = (match["quoted"] or match["name"] or match["dot"] for match in _TOKEN.finditer(side))
    return [name.replace("``", "`") for name in found if name]


def removed_names(side: str) -> list[str]:
    """The plain names that follow a minus outside any brackets."""
    aliases = Aliases()
    code = _TOKEN.sub(lambda match: "''" if match["text"] else match[0], aliases.hide(side))
    while (shorter := re.sub(r"[(\[][^()\[\]]*[)\]]", "@", code)) != code:
        code = shorter
    names = re.findall(r"-\s*([^\W\d]\w*)\s*(?=[-+]|$)", code)
    return [aliases.names.get(name, name) for name in names]
