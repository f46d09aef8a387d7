"""One fit: cross-validate if asked, solve, and record the outcome."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg import one_thread
from .._regressions.posterior import ExtraNoise
from .._solvers.certificate import Solution
from .cv_scores import CVScores
from .notes import notes_on_bias, notes_on_set_aside, notes_on_solution, warn_unconverged
from .options import Options
from .preparation import FitPreparer, PreparedFit, naming_groups
from .record import Effects, FitRecord
from .selection import choose


@dataclass(frozen=True)
class FinishedFit:
    """The outcome, with the data, the estimator and the solution that gave it."""

    record: FitRecord
    prepared: PreparedFit
    solution: Solution


def _record(
    prepared: PreparedFit,
    options: Options,
    solution: Solution,
    lam_max: float,
    selection: CVScores | None,
    notes: list[str],
    weight_column: str | None,
) -> FitRecord:
    """Collect the outcome of a fit."""
    sample = prepared.sample
    estimator = prepared.estimator
    grouping = prepared.grouping
    effects = Effects.for_prediction(prepared, solution.beta, estimator.method == "pooled")
    converged = solution.converged(options.tol)
    notes = [*notes_on_solution(prepared, solution, effects), *notes]
    if not converged:
        notes.insert(0, warn_unconverged(solution, "The fit"))
    if options.method == "reweighted":
        notes.append(
            "Reweighting is the paper's approximation, not the maximin estimator: its objective is "
            f"{solution.gap:.4g} short of the optimum that method='exact' reaches."
        )
    names = [str(name) for name in prepared.labels.names if name is not None]
    described = (" x ".join(names) or "labels") if grouping.rule is None else type(grouping.rule).__name__
    weights = sample.quadratics.share
    if len(solution.weights) == len(prepared.active_labels):
        weights = np.zeros(len(weights))
        weights[~sample.set_aside] = solution.weights
    notes += [*notes_on_bias(prepared), *notes_on_set_aside(prepared)]
    return FitRecord(
        design=prepared.source.design,
        nobs=prepared.source.observations,
        labels=prepared.labels,
        grouping=described,
        overlaps=grouping.overlaps,
        center=sample.center,
        constant=prepared.constant,
        weight_column=weight_column,
        counts=sample.groups.counts,
        mean_square=sample.mean_square,
        family=sample.family,
        offset=prepared.source.offset,
        worst_share=estimator.worst_share,
        variance=sample.variance,
        method=options.method,
        criterion=options.criterion,
        penalty=options.penalty,
        q=options.q,
        maximal=estimator.lam == "max",
        lam=float(
            solution.lam if isinstance(estimator.lam, str) or estimator.kappa is not None else estimator.lam
        ),
        kappa=estimator.kappa,
        zeta=estimator.zeta,
        cov_type=options.cov_type,
        selection=selection,
        effects=effects,
        weights=weights,
        lam_max=lam_max if options.penalty or solution.vanishes else None,
        vanishes=solution.vanishes,
        converged=converged,
        gap=float(solution.gap),
        notes=tuple(notes),
        absorbed_levels=prepared.source.absorbed_levels,
        absorbed_parents=prepared.source.absorbed_parents,
        dropped_groups=prepared.source.dropped_groups,
    )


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
        _record(prepared, options, solution, lam_max, scores, notes, weight_column), prepared, solution
    )
