"""A multigrid V-cycle that preconditions the smoothness model inside holes.

In a hole of width ``h`` the condition number grows as ``h⁴``. Each grid has its own Laplacian, and
is smoothed by Jacobi steps whose sizes come from the roots of a Chebyshev polynomial. The same
steps before and after the coarse correction make the cycle symmetric and positive definite.
"""

from functools import reduce

import numpy as np
import pylops
import scipy.ndimage
import scipy.sparse.linalg

from largeframes.kernels import laplacian
from largeframes.kernels.laplacian import BEGIN, LAPLACIAN, RELAX, RESIDUAL
from largeframes.kernels.runtime import pool
from largeframes.restoration import coarsening
from largeframes.restoration.grid import Grid
from largeframes.restoration.roughness import roughness_system

#: Smoothing steps on the finest grid, the next, and so on. Coarse grids fit a hole less well.
_SMOOTHING_STEPS = (5, 8, 12, 16)

#: The steps of a grid that has no coarser one.
_SINGLE_GRID_STEPS = 12

#: A coarse grid is solved directly if it has at most so many free cells, by its number of axes.
_MAX_DIRECT_CELLS = {1: 2000, 2: 6000, 3: 1500}
_MAX_DIRECT_LENGTH = 2000  #: along any axis, so that the matrix is far from singular

#: Gaps are too scattered for a coarser grid if it has fewer whole cells than this share of them.
_MIN_COARSE_SHARE = 1e-4


class _Direct:
    """The coarsest grid."""

    def __init__(self, grid: Grid, free: np.ndarray, tension: float) -> None:
        self.rhs, self.correction = np.zeros((2, free.size))
        self._cells = np.flatnonzero(free)
        matrix, _ = roughness_system(grid, free, np.zeros(free.shape), tension)
        normal = scipy.sparse.csc_array(matrix.T @ matrix)
        options = {"SymmetricMode": True}
        self._factors = scipy.sparse.linalg.splu(normal, "MMD_AT_PLUS_A", 0, options=options)

    @staticmethod
    def suits(grid: Grid, free: np.ndarray) -> bool:
        most = _MAX_DIRECT_CELLS.get(len(grid.coupled), min(_MAX_DIRECT_CELLS.values()))
        longest = max(free.shape[n] for n in grid.coupled)
        return int(np.count_nonzero(free)) <= most and longest <= _MAX_DIRECT_LENGTH

    def clear(self) -> None:
        self.rhs[self._cells] = 0

    def cycle(self) -> None:
        self.correction[self._cells] = self._factors.solve(self.rhs[self._cells])


class _Level:
    """One grid, which turns a `rhs` on its free cells into a `correction`."""

    def __init__(self, grid: Grid, free: np.ndarray, tension: float, depth: int) -> None:
        self._mesh, self._tension = grid.mesh(grid.around(free)), tension
        self._scales = _inverse_row_sums(grid, free, tension)
        self.rhs, self.correction, self._laplacian, self._left = np.zeros((4, free.size))
        self._threads = pool.threads_for(int(self._mesh.runs[:, 1].sum()))
        self._scratch = [np.empty(laplacian.LONGEST_RUN) for _ in range(self._threads)]
        self._coarser = self._coarsen(grid, free, depth)
        count = _SMOOTHING_STEPS[min(depth, len(_SMOOTHING_STEPS) - 1)]
        self._steps = _step_sizes(count if self._coarser else _SINGLE_GRID_STEPS)

    def _coarsen(self, grid: Grid, free: np.ndarray, depth: int) -> "_Level | _Direct | None":
        merged = coarsening.mergers(grid, backwards=depth % 2 == 1)
        if depth == 0 and _is_scattered(grid, free, merged):
            return None
        coarse, kept = coarsening.coarsen(grid, free, merged)
        if not kept.any():
            return None
        self._parents = tuple(coarsening.parents_of(free, coarse, merged))
        if _Direct.suits(coarse, kept):
            return _Direct(coarse, kept, self._tension)
        return _Level(coarse, kept, self._tension, depth + 1)

    def clear(self) -> None:
        self._sweep(BEGIN, 0.0, self.rhs, self.rhs)

    def cycle(self) -> None:
        self._sweep(BEGIN, self._steps[0], self.rhs, self.correction)
        for step in self._steps[1:]:
            self._apply(RELAX, step, self.correction)
        if coarser := self._coarser:
            self._apply(RESIDUAL, 0.0, self._left)
            coarser.clear()
            self._transfer(True, self._left, coarser.rhs)
            coarser.cycle()
            self._transfer(False, self.correction, coarser.correction)
            for step in self._steps[::-1]:
                self._apply(RELAX, step, self.correction)

    def _apply(self, action: int, step: float, target: np.ndarray) -> None:
        self._sweep(LAPLACIAN, step, self.correction, self._laplacian)
        self._sweep(action, step, self._laplacian, target)

    def _sweep(self, action: int, step: float, source: np.ndarray, target: np.ndarray) -> None:
        settings = action, tuple(self._mesh), self._tension, step
        arrays = self._scales, self.rhs, source, target
        count = len(self._mesh.runs)
        pool.run(laplacian.sweep, count, self._threads, *settings, *arrays, scratch=self._scratch)

    def _transfer(self, downwards: bool, fine: np.ndarray, coarse: np.ndarray) -> None:
        mesh, threads = self._mesh, 1 if downwards else self._threads  # runs share coarse cells
        tables = mesh.shape, mesh.runs, self._parents
        pool.run(laplacian.transfer, len(mesh.runs), threads, downwards, *tables, fine, coarse)


def _is_scattered(grid: Grid, free: np.ndarray, merged: list[coarsening.Merger]) -> bool:
    whole_cells = np.count_nonzero(coarsening.coarsen(grid, free, merged, whole=True)[1])
    if whole_cells > _MIN_COARSE_SHARE * np.count_nonzero(free):
        return False
    return not (whole_cells and coarsening.in_wide_holes(grid, free).any())


def _step_sizes(count: int) -> np.ndarray:
    """Return steps that damp as much of the spectrum as their number allows.

    Long and short ones alternate, so that round-off does not grow on the way.
    """
    roots, least = np.cos(np.pi * (np.arange(count) + 0.5) / count), 0.5 / count**2
    mixed = roots[np.argsort(np.arange(count) * 0.618 % 1)]
    return 2 / (1 + least + (1 - least) * mixed)


def _inverse_row_sums(grid: Grid, free: np.ndarray, tension: float) -> np.ndarray:
    """Return, for the free cells, 1 over a bound for the absolute sum of the matrix's row."""
    # Along each axis, the largest diagonal entry of the Laplacian in a cell or beside it.
    along = [scipy.ndimage.maximum_filter1d(axis.couplings().sum(axis=0), 3) for axis in grid.axes]
    diagonal = reduce(np.add, np.ix_(*(each[:1] if np.ptp(each) == 0 else each for each in along)))
    sums = grid.volumes() * diagonal * (4 * (1 - tension) * diagonal + 2 * tension)
    return (free * (1 / np.where(sums > 0, sums, np.inf)).astype(np.float32)).ravel()


class Multigrid(pylops.LinearOperator):
    """Acts on the values at the true entries of `unknown`, each joined to some good sample."""

    def __init__(self, grid: Grid, unknown: np.ndarray, tension: float) -> None:
        self._finest, self._cells = _Level(grid, unknown, tension, 0), np.flatnonzero(unknown)
        super().__init__(dtype=float, shape=(len(self._cells),) * 2)

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self._finest.rhs[self._cells] = x.ravel()
        self._finest.cycle()
        return self._finest.correction.take(self._cells)

    _rmatvec = _matvec
