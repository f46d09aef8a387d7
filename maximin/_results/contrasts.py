"""Linear combinations of parameters, in the forms that users write them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common import Array, as_array, as_texts
from .._formula.patsy_bridge import linear_combinations
from .._matrices.observations import ColumnNames


class Contrasts(NamedTuple):
    """The combinations `matrix @ params - constants`, with a label for each."""

    matrix: Array
    constants: Array
    labels: Sequence[Any]


def _is_pair(contrast: Any) -> bool:
    """Whether it is statsmodels' (R, q), and not two rows of a matrix."""
    if not isinstance(contrast, tuple) or len(contrast) != 2:
        return False
    first, second = (np.shape(np.asarray(part, object)) for part in contrast)
    return len(first) > 0 and first != second


def contrast_matrix(contrast: Any, names: ColumnNames, role: str = "contrast") -> Contrasts:
    """Read one contrast or several. `role` names the argument."""
    if texts := as_texts(contrast):
        columns = [str(name) for name in names.of(np.arange(names.count))]
        matrix, constants = linear_combinations(texts, columns, role)
        return Contrasts(matrix, constants, texts if len(texts) == len(matrix) else _numbered(matrix))
    contrast, constants = contrast if _is_pair(contrast) else (contrast, np.zeros(1))
    index = contrast.index if isinstance(contrast, pd.DataFrame) else None
    if isinstance(contrast, Mapping | pd.Series | pd.DataFrame):
        matrix = np.zeros((1 if index is None else len(index), names.count))
        for name, weights in contrast.items():
            if (weights := as_array(role, weights)).size != len(matrix):
                raise ValueError(
                    f"{role} must have one number for {name!r}. Give several contrasts as a DataFrame."
                )
            matrix[:, names.find(name, role)] = weights.reshape(-1, 1)
    else:
        matrix = np.atleast_2d(as_array(role, contrast))
    if matrix.ndim != 2 or matrix.shape[1] != names.count or not np.isfinite(matrix).all():
        raise ValueError(
            f"{role} must have a finite number for each of the {names.count} parameters, or be text such "
            "as 'x1 - x2', or a dict such as {'x1': 1, 'x2': -1}."
        )
    constants = as_array(role, constants).ravel()
    if len(constants) not in (1, len(matrix)) or not np.isfinite(constants).all():
        raise ValueError(f"In {role}=(R, q), q must have a finite number for each row of R.")
    return Contrasts(
        matrix, np.broadcast_to(constants, len(matrix)), _numbered(matrix) if index is None else list(index)
    )


def _numbered(matrix: Array) -> list[str]:
    return [f"c{row}" for row in range(len(matrix))]
