"""Linear combinations of parameters, in the forms that users write them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common import Array
from .._formula.patsy_bridge import linear_combinations
from .._matrices.observations import ColumnNames


class Contrasts(NamedTuple):
    """The combinations `matrix @ params - constants`, with a label for each."""

    matrix: Array
    constants: Array
    labels: Sequence[Any]


def contrast_matrix(contrast: Any, names: ColumnNames) -> Contrasts:
    """Read one contrast or several."""
    texts = [contrast] if isinstance(contrast, str) else contrast
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        matrix, constants = linear_combinations(
            texts, [str(name) for name in names.of(np.arange(names.count))]
        )
        return Contrasts(
            matrix,
            constants,
            list(texts) if len(texts) == len(matrix) else [f"c{row}" for row in range(len(matrix))],
        )
    index = contrast.index if isinstance(contrast, pd.DataFrame) else None
    if isinstance(contrast, Mapping | pd.Series | pd.DataFrame):
        matrix = np.zeros((1 if index is None else len(index), names.count))
        for name, weights in contrast.items():
            matrix[:, names.find(name, "contrast")] = np.reshape(np.asarray(weights, float), (-1, 1))
    else:
        matrix = np.atleast_2d(np.asarray(contrast, float))
    if matrix.ndim != 2 or matrix.shape[1] != names.count or not np.isfinite(matrix).all():
        raise ValueError(
            f"contrast must have a finite number for each of the {names.count} parameters, or be text such "
            "as 'x1 - x2', or a dict such as {'x1': 1, 'x2': -1}."
        )
    return Contrasts(
        matrix,
        np.zeros(len(matrix)),
        [f"c{row}" for row in range(len(matrix))] if index is None else list(index),
    )
