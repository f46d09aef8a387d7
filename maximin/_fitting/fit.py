"""One fit: choose what is open, solve, and record the outcome."""

from collections.abc import Sequence

from .._linalg import one_thread
from .preparation import FitPreparer, PreparedFit, naming_groups
from .record import FitRecord, record
from .selection import choose


def fit_once(
    preparer: FitPreparer, notes: Sequence[str], weight_column: str | None
) -> tuple[FitRecord, PreparedFit]:
    """The outcome, and the data and estimator that gave it. `notes` are those of the model."""
    options = preparer.options
    prepared, scores, on_search = choose(preparer)
    with naming_groups(prepared.labels), one_thread:
        solver = prepared.estimator.solver(prepared.sample)
        lam_max = solver.lam_max if options.penalty else 0.0
        if lam_max and prepared.estimator.lam == 0 and options.kappa is None:
            # With no strength left, collinear columns must be found as in any unpenalised fit.
            prepared = preparer.unpenalised(prepared)
            solver = prepared.estimator.solver(prepared.sample)
        notes = [*on_search, *notes, *prepared.warn_of_columns()]
        solution = prepared.estimator.run(solver, prepared.sample)
    return record(prepared, options, solution, lam_max, scores, notes, weight_column), prepared
