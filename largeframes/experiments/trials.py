"""The trials of the paper's two experiments, with a new frame and unit vector in each."""

from dataclasses import replace
from typing import Any

import numpy as np

from largeframes.jobs.sweeps.job import BatchedTrial
from largeframes.kernels import rows
from largeframes.kernels.transforms.stack import StackedDCT, can_stack
from largeframes.operators.dct import DCTFrame
from largeframes.operators.maps import Space, frame_map
from largeframes.problem.call import Call
from largeframes.problem.definition import Problem
from largeframes.problem.model.measurements import Measurements, classify
from largeframes.problem.model.options import Options
from largeframes.problem.objective.losses.squares import Squares
from largeframes.problem.objective.states import LossCarrier
from largeframes.problem.objective.term import Context
from largeframes.problem.objective.total import Objective
from largeframes.solvers.backends.base import LineBackend
from largeframes.solvers.backends.choose import Outline, build_backend
from largeframes.solvers.backends.general import GeneralBackend
from largeframes.solvers.base import Method
from largeframes.solvers.conjugate_gradients import ConjugateGradients
from largeframes.solvers.diagnostics.spectrum import SpectrumOnDemand
from largeframes.solvers.loop import iterate
from largeframes.solvers.planner.methods import FRAME_METHODS, check_method, named_method
from largeframes.solvers.planner.plan import require_memory

#: Coefficients in one stacked batch: enough to hide Python's overhead, few enough for the cache.
_STACK_SIZE = 1 << 17

#: From this size one solve keeps all cores busy, and two might not fit in memory.
_LARGE = 1 << 20

_DOUBLE = np.dtype(float)


def frame_method(name: object, saturated: bool = False) -> type[Method]:
    method = named_method(name, FRAME_METHODS, "methods") or ConjugateGradients
    check_method(method, Call(saturation=1.0 if saturated else None), Objective())
    return method


class Experiment(BatchedTrial):
    """Either experiment: `level` saturates, while `noise` and `erased` are the other's damage."""

    def __init__(self, name: str, settings: dict[str, Any], sizes: list[int]) -> None:
        self.name, self.settings = f"largeframes.experiments.{name}", settings
        self.coordinates = {"error": {"iteration": np.arange(settings["iterations"] + 1)}}
        self.batch_size = _STACK_SIZE // max(sizes) if all(map(can_stack, sizes)) else None
        self.alone = max(sizes) >= _LARGE

    def __call__(self, rngs: list[np.random.Generator], **point: Any) -> dict[str, np.ndarray]:
        damage = {**self.settings, **point}
        methods, iterations, n, d = map(damage.pop, ("algorithm", "iterations", "n", "d"))
        # The frame is Parseval before the damage, so the paper's classical step is 1.
        options = Options(rtol=0, maxiter=iterations, relaxation=1.0)
        count = max(1, _STACK_SIZE // n) if can_stack(n) else 1
        parts = []
        for first in range(0, len(rngs), count):
            draws = _Draws(rngs[first : first + count], n, d, damage)
            errors = [draws.errors(frame_method(name), options) for name in methods]
            parts.append(np.stack(errors, axis=1))
        return {"error": np.concatenate(parts)}


class _Draws:
    """The frames, signals and damaged coefficients of a stack of short trials, or one long one."""

    def __init__(
        self, rngs: list[np.random.Generator], n: int, d: int, damage: dict[str, Any]
    ) -> None:
        self._n, self._stack = n, None
        if can_stack(n):
            self._supports: Any = np.array([rng.permutation(n)[:d] for rng in rngs])
            self._stack = StackedDCT(n, self._supports, 2, _DOUBLE, len(rngs))
            self._signals, coefficients = _unit_vectors(rngs, d), np.empty((len(rngs), n))
            self._stack.forward(self._signals, coefficients)
        else:
            frame = DCTFrame.random(n, d, rng=rngs[0])
            outline = Outline(frame.form, Objective(), None, _DOUBLE, keeps_residual=True)
            require_memory(outline, extra=8 * (n + 3 * d))
            self._supports, self._signals = [frame.support], _unit_vectors(rngs, d)
            coefficients = frame.matvec(self._signals[0])[None]
        self._data = _damaged(rngs, coefficients, **damage)

    def errors(self, method: type[Method], options: Options) -> np.ndarray:
        """Return one method's ``‖x - y_k‖`` for each trial."""
        if self._stack is None or method.needs_bounds:  # each frame has its own
            return np.concatenate(
                [self._alone(row, method, options) for row in range(len(self._signals))]
            )
        fit = LossCarrier(Squares(), Context(self._data, Space(self._n, _DOUBLE)), self._stack)
        backend = GeneralBackend(fit, self._signals.shape[1], self._data)
        return _errors(backend, self._signals, method, options, None)

    def _alone(self, row: int, method: type[Method], options: Options) -> np.ndarray:
        data, own = self._data, slice(row, row + 1)
        data = Measurements(
            data.targets[own], data.kinds[own], data.scales[own], data.exact[own], data.piecewise
        )
        problem = Problem(frame_map(DCTFrame(self._n, self._supports[row]).form, _DOUBLE), data)
        backend = build_backend(problem, method.keeps_residual)
        spectrum = SpectrumOnDemand(problem, None)
        return _errors(backend, self._signals[own], method, options, spectrum)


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
        data = classify(coefficients, _DOUBLE, [], (np.array(-level), np.array(level)))
        # Always, or a trial's arithmetic would depend on whether others in its batch saturate.
        return replace(data, piecewise=True)
    n = coefficients.shape[1]
    errors = _unit_vectors(rngs, n)
    errors *= noise
    coefficients += errors
    lost = np.zeros(coefficients.shape, bool)
    for rng, row in zip(rngs, lost, strict=True):
        drawn = rng.permutation(n) if can_stack(n) else rng.choice(n, erased, replace=False)
        row[drawn[:erased]] = True
    return classify(coefficients, _DOUBLE, [lost], None)


def _errors(
    backend: LineBackend, signals: np.ndarray, method: type[Method], options: Options, spectrum: Any
) -> np.ndarray:
    """Return ``‖x - y_k‖`` for each signal, from iteration 0. Only some methods need `spectrum`."""
    backend.set_signals(signals)  # to get them in the backend's own order and units
    truth = backend.signal.copy()
    backend.signal[:] = 0
    backend.start()
    squares = []

    def record(_iteration: int = 0) -> None:
        squares.append(rows.distance(backend.signal, truth))

    record()
    iterate(method(backend, options, spectrum), record)
    squares += squares[-1:] * (options.maxiter + 1 - len(squares))  # a run that ended stays put
    return np.sqrt(np.column_stack(squares)) / backend.data.scales[:, None]
