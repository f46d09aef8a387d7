"""Type names, warnings and argument checks that every stage uses."""

import difflib
import inspect
import numbers
import os
import reprlib
import warnings
from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import contextmanager
from enum import IntEnum, unique
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
SparseMatrix: TypeAlias = sparse.csr_array | sparse.csc_array
#: A value for each column or row: a Series if they have labels, and else an array.
Labelled: TypeAlias = pd.Series | Array

T = TypeVar("T")

_PACKAGE = os.path.dirname(__file__) + os.sep


class NotAvailable(ValueError):
    """What was asked for does not exist for this model or these data, and the message says why.

    Intervals of a penalised fit are an example. Catch it to go on without such an answer; bad input raises a
    plain ValueError or TypeError.

    Examples
    --------
    >>> import maximin as mm
    >>> res = mm.maximin("invest ~ value", mm.datasets.load("grunfeld"), "firm", penalty="lasso", lam=0.1)
    >>> try:
    ...     res.conf_int()
    ... except mm.NotAvailable as error:
    ...     print(str(error).split(":")[0])
    conf_int() does not go with a penalty
    """

    __module__ = "maximin"


@unique
class Stream(IntEnum):
    """The independent streams of random numbers that one seed gives. Another value would change results."""

    GROUPS = 0
    SPLITS = 1
    GROUPS_IN_SPLITS = 2
    BOUND_FOLDS = 3
    PERTURBATIONS = 4
    POSTERIOR = 5
    BOOTSTRAP = 7
    PARTIALLING_FOLDS = 9
    STACK_FOLDS = 10


def warn(message: str, category: type[Warning] = UserWarning) -> str:
    """Warn at the line of the user's code that called us, and return the message for `notes`."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") == "functools"
    ):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
    return message


class CopyOnRead(Generic[T]):
    """An attribute that hands out copies, so that editing what it returns changes nothing."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> T:
        return self if instance is None else vars(instance)[self._name].copy()  # type: ignore[return-value]

    def __set__(self, instance: object, value: T) -> None:
        vars(instance)[self._name] = value


def plain(value: Any) -> Any:
    """The Python scalar for a NumPy one, so that it prints as people write it."""
    if isinstance(value, tuple):
        return tuple(plain(part) for part in value)
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def listing(items: Iterable[Any], most: int = 5, total: int | None = None) -> str:
    """The first few items, quoted, for a message; `total` counts them when only a few are passed."""
    items = list(items)
    shown = [repr(plain(i)) if isinstance(i, str | tuple) else str(i) for i in items[:most]]
    rest = (len(items) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest else "")


def the_groups(labels: Iterable[Any], most: int = 5) -> str:
    """For instance "the group 'a'" or "the groups 'a', 'b'"."""
    labels = list(labels)
    return f"the group{'s' * (len(labels) > 1)} {listing(labels, most)}"


def counted(count: int, noun: str) -> str:
    """For instance "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known name, or nothing when none is near."""
    folded = {str(k).strip().casefold(): k for k in known}
    near = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def as_list(value: Any) -> list[Any]:
    """The items of any kind of list or vector; else a list of the one value."""
    many = isinstance(value, list | tuple | range | Set | Iterator) or getattr(value, "ndim", 0) == 1
    return list(map(plain, value)) if many else [value]


def as_texts(value: Any) -> list[str] | None:
    """One text or several as a list; None for anything else."""
    is_numeric = getattr(getattr(value, "dtype", None), "kind", "") in ("f", "i", "u", "b")
    if is_numeric or isinstance(value, Iterator):
        return None
    items = as_list(value)
    return items if all(isinstance(item, str) for item in items) else None


def as_array(name: str, value: Any) -> Array:
    """`value` as an array of floats, or raise."""
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold numbers, in rows of equal length; got {reprlib.repr(value)}."
        ) from None


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_flag(name: str, value: Any) -> bool:
    """Return `value` as true or false, or raise for a text or a container."""
    if not isinstance(value, numbers.Real | np.bool_ | None):
        raise ValueError(f"{name} must be True or False; got {reprlib.repr(value)}.")
    return bool(value)


@contextmanager
def renamed_in_errors(argument: str, known_as: str) -> Iterator[None]:
    """Put an argument's name in errors from code that knows it by another."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if len(error.args) == 1 and str(error).startswith(known_as):
            error.args = (argument + str(error).removeprefix(known_as),)
        raise


def is_number(value: Any) -> bool:
    """Whether `value` is a real number, and not a boolean."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an integer of at least `least`, or raise."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def check_probability(name: str, value: Any) -> float:
    """Return `value` if it lies strictly between 0 and 1, or raise."""
    if not is_number(value) or not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value!r}.")
    return float(value)
