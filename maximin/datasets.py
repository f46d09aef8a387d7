"""Real data sets that ship with the package. Nothing is downloaded."""

from pathlib import Path as _Path

import pandas as _pd

from ._common import check_choice as _check_choice

__all__ = ["describe", "load"]

_NAMES = ("cps1988", "eustockmarkets", "gasoline", "grunfeld", "star")
_PACKAGE = _Path(__file__).resolve().parent
#: An installed package holds the files; a checkout has them beside it.
_FOLDER = _PACKAGE / "_data" if (_PACKAGE / "_data" / "README.md").exists() else _PACKAGE.parent / "data"


def load(name: str) -> _pd.DataFrame:
    """Read a bundled data set.

    Parameters
    ----------
    name : {"cps1988", "eustockmarkets", "gasoline", "grunfeld", "star"}
        The data set; `describe` explains its columns.

    Returns
    -------
    pandas.DataFrame
        A fresh copy.

    Examples
    --------
    >>> import maximin as mm
    >>> mm.datasets.load("grunfeld").shape
    (220, 5)
    """
    _check_choice("name", name, _NAMES)
    return _pd.read_csv(_FOLDER / f"{name}.csv")


def describe(name: str) -> str:
    """Describe a bundled data set.

    Parameters
    ----------
    name : {"cps1988", "eustockmarkets", "gasoline", "grunfeld", "star"}
        The data set.

    Returns
    -------
    str
        Its columns, source and licence.
    """
    _check_choice("name", name, _NAMES)
    sections = (_FOLDER / "README.md").read_text(encoding="utf-8").split("\n## ")
    return next(section for section in sections if section.startswith(name)).strip()
