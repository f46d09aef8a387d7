"""Dense linear algebra that copes with singular matrices."""

import itertools
import threading
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize
from threadpoolctl import ThreadpoolController

from ._common import Array

#: The largest square matrix that a fit will form: 800 MB.
MAX_SIDE = 10_000
#: The largest that is formed for a mere check.
DENSE_SIDE = 1_000
#: From this side on, reading the groups' matrices is what a step mostly costs.
LARGE_SIDE = 150
#: A product copies the rows that it needs if they are fewer than one in this many.
_FEW_USED = 5
#: A column whose variance is below this share of its squared mean varies by rounding error alone.
ROUNDING = 1e-26
#: A floor for divisors that may be zero.
TINY = 1e-300
#: The relative error of a sum of products, as measured on cubic trends in calendar years.
_GRAM_ROUNDING = 10 * np.finfo(float).eps


class _OneThread:
    """A context that keeps BLAS to one thread; it may be nested, and entered from many threads.

    NumPy and SciPy each bring a thread pool. In a loop of small calls that alternates between
    them, each pool spins while the other works, which costs far more than threads gain.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._pools: Any = None
        #: Within the context: how many threads BLAS may use outside it.
        self.allowed_outside = 1

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                if self._pools is None:  # not `or`: a controller that found no BLAS is falsy
                    self._pools = ThreadpoolController().select(user_api="blas")
                # The largest, since some packages load a BLAS that has no threads at all.
                self.allowed_outside = max((pool["num_threads"] for pool in self._pools.info()), default=1)
                self._limit = self._pools.limit(limits=1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


one_thread = _OneThread()


def pivoted_cholesky(matrix: Array, tolerance: float = -1.0) -> tuple[Array, Array]:
    """A lower-trapezoidal L of full column rank and an order with matrix[order][:, order] = L L'."""
    if not len(matrix):
        return matrix, np.zeros(0, int)
    factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=tolerance, lower=1)
    return np.triu(factor[:, :rank].T).T, pivots - 1


def inverse_root(squares: Array) -> Array:
    """One over the square root of each value, and 0 for those that are not positive."""
    return (squares > 0) / np.sqrt(np.where(squares > 0, squares, 1.0))


def varies(variances: Array, means: Array) -> Array:
    """Whether columns vary by more than the rounding error of their raw values."""
    return variances > ROUNDING * means**2


def without_constants(scatter: Array, means: Array, weight_sum: Array | float = 1.0) -> Array:
    """Each set's sums of centred products, with exact zeros for the columns that do not vary in it."""
    squares = np.einsum("gii->gi", scatter)
    kept = varies(squares, means * np.sqrt(np.reshape(weight_sum, (-1, 1))))
    return scatter * (kept[:, :, None] & kept[:, None, :]) if squares[~kept].any() else scatter


def generic_weights(count: int) -> Array:
    """Fixed random numbers from 1 to 2, for weighted sums that tell different vectors apart."""
    return np.random.default_rng(0).uniform(1, 2, count)


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """A Gram matrix scaled to a unit diagonal, and the factor applied to each column (0 if empty)."""
    scale = inverse_root(matrix.diagonal())
    return matrix * scale * scale[:, None], scale


def symmetric_root(covariance: Array, least_variances: Array | float = 0.0) -> Array:
    """An R with R'R = covariance, for one matrix or a stack; a negative variance counts as zero.

    Unlike a pivoted factor, it does not jump with rounding in the data. It is the root of the correlations,
    for which a variance is taken as at least `least_variances`, so that rounding error is not scaled up.
    """
    diagonal = np.abs(np.diagonal(covariance, axis1=-2, axis2=-1))
    spreads = np.sqrt(np.maximum(diagonal, least_variances))[..., None, :]
    scale = inverse_root(spreads**2)
    variances, axes = np.linalg.eigh(covariance * scale * scale.swapaxes(-1, -2))
    roots = np.sqrt(np.where(variances > 1e-13, variances, 0.0))
    return (axes * roots[..., None, :]) @ axes.swapaxes(-1, -2) * spreads


def whitening(gram: Array) -> Array:
    """A W with W' gram W the identity, for a Gram matrix of full rank."""
    scaled, scale = unit_diagonal(gram)
    variances, axes = np.linalg.eigh(scaled)
    return scale[:, None] * (axes / np.sqrt(np.maximum(variances, np.finfo(float).eps))) @ axes.T


class Inverted(NamedTuple):
    """A matrix for each of a stack of Gram matrices, with their ranks."""

    matrices: Array
    ranks: Array
    #: Which coefficients each Gram matrix fixes.
    determined: Array


def inverse_roots(grams: Array) -> Inverted:
    """For each Gram matrix, an R such that R R' is a generalised inverse."""
    scale = inverse_root(np.diagonal(grams, axis1=1, axis2=2))
    variances, axes = np.linalg.eigh(grams * scale[:, None, :] * scale[:, :, None])
    kept = variances > 1e-12
    roots = scale[:, :, None] * axes * inverse_root(variances * kept)[:, None, :]
    return Inverted(roots, kept.sum(axis=1), (axes**2 * ~kept[:, None, :]).sum(axis=2) < 1e-8)


def generalised_inverses(grams: Array) -> Inverted:
    """A generalised inverse of each Gram matrix."""
    roots = inverse_roots(grams)
    return roots._replace(matrices=roots.matrices @ roots.matrices.swapaxes(1, 2))


def generalised_inverse(gram: Array) -> Array:
    """That of a single one."""
    return generalised_inverses(gram[None]).matrices[0]


def symmetric_products(matrices: Array, vector: Array) -> Array:
    """Each of a stack of symmetric matrices times one vector; of a sparse vector, only the rows it needs."""
    count, size = matrices.shape[:2]
    if size >= LARGE_SIDE and _FEW_USED * len(used := np.flatnonzero(vector)) < size:
        return vector[used] @ matrices[:, used]
    return (matrices.reshape(count * size, size) @ vector).reshape(count, size)


def times_by_group(rows: Array, matrices: Array, group: Array) -> Array:
    """Each row times its group's matrix. It is fast where the rows of a group are adjacent."""
    out = np.empty((len(rows), matrices.shape[2]))
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    for start, stop in itertools.pairwise([*starts.tolist(), len(rows)]):
        out[start:stop] = rows[start:stop] @ matrices[group[start]]
    return out


def solve_gram(matrix: Array, vector: Array, tolerance: float = 1e-14) -> tuple[Array, int]:
    """A solution of consistent normal equations, and the rank of their matrix."""
    scaled, scale = unit_diagonal(matrix)
    factor, order = pivoted_cholesky(scaled, tolerance)
    rank = factor.shape[1]
    solution = np.zeros(len(vector))
    if rank:
        used = order[:rank]
        solution[used] = linalg.lapack.dpotrs(factor[:rank], (vector * scale)[used], lower=1)[0]
    return solution * scale, rank


def rounding_error(beta: Array, diagonal: Array) -> float:
    """The error in beta' S beta from rounding a Gram matrix S. It is large where columns cancel."""
    return float(_GRAM_ROUNDING * (beta**2 @ diagonal))


def dependent_columns(gram: Array) -> tuple[Array, float]:
    """The columns that are exact combinations of earlier ones.

    Also returns the smallest share of a remaining column's variance that earlier ones leave over.
    """
    scaled, _ = unit_diagonal(gram)
    factor, failed = linalg.lapack.dpotrf(scaled, lower=1)
    least = float(factor.diagonal().min(initial=1.0)) ** 2
    if not failed and least > 1e-8:
        return np.zeros(0, int), least
    whitener = np.zeros_like(scaled)  # row i turns the kept columns into the i-th orthonormal one
    dependent = []
    least = 1.0
    for j in range(len(scaled)):
        earlier = whitener[:j, :j]
        loads = earlier @ scaled[j, :j]
        slopes = loads @ earlier
        left = scaled[j, j] - loads @ loads
        if left <= 1e-13 * (1 + slopes @ slopes):
            dependent.append(j)
        else:
            whitener[j, : j + 1] = np.append(-slopes, 1.0) / np.sqrt(left)
            least = min(least, left)
    return np.array(dependent, int), least


def nonnegative_fit(columns: Array) -> Array:
    """The non-negative combination of `columns` that is nearest to the last unit vector."""
    lengths = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    lengths[lengths == 0] = 1.0
    matrix = columns / lengths
    target = np.zeros(len(columns))
    target[-1] = 1.0
    batch = max(4 * len(matrix), 200)
    if len(lengths) <= batch:
        return _nnls(matrix, target) / lengths
    # Among very many columns few are used: bring in those that the residual favours most.
    fit = np.zeros(len(lengths))
    chosen = np.zeros(0, int)
    slopes = matrix[-1].copy()
    while len(new := np.flatnonzero(slopes > slopes[chosen].max(initial=0.0))):
        chosen = np.append(chosen, new[np.argsort(-slopes[new])[: batch // 4]])
        fit[chosen] = _nnls(matrix[:, chosen], target)
        slopes = (target - matrix[:, chosen] @ fit[chosen]) @ matrix
    return fit / lengths


def _nnls(matrix: Array, target: Array) -> Array:
    if matrix.shape[1] > 24 and len(matrix) > 2 * matrix.shape[1]:
        reduced = triangle(np.column_stack([matrix, target]))
        matrix = reduced[:, :-1]
        target = reduced[:, -1]
    # SciPy 1.15 returns wrong answers here for wide matrices, hence the lower bound of 1.16.
    return optimize.nnls(matrix, target, maxiter=30 * matrix.shape[1] + 100)[0]


def triangle(matrix: Array) -> Array:
    """The R of a QR factorisation."""
    side = min(matrix.shape)
    return np.triu(linalg.lapack.dgeqrt(min(side, 32), matrix)[0][:side])


def least_distance(normals: Array, limits: Array) -> tuple[Array, Array]:
    """The shortest z with normals' z >= limits (a column per constraint), and the multipliers.

    This is Lawson and Hanson's reduction to non-negative least squares. It is accurate for a z of
    length near 1 or less, and dependent constraints do it no harm.
    """
    fit = nonnegative_fit(np.vstack([normals, limits]))
    multipliers = fit / max(1 - limits @ fit, 1e-300)
    return normals @ multipliers, multipliers
