"""Conjugate gradients on the frame operator (Gröchenig, *Acceleration of the Frame Algorithm*).

    momentum = <g, z> / <previous g, previous z>
    step     = the exact minimiser along p

With saturation the misfit is only piecewise quadratic, and the momentum is Polak and Ribière's,
kept from turning negative.
"""

import numpy as np

from largeframes.engines.base import LineEngine
from largeframes.kernels.rows import ratio
from largeframes.methods.base import Signals, Spectrum
from largeframes.methods.line import LineMethod
from largeframes.methods.ritz import History, lanczos_ritz
from largeframes.model.options import Options


class ConjugateDirections:
    """The momenta that make each direction conjugate to those before it."""

    def __init__(self, engine: LineEngine) -> None:
        self._engine = engine
        self.restart()

    def restart(self) -> None:
        self._previous = self._engine.zeros

    def momenta(self) -> np.ndarray:
        engine, previous = self._engine, self._previous
        self._previous = engine.descent
        if engine.data.piecewise:
            return ratio(np.maximum(engine.descent - engine.overlap, 0), previous)
        return ratio(engine.descent, previous)


class ConjugateGradients(LineMethod):
    name = "cg"

    def __init__(self, engine: LineEngine, options: Options, spectrum: Spectrum) -> None:
        super().__init__(engine, options, spectrum)
        self._directions = ConjugateDirections(engine)

    def restart(self) -> None:
        self._directions.restart()

    def momenta(self) -> np.ndarray:
        return self._directions.momenta()

    def steps(self, signals: Signals) -> np.ndarray:
        return self.engine.line_search()

    def ritz(self, history: History) -> float:
        return lanczos_ritz(history)
