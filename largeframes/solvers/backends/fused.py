"""The backend for a large DCT frame, whose vectors stay in the order of the tiles throughout."""

from collections.abc import Iterable
from itertools import cycle

import numpy as np

from largeframes.kernels.passes import (
    BEGIN,
    FINISH,
    GATHER,
    LOAD,
    MASK,
    OF_SIGNAL,
    PIECE,
    RECUR,
    SCATTER,
    STORE,
    SUMS,
    TRY_STEP,
    UPDATE,
    WEIGH,
    Diagonals,
    Vectors,
)
from largeframes.kernels.runtime.simd import aligned
from largeframes.kernels.shrinkage import Progress, Shrinkage
from largeframes.kernels.tiled_dct import Runner, TiledDCT
from largeframes.kernels.transforms.layout import Layout, to_tiles
from largeframes.operators.forms.cosine import Cosine
from largeframes.problem.model.measurements import Measurements
from largeframes.solvers.backends.base import LineBackend
from largeframes.solvers.backends.cosine_system import (
    CosineSystem,
    idle_misfit,
    in_cosine_order,
    unit,
)
from largeframes.support import checks


class FusedBackend(LineBackend):
    """Runs the passes of `kernels.passes`, on one real signal after another.

    The DCT is real, so a complex signal is two real ones that share their steps. With
    `keeps_residual` the backend carries the residual, as the general one does. Without, it carries
    only the gradient, which saves a pass and an array but cannot handle saturation.
    """

    def __init__(self, system: CosineSystem, data: Measurements, keeps_residual: bool) -> None:
        super().__init__(data)
        self.keeps_residual = keeps_residual
        self._parts = data.targets.shape[1] // system.outer.shape[0]
        self._idle_misfit = idle_misfit(data, system.outer)
        moved = in_cosine_order(data, system.outer)
        self._targets, self._weigh = moved.targets, WEIGH * (moved.weights is not None)
        self._dct = self._transform(system.cosine, moved)
        self._runner = Runner(self._dct.plan)
        self._read_diagonals(system)
        self.signal = np.zeros((self.batch, self._parts * len(self._dct.order.offsets)), self.dtype)
        self.gradient = self._room = np.zeros(self.signal.shape, self.dtype)
        self._vectors = list(map(self._allocate, *map(self._halves, (self.signal, self.gradient))))
        self._attach_damage(moved)

    def _transform(self, cosine: Cosine, data: Measurements) -> TiledDCT:
        """Return the transform that the steps apply."""
        return cosine.tiled(self.dtype)

    def _attach_damage(self, data: Measurements) -> None:
        self._attach("kinds", self._tiled(self._interleaved(data.kinds)))
        if data.half_steps is not None:
            self._attach("widths", self._tiled(self._interleaved(data.half_steps)))
        if data.weights is not None:  # one row may serve all signals, and serves both parts
            rows = [row for row in self._tiled(data.weights) for _ in range(self._parts)]
            self._attach("weights", cycle(rows))

    def _attach(self, name: str, rows: Iterable[np.ndarray]) -> None:
        """Give each real signal's vectors their own of the `rows`."""
        pairs = zip(self._vectors, rows, strict=False)
        self._vectors = [vectors._replace(**{name: row}) for vectors, row in pairs]

    def _read_diagonals(self, system: CosineSystem) -> None:
        gains, self._phases = system.gains, None
        if gains.dtype.kind == "c":  # the backend then holds the signal turned by these phases
            gains, self._phases = np.asarray(np.abs(gains)), unit(gains)
        self._diagonals, self._penalty = None, self.zeros
        self.preconditioned = bool((system.inverse != 1).any())
        if self.preconditioned:
            self.preconditioner_norm = self.zeros
        if self.preconditioned or system.penalty.any() or (gains != 1).any():
            self._diagonals = Diagonals(
                *map(self.in_own_order, (gains, system.penalty, system.inverse))
            )

    def in_own_order(self, diagonal: np.ndarray, parts: int = 1) -> np.ndarray:
        if diagonal.ndim == 0:
            return np.full(PIECE, diagonal, self.dtype)
        result = np.empty(len(diagonal), self.dtype)
        self._dct.order.sort(diagonal, result, 1.0)
        return result

    def _tiled(self, rows: Iterable[np.ndarray]) -> list[np.ndarray]:
        """Return each row in the order of the coefficients' tiles. Their padding is 0: erased."""
        results = []
        for row in rows:
            results.append(aligned(self._dct.slots, row.dtype))
            to_tiles(self._dct.coefficient_side, row, results[-1])
        return results

    def _halves(self, rows: np.ndarray) -> np.ndarray:
        """View signals in the backend's order, real parts and then imaginary ones, as real ones."""
        return rows.reshape(len(rows) * self._parts, -1)

    def _interleaved(self, rows: np.ndarray) -> list[np.ndarray]:
        """View rows in the caller's order, where the parts alternate, as real ones."""
        return [row[part :: self._parts] for row in rows for part in range(self._parts)]

    def _allocate(self, signal: np.ndarray, gradient: np.ndarray) -> Vectors:
        vectors = self._dct.vectors(signal)._replace(
            gradient=gradient, direction=np.empty_like(signal)
        )
        if self.keeps_residual:
            return vectors._replace(deviation=aligned(self._dct.slots, self.dtype))
        return vectors

    def refresh(self, at_zero: bool = False) -> None:
        self._deviate(at_zero)
        self._update_gradient(UPDATE if self.keeps_residual else MASK, self.zeros)

    def _deviate(self, at_zero: bool) -> None:
        """Set the deviation to the targets less ``T y``."""
        if not at_zero:
            self._scatter(self.zeros + 1, OF_SIGNAL)
            self._on_coefficients(FINISH | STORE)
        scales = self.data.scales.repeat(self._parts)
        for vectors, targets, scale in zip(
            self._vectors, self._interleaved(self._targets), scales, strict=True
        ):
            image = None if at_zero else vectors.change
            to_tiles(self._dct.coefficient_side, targets, vectors.deviation, scale, image)

    def set_direction(self, momenta: np.ndarray) -> None:
        self._transform_direction(self._scatter(momenta))

    def set_direction_by_prox(
        self, shrinkage: Shrinkage, point: np.ndarray, factors: np.ndarray
    ) -> Progress:
        self.applications += 1
        self._attach("point", point)
        side = self._dct.signal_side
        sums = np.empty((SUMS, self.batch))
        for row, vectors in enumerate(self._vectors):
            prox = shrinkage, factors[row]
            sums[:, row] = self._runner.run(
                side, SCATTER | BEGIN, vectors, 0.0, self._diagonals, prox
            )
        self._transform_direction(sums[:3])
        return Progress(*sums[3:])

    def _transform_direction(self, sums: np.ndarray) -> None:
        """Finish ``T p``, given the `sums` of its first pass."""
        self.slope, self._penalty_curvature, self._penalty_slope = sums
        if self.keeps_residual:
            sums = self._on_coefficients(FINISH | STORE | TRY_STEP)
            self.slope, self.curvature = (
                sums[0] - self._penalty_slope,
                sums[1] + self._penalty_curvature,
            )
        else:
            self.curvature = (
                self._on_coefficients(FINISH | MASK | BEGIN)[0] + self._penalty_curvature
            )

    def try_step(self, steps: np.ndarray) -> np.ndarray:
        slope, curvature, misfit = self._on_coefficients(TRY_STEP, steps)[:3]
        penalty_slope = self._penalty_slope + steps * self._penalty_curvature
        objective = (
            misfit
            + self._idle_misfit
            + self._penalty
            + steps * (self._penalty_slope + penalty_slope)
        )
        return np.array([slope - penalty_slope, curvature + self._penalty_curvature, objective])

    def advance(self, steps: np.ndarray) -> None:
        if self.keeps_residual:
            self._update_gradient(UPDATE, steps)
        else:
            self.objective = self.objective + steps * (steps * self.curvature - 2 * self.slope)
            self._gather(steps, RECUR)
            self.misfit = self.objective - self._penalty

    def normal(self, vectors: np.ndarray) -> np.ndarray:
        pairs = zip(self._vectors, self._halves(vectors), strict=True)
        states, diagonals = [state._replace(gradient=row) for state, row in pairs], self._diagonals
        plain = diagonals and diagonals._replace(inverse=np.ones(PIECE, self.dtype))
        self.applications += 1
        self._run(self._dct.signal_side, SCATTER | BEGIN, self.zeros, plain, states)
        self._on_coefficients(FINISH | MASK | BEGIN)
        # With a step of -1, the recurrence adds the image of the direction to a zero gradient.
        self.gradient[:] = 0
        self._gather(self.zeros - 1, RECUR)
        return self.gradient.copy()

    def precondition(self, vectors: np.ndarray) -> np.ndarray:
        if not (self.preconditioned and self._diagonals):
            return vectors
        halves = self._halves(vectors)
        return (halves * np.resize(self._diagonals.inverse, halves.shape[1])).reshape(vectors.shape)

    def set_signals(self, signals: np.ndarray) -> None:
        self._sort(self._dct, signals, self.signal)

    def _sort(self, dct: TiledDCT, signals: np.ndarray, result: np.ndarray) -> None:
        scales = self.data.scales.repeat(self._parts)
        natural = self._interleaved(self._turned(signals, self._phases))
        for source, tiled, scale in zip(natural, self._halves(result), scales, strict=True):
            dct.order.sort(source, tiled, scale)

    def exported(self, signals: np.ndarray, last: bool = False) -> np.ndarray:
        return self._unsorted(self._dct, signals, self._room if last else np.empty_like(signals))

    def _unsorted(self, dct: TiledDCT, signals: np.ndarray, result: np.ndarray) -> np.ndarray:
        """Write `signals` into `result`, in the caller's order and units."""
        scales, natural = self.data.scales.repeat(self._parts), self._interleaved(result)
        for target, tiled, scale in zip(natural, self._halves(signals), scales, strict=True):
            dct.order.unsort(tiled, target, 1 / scale)
        return self._turned(result, None if self._phases is None else self._phases.conj())

    def _turned(self, signals: np.ndarray, phases: np.ndarray | None) -> np.ndarray:
        if phases is None:
            return signals
        dtype = checks.with_field(self.dtype, True)
        values = np.ascontiguousarray(signals, self.dtype).view(dtype)
        return np.multiply(values, phases, dtype=dtype).view(self.dtype)

    def _update_gradient(self, residual: int, steps: np.ndarray) -> None:
        """Make the residual by the action `residual`, and get the gradient from it."""
        self.misfit = self._on_coefficients(LOAD | residual | BEGIN, steps)[0] + self._idle_misfit
        self._gather(steps)
        self.objective = self.misfit + self._penalty

    def _scatter(self, momenta: np.ndarray, of_signal: int = 0) -> np.ndarray:
        """Update the direction and begin ``T p``, or else ``T y`` times the `momenta`.

        Return ``<p, g>``, ``‖R p‖²`` and ``<R p, R y>``.
        """
        self.applications += 1
        actions = SCATTER | of_signal | BEGIN
        return self._run(self._dct.signal_side, actions, momenta, self._diagonals)[:3]

    def _gather(self, steps: np.ndarray, recur: int = 0) -> None:
        self.applications += 1
        side, actions = self._dct.signal_side, FINISH | GATHER | recur
        sums = self._run(side, actions, steps, self._diagonals)
        self.squared_gradient, self.overlap, self.descent, length, self._penalty = sums[:5]
        if self.preconditioned:
            self._note_preconditioner(length)

    def _on_coefficients(self, actions: int, steps: np.ndarray | None = None) -> np.ndarray:
        steps = self.zeros if steps is None else steps
        return self._run(self._dct.coefficient_side, actions | self._weigh, steps)

    def _run(
        self,
        side: Layout,
        actions: int,
        factors: np.ndarray,
        diagonals: Diagonals | None = None,
        states: list[Vectors] | None = None,
    ) -> np.ndarray:
        """Run one pass for each real signal, and return its sums, each with one entry a signal."""
        states = states or self._vectors
        if len(states) == 1:  # adding up would take a tenth of a small pass
            return self._runner.run(side, actions, states[0], factors[0], diagonals)[:, None]
        sums = np.zeros((self.batch, SUMS))
        for row, state in enumerate(states):
            signal = row // self._parts
            sums[signal] += self._runner.run(side, actions, state, factors[signal], diagonals)
        return sums.T
