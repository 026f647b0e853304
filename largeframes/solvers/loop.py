"""The one loop that runs any method on any backend, and the stopping rules that all share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.problem.model import outcomes
from largeframes.problem.model.outcomes import Outcome
from largeframes.solvers.base import Method, Signals
from largeframes.solvers.monitor import current_monitor

#: The fewest iterations without a new best optimality or objective that count as a stall.
_PATIENCE = 40

#: After so many iterations, a fit has stopped gaining
_FIT_PATIENCE = 100
#: if the last half of the run took less than this share off the misfit.
_MIN_GAIN = 0.1

#: The most that a goal is tightened at once, since the error estimate improves on the way.
_MAX_TIGHTENING = 100

#: Given a mask of signals and whether they were just refreshed, returns by what factor the root of
#: each one's optimality must still fall.
Shortfalls = Callable[[np.ndarray, bool], np.ndarray]

#: Called after each iteration, with its number. A true return value stops the loop.
Observer = Callable[[int], object]


class StoppingRules:
    """Decides which signals still move.

    A signal that seems to have arrived waits. When none is left moving, one fresh look at the
    whole batch confirms each waiting signal or sends it on.
    """

    def __init__(self, method: Method, signals: Signals, shortfalls: Shortfalls | None) -> None:
        self._shortfalls = shortfalls
        self._method, self._backend, self._signals = method, method.backend, signals
        backend, options = method.backend, method.options
        self._tolerant = options.rtol > 0
        self._goal = options.rtol**2 * method.reference
        self._trigger = (
            np.maximum(self._goal, method.floor) if self._tolerant else backend.zeros - 1
        )
        self._noise = None
        if options.noise is not None and options.stops_at_noise:
            self._noise = backend.data.scaled_noise(options.noise) ** 2
        self._arrived = np.zeros(backend.batch, bool)  # by their optimality, not by the noise
        self._last_fresh = np.full(backend.batch, np.inf)
        self._watched: list[tuple[np.ndarray, np.ndarray]] = []
        self._best: np.ndarray | None = None  # the least optimality and objective before those
        self._misfits: list[np.ndarray] = []
        self.confirm(start=True)

    def review(self, iteration: int) -> None:
        """Look at the running optimality and misfit after a step."""
        signals = self._signals
        if self._shortfalls:
            self._tighten(signals.moving & ~self._short_of(self._trigger), fresh=False)
        short = self._short_of(self._trigger)
        if np.count_nonzero(short) < len(short):  # NaN waits too, for `confirm` to end it
            self._arrived |= signals.moving & ~(self._method.optimality > self._trigger)
            signals.moving &= short | self._method.continues_past_tolerance
        if self._tolerant:
            self._watch_progress(iteration)
            self._watch_fit()

    def _short_of(self, goal: np.ndarray) -> np.ndarray:
        """Return which signals have reached neither `goal` nor the noise level."""
        short = self._method.optimality > goal
        return short if self._noise is None else short & (self._backend.misfit > self._noise)

    def _tighten(self, arrived: np.ndarray, fresh: bool) -> None:
        """Set a lower goal for the signals that have `arrived` with too large an error."""
        if not (self._shortfalls and arrived.any()):
            return
        method, factors = self._method, self._shortfalls(arrived, fresh)
        short = factors > 1
        goal = method.optimality / (2 * np.clip(factors, 1, _MAX_TIGHTENING)) ** 2
        self._goal = np.where(short, goal, self._goal)
        self._trigger = np.where(short, np.maximum(goal, method.floor), self._trigger)
        if self._noise is not None:
            self._noise = np.where(short, -1.0, self._noise)

    def _watch_progress(self, iteration: int) -> None:
        """End signals that set no record during the last third of the run."""
        method, backend, signals = self._method, self._backend, self._signals
        self._watched.append((method.optimality, method.objective))
        if len(self._watched) < max(_PATIENCE, method.period, iteration // 3):
            return
        best, recent, self._watched = self._best, np.min(self._watched, axis=0), []
        self._best = recent if best is None else np.minimum(best, recent)
        if best is None:
            return
        same_optimality, same_objective = recent >= best - 16 * backend.eps * np.abs(best)
        stuck = signals.moving & same_objective
        method.close_stalled(signals, stuck, stuck & same_optimality)

    def _watch_fit(self) -> None:
        """End signals that are known not to be determined, once their fit gains little."""
        undetermined = self._method.options.undetermined
        if undetermined is None:
            return
        self._misfits.append(misfit := self._backend.misfit)
        if len(self._misfits) >= _FIT_PATIENCE:
            gain = self._misfits[len(self._misfits) // 2] - misfit
            self._signals.close(undetermined & (gain < _MIN_GAIN * misfit), outcomes.STALLED)

    def confirm(self, start: bool = False) -> None:
        """Judge the open signals by their fresh optimality, and set the rest moving."""
        optimality, signals = self._method.optimality, self._signals
        signals.close(~np.isfinite(optimality), outcomes.NOT_FINITE)
        if self._shortfalls:
            self._tighten(signals.open & ~self._short_of(self._goal), fresh=True)
        if self._tolerant:
            self._method.close_converged(signals, optimality <= self._goal)
        if self._noise is not None:
            signals.close(self._backend.misfit <= self._noise, outcomes.NOISE_LEVEL)
        if self._tolerant and not start and np.count_nonzero(signals.open):
            # The recurrence had drifted. Ask it for a factor of 4, and give up without a true 2.
            waited, self._arrived = self._arrived & ~signals.moving, np.zeros_like(self._arrived)
            if self._method.is_steady:
                signals.close(waited & (optimality > self._last_fresh / 4), outcomes.STALLED)
            self._last_fresh = np.where(waited, optimality, self._last_fresh)
            self._trigger = np.minimum(self._trigger, optimality / 16)
            self._best, self._watched = None, []
        signals.moving = signals.open.copy()

    def finish(self, stopped: bool, is_late: bool) -> list[Outcome]:
        """End whatever is still open, and return every signal's outcome."""
        method, signals = self._method, self._signals
        if stopped or is_late:
            last = outcomes.STOPPED if stopped else outcomes.OUT_OF_TIME
        elif self._tolerant:
            last = method.out_of_iterations.plus(method.advice)
            if method.takes_preconditioner and not method.options.preconditioned:
                last = last.plus("preconditioner='auto' may need fewer iterations.")
        else:
            method.close_converged(signals, method.optimality == 0)
            signals.close(~np.isfinite(method.optimality), outcomes.NOT_FINITE)
            last = outcomes.RAN_ITS_COURSE.plus(method.advice if method.keeps_residual else "")
        return [outcome or last for outcome in signals.outcomes]


class Run(NamedTuple):
    """How a loop went. Its arrays have one row per iteration and one column per signal."""

    outcomes: list[Outcome]
    steps: np.ndarray
    residuals: np.ndarray  #: the relative measure of optimality, from iteration 0
    fresh: bool  #: whether the last of those was computed from the signals


def iterate(
    method: Method,
    observe: Observer | None = None,
    shortfalls: Shortfalls | None = None,
    before: Run | None = None,
) -> Run:
    """Run `method` until every signal has an outcome, `observe` returns true, or time is up.

    The result's history continues that of any run `before`.
    """
    batch, maxiter = method.backend.batch, method.options.maxiter
    signals = Signals(batch)
    rules = StoppingRules(method, signals, shortfalls)
    steps: list[np.ndarray] = []
    optimality, fresh, stopped = [method.optimality], True, False
    running, monitor, is_late = np.count_nonzero(signals.open), current_monitor(), False
    while running and len(steps) < maxiter and not (stopped or is_late):
        steps.append(method.step(signals))
        rules.review(len(steps))
        stopped = observe is not None and bool(observe(len(steps)))
        monitor.count(method.name, method.worst_measure)
        fresh, is_late = False, monitor.is_out_of_time
        if stopped or is_late or len(steps) == maxiter or not np.count_nonzero(signals.moving):
            if fresh := bool(np.count_nonzero(signals.open & ~signals.moving)):
                method.refresh()
                rules.confirm()
            running = np.count_nonzero(signals.open)
        optimality.append(method.optimality)
    residuals = np.sqrt(np.array(optimality) * ratio(np.ones(batch), method.reference))
    sizes = np.array(steps).reshape(-1, batch)
    if before is not None:
        sizes = np.vstack([before.steps, sizes])
        residuals = np.vstack([before.residuals, residuals[1:]])
    return Run(rules.finish(stopped, is_late), sizes, residuals, fresh)
