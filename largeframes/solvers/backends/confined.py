"""The general backend within a box, with a preconditioner that follows the terms."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from largeframes.kernels import box, rows
from largeframes.kernels.shrinkage import for_broadcast, repeated
from largeframes.operators.maps import OperatorMap
from largeframes.problem.definition import Problem
from largeframes.problem.evaluation import GUESS_APPLICATIONS, forgets_its_start, local_means
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.losses.base import to_residual
from largeframes.problem.objective.states import Carrier
from largeframes.solvers.backends.general import GeneralBackend
from largeframes.solvers.preconditioning import (
    CurvaturePreconditioner,
    FrameCurvature,
    Preconditioner,
)

#: The reach follows this multiple of the best steps, so that it seldom cuts one short.
_HEADROOM = 1.5

#: It shrinks by this factor when a cut direction does not descend.
_RETREAT = 4

#: A line is searched up to this multiple of it. Outside the box the objective may fall for ever.
_MAX_OVERREACH = 1e4

#: A reach stays within the range of single precision.
_TINY_REACH = 1e-30

#: A held entry goes onto its limit from within this share of the signal's typical size.
_SNAP = 1e-7


class ConfinedBackend(GeneralBackend):
    """Its signals never leave the box; `kernels/box.py` says how.

    `spare` holds ``g``, and `gradient` the preconditioned gradient of the free entries. Norms are
    in the metric of the preconditioner's diagonal.
    """

    preconditioner: Preconditioner

    def __init__(self, fit: Carrier, problem: Problem) -> None:
        space, data, objective = problem.frame.domain, problem.data, problem.objective
        self.penalties = [each.carrier(space, data) for each in objective.beside_box]
        super().__init__(fit, space.dimensions, data, self.penalties)
        self._problem, self._free = problem, np.zeros_like(self.signal)
        self._room, self._has_box = self._free, objective.box.has_limits
        sides = (
            repeated(side, space.parts, space.dimensions, np.dtype(float))
            for side in objective.box[1:]
        )
        with np.errstate(over="ignore"):  # a limit that is out of range is as good as none
            self._limits = [np.outer(data.scales, side).astype(self.dtype) for side in sides]
        self.piecewise |= self._has_box
        self._reach, self._snap = np.ones(self.batch), self.zeros
        self.largest_curvature = self.zeros

    def start(self, x0: np.ndarray | None = None) -> None:
        """The first gradient has to wait for `begin`."""
        self.misfit_at_zero = np.sum(self._problem.each_part(_energy), axis=0)
        if x0 is None and forgets_its_start(self._problem):
            x0, self.applications = local_means(self._problem), GUESS_APPLICATIONS
        if x0 is not None:
            self.set_signals(x0)
        limits = (for_broadcast(each, self.signal.shape[1]) for each in self._limits)
        np.clip(self.signal, *limits, out=self.signal)

    def hides_adjoint(self) -> bool:
        return False

    def begin(self, curvature: Callable[[], FrameCurvature], multipliers: Sequence[Any]) -> None:
        objective = self._problem.objective
        if not (objective.loss.is_for_counts or any(each.is_prior for each in objective.penalties)):
            self.preconditioner = Preconditioner(self.signal)
            self._find_first_reach()
            return
        self.preconditioner = CurvaturePreconditioner(self._problem, curvature(), self.penalties)
        curvatures = self.preconditioner.first_curvatures()
        for penalty, own, saved in zip_longest(
            self.penalties, curvatures, multipliers[: len(curvatures)]
        ):
            penalty.start_envelope(self.signal, own, saved)
        self._restart(renews=True)

    def _find_first_reach(self) -> None:
        """With no preconditioner, only the gradient's own line tells how long a step is."""
        self._reach = self.zeros + _TINY_REACH
        self._restart(renews=False)
        if self._has_box:
            self.set_direction(self.zeros)
            self._reach = self.zeros + np.inf
            best = super().line_search()
            self._reach = np.where(best > 0, _HEADROOM * best, 1)
            self._precondition_free()

    def refresh(self, at_zero: bool = False) -> None:
        """Put all held entries onto their limits first."""
        self._find_free(self.zeros + np.inf)
        self._restart(renews=False)

    def _restart(self, renews: bool) -> None:
        self.applications += 1
        for carrier in self._carriers:
            carrier.reset(self.signal)
        self.direction[:] = 0
        self.advance(self.zeros, renews)

    def set_direction(self, momenta: np.ndarray) -> None:
        vectors = self.signal, self.spare, self.gradient, self.direction
        length = box.set_direction(*vectors, self._box, self._reach, momenta)
        self.transform_direction()
        seen = np.minimum(rows.ratio(self.curvature, length), self.preconditioner.max_curvature)
        self.largest_curvature = np.maximum(self.largest_curvature, seen)

    @property
    def longest_steps(self) -> np.ndarray | float:
        return _MAX_OVERREACH * self._reach if self._has_box else np.inf

    def line_search(self, wanted: np.ndarray | None = None, rtol: float = 0.0) -> np.ndarray:
        best, reach = np.maximum(super().line_search(wanted, rtol), 0), self._reach
        if not self._has_box:
            return best
        following = np.where(best > 0, np.sqrt(reach * _HEADROOM * best), reach / _RETREAT)
        self._reach = np.maximum(following, _TINY_REACH)
        return np.minimum(best, reach)

    def advance(self, steps: np.ndarray, renews: bool = False) -> None:
        """If it `renews`, the preconditioner follows the terms to where they then stand."""
        rows.move(self.signal, self.direction, steps, self.direction, self.direction)
        self._gather_gradient(steps)
        if renews:
            self.preconditioner.renew()
        self.preconditioner.follow(self.signal, self.spare)
        self._precondition_free()

    def _precondition_free(self) -> None:
        self._find_free(self._snap)
        self.preconditioner.apply(self._free, self.gradient)
        self.descent = rows.dot(self._free, self.gradient)
        if self._has_box:
            self._snap = _SNAP * np.sqrt(self.squared_signal() / self.signal.shape[1])

    @property
    def _box(self) -> box.Box:
        return self._limits[0], self._limits[1], self.preconditioner.inverse_curvatures

    def _find_free(self, snap: np.ndarray) -> None:
        vectors = self.signal, self.spare, self._free, self.gradient
        sums = box.find_free(*vectors, self._box, self._reach, snap)
        self.squared_gradient, self.overlap, self.squared_size, self.pending = sums

    @property
    def gap(self) -> np.ndarray:
        """Fenchel's, of the terms that have multipliers."""
        return self.zeros + sum(each.gap for each in self.penalties)


def _energy(_: OperatorMap, data: Measurements) -> np.ndarray:
    return to_residual(np.zeros(data.kinds.shape, data.targets.dtype), data)
