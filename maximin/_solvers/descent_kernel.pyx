"""Coordinate descent for the worst of several least-squares losses, plus a lasso or ridge penalty.

The problem is to minimise  max_g f_g(b) + lam ||cost * b||,  where

    f_g(b) = level_g + sum over the rows i of group g of weight_i (y_i - (x_i - centre_g)' b)^2.

The maximum has kinks, at which coordinate descent would stop. So it is replaced by the augmented Lagrangian

    L(b, w) = max over mixtures v of  v' f(b) - |v - w|^2 / (2 rho),

which is smooth in b. Its maximiser is v = max(w + rho f - t, 0), with the threshold t that makes v sum to one.
A sweep takes a proximal Newton step on L in each coefficient, and then sets the multipliers w to v. Anderson's
extrapolation of (b, w) and a line search along the sweeps' drift speed that up. With rho = 0 the mixture is fixed.

A step costs the column's stored values, however many groups there are. Nothing here judges the answer.
"""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs, sqrt

#: The sweeps after which the descent gives up.
cdef int MOST_SWEEPS = 500
#: Anderson's method mixes at most so many sweeps.
cdef int MEMORY = 16
#: The sweeps between two extrapolations, two line searches, and two updates of rho.
cdef int MIXING_PERIOD = 3, SEARCH_PERIOD = 24, TUNING_PERIOD = 16
#: rho is set so that its term adds this multiple of the losses' own curvature, over a sweep and per binding group.
cdef double STIFFNESS = 0.6
#: Every group has this share of the weight in a step's curvature, so that no step is infinite.
cdef double LEAST_WEIGHT = 1e-3
#: A ridge's gap is about this share of what its gradient's norm allows.
cdef double RIDGE_TIGHTNESS = 0.3
#: The caller's checkpoint is called after about so many stored values have been read.
cdef Py_ssize_t VALUES_PER_CHECKPOINT = 5_000_000


cdef double dot(const double* first, const double* second, Py_ssize_t count) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(count):
        total += first[i] * second[i]
    return total


cdef double simplex_threshold(const double[::1] values) noexcept nogil:
    """The t at which max(values - t, 0) sums to one (Michelot 1986)."""
    cdef double threshold = -INFINITY, total, count
    cdef Py_ssize_t _, g
    for _ in range(values.shape[0]):
        total = count = 0
        for g in range(values.shape[0]):
            if values[g] > threshold:
                total += values[g]
                count += 1
        if not (total - 1) / count > threshold:
            break
        threshold = (total - 1) / count
    return threshold


cdef void project_on_simplex(double[::1] values) noexcept nogil:
    cdef double threshold = simplex_threshold(values)
    cdef Py_ssize_t g
    for g in range(values.shape[0]):
        values[g] = max(values[g] - threshold, 0.0)


cdef class State:
    """Coefficients and multipliers, with the residuals and the losses that go with them."""

    #: The coefficients, followed by the multipliers; and views of the two parts.
    cdef double[::1] both, coefficients, multipliers
    #: A row's residual times its root weight is `residuals + root weight * shifts[group]`.
    cdef double[::1] residuals, shifts
    #: For each group: the weighted sum of its residuals, and its loss.
    cdef double[::1] residual_sums, losses
    cdef double norm

    def __init__(self, Py_ssize_t columns, Py_ssize_t groups, Py_ssize_t rows):
        both = np.zeros(columns + groups)
        self.both, self.coefficients, self.multipliers = both, both[:columns], both[columns:]
        self.residuals = np.zeros(rows)
        self.shifts, self.residual_sums, self.losses = np.zeros((3, groups))


cdef class Problem:
    """The losses on some columns of a matrix whose rows are sorted by group.

    `matrix` is (indptr, indices, data) of a compressed column matrix, and `bounds` are the groups' first rows and
    the end. `centres` has a value for each column, or is None for each group's own weighted means. `costs` are the
    columns' factors in the penalty; 0 leaves one unpenalised.
    """

    cdef Py_ssize_t columns, groups, rows
    cdef const Py_ssize_t[::1] bounds
    cdef const double[::1] levels
    cdef double[::1] response, root_weights, weight_sums, centres, costs
    cdef bint own_means, ridge
    #: A run is a column's part in one group. Column j has the runs from first_run[j] to first_run[j + 1], and
    #: run r has the values from first_value[r] to first_value[r + 1]. Values carry their rows' root weights.
    cdef Py_ssize_t[::1] first_run, first_value
    cdef int[::1] run_group, value_row
    cdef double[::1] values
    #: For each run: its weighted sum, its centre, and the second derivative of its group's loss.
    cdef double[::1] run_sum, run_centre, run_curvature

    def __init__(
        self, matrix, const Py_ssize_t[::1] chosen, bounds, weights, response, levels, centres, costs, bint ridge
    ):
        self.bounds, self.levels, self.ridge = bounds, levels, ridge
        self.columns, self.groups, self.rows = chosen.shape[0], len(levels), len(response)
        sizes = np.diff(bounds)
        if len(sizes) != self.groups or bounds[0] or bounds[self.groups] != self.rows or sizes.min() < 1:
            raise ValueError("The groups' bounds must divide the rows, and leave no group empty.")
        root_weights = np.sqrt(weights).reshape(self.rows)
        self.root_weights, self.response = root_weights, root_weights * response
        self.weight_sums = np.add.reduceat(weights, bounds[: self.groups])
        self.own_means = centres is None
        self.centres = np.zeros(self.columns) if self.own_means else centres.take(chosen)
        self.costs = costs.take(chosen)
        indptr, indices, data = matrix
        if indptr.min() < 0 or indptr.max() > min(len(indices), len(data)) or np.min(chosen, initial=0) < 0:
            raise ValueError("The columns' pointers must lie within their values.")
        lengths = np.diff(indptr).take(chosen)
        most_runs = np.where(np.asarray(self.centres) != 0, self.groups, np.minimum(lengths, self.groups)).sum()
        if lengths.min(initial=0) < 0:
            raise ValueError("The columns' pointers must rise.")
        self.first_run, self.first_value = np.zeros(self.columns + 1, np.intp), np.zeros(most_runs + 1, np.intp)
        self.run_group, self.value_row = np.empty(most_runs, np.intc), np.empty(lengths.sum(), np.intc)
        self.values = np.empty(lengths.sum())
        self.run_sum, self.run_centre, self.run_curvature = np.empty((3, most_runs))
        self.cut_into_runs(indptr, indices, data, chosen, np.arange(self.groups, dtype=np.intc).repeat(sizes))

    cdef cut_into_runs(
        self,
        const Py_ssize_t[::1] indptr,
        const int[::1] indices,
        const double[::1] data,
        const Py_ssize_t[::1] chosen,
        const int[::1] group_of,
    ):
        cdef Py_ssize_t j, place, stop, run = 0, count = 0
        cdef int g, row
        cdef double total, square, centre
        for j in range(self.columns):
            place, stop = indptr[chosen[j]], indptr[chosen[j] + 1]
            row = g = -1
            # A column with a common centre moves every group's loss, even where it has no values.
            while place < stop or (self.centres[j] != 0 and g + 1 < self.groups):
                if place < stop and not row < indices[place] < self.rows:
                    raise ValueError("A column's rows must rise, and lie within the matrix.")
                g = g + 1 if self.centres[j] != 0 else group_of[indices[place]]
                total = square = 0
                while place < stop and row < indices[place] < self.bounds[g + 1]:
                    row = self.value_row[count] = indices[place]
                    self.values[count] = data[place] * self.root_weights[row]
                    total += self.values[count] * self.root_weights[row]
                    square += self.values[count] * self.values[count]
                    place += 1
                    count += 1
                centre = total / self.weight_sums[g] if self.own_means else self.centres[j]
                self.run_group[run], self.run_sum[run], self.run_centre[run] = g, total, centre
                self.run_curvature[run] = 2 * max(square - centre * (2 * total - centre * self.weight_sums[g]), 0.0)
                run += 1
                self.first_value[run] = count
            self.first_run[j + 1] = run

    cdef double norm(self, const double[::1] coefficients) noexcept nogil:
        cdef double total = 0, part
        cdef Py_ssize_t j
        for j in range(self.columns):
            part = self.costs[j] * coefficients[j]
            total += part * part if self.ridge else fabs(part)
        return sqrt(total) if self.ridge else total

    cdef void subtract(self, double[::1] residuals, Py_ssize_t j, double amount) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.first_value[self.first_run[j]], self.first_value[self.first_run[j + 1]]):
            residuals[self.value_row[k]] -= amount * self.values[k]

    cdef void evaluate(self, State state) noexcept nogil:
        """Compute the residuals, the losses and the norm afresh from the coefficients."""
        cdef Py_ssize_t g, i, j, start, count
        cdef double total, shift = 0
        for i in range(self.rows):
            state.residuals[i] = self.response[i]
        for j in range(self.columns):
            if state.coefficients[j] != 0:
                self.subtract(state.residuals, j, state.coefficients[j])
                shift += self.centres[j] * state.coefficients[j]
        for g in range(self.groups):
            start, count = self.bounds[g], self.bounds[g + 1] - self.bounds[g]
            total = dot(&state.residuals[start], &self.root_weights[start], count)
            if self.own_means:
                shift = -total / self.weight_sums[g]
            for i in range(start, start + count):
                state.residuals[i] += shift * self.root_weights[i]
            state.shifts[g], state.residual_sums[g] = 0, total + shift * self.weight_sums[g]
            state.losses[g] = self.levels[g] + dot(&state.residuals[start], &state.residuals[start], count)
        state.norm = self.norm(state.coefficients)


cdef class Descent:
    """The iteration on one problem at one lam. A `patient` one keeps rho, and moves w only once b has settled."""

    cdef Problem problem
    cdef State now, trial
    cdef double lam
    cdef readonly double rho
    cdef bint patient
    #: For each group: w + rho f, which a sweep turns into v; whether it binds; minus a coefficient's derivative.
    cdef double[::1] mixture, binds, descents
    #: Of the last sweep: how far it was from optimal in b, and the curvature that a rho of 1 would have added.
    cdef double violation, added_curvature
    #: The last sweeps' moves and end points, and the moves' inner products. `remembered` counts them.
    cdef double[:, ::1] moves, ends, products, system
    cdef double[::1] shares, anchor
    cdef int remembered

    def __init__(self, Problem problem not None, coefficients, multipliers, double lam, double rho, bint patient):
        self.problem, self.lam, self.rho, self.patient = problem, lam, rho, patient
        self.now = State(problem.columns, problem.groups, problem.rows)
        self.trial = State(problem.columns, problem.groups, problem.rows)
        np.asarray(self.now.coefficients)[:] = coefficients
        np.asarray(self.now.multipliers)[:] = multipliers
        self.mixture, self.binds, self.descents = np.zeros((3, problem.groups))
        self.moves, self.ends = np.empty((2, MEMORY, problem.columns + problem.groups))
        self.products, self.system = np.zeros((2, MEMORY, MEMORY))
        self.shares, self.anchor = np.zeros(MEMORY), np.zeros(problem.columns)

    @property
    def coefficients(self):
        return np.array(self.now.coefficients)

    @property
    def multipliers(self):
        return np.array(self.now.multipliers)

    cdef double largest_loss(self, State state) noexcept nogil:
        cdef double top = -INFINITY
        cdef Py_ssize_t g
        for g in range(self.problem.groups):
            top = max(top, state.losses[g])
        return top

    cdef double aim_mixture(self, State state, const double[::1] multipliers) noexcept nogil:
        """Set `mixture` to w + rho f, less a constant, and return its threshold."""
        cdef double top = self.largest_loss(state)
        cdef Py_ssize_t g
        for g in range(self.problem.groups):
            self.mixture[g] = multipliers[g] + self.rho * (state.losses[g] - top)
        return simplex_threshold(self.mixture)

    cdef double lagrangian(self, State state, const double[::1] multipliers) noexcept nogil:
        """L(b, w) plus the penalty."""
        cdef double threshold = self.aim_mixture(state, multipliers), value = self.lam * state.norm, weight
        cdef Py_ssize_t g
        for g in range(self.problem.groups):
            weight = max(self.mixture[g] - threshold, 0.0)
            value += weight * state.losses[g]
            if self.rho:
                value -= (weight - multipliers[g]) * (weight - multipliers[g]) / (2 * self.rho)
        return value

    cdef void sweep(self, Problem problem, State state) noexcept nogil:
        """One step in each coefficient. It leaves the next multipliers in `mixture`."""
        cdef Py_ssize_t g, j, k, run
        cdef double threshold = self.aim_mixture(state, state.multipliers), rho = self.rho
        cdef double binding = 0, largest = 0, squares = 0, added = 0, earlier_norm = state.norm
        cdef double descent, curvature, total, variation, part, weight, old, target, step, change, cost
        # The ridge's norm lies below the quadratic that touches it here.
        cdef double ridge = self.lam / max(state.norm, 1e-12) if problem.ridge else 0
        cdef double lasso = 0 if problem.ridge else self.lam
        for g in range(problem.groups):
            self.binds[g] = self.patient or self.mixture[g] > threshold
            binding += self.binds[g]
        cdef double each = 1 / binding
        for j in range(problem.columns):
            descent = curvature = total = variation = 0
            for run in range(problem.first_run[j], problem.first_run[j + 1]):
                g = problem.run_group[run]
                part = problem.run_sum[run] * state.shifts[g] - problem.run_centre[run] * state.residual_sums[g]
                for k in range(problem.first_value[run], problem.first_value[run + 1]):
                    part += problem.values[k] * state.residuals[problem.value_row[k]]
                part = self.descents[g] = 2 * part
                weight = max(self.mixture[g] - threshold, 0.0)
                descent += weight * part
                curvature += (weight + LEAST_WEIGHT * each) * problem.run_curvature[run]
                total += self.binds[g] * part
                variation += self.binds[g] * part * part
            old, cost = state.coefficients[j], problem.costs[j]
            if (old == 0 and fabs(descent) <= lasso * cost) or not curvature > 0:
                continue
            # The mixture follows the losses, which adds rho times the binding groups' disagreement.
            variation -= total * total * each
            added += variation / (curvature + ridge * cost * cost)
            curvature += rho * variation
            target = old * curvature + descent
            curvature += ridge * cost * cost
            state.coefficients[j] = copysign(max(fabs(target) - lasso * cost, 0.0), target) / curvature
            step = state.coefficients[j] - old
            change = fabs(step) * curvature / (cost or 1.0)
            largest, squares = max(largest, change), squares + change * change
            problem.subtract(state.residuals, j, step)
            for run in range(problem.first_run[j], problem.first_run[j + 1]):
                g = problem.run_group[run]
                state.shifts[g] += step * problem.run_centre[run]
                part = problem.run_sum[run] - problem.run_centre[run] * problem.weight_sums[g]
                state.residual_sums[g] -= step * part
                change = step * (step * problem.run_curvature[run] / 2 - self.descents[g])
                state.losses[g] += change
                self.mixture[g] += rho * change
                threshold += rho * change * self.binds[g] * each
            if self.patient:
                threshold = simplex_threshold(self.mixture)
        project_on_simplex(self.mixture)
        state.norm = problem.norm(state.coefficients)
        self.added_curvature = added * each
        self.violation = largest
        if problem.ridge:
            self.violation = RIDGE_TIGHTNESS * sqrt(squares) + ridge * fabs(state.norm - earlier_norm)

    cdef void accept_trial(self) noexcept nogil:
        self.now.both[:] = self.trial.both
        self.now.residuals[:] = self.trial.residuals
        self.now.shifts[:] = self.trial.shifts
        self.now.residual_sums[:] = self.trial.residual_sums
        self.now.losses[:] = self.trial.losses
        self.now.norm = self.trial.norm

    cdef void find_shares(self, int count) noexcept nogil:
        """The affine mix of the remembered moves that is shortest, by Gaussian elimination."""
        cdef Py_ssize_t i, j, k
        cdef double ratio, total = 0
        for i in range(count):
            for j in range(count):
                self.system[i, j] = self.products[i, j]
            self.system[i, i] = self.system[i, i] * (1 + 1e-10) + 1e-300
            self.shares[i] = 1
        for i in range(count):
            for k in range(i + 1, count):
                ratio = self.system[k, i] / self.system[i, i]
                self.shares[k] -= ratio * self.shares[i]
                for j in range(i, count):
                    self.system[k, j] -= ratio * self.system[i, j]
        for i in range(count - 1, -1, -1):
            for k in range(i + 1, count):
                self.shares[i] -= self.system[i, k] * self.shares[k]
            self.shares[i] /= self.system[i, i]
            total += self.shares[i]
        for i in range(count):
            self.shares[i] /= total

    cdef void extrapolate(self, Problem problem, State now, State trial) noexcept nogil:
        """Anderson's step: go to that mix of the end points, unless it raises the Lagrangian."""
        cdef int count = min(self.remembered, MEMORY)
        cdef Py_ssize_t i, j
        cdef double share
        self.find_shares(count)
        trial.both[:] = 0
        for i in range(count):
            share = self.shares[i]
            for j in range(trial.both.shape[0]):
                trial.both[j] += share * self.ends[i, j]
        for j in range(0 if problem.ridge else problem.columns):
            if trial.coefficients[j] * now.coefficients[j] <= 0 and problem.costs[j]:
                trial.coefficients[j] = 0
        project_on_simplex(trial.multipliers)
        problem.evaluate(trial)
        if self.lagrangian(trial, trial.multipliers) <= self.lagrangian(now, trial.multipliers) + 1e-14:
            self.accept_trial()
        else:
            self.remembered = 0

    cdef void follow_drift(self, Problem problem, State now, State trial) noexcept nogil:
        """Dependent columns make a lasso creep. Search along its way from the `anchor`, up to the first zero."""
        cdef Py_ssize_t g, i, j
        cdef double longest = 1e6, curvature = 0, slope, length, apart
        for j in range(problem.columns):
            apart = now.coefficients[j] - self.anchor[j] if now.coefficients[j] * self.anchor[j] > 0 else 0
            self.anchor[j] = apart
            if apart * now.coefficients[j] < 0:
                longest = min(longest, -now.coefficients[j] / apart)
        if longest <= 1:
            return
        for j in range(problem.columns):
            trial.coefficients[j] = now.coefficients[j] + longest * self.anchor[j]
        problem.evaluate(now)
        problem.evaluate(trial)
        slope = self.lam * (trial.norm - now.norm)
        for g in range(problem.groups):
            slope += now.multipliers[g] * (trial.losses[g] - now.losses[g])
            for i in range(problem.bounds[g], problem.bounds[g + 1]):
                apart = trial.residuals[i] - now.residuals[i]
                curvature += now.multipliers[g] * apart * apart
        slope -= curvature
        length = longest * min(1.0, -slope / (2 * curvature))
        if slope < 0 and length > 1:
            for j in range(problem.columns):
                now.coefficients[j] += length * self.anchor[j]
            problem.evaluate(now)
            self.remembered = 0

    cdef bint advance(self, Problem problem, State now, int number, double aim) noexcept nogil:
        """One sweep, and what follows from it. Returns whether the gap is likely to be below `aim`."""
        cdef Py_ssize_t g, j, size = now.both.shape[0], slot
        if number % SEARCH_PERIOD == 0 and not problem.ridge:
            if number > SEARCH_PERIOD:
                self.follow_drift(problem, now, self.trial)
            self.anchor[:] = now.coefficients
        slot = self.remembered % MEMORY
        self.moves[slot, :] = now.both
        self.sweep(problem, now)

        cdef double gap_in_b = self.violation * now.norm + (self.violation / self.lam) * (self.violation / self.lam)
        cdef double gap_in_w = self.largest_loss(now) - dot(&self.mixture[0], &now.losses[0], problem.groups)
        cdef bint done = gap_in_b + (gap_in_w if self.rho else 0) < aim
        cdef bint moves_w = done or not self.patient or gap_in_b < 0.3 * gap_in_w
        cdef double stiffness = self.rho * self.added_curvature / STIFFNESS
        if moves_w and self.rho:
            now.multipliers[:] = self.mixture
        if done:
            return True
        if not self.patient and number % TUNING_PERIOD == 0 and stiffness > 0 and not 0.5 < stiffness < 2:
            self.rho /= min(max(stiffness, 0.1), 10.0)
            self.remembered = 0
            return False
        if self.patient and moves_w:
            self.remembered = 0
            return False

        for j in range(size):
            self.ends[slot, j], self.moves[slot, j] = now.both[j], now.both[j] - self.moves[slot, j]
        for g in range(problem.columns, size):
            self.moves[slot, g] /= sqrt(self.rho or 1.0)
        self.remembered += 1
        for j in range(min(self.remembered, MEMORY)):
            self.products[slot, j] = self.products[j, slot] = dot(&self.moves[slot, 0], &self.moves[j, 0], size)
        if self.remembered % MIXING_PERIOD == 0:
            self.extrapolate(problem, now, self.trial)
        return False

    def run(self, double aim, checkpoint):
        """Sweep until the gap is likely to be below `aim`, and return whether that was reached.

        `checkpoint` is called now and then with the interpreter's lock, and may raise to end the descent.
        """
        cdef Py_ssize_t work = self.problem.values.shape[0] + self.problem.rows + MEMORY * self.problem.columns
        cdef int number, period = max(VALUES_PER_CHECKPOINT // work, 1)
        cdef bint done = False
        with nogil:
            self.problem.evaluate(self.now)
            for number in range(MOST_SWEEPS):
                done = self.advance(self.problem, self.now, number, aim)
                if done:
                    break
                if (number + 1) % period == 0:
                    with gil:
                        checkpoint()
        return done
