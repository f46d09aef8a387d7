"""Warm-started fits along a sequence of penalties."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._common import Array
from .._linalg import one_thread
from .._memory import require_room
from .._solvers.certificate import Solution
from .options import check_strengths
from .preparation import FitPreparer, PreparedFit, naming_groups
from .progress import check_fit_count, progress_bar
from .record import Effects, warn_unconverged
from .selection import choose, lam_grid


@dataclass(frozen=True)
class SolvedPath:
    """The coefficients and the certificate at each lam."""

    prepared: PreparedFit
    lam_max: float
    lams: Array
    effects: list[Effects]
    gaps: Array
    converged: Array


def _effects(prepared: PreparedFit, solution: Solution) -> Effects:
    """A point's scores. A path does not show the groups' own intercepts."""
    sample = prepared.sample
    if solution.explained is None or sample.set_aside.any():
        return Effects.of(prepared, solution.beta)
    return Effects(solution.beta, sample.means(solution.beta), np.zeros(0), solution.explained)


def follow(preparer: FitPreparer, given: Sequence[float] | None, count: int) -> SolvedPath:
    """Solve at the `given` strengths or on the default grid, each time from the last solution."""
    points = count if given is None else len(check_strengths(given))
    check_fit_count(points, "The path", "Use fewer values of lam.")
    require_room(
        2.0 * points * preparer.source.width,
        f"A path of {points:,} points",
        "Use fewer values of lam, or fewer columns.",
    )
    prepared = choose(preparer).prepared
    options = preparer.options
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
                effects.append(_effects(prepared, solution))
                bar.update()
    converged = np.array([solution.converged(options.tol) for solution in solutions])
    if not converged.all():
        warn_unconverged(
            solutions[converged.argmin()], f"The path, first at lam = {lams[converged.argmin()]:.4g},"
        )
    return SolvedPath(
        prepared, solver.lam_max, lams, effects, np.array([s.gap for s in solutions]), converged
    )
