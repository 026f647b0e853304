"""The one loop that runs any method on any problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.solvers.methods import Method
from largeframes.solvers.monitor import Monitor
from largeframes.solvers.options import Options
from largeframes.solvers.problem import Problem
from largeframes.solvers.verdicts import Verdict


class History(NamedTuple):
    """The scalars of each iteration: one row per iteration, one column per signal."""

    momenta: np.ndarray
    steps: np.ndarray
    curvature: np.ndarray
    descent: np.ndarray  #: before the step
    overlap: np.ndarray  #: after it
    next_descent: np.ndarray


@dataclass(frozen=True)
class Run:
    verdicts: list[Verdict]
    records: np.ndarray  #: the fields of `History`, by iteration, by signal
    residuals: np.ndarray
    fresh: bool  #: whether the problem's gradient was computed from its signal at the end

    @property
    def history(self) -> History:
        return History(*self.records)

    def moves(self, signal: int) -> History:
        """Return one signal's history, without the iterations in which it stood still."""
        own = self.records[:, :, signal]
        return History(*own[:, own[History._fields.index("steps")] > 0])


def start(problem: Problem, x0: np.ndarray | None) -> np.ndarray:
    """Put `problem` at its starting point, and return ``‖g‖²`` at ``y = 0``."""
    problem.refresh(at_zero=True)
    reference = problem.squares
    if x0 is not None:
        # Where the gradient vanishes at zero, zero is the answer, and no tolerance has a scale.
        problem.set_signals(x0 * (reference > 0)[:, None])
        problem.refresh()
    return reference


def iterate(
    method: Method,
    options: Options,
    reference: np.ndarray,
    observe: Callable[[int], object] | None = None,
) -> Run:
    """Run `method` until every signal has a verdict, or `observe(iteration)` returns true."""
    problem = method.problem
    monitor = Monitor(method, options, reference)
    records: list[tuple[np.ndarray, ...]] = []
    squares, fresh, stopped = [problem.squares], True, False
    running = np.count_nonzero(monitor.open)
    while running and len(records) < options.maxiter and not stopped:
        momenta, descent = method.momenta(), problem.descent
        problem.aim(momenta)
        steps = monitor.vet(method.steps(), first=not records)
        problem.advance(steps)
        records.append(
            (momenta, steps, problem.curvature, descent, problem.overlap, problem.descent)
        )
        monitor.review(len(records))
        stopped = observe is not None and bool(observe(len(records)))
        fresh = False
        if stopped or len(records) == options.maxiter or not np.count_nonzero(monitor.moving):
            if fresh := bool(np.count_nonzero(monitor.open & ~monitor.moving)):
                problem.refresh()
                monitor.confirm()
                method.restart()
            running = np.count_nonzero(monitor.open)
        squares.append(problem.squares)
    columns = np.array(records).reshape(-1, len(History._fields), problem.batch).swapaxes(0, 1)
    residuals = np.sqrt(np.array(squares) * ratio(np.ones(problem.batch), reference))
    return Run(monitor.finish(stopped), columns, residuals, fresh)
