"""Linear combinations of parameters, in the forms that users write them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array
from .._matrices.observations import ColumnNames


def contrast_matrix(contrast: Any, names: ColumnNames) -> tuple[Array, Sequence[Any]]:
    """A row for each contrast, and a label for each row."""
    index = contrast.index if isinstance(contrast, pd.DataFrame) else None
    if isinstance(contrast, Mapping | pd.Series | pd.DataFrame):
        matrix = np.zeros((1 if index is None else len(index), names.count))
        for name, weights in contrast.items():
            matrix[:, names.find(name, "contrast")] = np.reshape(np.asarray(weights, float), (-1, 1))
    else:
        matrix = np.zeros((0, 0)) if isinstance(contrast, str) else np.atleast_2d(np.asarray(contrast, float))
    if matrix.ndim != 2 or matrix.shape[1] != names.count or not np.isfinite(matrix).all():
        raise ValueError(
            f"contrast must have a finite number for each of the {names.count} parameters, or be a dict by "
            "name "
            "such as {'x1': 1, 'x2': -1}."
        )
    return matrix, [f"c{row}" for row in range(len(matrix))] if index is None else list(index)
