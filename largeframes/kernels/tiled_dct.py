"""Running the passes of `passes.py` for one DCT frame."""

import numpy as np

from largeframes.kernels.passes import (
    GATHER,
    LOAD,
    PIECE,
    PULL,
    PUSH,
    SCATTER,
    STORE,
    SUMS,
    Diagonals,
    Vectors,
    run_pass,
)
from largeframes.kernels.runtime.relay import Relay
from largeframes.kernels.runtime.simd import aligned
from largeframes.kernels.shrinkage import Shrinkage
from largeframes.kernels.transforms.layout import Layout, SortedSupport, from_tiles, to_tiles
from largeframes.kernels.transforms.plan import make_plan

_NO_FACTORS = np.empty(0)


class TiledDCT:
    """The tables of one frame in one precision. It holds no workspace, so threads can share it."""

    def __init__(
        self, grid: tuple[int, ...], kind: int, support: np.ndarray, dtype: np.dtype
    ) -> None:
        self.plan, self.dtype = make_plan(grid, dtype), dtype
        sides = (self.plan.samples, self.plan.spectrum)
        self.signal_side, self.coefficient_side = sides if kind == 2 else sides[::-1]
        self.order = SortedSupport(self.signal_side, support, dtype)
        self.slots = self.coefficient_side.tiles * self.coefficient_side.tile_size

    def vectors(self, signal: np.ndarray, zeroed: bool = False) -> Vectors:
        """Return the least state that a transform needs: `signal` stands for all its vectors."""
        spectrum = self.plan.spectrum
        # Zeroing would be serial work; a pass writes or masks each value before it is used.
        work = aligned(
            spectrum.tiles * spectrum.tile_size, self.dtype, np.zeros if zeroed else np.empty
        )
        change = work if self.coefficient_side is spectrum else aligned(self.slots, self.dtype)
        order, kinds = (self.order.starts, self.order.offsets), np.empty(0, np.uint8)
        return Vectors(
            signal, signal, signal, *order, work, change, change, kinds, *[signal[:0]] * 3
        )

    def forward(self, signal: np.ndarray, coefficients: np.ndarray) -> None:
        """Write ``T x``, with both in the caller's order."""
        vectors, runner = self.vectors(np.empty_like(signal)), Runner(self)
        self.order.sort(signal, vectors.gradient, 1.0)
        runner.run(self.signal_side, SCATTER | PUSH, vectors)
        runner.run(self.coefficient_side, PULL | STORE, vectors)
        from_tiles(self.coefficient_side, vectors.change, coefficients)

    def adjoint(self, coefficients: np.ndarray, signal: np.ndarray) -> None:
        """Write ``T* c``, with both in the caller's order."""
        vectors, runner = self.vectors(np.empty_like(signal), zeroed=True), Runner(self)
        to_tiles(self.coefficient_side, coefficients, vectors.change)
        runner.run(self.coefficient_side, LOAD | PUSH, vectors)
        runner.run(self.signal_side, PULL | GATHER, vectors)
        self.order.unsort(vectors.gradient, signal, 1.0)


class Runner:
    """Runs the passes of one caller."""

    def __init__(self, dct: TiledDCT) -> None:
        self._plan = plan = dct.plan
        size = len(plan.samples.inner) * len(plan.samples.outer)
        self._relay = Relay(size, plan.scratch_size + PIECE, dct.dtype)
        self._tables = tuple(plan.tables.lines), plan.tables[1:]
        self._none = Diagonals(*[np.empty(0, dct.dtype)] * len(Diagonals._fields))

    def run(
        self,
        side: Layout,
        actions: int,
        vectors: Vectors,
        factor: float = 0.0,
        diagonals: Diagonals | None = None,
        prox: tuple[Shrinkage, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Run one pass, and return its sums. `factor` is the momentum or the step."""
        sums = np.zeros((side.tiles, SUMS))
        fields: tuple = (*self._tables, tuple(vectors), tuple(diagonals or self._none))
        fields += (tuple(self._none), _NO_FACTORS) if prox is None else (tuple(prox[0]), prox[1])
        in_rows = side is self._plan.spectrum
        self._relay.run(
            run_pass, side.tiles, actions, in_rows, side.tile_size, fields, factor, sums
        )
        return np.add.reduce(sums)
