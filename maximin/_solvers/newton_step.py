"""The steps of sequential quadratic programming (SQP) for the joined loss plus a penalty.

Each step linearises the losses, takes the Hessian of their current mixture, and minimises that
model on a working set of columns. From a cold start OSQP does so with all signs free. After that
each coefficient keeps its sign or stops at zero, so that one Cholesky factor and a small
active-set solve give the step exactly: zeros are exact and convergence is quadratic.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._common import Array
from .._linalg import TINY
from .._moments.row_moments import RowQuadratics
from .conjugate_gradients import IterativeSubproblem, StalledError
from .losses import Losses, equalising_factors
from .penalty import Penalty
from .quadratic_programs import epigraph_step
from .subproblem import StepModel, Subproblem
from .working_set import working_set

#: Beyond this many columns a dense Cholesky factor outruns OSQP's sparse one many times.
_OSQP_COLUMNS = 300
#: How many columns that violate the optimality condition may enter in OSQP's step.
_FIRST_ENTERING = 50
#: How many may enter in each later step.
_LATER_ENTERING = 30
# Damping is the weight of the plain average of the losses in the Hessian. It bounds steps in
# directions that the binding groups do not determine, as a trust region would.
#: The opening step's multipliers are a guess, so it is damped much.
_OPENING_DAMPING = 1e-2
_FIRST_DAMPING = 1e-5
_LEAST_DAMPING = 1e-13
#: The damping is divided by this after a full step, which keeps convergence quadratic.
_DAMPING_FALL = 30
#: After a shortened step it is multiplied by this over the step size, up to the next factor.
_DAMPING_RISE = 10
_MOST_DAMPING_RISE = 1000
#: Armijo's rule: a full step must deliver this share of its predicted decrease.
_SUFFICIENT_DECREASE = 0.2
#: The step sizes of the line search.
_HALVINGS = 0.5 ** np.arange(40)
#: The subproblem's `inverse_curvature` is at most this multiple of the largest possible decrease,
_OVER_POSSIBLE_DECREASE = 100
#: and at most this multiple of the likely one.
_OVER_LIKELY_DECREASE = 1e3
#: The relative rounding error of the objective.
OBJECTIVE_ROUNDING = 1e-14
#: At a start of zero, the likely decrease is taken to be this share of a loss.
_LEAST_DECREASE = 1e-18


@dataclass(frozen=True)
class _Trial:
    """A step with the size that the line search gave it."""

    #: On all columns.
    direction: Array
    multipliers: Array
    size: float
    #: The change in the objective at that size.
    change: float
    #: Whether the full step passed Armijo's rule.
    full: bool
    #: Each loss's second-order change along the full step.
    curvatures: Array


def _best_size(change: Callable[[float], float]) -> float:
    """The power of a half that lowers a convex function most, or 0 if none does."""
    best = 0.0
    lowest = 0.0
    for size in _HALVINGS:
        value = change(size)
        if value < lowest:
            best = size
            lowest = value
        elif best:
            break
    return best


class NewtonIteration:
    """The state of one minimisation."""

    def __init__(
        self,
        losses: Losses,
        penalty: Penalty,
        lam: float,
        beta: Array,
        weights: Array,
        iterate: bool,
    ) -> None:
        self.losses = losses
        self.penalty = penalty
        self.lam = lam
        if np.count_nonzero(beta[penalty.live]) < np.count_nonzero(beta):  # a column has dropped out
            beta = np.where(np.isin(np.arange(len(beta)), penalty.live), beta, 0.0)
        self.beta = beta
        self.weights = weights
        self.values = losses.values(beta)
        self.damping = _FIRST_DAMPING
        #: That of the last step.
        self.predicted_decrease = np.inf
        #: After a step that went nowhere its columns stay, so that the working set cannot cycle.
        self.recent = np.zeros(0, int)
        self._iterates = iterate

    @property
    def magnitude(self) -> float:
        """The size of the objective's parts, which sets its rounding error."""
        parts = np.abs(self.values - self.losses.offset) + np.abs(self.losses.offset)
        return float(self.weights @ parts) + TINY

    @property
    def loss_scale(self) -> float:
        """The size of the losses that bind now."""
        return self.losses.loss_scale(self.weights)

    def _damped(self, damping: float) -> Array:
        """The mixture of the losses whose Hessian a step takes."""
        return self.weights + damping * self.losses.uniform * equalising_factors(
            self.losses.mean_square, self.loss_scale
        )

    def _model(self, most_entering: int) -> StepModel:
        penalty = self.penalty
        beta = self.beta
        if self.lam and penalty.entry_slope:
            negative_gradient = 2 * self.losses.residual(beta, self.weights) * penalty.inverse_scale
            columns, signs = working_set(
                penalty, self.lam, beta, negative_gradient, self.recent, most_entering
            )
            kept_signs = signs * (penalty.inverse_scale[columns] > 0)
        else:
            columns = penalty.live
            signs = np.sign(beta[penalty.live])
            kept_signs = np.zeros(len(columns))
        point = beta[columns]
        slope = np.zeros(len(columns))
        curvature = None
        if self.lam:
            slope, curvature = penalty.derivatives(point, signs, columns)
        gradients = -2 * self.losses.residuals(beta, columns)
        return StepModel(columns, point, kept_signs, gradients, self.lam * slope, curvature)

    def _hessian(self, model: StepModel, damping: float) -> Array:
        losses = self.losses
        hessian = losses.gram(2 * self._damped(damping), model.columns)
        if losses.soft:
            spread = model.gradients - self.weights @ model.gradients
            spread *= np.sqrt(losses.zeta * self.weights)[:, None]
            hessian += spread.T @ spread
        if model.curvature is not None:
            hessian -= np.outer(self.lam * model.curvature.vector, model.curvature.vector)
            hessian.flat[:: len(hessian) + 1] += self.lam * model.curvature.diagonal
        return hessian

    def _direction(self, model: StepModel, step: Array) -> Array:
        direction = np.zeros(len(self.beta))
        direction[model.columns] = step
        return direction

    def _ray(self, model: StepModel, direction: Array) -> tuple[Callable[[float], float], Array]:
        """The change in the objective along a direction, and each loss's second-order part of it."""
        step = direction[model.columns]
        linear = model.gradients @ step
        quadratic = self.losses.along(direction)[1]
        values = self.values - self.values.max()

        def level(size: float) -> float:
            joined = self.losses.join(values + size * linear + size**2 * quadratic)
            if not self.lam:
                return joined
            return joined + self.lam * self.penalty.norm(model.point + size * step, model.columns)

        start = level(0.0)
        return lambda size: level(size) - start, quadratic

    def _move(self, direction: Array, size: float) -> None:
        self.beta = self.losses.quadratics.advance(self.beta, direction, size)
        self.values = self.losses.values(self.beta)

    def osqp_step(self) -> None:
        """One step by OSQP with all signs free, which finds most of the support and binding groups."""
        model = self._model(_FIRST_ENTERING)
        if not 0 < len(model.columns) <= _OSQP_COLUMNS or self.losses.soft:
            return
        hessian = self._hessian(model, _OPENING_DAMPING)
        loss_scale = self.loss_scale
        diagonal = hessian.diagonal()
        scale = np.sqrt(loss_scale / np.where(diagonal > 0, diagonal, loss_scale))
        gradients = model.gradients + model.slope
        costs = np.zeros(len(scale))
        if self.penalty.sparse:  # OSQP takes the lasso's kinks as they are
            gradients = model.gradients
            costs = self.lam * self.penalty.scale[model.columns]
        moved, multipliers = epigraph_step(
            hessian * scale * scale[:, None] / loss_scale,
            gradients * scale / loss_scale,
            (self.values - self.values.max()) / loss_scale,
            model.point / scale,
            costs * scale / loss_scale,
        )
        direction = self._direction(model, moved * scale - model.point)
        size = _best_size(self._ray(model, direction)[0])
        if size and multipliers.any():
            self._move(direction, size)
            self.weights = multipliers / multipliers.sum()

    def _linearised(self, model: StepModel) -> tuple[Array, Array]:
        """The values and gradients whose maximum the subproblem minimises; a soft maximum is one."""
        gradients = model.gradients + model.slope
        if self.losses.soft:
            return np.zeros(1), (self.weights @ gradients)[None, :]
        return self.values - self.values.max(), gradients

    def _subproblem(self, model: StepModel, gradients: Array) -> Subproblem:
        possible = max(float(self.weights @ self.losses.mean_square), self.loss_scale)
        likely = max(self.magnitude, self.predicted_decrease, _LEAST_DECREASE * self.loss_scale)
        inverse_curvature = min(_OVER_POSSIBLE_DECREASE * possible, _OVER_LIKELY_DECREASE * likely)
        return Subproblem(
            self._hessian(model, self.damping), self.damping, model, gradients, inverse_curvature
        )

    def _iterative_subproblem(self, model: StepModel, gradients: Array) -> IterativeSubproblem:
        quadratics = self.losses.quadratics
        assert isinstance(quadratics, RowQuadratics)
        gram = quadratics.sparse_gram(self.losses.to_groups(2 * self._damped(self.damping)), model.columns)
        if not gram.is_accurate:
            raise StalledError
        return IterativeSubproblem(gram, model, gradients, self.weights, self.lam)

    def _line_search(self, model: StepModel, step: Array, multipliers: Array, enough: float) -> _Trial:
        """Take the full step if it changes the objective by at most `enough`, and else the best part."""
        direction = self._direction(model, step)
        change, curvatures = self._ray(model, direction)
        if (at_full := change(1.0)) <= enough:
            return _Trial(direction, multipliers, 1.0, at_full, True, curvatures)
        size = _best_size(change)
        return _Trial(direction, multipliers, size, change(size), False, curvatures)

    def _corrected(
        self, subproblem: Subproblem | IterativeSubproblem, values: Array, trial: _Trial, enough: float
    ) -> _Trial:
        """The second-order correction: the losses curve away from their tangents, so aim again."""
        corrected_values = values + trial.curvatures - self.weights @ trial.curvatures
        try:
            corrected = self._line_search(subproblem.model, *subproblem.solve(corrected_values), enough)
        except StalledError:
            return trial
        return corrected if corrected.full or corrected.change < trial.change else trial

    def _mixture(self, model: StepModel, trial: _Trial) -> Array:
        """The weights of the losses that the model expects after the step."""
        multipliers = trial.multipliers
        if self.losses.soft:
            shifts = model.gradients @ trial.direction[model.columns]
            shifts -= self.weights @ shifts
            multipliers = (self.weights * (1 + self.losses.zeta * shifts)).clip(min=0)
        return multipliers / multipliers.sum() if multipliers.any() else self.weights

    def _accept(self, trial: _Trial, mixture: Array) -> None:
        """Move, and trust the model more after a full step and less after a cut one."""
        self._move(trial.direction, trial.size)
        if trial.full:
            self.weights = mixture
            self.damping = max(self.damping / _DAMPING_FALL, _LEAST_DAMPING)
        else:
            self.weights = (self.weights + mixture) / 2
            rise = min(_DAMPING_RISE / max(trial.size, TINY), _MOST_DAMPING_RISE)
            self.damping = min(self.damping * rise, 1.0)

    def step(self) -> tuple[float, Array]:
        """One SQP step. Returns its predicted decrease, and the model's multipliers."""
        if self.losses.soft:
            self.weights = self.losses.soft_weights(self.values)
        model = self._model(_LATER_ENTERING)
        if not len(model.columns):
            return 0.0, self.weights
        values, gradients = self._linearised(model)
        subproblem = (self._iterative_subproblem if self._iterates else self._subproblem)(model, gradients)
        step, multipliers = subproblem.solve(values)
        predicted_decrease = max(-float((values + gradients @ step).max()), 0.0)

        terms = float(np.abs(self.weights @ model.gradients) @ np.abs(model.point))
        rounding = OBJECTIVE_ROUNDING * (self.magnitude + terms)
        enough = rounding - _SUFFICIENT_DECREASE * predicted_decrease
        trial = self._line_search(model, step, multipliers, enough)
        if not trial.full and len(values) > 1:
            trial = self._corrected(subproblem, values, trial, enough)
        mixture = self._mixture(model, trial)
        self._accept(trial, mixture)

        self.recent = model.columns if predicted_decrease <= rounding else model.columns[:0]
        self.predicted_decrease = predicted_decrease
        return predicted_decrease, mixture
