"""The trials of the paper's two experiments, with a new frame and unit vector in each."""

from dataclasses import replace
from typing import Any

import numpy as np

from largeframes.kernels import rows
from largeframes.kernels.stack import StackedDCT, can_stack
from largeframes.operators.dct import DCTFrame
from largeframes.solvers import driver
from largeframes.solvers.general import GeneralProblem
from largeframes.solvers.maps import frame_map
from largeframes.solvers.measurements import Measurements, measure
from largeframes.solvers.options import Options, estimate_spectrum, make_method
from largeframes.solvers.paths import build_problem, require_memory
from largeframes.solvers.problem import Problem, Statement
from largeframes.sweeps.job import BatchedTrial

#: Coefficients in one stacked batch: enough to hide Python's overhead, few enough for the cache.
_STACK_SIZE = 1 << 17

#: From this size one solve keeps all cores busy, and two might not fit in memory.
_LARGE = 1 << 20

_DOUBLE = np.dtype(float)


class Experiment(BatchedTrial):
    """Either experiment: `level` saturates, while `noise` and `erased` are the other's damage."""

    def __init__(self, name: str, settings: dict[str, Any], sizes: list[int]) -> None:
        self.name, self.settings = f"largeframes.experiments.{name}", settings
        self.coordinates = {"error": {"iteration": np.arange(settings["iterations"] + 1)}}
        self.batch_size = _STACK_SIZE // max(sizes) if all(map(can_stack, sizes)) else None
        self.alone = max(sizes) >= _LARGE

    def __call__(self, rngs: list[np.random.Generator], **point: Any) -> dict[str, np.ndarray]:
        given = {**self.settings, **point}
        method, n, d = given.pop("algorithm"), given.pop("n"), given.pop("d")
        # The frame is Parseval before the damage, so the paper's classical step is 1.
        options = Options(method, rtol=0, maxiter=given.pop("iterations"), relaxation=1.0)
        if can_stack(n) and method != "chebyshev":  # which needs each frame's own bounds
            count = max(1, _STACK_SIZE // n)
            parts = [
                _stacked(rngs[i : i + count], n, d, options, given)
                for i in range(0, len(rngs), count)
            ]
        else:
            parts = [_single(rng, n, d, options, given) for rng in rngs]
        return {"error": np.concatenate(parts)}


def _stacked(
    rngs: list[np.random.Generator], n: int, d: int, options: Options, damage: dict[str, Any]
) -> np.ndarray:
    frames = StackedDCT(
        n, np.array([rng.permutation(n)[:d] for rng in rngs]), 2, _DOUBLE, len(rngs)
    )
    signals, coefficients = _unit_vectors(rngs, d), np.empty((len(rngs), n))
    frames.forward(signals, coefficients)
    problem = GeneralProblem(frames, d, _damaged(rngs, coefficients, **damage))
    return _errors(problem, signals, options)


def _single(
    rng: np.random.Generator, n: int, d: int, options: Options, damage: dict[str, Any]
) -> np.ndarray:
    # Short frames are drawn as in a stack, so that every method meets the same trials.
    frame = DCTFrame(n, rng.permutation(n)[:d]) if can_stack(n) else DCTFrame.random(n, d, rng=rng)
    require_memory(frame, _DOUBLE, batch=1, plain=True, needs_residual=True, extra=8 * (n + 2 * d))
    signals = _unit_vectors([rng], d)
    data = _damaged([rng], frame.matvec(signals[0])[None], **damage)
    statement = Statement(frame_map(frame, _DOUBLE), data)
    if options.method == "chebyshev":
        options = replace(options, bounds=estimate_spectrum(statement)[:2])
    return _errors(build_problem(statement, options.needs_misfit), signals, options)


def _unit_vectors(rngs: list[np.random.Generator], size: int) -> np.ndarray:
    vectors = np.empty((len(rngs), size))
    for rng, vector in zip(rngs, vectors, strict=True):
        rng.standard_normal(out=vector)
    vectors /= np.sqrt(rows.dot(vectors, vectors))[:, None]
    return vectors


def _damaged(
    rngs: list[np.random.Generator],
    coefficients: np.ndarray,
    erased: int = 0,
    noise: float = 0.0,
    level: float | None = None,
) -> Measurements:
    if level is not None:
        np.clip(coefficients, -level, level, out=coefficients)
        data = measure(coefficients, _DOUBLE, [], (np.array(-level), np.array(level)))
        # Always, or a trial's arithmetic would depend on whether others in its batch saturate.
        return replace(data, saturated=True)
    n = coefficients.shape[1]
    errors = _unit_vectors(rngs, n)
    errors *= noise
    coefficients += errors
    lost = np.zeros(coefficients.shape, bool)
    for rng, row in zip(rngs, lost, strict=True):
        row[
            rng.permutation(n)[:erased] if can_stack(n) else rng.choice(n, erased, replace=False)
        ] = True
    return measure(coefficients, _DOUBLE, [lost], None)


def _errors(problem: Problem, signals: np.ndarray, options: Options) -> np.ndarray:
    """Return ``‖x - y_k‖`` for each signal, from iteration 0."""
    problem.set_signals(signals)  # to get them in the problem's own order and units
    truth = problem.signal.copy()
    problem.signal[:] = 0
    reference = driver.start(problem, None)
    squares = []

    def record(_iteration: int = 0) -> None:
        squares.append(rows.distance(problem.signal, truth))

    record()
    driver.iterate(
        make_method(options, problem, lambda: options.bounds or (1, 1)), options, reference, record
    )
    squares += squares[-1:] * (options.maxiter + 1 - len(squares))  # a run that ended stays put
    return np.sqrt(np.column_stack(squares)) / problem.data.scales[:, None]
