"""Running the passes of `passes.py` for one DCT frame."""

import numpy as np

from largeframes.kernels.passes import (
    BEGIN,
    FINISH,
    GATHER,
    LOAD,
    OF_SIGNAL,
    PIECE,
    SCATTER,
    STORE,
    SUMS,
    Diagonals,
    Vectors,
    run_pass,
)
from largeframes.kernels.runtime.simd import aligned
from largeframes.kernels.runtime.work_stealing import ThreadTeam
from largeframes.kernels.shrinkage import Shrinkage
from largeframes.kernels.transforms.layout import Layout, SortedSupport, from_tiles, to_tiles
from largeframes.kernels.transforms.plan import Plan
from largeframes.support.kinds import EXACT

#: Below this many coefficients, the extra refreshes cost more than single precision saves.
SMALLEST_MIXED = 1 << 17


class TiledDCT:
    """The tables of one frame in one precision. It holds no workspace, so threads can share it."""

    def __init__(self, plan: Plan, kind: int, support: np.ndarray) -> None:
        self.plan, self.dtype = plan, plan.tables.fine.dtype
        sides = (self.plan.samples, self.plan.spectrum)
        self.signal_side, self.coefficient_side = sides if kind == 2 else sides[::-1]
        self.order = SortedSupport(self.signal_side, support, self.dtype)
        self.slots = self.coefficient_side.tiles * self.coefficient_side.tile_size

    def vectors(self, signal: np.ndarray) -> Vectors:
        """Return the least state that a transform needs."""
        spectrum = self.plan.spectrum
        # Zeroing would be serial work; a pass writes or masks each value before it is used.
        work = aligned(spectrum.tiles * spectrum.tile_size, self.dtype, np.empty)
        change = work if self.coefficient_side is spectrum else aligned(self.slots, self.dtype)
        order, kinds = (self.order.starts, self.order.offsets), np.empty(0, np.uint8)
        # With the types that a default solve will have, a product shares that solve's kernel.
        is_mixed = self.slots >= SMALLEST_MIXED
        unused = np.empty(0, np.float32 if is_mixed else signal.dtype)
        arrays = signal, unused, unused, *order, work, change, change, kinds
        return Vectors(*arrays, weights=signal[:0], widths=None, point=signal[:0])

    def load(self, coefficients: np.ndarray, tiles: np.ndarray, scale: float = 1) -> None:
        """Fill the coefficients' tiles, with zeros where they hold none."""
        padded, tables = tiles.reshape(self.coefficient_side.tiles, -1), self.plan.tables
        padded[0] = padded[-1] = 0
        to_tiles(self.coefficient_side, coefficients, tiles, scale)
        if self.coefficient_side is self.plan.spectrum:
            padded[:, tables.columns * tables.lines.cell_size :] = 0

    def outside_support(self) -> np.ndarray:
        """Return kinds for the signal's side: `EXACT` wherever it holds no value of the signal."""
        side = self.signal_side
        kinds = aligned(side.tiles * side.tile_size, np.uint8)
        if side is self.plan.samples:  # whose padding stays zero by itself
            kinds.fill(EXACT)
        else:
            to_tiles(side, np.full(len(side.inner) * len(side.outer), EXACT, np.uint8), kinds)
        self.order.clear(kinds)
        return kinds

    def forward(self, signal: np.ndarray, coefficients: np.ndarray) -> None:
        """Write ``T x``, with both in the caller's order."""
        vectors, runner = self.vectors(np.empty_like(signal)), Runner(self.plan)
        self.order.sort(signal, vectors.signal, 1.0)
        runner.run(self.signal_side, SCATTER | OF_SIGNAL | BEGIN, vectors, 1.0)
        runner.run(self.coefficient_side, FINISH | STORE, vectors)
        from_tiles(self.coefficient_side, vectors.change, coefficients)

    def adjoint(self, coefficients: np.ndarray, signal: np.ndarray) -> None:
        """Write ``T* c``, with both in the caller's order."""
        vectors, runner = self.vectors(np.empty_like(signal)), Runner(self.plan)
        self.load(coefficients, vectors.change)
        runner.run(self.coefficient_side, LOAD | BEGIN, vectors)
        runner.run(self.signal_side, FINISH | GATHER | OF_SIGNAL, vectors)
        self.order.unsort(vectors.signal, signal, 1.0)


class Runner:
    """Runs the passes of one caller."""

    def __init__(self, plan: Plan) -> None:
        self._plan, size = plan, len(plan.samples.inner) * len(plan.samples.outer)
        self._team = ThreadTeam(size, plan.scratch_size + PIECE, plan.tables.fine.dtype)
        self._tables = tuple(plan.tables.lines), plan.tables[1:]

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
        fields, in_rows = (*self._tables, tuple(vectors)), side is self._plan.spectrum
        extras = diagonals and tuple(diagonals), prox and (tuple(prox[0]), prox[1])
        self._team.run(
            run_pass, side.tiles, actions, in_rows, side.tile_size, fields, *extras, factor, sums
        )
        return np.add.reduce(sums)
