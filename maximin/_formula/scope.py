"""The names that a formula can use beside the data's columns."""

import builtins
import copy
import importlib
import pickle
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .patsy_bridge import BUILTINS, transform_kind

_LIBRARIES = ("numpy", "scipy.special", "scipy.stats", "pandas", "math", "patsy")


def log(x: Any, base: float | None = None) -> Any:
    """R's logarithm."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


def cbind(*columns: Any) -> Any:
    """R's way to set columns side by side. A single number is repeated."""
    values = (pd.Series(column).to_numpy(float, na_value=np.nan) for column in columns)
    return np.column_stack(np.broadcast_arrays(*values))


def _categorical(data: Any, contrast: Any = None, levels: Any = None) -> pd.Series:
    if contrast is not None:
        raise ValueError("a contrast is lost inside another call; make C(...) the outermost one")
    return pd.Series(data).astype(pd.CategoricalDtype(levels))


#: Functions of R's formulas, and our way to say the same.
_ELSEWHERE = {
    "cluster": "use cov_type='cluster' with cov_kwds={'groups': ...}",
    "interaction": "cross factors with a:b, or after the bar with a^b",
    "fe": "put fixed effects after a bar, as in 'y ~ x | firm'",
    "ns": "use cr(x, df=4, constraints='center')",
}
_FIXED = {"C": _categorical, "I": lambda x: x}
_DEFAULTS: dict[str, Any] = {
    **vars(builtins),
    **BUILTINS,
    **{name: getattr(np, name) for name in ("exp", "sqrt", "log2", "log10", "log1p", "sin", "cos", "pi")},
    "log": log,
    "cbind": cbind,
    "TRUE": True,
    "FALSE": False,
    "factor": _categorical,
    "np": np,
    "pd": pd,
}


def is_default(name: str) -> bool:
    """Whether every formula can use this name."""
    return name in _DEFAULTS


@dataclass(frozen=True)
class Reference:
    """A module, or a library's function, by name."""

    module: str
    attribute: str = ""

    @classmethod
    def to(cls, value: Any) -> "Reference | None":
        """The reference to `value`, if it is such a thing."""
        if isinstance(value, ModuleType):
            return cls(value.__name__)
        kind = transform_kind(value)
        name = kind if isinstance(kind, str) else getattr(value, "__name__", None)
        for library in _LIBRARIES if isinstance(name, str) else ():
            if getattr(sys.modules.get(library), str(name), None) is value:
                return cls(library, str(name))
        return None

    def resolve(self) -> Any:
        """The thing itself."""
        module = importlib.import_module(self.module)
        return getattr(module, self.attribute) if self.attribute else module


@dataclass(frozen=True)
class Unsaved:
    """Stands for something of the user's that could not be stored."""


def _snapshot(value: Any) -> Any:
    """A copy, so that editing a variable after the fit does not change what the formula means."""
    try:
        return copy.deepcopy(value)
    except Exception:  # an object that holds a lock or a file, say
        return value


class Scope:
    """The caller's variables that a formula uses, and the default names."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self.variables = {name: Reference.to(value) or _snapshot(value) for name, value in variables.items()}

    def _stored(self, name: str) -> Any:
        value = self.variables[name]
        if isinstance(value, Unsaved):
            raise ValueError(
                f"The formula needs your own {name!r}, which could not be stored with the results. "
                f"Supply it: maximin.load(path, variables={{{name!r}: ...}})."
            )
        return value.resolve() if isinstance(value, Reference) else value

    def value(self, name: str) -> Any:
        """A variable; KeyError if there is none."""
        return self._stored(name) if name in self.variables else _DEFAULTS[name]

    def function(self, name: str) -> Any:
        """What a name means when it is called, whatever column or number shares it."""
        if name in _FIXED:
            return _FIXED[name]
        if name in self.variables and callable(function := self._stored(name)):
            return function
        if name not in _DEFAULTS:
            remedy = _ELSEWHERE.get(name, "define or import it before the fit")
            raise NameError(f"there is no function {name!r}; {remedy}")
        return _DEFAULTS[name]

    def knows(self, name: str) -> bool:
        """Whether `name` is a variable."""
        return name in self.variables or name in _DEFAULTS

    def is_users(self, name: str) -> bool:
        """Whether `name` is a function that the user wrote."""
        return name not in _FIXED and (
            callable(value := self.variables.get(name)) or isinstance(value, Unsaved)
        )

    def has_own(self, names: Iterable[str]) -> bool:
        """Whether any of these names is a variable of the user's, and not a library."""
        return any(
            name in self.variables and not isinstance(self.variables[name], Reference) for name in names
        )

    def __getstate__(self) -> dict[str, Any]:
        return {
            "variables": {
                name: value if _pickles(value) else _by_value(value) for name, value in self.variables.items()
            }
        }


def _pickles(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except Exception:
        return False
    return True


@dataclass(frozen=True)
class _Pickled:
    payload: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.payload,)


def _by_value(value: Any) -> Any:
    """A lambda or local function, by cloudpickle where that is installed, as it is with Dask."""
    try:
        return _Pickled(importlib.import_module("cloudpickle").dumps(value))
    except Exception:
        return Unsaved()
