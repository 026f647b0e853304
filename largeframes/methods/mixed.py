"""What "auto" runs on a large DCT frame: conjugate gradients, but not the iterates of "cg"."""

import numpy as np

from largeframes.engines.base import LineEngine
from largeframes.engines.choose import build_engine
from largeframes.engines.completion import CompletionEngine
from largeframes.engines.mixed import MixedEngine
from largeframes.kernels.rows import ratio
from largeframes.methods.base import Signals, Spectrum
from largeframes.methods.conjugate_gradients import ConjugateGradients
from largeframes.methods.ritz import History
from largeframes.model.options import Options
from largeframes.model.problem import Problem

#: Newton's method converges so fast that a correction of this share leaves a far smaller error.
_ROUGH_STEP = 0.1

#: If a step's gain was foreseen to within this share, few coefficients still change sides.
_FORESEEN = 0.01


class MixedPrecision(ConjugateGradients):
    engine: MixedEngine

    @classmethod
    def build_engine(cls, problem: Problem, options: Options) -> LineEngine:
        return build_engine(problem, False, MixedEngine)

    def __init__(self, engine: MixedEngine, options: Options, spectrum: Spectrum) -> None:
        super().__init__(engine, options, spectrum)
        self._foreseen, self._tolerance = engine.objective, engine.zeros

    def step(self, signals: Signals) -> np.ndarray:
        self.engine.keep_true(signals.moving)
        return super().step(signals)

    def steps(self, signals: Signals) -> np.ndarray:
        """Skip the line search while the objective behaves like a quadratic.

        A step could then overshoot. But a slow run leaves single precision, and searches again.
        """
        engine = self.engine
        steps = ratio(engine.slope, engine.curvature)
        if not engine.data.piecewise:
            return steps
        surprised = ~(np.abs(engine.objective - self._foreseen) < self._tolerance)
        gain = steps * engine.slope
        self._foreseen, self._tolerance = engine.objective - gain, _FORESEEN * gain
        if engine.is_mixed and not surprised[signals.moving].any():
            return np.maximum(steps, 0)
        return engine.line_search(rtol=_ROUGH_STEP)


class Completion(MixedPrecision):
    """Its start, ``T* c``, counts for the error estimate as a first step from zero."""

    engine: CompletionEngine

    @classmethod
    def build_engine(cls, problem: Problem, options: Options) -> LineEngine:
        return build_engine(problem, False, CompletionEngine)

    def __init__(self, engine: CompletionEngine, options: Options, spectrum: Spectrum) -> None:
        super().__init__(engine, options, spectrum)
        if not engine.signal.any():
            self._first_optimality = self.reference

    def _final_ritz(self, moves: History, signal: int) -> float:
        return min(super()._final_ritz(moves, signal), self.engine.first_quotient[signal])
