"""The roughness of an array as a least-squares problem in its unknown samples.

    (1 - tension) ‖Δy‖² + tension ‖∇y‖²

Both norms are sums over cells, weighted by their volumes. Nothing flows across the edge of the
array or of the domain, which on an even grid makes ``Δ`` diagonal in the DCT.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from largeframes.kernels import laplacian
from largeframes.restoration.grid import Grid

#: The roughness ties a sample only to those within this many places.
STENCIL_RADIUS = 2


class _Links(NamedTuple):
    """From each unknown sample to its neighbour on one side, or to itself if it has none."""

    axis: int  #: counting the coupled ones only
    others: np.ndarray
    conductances: np.ndarray  #: 0 where there is no neighbour


def _links(grid: Grid, cells: np.ndarray, volumes: np.ndarray) -> Iterator[_Links]:
    shape, inside = grid.inside.shape, None if grid.inside.all() else grid.inside.ravel()
    for number, axis in enumerate(grid.coupled):
        stride = math.prod(shape[axis + 1 :])
        places = cells // stride % shape[axis]
        for side, couplings in zip((-stride, stride), grid.axes[axis].couplings(), strict=True):
            conductances = couplings.take(places) * volumes
            if inside is not None:
                conductances *= inside.take(cells + side, mode="clip")
            yield _Links(number, cells + side * (conductances > 0), conductances)


class _Rows:
    """Numbers the cells that the unknown samples touch, and gathers the matrix by columns."""

    def __init__(self, grid: Grid, unknown: np.ndarray, guess: np.ndarray) -> None:
        self._grid, self._guess, self._touched = grid, guess.ravel(), grid.around(unknown)
        self._cells, self._row_cells = np.flatnonzero(unknown), np.flatnonzero(self._touched)
        self._index = np.int32 if unknown.size < 2**26 else np.int64  # must also count entries
        self._numbers = np.zeros(unknown.size, self._index)
        self._numbers[self._row_cells] = np.arange(len(self._row_cells), dtype=self._index)
        volumes = grid.volumes()
        volumes = volumes if volumes.size == 1 else np.broadcast_to(volumes, unknown.shape)
        self._all_volumes = volumes.ravel()
        self._links = list(_links(grid, self._cells, self._volumes(self._cells)))
        self._rows: list[np.ndarray] = []
        self._entries: list[np.ndarray] = []
        self._targets: list[np.ndarray] = []

    def _volumes(self, cells: np.ndarray) -> np.ndarray:
        return self._all_volumes if self._all_volumes.size == 1 else self._all_volumes.take(cells)

    def add_laplacian(self, share: float) -> None:
        diagonal = -sum(link.conductances for link in self._links)
        for cells, entries in [(self._cells, diagonal), *(link[1:] for link in self._links)]:
            self._rows.append(self._numbers.take(cells))
            self._entries.append(entries * np.sqrt(share / self._volumes(cells)))
        mesh, found = self._grid.mesh(self._touched), np.zeros(len(self._guess))
        nothing = np.empty(0)
        arrays = nothing.astype(np.float32), nothing, self._guess, found, nothing
        laplacian.sweep(0, len(mesh.runs), laplacian.LAPLACIAN, tuple(mesh), 0.0, 0.0, *arrays)
        roots = np.sqrt(share * self._volumes(self._row_cells))
        self._targets.append(-roots * found.take(self._row_cells))

    def add_gradient(self, share: float) -> None:
        """Each touched cell has a row for the difference to the next cell along each axis."""
        count, before = len(self._row_cells), sum(map(len, self._targets))
        targets = np.zeros(count * len(self._grid.coupled))
        for axis, others, conductances in self._links:
            rows = self._numbers.take(np.minimum(self._cells, others)) + axis * count
            entries = np.sqrt(share * conductances) * np.sign(self._cells - others)
            differences = self._guess.take(others) - self._guess.take(self._cells)
            targets[rows[entries != 0]] = (entries * differences)[entries != 0]
            self._rows.append(rows + before)
            self._entries.append(entries)
        self._targets.append(targets)

    def system(self) -> tuple[scipy.sparse.csc_array, np.ndarray]:
        targets, count = np.concatenate(self._targets), len(self._cells)
        starts = np.arange(count + 1, dtype=self._index) * len(self._rows)
        parts = np.column_stack(self._entries).ravel(), np.column_stack(self._rows).ravel(), starts
        return scipy.sparse.csc_array(parts, (len(targets), count)), targets


def roughness_system(
    grid: Grid, unknown: np.ndarray, guess: np.ndarray, tension: float
) -> tuple[scipy.sparse.csc_array, np.ndarray]:
    """Return ``T`` and ``c``: with ``v`` added to the unknowns, the roughness is ``‖T v - c‖²``."""
    rows = _Rows(grid, unknown, guess)
    if tension < 1:
        rows.add_laplacian(1 - tension)
    if tension > 0:
        rows.add_gradient(tension)
    return rows.system()
