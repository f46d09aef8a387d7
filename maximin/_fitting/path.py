"""Warm-started fits along a sequence of penalties."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._common import Array
from .._linalg import one_thread
from .._memory import require_memory
from .._moments.row_moments import RowMoments
from .._solvers.certificate import Solution
from .notes import warn_unconverged
from .options import check_strengths
from .preparation import FitPreparer, PreparedFit, naming_groups
from .progress import check_fit_count, progress_bar
from .record import Effects
from .selection import lam_grid


@dataclass(frozen=True)
class SolvedPath:
    """The coefficients and the certificate at each lam."""

    prepared: PreparedFit
    lam_max: float
    lams: Array
    effects: list[Effects]
    gaps: Array
    converged: Array


def _scorer(prepared: PreparedFit) -> Callable[[Solution], Effects]:
    """What scores a point of a path, which needs no groups' intercepts. The solver may have done it."""
    sample = prepared.sample

    @cache
    def linear_means() -> tuple[float, Array]:
        assert isinstance(sample.whole, RowMoments)
        return sample.means(np.zeros(prepared.source.design.names.count))[0], sample.whole.column_means[0]

    def effects(solution: Solution) -> Effects:
        beta = solution.beta
        if solution.explained is None or sample.set_aside.any():
            return Effects.of(prepared, beta)
        if sample.family is not None or sample.center == "none":
            return Effects(beta, sample.means(beta), np.zeros(0), solution.explained)
        response, columns = linear_means()
        return Effects(beta, (response, float(columns @ beta)), np.zeros(0), solution.explained)

    return effects


def follow(preparer: FitPreparer, given: Sequence[float] | None, count: int) -> SolvedPath:
    """Solve at the `given` strengths or on the default grid, each time from the last solution."""
    points = count if given is None else len(check_strengths(given))
    check_fit_count(points, "The path", "Use fewer values of lam.")
    require_memory(
        2.0 * points * preparer.source.width,
        f"A path of {points:,} points",
        "Use fewer values of lam, or fewer columns.",
    )
    options = preparer.options
    _, prepared = preparer.for_many_fits(options.given_count)
    score = _scorer(prepared)
    effects = []
    solutions = []
    with naming_groups(prepared.active_labels), one_thread:
        prepared.warn_of_columns()
        solver = prepared.estimator.solver(prepared.sample)
        lams = lam_grid(solver.lam_max, count) if given is None else check_strengths(given)
        with progress_bar(len(lams), "Fitting the path", options.progress) as bar:
            solution = None
            for lam in lams:
                if lam == 0 and solver.lam_max:
                    solution = preparer.unpenalised(prepared).estimator.fit(prepared.sample, solution)
                else:
                    solution = solver.solve(float(lam), solution)
                solutions.append(solution)
                effects.append(score(solution))
                bar.update()
    converged = np.array([solution.converged(options.tol) for solution in solutions])
    if not converged.all():
        warn_unconverged(
            solutions[converged.argmin()], f"The path, first at lam = {lams[converged.argmin()]:.4g},"
        )
    return SolvedPath(
        prepared, solver.lam_max, lams, effects, np.array([s.gap for s in solutions]), converged
    )
