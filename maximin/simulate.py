"""The paper's data-generating models, each with its true maximin effect.

Every function returns ``(data, effect)``. The frame has the response ``y``, Gaussian predictors
``x1``, ``x2`` and so on, and a last column that says where each row came from.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import _common, theory

__all__ = ["Simulation", "contamination", "drift", "jump_process", "known_groups"]


class Simulation(NamedTuple):
    """Simulated data with the answer."""

    #: The rows.
    data: pd.DataFrame
    #: The true maximin effect, by predictor.
    effect: pd.Series


def _generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be a whole number of at least 0, or None; got {seed!r}.") from None


def _draw(
    effects: Any,
    source: _common.Array,
    gram: Any,
    noise: float,
    generator: np.random.Generator,
    **origin: Any,
) -> Simulation:
    """Row i gets the coefficients `effects[source[i]]`."""
    effects, gram = theory._population(effects, gram)
    if not _common.is_number(noise) or not 0 <= noise < np.inf:
        raise ValueError(f"noise must be a standard deviation, zero or more; got {noise!r}.")
    names = [f"x{j + 1}" for j in range(len(gram))]
    x = generator.standard_normal((len(source), len(gram))) @ np.linalg.cholesky(gram).T
    y = (x * effects[source]).sum(axis=1) + noise * generator.standard_normal(len(source))
    data = pd.DataFrame({"y": y, **dict(zip(names, x.T, strict=True)), **origin})
    return Simulation(data, pd.Series(theory.maximin_effect(effects, gram), names))


def known_groups(
    effects: Any, size: Any = 200, *, gram: Any = None, noise: float = 1.0, seed: int | None = 0
) -> Simulation:
    """Groups that each have their own coefficients.

    Parameters
    ----------
    effects : array_like
        A row of coefficients for each group.
    size : int or list of int, default 200
        The rows in each group.
    gram : array_like, optional
        The predictors' covariance; by default the identity.
    noise : float, default 1
        The standard deviation of the errors.
    seed : int or None, default 0
        Fixes the draw.

    Returns
    -------
    Simulation
        The data, with labels from 0 in ``group``, and the effect.

    Examples
    --------
    >>> import maximin as mm
    >>> data, truth = mm.simulate.known_groups([(1, 1), (1, -1)], 100)
    >>> data.columns.tolist()
    ['y', 'x1', 'x2', 'group']
    """
    count = len(theory._population(effects, gram)[0])
    sizes = [_common.check_count("size", rows) for rows in ([size] * count if np.ndim(size) == 0 else size)]
    if len(sizes) != count:
        raise ValueError(f"size must be one number, or one for each of the {count} groups.")
    group = np.repeat(np.arange(count), sizes)
    return _draw(effects, group, gram, noise, _generator(seed), group=group)


def drift(n: int = 10_000, *, noise: float = 1.0, seed: int | None = 0) -> Simulation:
    """The paper's two-dimensional example: coefficients (1, eta), with eta falling from 6 to -4.

    The maximin effect is (1, 0), and the pooled effect (1, 1).

    Parameters
    ----------
    n : int, default 10000
        The number of rows.
    noise : float, default 1
        The standard deviation of the errors.
    seed : int or None, default 0
        Fixes the draw.

    Returns
    -------
    Simulation
        The data, with the row number in ``time``, and the effect.
    """
    time = np.arange(_common.check_count("n", n, 2))
    effects = np.column_stack([np.ones(n), np.linspace(6, -4, n)])
    return _draw(effects, time, None, noise, _generator(seed), time=time)


def jump_process(
    effects: Any,
    n: int = 10_000,
    delta: float = 0.001,
    *,
    gram: Any = None,
    noise: float = 1.0,
    seed: int | None = 0,
) -> Simulation:
    """Coefficients that stay as they are, but now and then are drawn anew from a few regimes.

    Parameters
    ----------
    effects : array_like
        A row of coefficients for each regime.
    n : int, default 10000
        The number of rows.
    delta : float, default 0.001
        The probability, at each row, of drawing a regime uniformly; it may be the same one again.
    gram, noise, seed : optional
        As for `known_groups`.

    Returns
    -------
    Simulation
        The data, with each row's ``regime``, and the effect of all regimes, met or not.
    """
    generator = _generator(seed)
    count = len(theory._population(effects, gram)[0])
    jumps = generator.random(_common.check_count("n", n)) < _common.check_probability("delta", delta)
    regime = generator.integers(count, size=n + 1)[np.cumsum(jumps)]
    return _draw(effects, regime, gram, noise, generator, regime=regime)


def contamination(
    effect: Any,
    outlier_effect: Any,
    n: int = 10_000,
    epsilon: float = 0.01,
    *,
    gram: Any = None,
    noise: float = 1.0,
    seed: int | None = 0,
) -> Simulation:
    """Rows with one set of coefficients, among which a few have another.

    Parameters
    ----------
    effect, outlier_effect : array_like
        The coefficients of the clean and of the contaminated rows.
    n : int, default 10000
        The number of rows.
    epsilon : float, default 0.01
        The probability that a row is contaminated.
    gram, noise, seed : optional
        As for `known_groups`.

    Returns
    -------
    Simulation
        The data, with ``outlier`` marking the contaminated rows, and the maximin effect. That is
        `effect` if the outliers point further the same way, and nearer to zero otherwise.
    """
    if np.ndim(effect) != 1 or np.shape(effect) != np.shape(outlier_effect):
        raise ValueError("effect and outlier_effect must be vectors of one length.")
    generator = _generator(seed)
    outlier = generator.random(_common.check_count("n", n)) < _common.check_probability("epsilon", epsilon)
    return _draw([effect, outlier_effect], outlier.astype(int), gram, noise, generator, outlier=outlier)
