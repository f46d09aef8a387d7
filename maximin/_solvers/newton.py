"""Sequential quadratic programming for the joined loss plus a penalty.

Each step linearises the losses, takes the Hessian of their current mixture, and minimises that
model on a working set of columns. From a cold start OSQP does so with all signs open. After that
each coefficient keeps its sign or stops at zero, so that one Cholesky factor and a small
active-set solve give the step exactly: zeros are exact and convergence is quadratic.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._common import Array
from .._linalg import MAX_SIDE, least_distance
from .certificate import Solution, certify
from .losses import Losses
from .penalty import Penalty
from .quadratic_programs import epigraph_step

_MAX_STEPS = 400
_OSQP_COLUMNS = 300  # beyond this a dense Cholesky factor outruns OSQP's sparse one many times
_KEPT_COLUMNS = 300  # a smaller factor is cheap to renew, and a fresh one converges faster
_LEAST_DAMPING = 1e-13


@dataclass(frozen=True)
class _LocalModel:
    """The problem near `point`, on the working set `columns`."""

    columns: Array
    point: Array
    #: The sign that each coefficient must keep, or 0 if it may cross zero.
    guards: Array
    #: The gradient of each loss; `slope` is the penalty's.
    gradients: Array
    slope: Array
    curvature: Array | None


class _StepSolver:
    """Minimises max(values + gradients d) + d' H d / 2 within the guarded orthant.

    A slight curvature 1 / `reach` on the maximum, which vanishes at the optimum, makes this a
    least-distance problem in the coordinates that whiten H.
    """

    def __init__(self, hessian: Array, damping: float) -> None:
        diagonal = np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0)
        for ridge in max(1e-4 * damping, 1e-15) * 100.0 ** np.arange(12):
            hessian.flat[:: len(hessian) + 1] = diagonal * (1 + ridge)
            self.factor, failed = lapack.dpotrf(hessian.T, lower=1, clean=0, overwrite_a=1)
            if not failed:
                break
            hessian = np.tril(hessian) + np.tril(hessian, -1).T  # that triangle is untouched
        self.watched, self.units = np.zeros(0, int), np.zeros((len(hessian), 0))

    def aim(self, model: _LocalModel, gradients: Array, reach: float) -> None:
        """Take the point and the gradients of a model on the factor's columns."""
        self.model, self.reach, self.whitened = model, reach, self._whiten(gradients.T)
        guarded = model.guards != 0
        likely = guarded if len(guarded) <= 40 else guarded & (model.point == 0)
        likely[self.watched] = False
        self._watch(np.flatnonzero(likely))

    def _whiten(self, columns: Array) -> Array:
        return lapack.dtrtrs(self.factor, columns, lower=1)[0]

    def _watch(self, positions: Array) -> None:
        """Add sign constraints. Only those that may bind are ever formed."""
        if len(positions):
            units = np.zeros((len(self.factor), len(positions)), order="F")
            units[positions, np.arange(len(positions))] = 1.0
            self.units = np.hstack([self.units, self._whiten(units)])
            self.watched = np.append(self.watched, positions)

    def solve(self, values: Array) -> tuple[Array, Array]:
        """The step and the multipliers, for `values` relative to the current maximum."""
        point, guards = self.model.point, self.model.guards
        while True:
            limits = np.append(1 + values / self.reach, -np.abs(point[self.watched]))
            normals = np.zeros((len(point) + 1, len(limits)))
            normals[:-1, : len(values)] = self.whitened / -np.sqrt(self.reach)
            normals[-1, : len(values)] = 1.0
            normals[:-1, len(values) :] = self.units * (guards[self.watched] * np.sqrt(self.reach))
            whitened, multipliers = least_distance(normals, limits)
            step = lapack.dtrtrs(self.factor, whitened[:-1], lower=1, trans=1)[0] * np.sqrt(self.reach)
            room = guards * (point + step)
            crossing = room < 0
            room[self.watched] = np.inf
            if not (room < 0).any():
                break
            self._watch(np.flatnonzero(room < 0.3 * guards * point))
        crossing[self.watched[multipliers[len(values) :] > 0]] = True
        step[crossing] = -point[crossing]
        return step, multipliers[: len(values)]


class _Search:
    """The state of one minimisation."""

    def __init__(self, losses: Losses, penalty: Penalty, lam: float, beta: Array, weights: Array) -> None:
        self.losses, self.penalty, self.lam = losses, penalty, lam
        self.beta, self.weights, self.values = beta, weights, losses.values(beta)
        #: The weight of the plain average of the losses in the Hessian. It bounds steps in
        #: directions that the binding groups leave open.
        self.damping = 1e-5
        self.promised = np.inf
        self.solver: _StepSolver | None = None
        #: After a step that went nowhere its columns stay, so that the working set cannot cycle.
        self.recent = np.zeros(0, int)

    def _working_set(self, room: int) -> tuple[Array, Array]:
        """The columns that may move, and their signs: the non-zeros and up to `room` violators."""
        penalty, beta = self.penalty, self.beta
        if not self.lam or not penalty.entry_slope:
            return penalty.live, np.sign(beta[penalty.live])
        pull = 2 * self.losses.residual(beta, self.weights) * penalty.inverse_scale
        held = np.union1d(np.flatnonzero(beta != 0), penalty.free)
        sizes = np.abs(pull)
        sizes[held] = sizes[self.recent] = 0.0
        entering = np.flatnonzero(sizes > self.lam * penalty.entry_slope)
        if len(entering) and len(held) > _KEPT_COLUMNS:
            # A new factor is due. With the columns that nearly enter, it serves the next steps too.
            entering = np.flatnonzero(sizes > 0.99 * self.lam * penalty.entry_slope)
        room = min(room + len(held) // 8, max(MAX_SIDE - len(held), 1))
        if penalty.sparse and len(entering) > room:
            entering = entering[np.argpartition(sizes[entering], -room)[-room:]]
        columns = np.union1d(held, np.append(entering, self.recent[pull[self.recent] != 0]))
        return columns, np.sign(np.where(beta[columns] != 0, beta[columns], pull[columns]))

    def _model(self, room: int) -> _LocalModel:
        columns, signs = self._working_set(room)
        point, slope, curvature = self.beta[columns], np.zeros(len(columns)), None
        if self.lam:
            slope, curvature = self.penalty.derivatives(point, signs, columns)
        guarded = bool(self.lam and self.penalty.entry_slope) & (self.penalty.inverse_scale[columns] > 0)
        gradients = -2 * self.losses.residuals(self.beta, columns)
        return _LocalModel(columns, point, signs * guarded, gradients, self.lam * slope, curvature)

    def _hessian(self, model: _LocalModel, damping: float) -> Array:
        losses = self.losses
        hessian = losses.gram(2 * (self.weights + damping * losses.uniform), model.columns)
        if losses.soft:
            spread = model.gradients - self.weights @ model.gradients
            spread *= np.sqrt(losses.zeta * self.weights)[:, None]
            hessian += spread.T @ spread
        if model.curvature is not None:
            hessian += self.lam * model.curvature
        return hessian

    def _ray(self, model: _LocalModel, step: Array) -> tuple[Callable[[float], float], Array]:
        """The change in the objective along a step, and each loss's second-order part of it."""
        direction = np.zeros(len(self.beta))
        direction[model.columns] = step
        linear, quadratic = model.gradients @ step, self.losses.along(direction)[1]
        values = self.values - self.values.max()

        def level(size: float) -> float:
            joined = self.losses.join(values + size * linear + size**2 * quadratic)
            if not self.lam:
                return joined
            return joined + self.lam * self.penalty.norm(model.point + size * step, model.columns)

        start = level(0.0)
        return lambda size: level(size) - start, quadratic

    def _move(self, model: _LocalModel, step: Array) -> None:
        self.beta = np.zeros(len(self.beta))
        self.beta[model.columns] = model.point + step
        self.values = self.losses.values(self.beta)

    @staticmethod
    def _best_size(change: Callable[[float], float]) -> float:
        """The power of a half that lowers a convex function most, or 0 if none does."""
        best, lowest = 0.0, 0.0
        for size in 0.5 ** np.arange(40):
            value = change(size)
            if value < lowest:
                best, lowest = size, value
            elif best:
                break
        return best

    def open_step(self) -> None:
        """One step by OSQP with all signs open, which finds most of the support and binding groups."""
        model = self._model(50)
        if not 0 < len(model.columns) <= _OSQP_COLUMNS or self.losses.soft:
            return
        hessian = self._hessian(model, 1e-2)
        unit, diagonal = self.losses.unit, hessian.diagonal()
        scale = np.sqrt(unit / np.where(diagonal > 0, diagonal, unit))
        sparse = self.penalty.sparse
        moved, multipliers = epigraph_step(
            hessian * scale * scale[:, None] / unit,
            (model.gradients + (0.0 if sparse else model.slope)) * scale / unit,
            (self.values - self.values.max()) / unit,
            model.point / scale,
            sparse * self.lam * self.penalty.scale[model.columns] * scale / unit,
        )
        step = moved * scale - model.point
        size = self._best_size(self._ray(model, step)[0])
        if size and multipliers.any():
            self._move(model, size * step)
            self.weights = multipliers / multipliers.sum()

    def step(self) -> tuple[float, Array]:
        """One exact step. Returns its size in units of the objective, and the model's multipliers."""
        losses = self.losses
        if losses.soft:
            self.weights = losses.soft_weights(self.values)
        model = self._model(30)
        if not len(model.columns):
            return 0.0, self.weights
        gradients, values = model.gradients + model.slope, self.values - self.values.max()
        if losses.soft:
            gradients, values = (self.weights @ gradients)[None, :], np.zeros(1)
        reach = 100 * max(float(self.weights @ losses.mean_square), 1e-9 * losses.unit)
        reach = min(reach, 1e3 * max(self.size, self.promised, 1e-18 * losses.unit))
        solver = self.solver
        if solver is None or not np.array_equal(solver.model.columns, model.columns):
            solver = _StepSolver(self._hessian(model, self.damping), self.damping)
        solver.aim(model, gradients, reach)
        earlier = self.promised
        step, multipliers = solver.solve(values)
        promised = self.promised = max(-float((values + gradients @ step).max()), 0.0)
        change, quadratic = self._ray(model, step)
        noise = 1e-14 * (self.size + float(np.abs(self.weights @ model.gradients) @ np.abs(model.point)))
        good = change(1.0) <= -0.2 * promised + noise
        size = 1.0 if good else self._best_size(change)
        if not good and len(values) > 1:
            # The losses curve away from their tangents. Aim again with that curvature known.
            corrected, others = solver.solve(values + quadratic - self.weights @ quadratic)
            corrected_change = self._ray(model, corrected)[0]
            good = corrected_change(1.0) <= -0.2 * promised + noise
            corrected_size = 1.0 if good else self._best_size(corrected_change)
            if good or corrected_change(corrected_size) < change(size):
                step, size, multipliers = corrected, corrected_size, others
        if losses.soft:
            shifts = model.gradients @ step
            multipliers = (self.weights * (1 + losses.zeta * (shifts - self.weights @ shifts))).clip(min=0)
        multipliers = multipliers / multipliers.sum() if multipliers.any() else self.weights
        self._move(model, size * step)
        self.weights = multipliers if good else (self.weights + multipliers) / 2
        self.damping = (
            max(self.damping / 30, _LEAST_DAMPING) if good else min(self.damping * 10 / max(size, 0.01), 1.0)
        )
        # A large factor is kept for as long as it keeps the steps shrinking.
        keep = good and len(model.columns) > _KEPT_COLUMNS and promised < min(0.3 * earlier, 1e-2 * self.size)
        self.solver = solver if keep else None
        self.recent = model.columns if keep or promised <= noise else model.columns[:0]
        return promised, multipliers

    @property
    def size(self) -> float:
        """The magnitude of the objective's parts, which sets its rounding error."""
        parts = np.abs(self.values - self.losses.offset) + np.abs(self.losses.offset)
        return float(self.weights @ parts) + 1e-300


def minimise(
    losses: Losses, penalty: Penalty, lam: float, beta: Array, weights: Array, *, cold: bool, tol: float
) -> Solution:
    """Descend from `beta` until the gap is far below `tol`, or rounding stops all progress.

    A smooth penalty needs a start with a penalised coefficient that is not zero.
    """
    search = _Search(losses, penalty, lam, beta, weights)
    if cold:
        search.open_step()
    best, idle = None, 0
    for _ in range(_MAX_STEPS):
        promised, multipliers = search.step()
        if promised > max(1e-9 * search.size, 1e-14 * losses.unit):
            continue
        solution = certify(losses, penalty, lam, search.beta, multipliers)
        idle = idle + 1 if best is not None and solution.gap > 0.9 * best.gap else 0
        if best is None or solution.gap <= best.gap:
            best = solution
        if best.gap <= min(1e-11 * search.size + 1e-15 * losses.unit, tol * losses.unit):
            return best
        at_rest = idle >= 2 or promised <= 1e-12 * search.size
        if idle >= 25 or (at_rest and best.gap <= 0.1 * tol * losses.unit):
            return best
    last = certify(losses, penalty, lam, search.beta, multipliers)
    return last if best is None or last.gap < best.gap else best
