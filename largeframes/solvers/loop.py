"""The one loop that runs any method on any backend."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.problem.model.outcomes import Outcome
from largeframes.solvers.base import Method, Signals
from largeframes.solvers.monitor import current_monitor
from largeframes.solvers.stopping import Shortfalls, StoppingRules

#: Called after each iteration, with its number. A true return value stops the loop.
Observer = Callable[[int], object]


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
