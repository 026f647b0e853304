"""The stopping rules, which every method shares and each signal of a batch meets on its own."""

import numpy as np

from largeframes.solvers import verdicts
from largeframes.solvers.maps import adjoint_tolerance
from largeframes.solvers.methods import Classical, GreedyEuclidean, Method
from largeframes.solvers.options import Options
from largeframes.solvers.verdicts import Verdict

#: A gradient carried by recurrence means nothing below this many round-offs.
_FLOOR = 4

#: The fewest iterations without a new best gradient or misfit that count as a stall.
_PATIENCE = 40

#: How many classical steps may overshoot while the active set is still settling.
_FORGIVEN = 20


class Monitor:
    """Decides which signals still move.

    A signal that seems to have arrived *waits*. When none is left moving, one fresh gradient
    for the whole batch confirms each waiting signal or sends it on.
    """

    def __init__(self, method: Method, options: Options, reference: np.ndarray) -> None:
        self._method, self._problem = method, method.problem
        problem = self._problem
        self.verdicts: list[Verdict | None] = [None] * problem.batch
        self.open = np.ones(problem.batch, bool)
        self.moving = self.open.copy()
        self._tolerant = options.rtol > 0
        self._goal = options.rtol**2 * reference
        self._floor = (_FLOOR * problem.eps) ** 2 * reference
        self._trigger = np.maximum(self._goal, self._floor) if self._tolerant else problem.zeros - 1
        self._noise = None if options.noise is None else (options.noise * problem.data.scales) ** 2
        # While fixed steps are short enough, the objective never exceeds its first value.
        self._ceiling = 2 * problem.objective + problem.eps
        self._overshoots = np.zeros(problem.batch, int)
        self._last_fresh = np.full(problem.batch, np.inf)
        self._watched: list[tuple[np.ndarray, np.ndarray]] = []
        self._best: np.ndarray | None = None  # the least gradient and objective before those
        self.confirm(start=True)

    def close(self, signals: np.ndarray, verdict: Verdict) -> None:
        """End those of the `signals` that are still open."""
        for signal in (signals & self.open).nonzero()[0]:
            self.verdicts[signal] = verdict
            self.open[signal] = self.moving[signal] = False

    def vet(self, steps: np.ndarray, first: bool) -> np.ndarray:
        """Return the steps that may be taken: none for a signal that waits or would be harmed."""
        problem = self._problem
        if first:
            self._check_adjoint()
        if self._method.fixed_steps:
            self._check_length(steps)
        allowed = self.moving if self._tolerant else self.moving & (problem.squares > self._floor)
        return np.where(allowed, steps, 0.0)

    def _check_length(self, steps: np.ndarray) -> None:
        problem = self._problem
        with np.errstate(over="ignore"):
            reach = steps * problem.curvature
            too_long = problem.objective + steps * (reach - 2 * problem.slope) > self._ceiling
        if type(self._method) is Classical:
            # Such a step proves that relaxation exceeds 2/B. With saturation, B can still shrink.
            self._overshoots += reach > (2 + 1e3 * problem.eps) * problem.descent
            too_long |= self._overshoots > (_FORGIVEN if problem.data.saturated else 0)
        self.close(too_long, verdicts.STEP_TOO_LONG)

    def _check_adjoint(self) -> None:
        """Compare ``<T p, r>`` with ``<p, T* r>``, both of which the first iteration has."""
        problem = self._problem
        size = np.sqrt(problem.curvature * problem.objective) + problem.descent
        tolerance = adjoint_tolerance(problem.dtype)
        self.close(~np.isfinite(size), verdicts.NOT_FINITE)
        self.close(
            np.abs(problem.slope - problem.descent) > tolerance * size, verdicts.WRONG_ADJOINT
        )

    def review(self, iteration: int) -> None:
        """Look at the running gradient and misfit after a step."""
        problem = self._problem
        self.moving &= problem.squares > self._trigger  # NaN waits too, and `confirm` ends it
        if self._noise is not None:
            self.moving &= problem.misfit > self._noise
        if self._tolerant:
            self._watch_progress(iteration)

    def _watch_progress(self, iteration: int) -> None:
        """End signals that set no record during the last third of the run."""
        problem = self._problem
        self._watched.append((problem.squares, problem.objective))
        if len(self._watched) < max(_PATIENCE, self._method.period, iteration // 3):
            return
        best, recent, self._watched = self._best, np.min(self._watched, axis=0), []
        self._best = recent if best is None else np.minimum(best, recent)
        self.close(~np.isfinite(problem.curvature), verdicts.NOT_FINITE)
        if best is None:
            return
        same_gradient, same_objective = recent >= best - 16 * problem.eps * np.abs(best)
        stuck = self.moving & same_objective
        if type(self._method) is GreedyEuclidean:  # its gradient sets records by chance
            self.close(stuck, verdicts.OSCILLATES)
        self.close(stuck & same_gradient & (self._overshoots > 0), verdicts.STEP_TOO_LONG)
        self.close(stuck & same_gradient, verdicts.STALLED)

    def confirm(self, start: bool = False) -> None:
        """Judge the open signals by a freshly computed gradient, and set the rest moving."""
        problem = self._problem
        squares = problem.squares
        self.close(~np.isfinite(squares), verdicts.NOT_FINITE)
        if self._tolerant:
            self.close(squares <= self._goal, verdicts.CONVERGED)
        if self._noise is not None:
            self.close(problem.misfit <= self._noise, verdicts.NOISE_LEVEL)
        if self._tolerant and not start and np.count_nonzero(self.open):
            # The recurrence had drifted. Ask it for a factor of 4, and give up without a true 2.
            waited = ~self.moving
            self.close(waited & (squares > self._last_fresh / 4), verdicts.STALLED)
            self._last_fresh = np.where(waited, squares, self._last_fresh)
            self._trigger = np.minimum(self._trigger, squares / 16)
            self._best, self._watched = None, []
        self.moving = self.open.copy()

    def finish(self, stopped: bool) -> list[Verdict]:
        """End whatever is still open, and return every signal's verdict."""
        if stopped:
            last = verdicts.STOPPED
        elif self._tolerant:
            last = verdicts.OUT_OF_ITERATIONS
        else:
            self.close(self._problem.squares == 0, verdicts.CONVERGED)
            self.close(~np.isfinite(self._problem.squares), verdicts.NOT_FINITE)
            last = verdicts.RAN_ITS_COURSE
        if type(self._method) is GreedyEuclidean and not stopped:
            last = last.plus("On noisy coefficients this method cannot converge; use 'greedy'.")
        return [verdict or last for verdict in self.verdicts]
