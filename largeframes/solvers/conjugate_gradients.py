"""Conjugate gradients on the frame operator (Gröchenig, *Acceleration of the Frame Algorithm*).

    momentum = <g, z> / <previous g, previous z>
    step     = the exact minimiser along p

With saturation the misfit is only piecewise quadratic, and the momentum is Polak and Ribière's,
kept from turning negative.
"""

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.problem.definition import Problem
from largeframes.problem.model.options import Options
from largeframes.solvers.backends.base import LineBackend
from largeframes.solvers.backends.choose import Choice, Outline, fused_system, line_backend
from largeframes.solvers.backends.completion import CompletionBackend, can_complete
from largeframes.solvers.backends.mixed import MixedBackend
from largeframes.solvers.base import Signals, Spectrum
from largeframes.solvers.line import LineMethod
from largeframes.solvers.ritz import History, lanczos_ritz

#: Newton's method converges so fast that a correction of this share leaves a far smaller error.
_ROUGH_STEP = 0.1

#: If a step's gain was foreseen to within this share, few coefficients still change sides.
_FORESEEN = 0.01


class ConjugateDirections:
    """The momenta that make each direction conjugate to those before it."""

    def __init__(self, backend: LineBackend) -> None:
        self._backend = backend
        self.restart()

    def restart(self) -> None:
        self._previous = self._backend.zeros

    def momenta(self) -> np.ndarray:
        backend, previous = self._backend, self._previous
        self._previous = backend.descent
        if backend.piecewise:
            return ratio(np.maximum(backend.descent - backend.overlap, 0), previous)
        return ratio(backend.descent, previous)


class ConjugateGradients(LineMethod):
    name = "cg"
    advice = ""

    def __init__(self, backend: LineBackend, options: Options, spectrum: Spectrum) -> None:
        super().__init__(backend, options, spectrum)
        self._directions = ConjugateDirections(backend)

    def restart(self) -> None:
        self._directions.restart()

    def momenta(self) -> np.ndarray:
        return self._directions.momenta()

    def steps(self, signals: Signals) -> np.ndarray:
        return self.backend.line_search()

    def ritz(self, history: History) -> float:
        return lanczos_ritz(history)


class MixedPrecision(ConjugateGradients):
    """What "auto" runs on a large DCT frame. Its iterates are not those of "cg"."""

    name = "mixed-cg"
    backend: MixedBackend

    @classmethod
    def obstacle(cls, problem: Problem, options: Options) -> str:
        data = problem.data
        # Only a run to a tolerance ends on a fresh gradient, and a rough misfit cannot meet noise.
        if options.rtol == 0 or options.noise is not None or data.targets.dtype != np.float64:
            return "it needs double precision, an rtol above 0, and no noise"
        if problem.regularizer is None and data.exact.min() < problem.frame.shape[1]:
            return "without a frame, nothing takes its round-off out of the null space"
        system = fused_system(Outline.of(problem))
        return system if isinstance(system, str) else ""

    @classmethod
    def choose_backend(cls, outline: Outline) -> Choice:
        return line_backend(outline, MixedBackend)

    def __init__(self, backend: MixedBackend, options: Options, spectrum: Spectrum) -> None:
        super().__init__(backend, options, spectrum)
        self._foreseen, self._tolerance = backend.objective, backend.zeros

    def step(self, signals: Signals) -> np.ndarray:
        self.backend.keep_true(signals.moving)
        return super().step(signals)

    def steps(self, signals: Signals) -> np.ndarray:
        """Skip the line search while the objective behaves like a quadratic.

        A step could then overshoot. But a slow run leaves single precision, and searches again.
        """
        backend = self.backend
        steps = ratio(backend.slope, backend.curvature)
        if not backend.piecewise:
            return steps
        surprised = ~(np.abs(backend.objective - self._foreseen) < self._tolerance)
        gain = steps * backend.slope
        self._foreseen, self._tolerance = backend.objective - gain, _FORESEEN * gain
        if backend.is_mixed and not surprised[signals.moving].any():
            return np.maximum(steps, 0)
        return backend.line_search(rtol=_ROUGH_STEP)


class Completion(MixedPrecision):
    """Its start, ``T* c``, counts for the error estimate as a first step from zero."""

    name = "completion"
    backend: CompletionBackend

    @classmethod
    def obstacle(cls, problem: Problem, options: Options) -> str:
        if reason := super().obstacle(problem, options):
            return reason
        system = fused_system(Outline.of(problem))
        is_able = not isinstance(system, str) and can_complete(system, problem.data)
        return "" if is_able else "it needs a bare DCT frame with a few erasures, shared by all"

    @classmethod
    def choose_backend(cls, outline: Outline) -> Choice:
        return line_backend(outline, CompletionBackend)

    def __init__(self, backend: CompletionBackend, options: Options, spectrum: Spectrum) -> None:
        super().__init__(backend, options, spectrum)
        if not backend.signal.any():
            self._first_optimality = self.reference

    def _final_ritz(self, moves: History, signal: int) -> float:
        return min(super()._final_ritz(moves, signal), self.backend.first_quotient[signal])
