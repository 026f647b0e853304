"""The one loop that runs any method on any problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from largeframes.solvers.methods import Method
from largeframes.solvers.monitor import Monitor
from largeframes.solvers.options import Options
from largeframes.solvers.problem import Problem, ratio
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
    history: History
    residuals: np.ndarray
    fresh: bool  #: whether the problem's gradient was computed from its signal at the end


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
    running = monitor.open.any()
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
        if stopped or len(records) == options.maxiter or not monitor.moving.any():
            if fresh := bool((monitor.open & ~monitor.moving).any()):
                problem.refresh()
                monitor.confirm()
                method.restart()
            running = monitor.open.any()
        squares.append(problem.squares)
    columns = np.array(records).reshape(-1, len(History._fields), problem.batch).swapaxes(0, 1)
    residuals = np.sqrt(np.array(squares) * ratio(np.ones(problem.batch), reference))
    return Run(monitor.finish(stopped), History(*columns), residuals, fresh)
