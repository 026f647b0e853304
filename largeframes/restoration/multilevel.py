"""A preconditioner for the squared Laplacian inside holes.

In a hole of width ``h`` the condition number grows as ``h⁴``. Adding a scaled correction from
each coarser grid (Bramble, Pasciak and Xu's additive scheme) removes most of that. The coarse
functions are quadratic B-splines, the least smooth that have a finite Laplacian, and only
those that fit wholly inside a hole are kept, so scattered gaps cost nothing.
"""

import itertools
import math

import numpy as np
import pylops
import scipy.sparse

#: A quadratic B-spline as a sum of four of half its width, at these offsets.
_REFINEMENT = {-1: 0.25, 0: 0.75, 1: 0.75, 2: 0.25}


def numbering(mask: np.ndarray) -> np.ndarray:
    """Return, at each true entry of `mask`, how many true entries come before it."""
    dtype = np.int32 if mask.size < 2**27 else np.int64  # leaves room to count matrix entries
    return (np.cumsum(mask, dtype=dtype) - 1).reshape(mask.shape)


def _children(length: int, offset: int) -> np.ndarray:
    """Return each coarse cell's child at `offset`, mirrored at the ends as the DCT is."""
    fine = 2 * np.arange((length + 1) // 2) + offset
    return np.clip(np.where(fine < length, fine, 2 * length - 1 - fine), 0, length - 1)


def _coarsen(inside: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csc_array]:
    """Return which coarse functions fit `inside`, and their values on the finer grid."""
    coarse = inside
    for axis, length in enumerate(inside.shape):
        coarse = np.logical_and.reduce(
            [coarse.take(_children(length, k), axis) for k in _REFINEMENT]
        )
    cells, number = coarse.nonzero(), numbering(inside)
    choices = [
        [(_children(length, k)[along], weight) for k, weight in _REFINEMENT.items()]
        for length, along in zip(inside.shape, cells, strict=True)
    ]
    rows, weights = [], []
    for child in itertools.product(*choices):
        rows.append(number[tuple(place for place, _ in child)])
        weights.append(math.prod(weight for _, weight in child))
    count = len(cells[0])
    starts = np.arange(count + 1) * len(weights)
    entries = (np.tile(weights, count), np.column_stack(rows).ravel(), starts)
    return coarse, scipy.sparse.csc_array(entries, (np.count_nonzero(inside), count))


def _energy(level: int, shape: tuple[int, ...]) -> float:
    """Return ``‖Laplacian(f)‖²`` for a coarse function away from the edges."""
    spline = np.ones(1)
    for _ in range(level):
        spline = np.convolve(np.kron(spline, [1, 0])[:-1], list(_REFINEMENT.values()))
    spline = np.pad(spline, 2)
    mass, slope, bend = (np.sum(np.diff(spline, order) ** 2) for order in range(3))
    # Along an axis that has shrunk to one cell the function is constant.
    short = [length for length in shape if length <= 2**level]
    axes = len(shape) - len(short)
    own = axes * bend * mass ** (axes - 1) + axes * (axes - 1) * slope**2 * mass ** (axes - 2)
    return float(own * math.prod(short))


class Multilevel(pylops.LinearOperator):
    """Acts on the values at the true entries of `unknown`, of which there must be a false one."""

    def __init__(self, unknown: np.ndarray) -> None:
        self.transfers: list[scipy.sparse.csc_array] = []
        inside = unknown
        while inside.size > 1:
            inside, transfer = _coarsen(inside)
            if not inside.any():
                break
            self.transfers.append(transfer)
        self._restrictions = [transfer.T for transfer in self.transfers]
        self._weights = [
            1 / _energy(level, unknown.shape) for level in range(len(self.transfers) + 1)
        ]
        super().__init__(dtype=float, shape=(int(np.count_nonzero(unknown)),) * 2)

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._correct(x.ravel(), 0)

    _rmatvec = _matvec

    def _correct(self, residual: np.ndarray, level: int) -> np.ndarray:
        correction = self._weights[level] * residual
        if level < len(self.transfers):
            coarse = self._correct(self._restrictions[level] @ residual, level + 1)
            correction += self.transfers[level] @ coarse
        return correction
