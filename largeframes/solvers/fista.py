"""FISTA (Beck and Teboulle 2009), with the restarts of O'Donoghue and Candès (2015).

    x⁺ = prox(y + g / L)
    y  = x⁺ + k / (k + 3) · (x⁺ - x)

``L`` is the greatest curvature that the iteration has met. A threshold starts high, which keeps
the iterates sparse, and falls. Each change waits until the gradient mapping is below what the
change itself would add.
"""

import numpy as np

from largeframes.kernels import rows
from largeframes.kernels.rows import ratio
from largeframes.kernels.shrinkage import Progress, Shrinkage
from largeframes.problem.definition import Problem
from largeframes.problem.model import outcomes
from largeframes.problem.model.options import Options
from largeframes.problem.objective.penalty import Penalty
from largeframes.problem.objective.term import Ability, Context, Pointwise
from largeframes.solvers.backends.base import LineBackend
from largeframes.solvers.backends.choose import Choice, Outline, line_backend
from largeframes.solvers.backends.general import GeneralBackend
from largeframes.solvers.base import Signals, Spectrum
from largeframes.solvers.line import check_adjoint
from largeframes.solvers.proximal import IMPOSSIBLE, ProximalMethod, share, spread_out

#: The most that the logarithm of the threshold changes in one iteration.
_PACE = 0.2

#: Exact data count as met at this share of their norm, by the bytes per number that they came in.
_EXACT = {4: 1e-6, 8: 3e-8}

#: A curvature above ``L`` raises it this much further, as the greatest is still to come.
_MARGIN = 1.1

#: The signal is taken to be at least this share of its norm away from the answer.
_MIN_DISTANCE = 0.02
#: The same for the lasso, whose support is wanted as well as its objective.
_MIN_LASSO_DISTANCE = 0.2

#: After this many iterations it seeks no more digits, in the signal or in exact data, than the
#: objective requires.
_PATIENCE = 1000

#: After every so many iterations,
_CHECK_EVERY = 100
#: the measure must have fallen by this factor in the last half of the run.
_SUFFICIENT_DECREASE = 2.5

#: Under a tiny weight the gap is far too large. An estimate this far below rtol then suffices.
_LOOSEST_GAP = 1000


def lasso_gap(
    signals: np.ndarray, gradient: np.ndarray, smooth: np.ndarray, terms: Shrinkage, parts: int
) -> np.ndarray:
    """Return the gap of signals within the limits, given ``g`` and the `smooth` part's value.

    The weights must be positive. All of `terms` broadcast, in the units of the scaled data.
    """
    weights, lower, upper = terms
    if parts == 2:  # which has no limits
        weights = weights[:, ::2]
        sizes, slopes = (np.hypot(each[:, ::2], each[:, 1::2]) for each in (signals, gradient))
    else:
        sizes, slopes = np.abs(signals), np.abs(gradient)
    prior = (weights * sizes).sum(axis=1, dtype=float)
    product = np.einsum("ij,ij->i", signals, gradient, dtype=float)
    has_limits = np.isfinite(lower).any() or np.isfinite(upper).any()
    if has_limits:  # an entry that presses on a limit needs no help from the shrinking
        slopes *= np.where(gradient > 0, signals < upper, signals > lower)
    factor = 1 / np.maximum((slopes / weights).max(axis=1), 1)
    gap = (1 - factor) ** 2 * smooth + prior - factor * product
    if has_limits:
        dual, nearest = factor[:, None] * gradient, np.clip(0, lower, upper)
        far = np.where(dual > 0, upper, lower)
        best = np.where((np.abs(dual) > weights) & np.isfinite(far), far, nearest)
        gap += (dual * best - weights * np.abs(best)).sum(axis=1)
    return np.abs(gap)


class Threshold:
    """Falls to the prior's own weight, of which `multiple` is a multiple."""

    def __init__(self, backend: LineBackend, weights: np.ndarray, parts: int) -> None:
        self._backend, self.multiple = backend, np.ones(backend.batch)
        if weights.any():  # the least at which the first step is zero
            ratios = np.abs(backend.gradient).max(axis=1) / weights.max()
            silencing = ratios.astype(float) * np.sqrt(parts) / backend.data.scales
            self.multiple = np.maximum(silencing, self._least_start())

    def _least_start(self) -> np.ndarray | float:
        return 1.0

    @property
    def scaled(self) -> np.ndarray:
        """The multiple, in the units of the scaled data."""
        return self.multiple * self._backend.data.scales

    def update(self, progress: Progress, gradient: np.ndarray, chosen: np.ndarray) -> None:
        """Change the threshold of those `chosen` signals that have converged for it."""
        ready = chosen & self._is_ready(progress, gradient, _PACE)
        self.multiple = np.maximum(self.multiple * np.exp(-_PACE * ready), 1)

    def _is_ready(
        self, progress: Progress, gradient: np.ndarray, change: np.ndarray | float
    ) -> np.ndarray:
        return gradient <= np.abs(change) * self.scaled * np.sqrt(progress.support)


class DiscrepancyThreshold(Threshold):
    """Seeks the weight at which ``‖r‖`` equals the noise, or all but vanishes without any."""

    def __init__(
        self, backend: LineBackend, terms: Pointwise, parts: int, options: Options
    ) -> None:
        super().__init__(backend, terms.weights, parts)
        self.noise, self._rtol = backend.data.scaled_noise(options.noise), options.rtol
        self._exact = _EXACT[options.precision] * np.sqrt(backend.misfit_at_zero)
        self.is_exact = self.noise <= self._exact
        self._gain, self._last_mismatch = np.ones(backend.batch), backend.zeros
        nearest = terms.weights * np.abs(np.clip(0, terms.lower, terms.upper))
        self._least_norm = nearest.mean() * backend.signal.shape[1] * backend.data.scales
        self.hurried = False  #: whether exact data need be met only as the objective requires
        self._too_far = np.zeros(backend.batch, bool)

    def _least_start(self) -> np.ndarray:
        backend = self._backend
        typical = np.sqrt(backend.squared_gradient_at_zero / backend.signal.shape[1])
        return np.where(typical > 0, 0.1 * typical / backend.data.scales, 1)

    def measure(self, progress: Progress, excess: np.ndarray) -> np.ndarray:
        """Return by what share the prior or the constraint is off, given the lasso's excess."""
        slack = np.where(self._is_least(progress), 0, np.abs(self._backend.misfit - self.noise**2))
        missed = np.clip(self._mismatch(progress), 0, 1)
        return share(excess + slack, self.scaled * progress.norm) + missed

    def _is_least(self, progress: Progress) -> np.ndarray:
        """Return where the data are met by a signal with the least prior that the box allows."""
        at_least = progress.norm <= self._least_norm * (1 + 1e-12)
        return at_least & (self._backend.misfit <= self.noise**2)

    def _mismatch(self, progress: Progress) -> np.ndarray:
        """Return the logarithm of the factor by which ``‖r‖`` should fall, or rise if negative."""
        misfit = self._backend.misfit
        with np.errstate(divide="ignore", invalid="ignore"):
            mismatch = np.nan_to_num(np.log(np.sqrt(misfit) / np.maximum(self.noise, self._exact)))
        enough = self.hurried & (misfit < self._rtol / 3 * self.scaled * progress.norm)
        met = self.is_exact & ((mismatch < 0) | enough)
        return np.where(met | self._is_least(progress), 0, np.clip(mismatch, -10, 10))

    def update(self, progress: Progress, gradient: np.ndarray, chosen: np.ndarray) -> None:
        mismatch = self._mismatch(progress)
        change = np.clip(self._gain * mismatch, -_PACE, _PACE)
        change = np.where((self.noise == 0) & (mismatch > 0), _PACE, change)
        ready = chosen & self._is_ready(progress, gradient, change)
        self.multiple = self.multiple * np.exp(-change * ready)
        # The misfit can depend weakly on the threshold, which must then change by more.
        slow = mismatch * self._last_mismatch > 0.5 * self._last_mismatch**2
        gain = np.clip(self._gain * np.where(slow, 1.5, 0.5), 1, 1e4)
        self._gain = np.where(ready & (np.abs(change) < _PACE), gain, self._gain)
        self._last_mismatch = np.where(ready, mismatch, self._last_mismatch)
        self._too_far = ready & (mismatch > 0)

    def is_impossible(self, curvature: np.ndarray) -> np.ndarray:
        """Return where no threshold can meet the data, given the frame's squared norm."""
        # Once converged, no entry of the gradient is above the threshold.
        gradient = self.scaled * np.sqrt(self._backend.signal.shape[1])
        return self._too_far & (gradient < IMPOSSIBLE * np.sqrt(curvature * self._backend.misfit))


class Fista(ProximalMethod):
    name = "fista"
    needs_of_loss = Ability.SQUARES
    needs_of_penalties = Ability.SQUARES | Ability.POINTWISE | Ability.OPAQUE
    backend: LineBackend

    @classmethod
    def obstacle(cls, problem: Problem, options: Options) -> str:
        objective = problem.objective
        terms, others = objective.split(problem.is_complex)
        others = [each for each in others if not each.is_squares]
        if objective.loss.is_constraint and not terms.weights.any():
            return "it can find the weight only of a threshold"
        is_alone = len(others) == 1 and not (terms.weights.any() or terms.has_limits)
        if others and not (is_alone and others[0].is_opaque and problem.uneven_diagonal is None):
            return "the priors and limits have no common proximal map"
        return ""

    @classmethod
    def choose_backend(cls, outline: Outline) -> Choice:
        choice = line_backend(outline)
        return choice._replace(size=choice.size + outline.dtype.itemsize * outline.frame.shape[1])

    def prepare(self, spectrum: Spectrum) -> None:
        backend, objective = self.backend, self.problem.objective
        self._parts, scales = self.problem.frame.domain.parts, backend.data.scales[:, None]
        terms, others = objective.split(self.problem.is_complex)
        self._opaque = next((each for each in others if each.is_opaque), None)
        self._has_threshold = terms.weights.any()
        self._has_gap = terms.weights.all() and not self.options.is_rough
        self._shrinkage = Shrinkage(*(backend.in_own_order(each, self._parts) for each in terms))
        _, lower, upper = spread_out(self._shrinkage, backend.signal.shape[1])
        self._point = np.clip(backend.signal, scales * lower, scales * upper).astype(backend.dtype)
        backend.set_direction(backend.zeros)
        self._curvature = ratio(backend.curvature, backend.squared_gradient)
        if not self._curvature.all():  # no gradient to go by
            largest = spectrum.largest(self.problem.frame) or 1
            self._curvature = np.where(self._curvature > 0, self._curvature, largest)
        self._count, self._travelled = backend.zeros, [backend.zeros]
        self._sought = None
        if objective.loss.is_constraint:
            self._sought = DiscrepancyThreshold(backend, terms, self._parts, self.options)
        self._threshold = self._sought or Threshold(backend, terms.weights, self._parts)
        self._open = np.ones(backend.batch, bool)
        self._looseness = np.ones(backend.batch)  # of the last gap, over the estimate

    def signals(self, last: bool = False) -> np.ndarray:
        return self.backend.exported(self._point, last)

    def squared_signal(self) -> np.ndarray:
        return rows.dot(self._point, self._point)

    @property
    def weight(self) -> np.ndarray | None:
        sought = self._sought
        return None if sought is None else np.where(sought.noise > 0, sought.multiple, 0)

    @property
    def continues_past_tolerance(self) -> np.ndarray | bool:
        if len(self._measures) > _PATIENCE:
            return False
        return super().continues_past_tolerance & (self._sought is None or self._sought.noise > 0)

    def step(self, signals: Signals) -> np.ndarray:
        if len(self._measures) == 1:  # the direction is still the gradient
            check_adjoint(self.backend, signals, self.backend.descent)
        curvature = self._curvature
        steps = np.where(signals.moving, 1 / curvature, 0)
        progress = self._advance(steps, self._count / (self._count + 3))
        self._count = np.where(progress.against > 0, 0, self._count + 1)
        self._travelled.append(self._travelled[-1] + np.sqrt(progress.moved))
        gradient = np.sqrt(progress.step) * curvature
        excess = self._looseness * self._estimated_excess(progress, gradient)
        self._record(signals, self._measure(progress, excess))
        self._close_at_round_off(signals, self._at_round_off & (self._threshold.multiple == 1))
        if self._has_threshold:
            unfinished = signals.moving & (self._measures[-1] > self.options.rtol)
            self._threshold.update(progress, gradient, unfinished)
            self._give_up_if_drifting(signals)
        if self._sought:
            self._sought.hurried = len(self._measures) > _PATIENCE
            signals.close(self._sought.is_impossible(curvature), outcomes.IMPOSSIBLE)
        self._open = signals.open.copy()
        return steps

    def _give_up_if_drifting(self, signals: Signals) -> None:
        """Under a small threshold, a signal that is not sparse only creeps towards the answer."""
        count, options = len(self._measures), self.options
        first = 3 * _CHECK_EVERY if self._sought else _PATIENCE
        if options.may_give_up and count % _CHECK_EVERY == 0 and first <= count < options.maxiter:
            earlier, lately = (
                np.min(self._measures[end - _CHECK_EVERY // 2 : end], axis=0)
                for end in (count // 2, count)
            )
            signals.close(
                signals.moving & (lately * _SUFFICIENT_DECREASE > earlier), outcomes.DRIFTING
            )

    def _advance(self, steps: np.ndarray, momenta: np.ndarray) -> Progress:
        backend, paired = self.backend, self._parts == 2 and self._has_threshold
        columns = steps, self._threshold.scaled, backend.data.scales, momenta
        factors = np.column_stack([*columns, backend.zeros + paired])
        if self._opaque:
            self._apply_opaque_prox(self._opaque, steps)
            factors[:, 0] *= -1
        progress = backend.set_direction_by_prox(self._shrinkage, self._point, factors)
        backend.advance(1.0 * (steps > 0))
        met = ratio(backend.curvature, progress.direction)
        self._curvature = np.where(met > 1.001 * self._curvature, _MARGIN * met, self._curvature)
        return progress

    def _apply_opaque_prox(self, term: Penalty, steps: np.ndarray) -> None:
        backend, context = self.backend, Context(self.backend.data, self.problem.frame.domain)
        assert isinstance(backend, GeneralBackend)
        moved = backend.signal + steps[:, None].astype(backend.dtype) * backend.gradient
        backend.direction = term.prox(moved, steps, context)

    def refresh(self) -> None:
        backend, curvature = self.backend, self._curvature
        backend.signal[:] = self._point
        backend.refresh()
        gap = self._gap()  # which the step after it can only lower
        progress = self._advance(np.where(self._open, 1 / curvature, 0), backend.zeros)
        self._count = backend.zeros
        estimate = self._estimated_excess(progress, np.sqrt(progress.step) * curvature)
        excess = np.where(np.isnan(gap), estimate, np.fmin(gap, _LOOSEST_GAP * estimate))
        self._looseness = np.maximum(ratio(excess, estimate), 1)
        measure = self._measure(progress, excess)
        self._proved = self._measure(progress, np.nan_to_num(gap, nan=1e300)) <= self.options.rtol
        self._measures[-1] = np.where(self._open, measure, self._measures[-1])

    def _gap(self) -> np.ndarray:
        """Return the duality gap, or NaN where an entry has no weight or the data are exact."""
        backend, scales = self.backend, self.backend.data.scales[:, None]
        wanted = np.full(backend.batch, self._has_gap)
        if self._sought:
            wanted &= ~self._sought.is_exact
        if not wanted.any():
            return backend.zeros + np.nan
        weights, lower, upper = spread_out(self._shrinkage, backend.signal.shape[1])
        terms = Shrinkage(self._threshold.scaled[:, None] * weights, scales * lower, scales * upper)
        gap = lasso_gap(self._point, backend.gradient, backend.objective / 2, terms, self._parts)
        return np.where(wanted, gap, np.nan)

    def _estimated_excess(self, progress: Progress, gradient: np.ndarray) -> np.ndarray:
        size = np.sqrt(progress.size)
        gradient = self._less_round_off(gradient, 2 * self.backend.eps * self._curvature * size)
        lately = self._travelled[-1] - self._travelled[len(self._travelled) // 2]
        least = _MIN_LASSO_DISTANCE if self._has_threshold and not self._sought else _MIN_DISTANCE
        distance = np.minimum(lately, size) + least * size
        return gradient * np.where(size > 0, distance, np.sqrt(progress.step))

    def _measure(self, progress: Progress, excess: np.ndarray) -> np.ndarray:
        if self._sought:
            return self._sought.measure(progress, excess)
        smooth = np.maximum(self.backend.objective, 0) / 2
        objective = smooth + self._threshold.scaled * progress.norm
        return self._relative(excess, objective) + np.log(self._threshold.multiple)
