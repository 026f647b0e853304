"""The augmented Lagrangian method with semismooth Newton steps (Li, Sun and Toh 2018).

Each term gives way to its Moreau envelope, whose gradient at ``K y + u / step`` is the next dual
variable. Newton's method minimises their sum. The duals then take their next values, which makes
``Σ K* u = 0``: they are feasible, so the terms' Fenchel gaps add up to a duality gap. The steps
grow until that gap is small. No part of this minds how the problem is conditioned.
"""

import numpy as np

from largeframes.operators.forms.split import Split
from largeframes.problem.definition import Problem
from largeframes.problem.model import outcomes
from largeframes.problem.objective.losses.squares import equivalent_weight
from largeframes.problem.objective.term import Ability
from largeframes.solvers.backends.base import Backend
from largeframes.solvers.backends.choose import Choice, Outline
from largeframes.solvers.base import Signals, Spectrum
from largeframes.solvers.newton.lagrangian import iterates
from largeframes.solvers.newton.system import dense_systems
from largeframes.solvers.proximal import POLISH, ProximalMethod


class _Signals(Backend):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.data)
        self.signal = np.zeros((self.batch, problem.frame.shape[1]))
        problem.check_adjoint()
        self.applications, self.systems = 2 + self.signal.shape[1], list(dense_systems(problem))

    def start(self, x0: np.ndarray | None = None) -> None:
        self.misfit_at_zero = np.array([system.misfit_at_zero for system in self.systems])
        self.misfit, self.objective = self.misfit_at_zero.copy(), self.misfit_at_zero.copy()
        if x0 is not None:
            self.set_signals(x0)
        for row, system in zip(self.signal, self.systems, strict=True):
            row[:] = np.clip(row / system.gains, system.lower, system.upper) * system.gains


class Newton(ProximalMethod):
    name = "newton"
    needs_of_loss = needs_of_penalties = Ability.HESSIAN
    backend: _Signals

    @classmethod
    def choose_backend(cls, outline: Outline) -> Choice:
        size = 5 * outline.dtype.itemsize * 2 * dense_rows(outline) * outline.frame.shape[1]
        return Choice(
            outline.frame.path if isinstance(outline.frame, Split) else "dense", size, _Signals
        )

    def prepare(self, spectrum: Spectrum) -> None:
        backend, options = self.backend, self.options
        goal = options.rtol / POLISH if options.polishes else options.rtol
        self._runs = [
            iterates(system, signal / system.gains, goal, resolution)
            for system, signal, resolution in zip(
                backend.systems, backend.signal, self._resolution, strict=True
            )
        ]
        self._running, self._squared_duals = np.ones(backend.batch, bool), backend.zeros.copy()

    @property
    def continues_past_tolerance(self) -> np.ndarray | bool:
        return self._running & (len(self._measures) <= self.options.maxiter)

    @property
    def weight(self) -> np.ndarray | None:
        if not self.problem.objective.loss.is_constraint:
            return None
        noise = self.backend.data.scaled_noise(self.problem.noise)
        return equivalent_weight(noise, self._squared_duals)

    def step(self, signals: Signals) -> np.ndarray:
        backend, measures = self.backend, self._measures[-1].copy()
        steps = 1.0 * signals.moving
        for row in (signals.moving & self._running).nonzero()[0]:
            try:
                best = next(self._runs[row])
            except StopIteration as end:
                self._running[row] = False
                if end.value or (self.options.rtol and measures[row] > self.options.rtol):
                    signals.close(np.arange(backend.batch) == row, end.value or outcomes.STALLED)
                continue
            backend.signal[row] = best.signal * backend.systems[row].gains
            measures[row], self._squared_duals[row] = best.measure, best.squared_dual
            backend.misfit[row] = best.misfit
            self._proved[row], self._vanished[row] = not best.vanished, best.vanished
        self._record(signals, measures)
        return steps

    def refresh(self) -> None:
        """Every measure is already fresh."""


def dense_rows(outline: Outline) -> int:
    """Return how many rows the matrices of all terms have."""
    n, d = outline.frame.shape
    return n + sum(each.form.shape[0] if each.form else d for each in outline.objective.penalties)
