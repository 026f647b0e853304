"""The engine for a large DCT frame, held in the order of the tiles from start to end."""

import numpy as np

from largeframes.engines.base import Engine
from largeframes.kernels.passes import (
    GATHER,
    LOAD,
    MASK,
    PIECE,
    PULL,
    PUSH,
    SCATTER,
    STORE,
    TRY_STEP,
    UPDATE,
    Vectors,
    run_pass,
)
from largeframes.kernels.runtime import pool
from largeframes.kernels.runtime.claims import new_claims
from largeframes.kernels.runtime.simd import aligned
from largeframes.kernels.transforms.layout import Layout, SortedSupport, to_tiles
from largeframes.kernels.transforms.plan import make_plan
from largeframes.model.measurements import Measurements
from largeframes.operators.dct import DCTFrame


class FusedEngine(Engine):
    """Runs the passes of `kernels.passes`, one signal after another.

    With `keeps_residual` it carries the residual, as the general engine does. Without, it
    carries only the gradient, which saves a pass and an array but cannot handle saturation.
    """

    def __init__(self, frame: DCTFrame, data: Measurements, keeps_residual: bool) -> None:
        super().__init__(data)
        self.keeps_residual = keeps_residual
        self._plan = plan = make_plan(tuple(frame.dimsd), self.dtype)
        sides = (plan.samples, plan.spectrum)
        self._signal_side, self._coefficient_side = sides if frame.type == 2 else sides[::-1]
        self._order = SortedSupport(self._signal_side, frame.support, self.dtype)
        threads = pool.threads_for(frame.shape[0])
        self._scratch = [aligned(plan.scratch_size + PIECE, self.dtype) for _ in range(threads)]
        self._claims = new_claims(0)
        self.signal = np.zeros((self.batch, frame.shape[1]), self.dtype)
        self._gradients = np.zeros(self.signal.shape, self.dtype)
        self._vectors = list(map(self._allocate, self.signal, self._gradients, data.kinds))

    def _allocate(self, signal: np.ndarray, gradient: np.ndarray, kinds: np.ndarray) -> Vectors:
        side, spectrum = self._coefficient_side, self._plan.spectrum
        slots = side.tiles * side.tile_size
        # Zeroing these would be serial work; a pass writes or masks each value before it is used.
        work = aligned(spectrum.tiles * spectrum.tile_size, self.dtype, np.empty)
        change = work if side is spectrum else aligned(slots, self.dtype)
        deviation = aligned(slots, self.dtype) if self.keeps_residual else change
        tiled_kinds = np.zeros(slots, np.uint8)  # padding counts as erased
        to_tiles(side, kinds, tiled_kinds)
        direction = np.empty_like(signal)
        order = (self._order.starts, self._order.offsets)
        return Vectors(signal, gradient, direction, *order, work, change, deviation, tiled_kinds)

    def refresh(self, at_zero: bool = False) -> None:
        side = self._coefficient_side
        if not at_zero:
            self._scatter(self.zeros, self.signal)
            self._run(side, PULL | STORE, self.zeros)
        for vectors, targets, scale in zip(
            self._vectors, self.data.targets, self.data.scales, strict=True
        ):
            to_tiles(side, targets, vectors.deviation, scale, None if at_zero else vectors.change)
        residual = UPDATE if self.keeps_residual else MASK
        self.misfit = self.objective = self._run(side, LOAD | residual | PUSH, self.zeros)[0]
        self._gather(self.zeros, recur=False)

    def aim(self, momenta: np.ndarray) -> None:
        self.slope = self._scatter(momenta)
        if self.keeps_residual:
            sums = self._run(self._coefficient_side, PULL | STORE | TRY_STEP, self.zeros)
            self.slope, self.curvature, _ = sums
        else:
            self.curvature = self._run(self._coefficient_side, PULL | MASK | PUSH, self.zeros)[0]

    def try_step(self, steps: np.ndarray) -> np.ndarray:
        return self._run(self._coefficient_side, TRY_STEP, steps)

    def advance(self, steps: np.ndarray) -> None:
        if self.keeps_residual:
            sums = self._run(self._coefficient_side, LOAD | UPDATE | PUSH, steps)
            self.misfit = self.objective = sums[0]
        else:
            self._extrapolate_misfit(steps)
        self._gather(steps, recur=not self.keeps_residual)

    def normal(self, vectors: np.ndarray) -> np.ndarray:
        self._scatter(self.zeros, vectors)
        self._run(self._coefficient_side, PULL | MASK | PUSH, self.zeros)
        self._gather(self.zeros, recur=False)
        return self._gradients.copy()

    def set_signals(self, signals: np.ndarray) -> None:
        for natural, tiled, scale in zip(signals, self.signal, self.data.scales, strict=True):
            self._order.sort(np.array(natural), tiled, scale)

    def signals(self, last: bool = False) -> np.ndarray:
        result = self._gradients if last else np.empty_like(self.signal)
        for natural, tiled, scale in zip(result, self.signal, self.data.scales, strict=True):
            self._order.unsort(tiled, natural, 1 / scale)
        return result

    def _scatter(self, momenta: np.ndarray, sources: np.ndarray | None = None) -> np.ndarray:
        """Turn the direction towards the gradient, or towards `sources`, and begin ``T p``."""
        self.applications += 1
        states = self._vectors
        if sources is not None:
            states = [
                state._replace(gradient=row) for state, row in zip(states, sources, strict=True)
            ]
        return self._run(self._signal_side, SCATTER | PUSH, momenta, states=states)[0]

    def _gather(self, steps: np.ndarray, recur: bool) -> None:
        self.applications += 1
        self.squared_gradient, self.overlap, _ = self._run(
            self._signal_side, PULL | GATHER, steps, recur
        )
        self.descent = self.squared_gradient

    def _run(
        self,
        side: Layout,
        actions: int,
        factors: np.ndarray,
        recur: bool = False,
        states: list[Vectors] | None = None,
    ) -> np.ndarray:
        """Run one pass for each signal, and return its three sums per signal."""
        sums = np.zeros((self.batch, side.tiles, 3))
        shared = (actions, side is self._plan.spectrum, side.tile_size, self._plan.tables)
        for row, state in enumerate(states or self._vectors):
            previous, self._claims = self._claims, new_claims(side.tiles)
            own = (state, factors[row], recur, sums[row], self._claims, previous)
            pool.run(
                run_pass,
                side.tiles,
                len(self._scratch),
                *shared,
                *own,
                scratch=self._scratch,
                claims=self._claims,
            )
        return np.add.reduce(sums, axis=1).T
