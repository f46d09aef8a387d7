"""One fit: choose what is open, solve, and record the outcome."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .._linalg import one_thread
from .._regressions.posterior import ExtraNoise
from .._solvers.certificate import Solution
from .preparation import FitPreparer, PreparedFit, naming_groups
from .record import FitRecord, record
from .selection import choose


@dataclass(frozen=True)
class FinishedFit:
    """The outcome, with the data, the estimator and the solution that gave it."""

    record: FitRecord
    prepared: PreparedFit
    solution: Solution


def fit_once(
    preparer: FitPreparer,
    notes: Sequence[str],
    weight_column: str | None,
    measure_noise: Callable[[PreparedFit], ExtraNoise],
) -> FinishedFit:
    """Make one fit. `notes` are the model's, and `measure_noise` serves the shrunk method."""
    options = preparer.options
    prepared, scores, on_search = choose(preparer)
    with naming_groups(prepared.active_labels), one_thread:
        if options.method == "shrunk":
            prepared = prepared.at(noise=measure_noise(prepared))
        solver = prepared.estimator.solver(prepared.sample)
        lam_max = solver.lam_max if options.penalty else 0.0
        if lam_max and prepared.estimator.lam == 0 and options.kappa is None:
            # With no strength left, collinear columns must be found as in any unpenalised fit.
            prepared = preparer.unpenalised(prepared)
            solver = prepared.estimator.solver(prepared.sample)
        notes = [*on_search, *notes, *prepared.warn_of_columns()]
        solution = prepared.estimator.run(solver, prepared.sample)
    return FinishedFit(
        record(prepared, options, solution, lam_max, scores, notes, weight_column), prepared, solution
    )
