"""Conjugate gradients on the entries that a box leaves free, with each step clipped to the box.

    p  = z + momentum * p            z: the gradient at the free entries
    y⁺ = clip(y + step * p)          step: the exact minimiser along p

The momentum is Polak and Ribière's. If clipping spoils a step, the signal goes only as far towards
``y⁺`` as pays, and the next direction is ``z``. That is a projected gradient step, which converges.
"""

import numpy as np

from largeframes.kernels import box
from largeframes.kernels.rows import ratio
from largeframes.kernels.shrinkage import Shrinkage
from largeframes.problem.objective.term import Ability
from largeframes.solvers.backends.choose import Choice, Outline, fused_system, general_backend
from largeframes.solvers.backends.general import GeneralBackend
from largeframes.solvers.base import Signals, Spectrum
from largeframes.solvers.line import check_adjoint
from largeframes.solvers.proximal import ProximalMethod, spread_out

#: A clipped step is taken whole if the best one is this share of it. At 1/2 it would gain nothing.
_ENOUGH = 0.55

#: The signal is taken to be at least this share of its norm away from the answer.
_MIN_DISTANCE = 0.005

#: How often the gradient is needed at the held entries, which a sparse matrix can otherwise skip.
_RELEASE_EVERY = 4

#: Its measure always falls quickly, so only a run this short takes more digits than were asked.
_SHORT_RUN = 100


class ProjectedConjugateGradients(ProximalMethod):
    name = "projected-cg"
    needs_of_loss = Ability.GRADIENT
    needs_of_penalties = Ability.GRADIENT | Ability.LIMITS
    backend: GeneralBackend

    @classmethod
    def choose_backend(cls, outline: Outline) -> Choice:
        system, (n, d) = fused_system(outline), outline.local_shape
        reason = system if isinstance(system, str) else "projected-cg has no fused passes"
        choice = general_backend(outline, reason)
        return choice._replace(size=choice.size + outline.dtype.itemsize * (n + 2 * d))

    def prepare(self, spectrum: Spectrum) -> None:
        backend, parts = self.backend, self.problem.frame.domain.parts
        terms, scales = self.problem.objective.split(parts == 2)[0], backend.data.scales[:, None]
        rows = (scales * backend.in_own_order(each, parts) for each in terms)
        shrinkage = Shrinkage(*(each.astype(backend.dtype) for each in rows))
        self._box, self._limits = shrinkage[1:], spread_out(shrinkage, backend.signal.shape[1])[1:]
        self._point, self._free = np.clip(backend.signal, *self._limits), 0 * backend.signal
        if not np.array_equal(backend.signal, self._point):
            backend.signal[:] = self._point
            backend.refresh()
        self._find_free()
        self._momenta, self._curvature = backend.zeros, backend.zeros
        self._gained = [backend.zeros]  # how far the objective has fallen, by iteration

    def _find_free(self) -> None:
        sums = box.find_free(self.backend.signal, self.backend.gradient, self._free, self._box)
        self._squared_free, self._overlap, self._squared_size = sums

    @property
    def continues_past_tolerance(self) -> np.ndarray | bool:
        return len(self._measures) <= _SHORT_RUN and super().continues_past_tolerance

    def step(self, signals: Signals) -> np.ndarray:
        backend, before = self.backend, self._squared_free
        if len(self._measures) == 1:
            backend.set_direction(backend.zeros)
            check_adjoint(backend, signals)
        box.set_direction(backend.signal, self._free, backend.direction, self._box, self._momenta)
        backend.transform_direction()
        steps = np.where(signals.moving, np.maximum(backend.line_search(), 0), 0)
        self._project(steps)
        shares = self._shares()
        gain = shares * (backend.slope + backend.try_step(shares)[0]) / 2
        self._gained.append(self._gained[-1] + np.maximum(gain, 0))
        self._advance(shares)
        # The direction now holds the step as a factor.
        momenta = ratio(np.maximum(self._squared_free - self._overlap, 0), before * steps)
        self._momenta = np.where(shares == 1, momenta, 0)
        self._record(signals, self._measure())
        self._close_at_round_off(signals, self._at_round_off)
        return steps * shares

    def _project(self, steps: np.ndarray) -> None:
        """Make ``p`` the way to ``clip(y + step * p)``."""
        backend = self.backend
        state = backend.signal, backend.direction, self._point, backend.spare
        clipped, length = box.project_step(*state, self._box, steps)
        backend.correct_direction(steps, backend.spare if clipped.any() else None)
        self._curvature = np.maximum(self._curvature, ratio(backend.curvature, length))

    def _shares(self) -> np.ndarray:
        """Return how much of the way to the clipped point to go."""
        backend = self.backend
        best = np.clip(backend.line_search(), 0, 1)
        whole = best >= _ENOUGH
        if backend.piecewise:
            whole &= backend.try_step(np.ones(backend.batch))[2] <= backend.objective
        return np.where(whole, 1.0, best)

    def _advance(self, shares: np.ndarray) -> None:
        backend = self.backend
        if len(self._measures) % _RELEASE_EVERY:
            backend.advance_at(shares, (self._free != 0) | (backend.direction != 0))
        else:
            backend.advance(shares)
        for row in (shares != 1).nonzero()[0]:
            self._point[row] = np.clip(backend.signal[row], *(side[row] for side in self._limits))
        backend.signal[:] = self._point  # exactly on its limits, where a sum would be rounded
        self._find_free()

    def refresh(self) -> None:
        self.backend.refresh()
        self._find_free()
        self._momenta = self.backend.zeros
        self._measures[-1] = self._measure()

    def _measure(self) -> np.ndarray:
        """Conjugate gradients gain more in the last third of a run than is left to gain."""
        backend, size = self.backend, np.sqrt(self._squared_size)
        round_off = 2 * backend.eps * self._curvature * size
        gradient = self._less_round_off(np.sqrt(self._squared_free), round_off)
        gain = self._gained[-1] - self._gained[2 * (len(self._gained) - 1) // 3]
        excess = np.maximum(gradient * _MIN_DISTANCE * size, gain * (gradient > 0))
        return self._relative(excess, np.maximum(backend.objective, 0) / 2)
