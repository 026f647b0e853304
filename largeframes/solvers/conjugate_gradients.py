"""Conjugate gradients on the frame operator (Gröchenig, *Acceleration of the Frame Algorithm*).

    momentum = <g, z> / <previous g, previous z>
    step     = the exact minimiser along p

With saturation the misfit is only piecewise quadratic, and the momentum is Polak and Ribière's,
kept from turning negative.
"""

import numpy as np

from largeframes.kernels.rows import ratio
from largeframes.problem.model.options import Options
from largeframes.solvers.backends.base import LineBackend
from largeframes.solvers.base import Signals, Spectrum
from largeframes.solvers.line import LineMethod
from largeframes.solvers.ritz import History, lanczos_ritz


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
