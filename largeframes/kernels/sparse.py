"""Products with a real sparse matrix: threaded for one signal, and vectorised for a batch."""

from typing import Any

import numpy as np

from largeframes.kernels.runtime import pool
from largeframes.kernels.runtime.jit import ENABLED, kernel
from largeframes.kernels.runtime.simd import Index, Memory, aligned, codelet, lane_count

#: From this many signals on, reading each entry once for a whole cell of them pays.
_WIDE_BATCH = 4

#: Columns are summed into this many partial results, however many threads there are.
_PARTIALS = 4


def multiply(matrix: Any, x: np.ndarray) -> np.ndarray:
    """Return ``matrix @ x`` for a CSR or CSC matrix, by SciPy where that is as fast."""
    if ENABLED and matrix.dtype.kind == "f" and np.can_cast(x.dtype, matrix.dtype):
        if x.ndim == 2 and x.shape[1] >= _WIDE_BATCH:
            return _multiply_batch(matrix, x)
        worth_partials = matrix.format == "csr" or matrix.nnz >= 8 * _PARTIALS * matrix.shape[0]
        if x.ndim == 1 and matrix.nnz >= 4 * pool.GRAIN and worth_partials:
            return multiply_vector(matrix, np.array(x, matrix.dtype))
    return matrix @ x


def _arrays(matrix: Any) -> tuple[Any, ...]:
    parts = map(np.ascontiguousarray, (matrix.indptr, matrix.indices, matrix.data))
    return *parts, matrix.format == "csr"


@kernel
def _multiply_parts(
    first: int,
    last: int,
    starts: np.ndarray,
    indices: np.ndarray,
    entries: np.ndarray,
    by_rows: bool,
    cuts: np.ndarray,
    source: np.ndarray,
    targets: np.ndarray,
) -> None:
    for part in range(first, last):
        target = targets[0 if by_rows else part]
        for line in range(cuts[part], cuts[part + 1]):
            own = range(np.uint64(starts[line]), np.uint64(starts[line + 1]))
            if by_rows:
                total = 0.0
                for k in own:
                    total += entries[k] * source[np.uint64(indices[k])]
                target[line] = total
            elif source[line] != 0:
                value = source[line]
                for k in own:
                    target[np.uint64(indices[k])] += entries[k] * value


def multiply_vector(matrix: Any, x: np.ndarray) -> np.ndarray:
    """Return ``matrix @ x``. A CSC matrix skips the zeros of `x`."""
    threads = pool.threads_for(matrix.nnz)
    parts, partials = (threads, 1) if matrix.format == "csr" else (_PARTIALS, _PARTIALS)
    shares = np.linspace(0, matrix.nnz, parts + 1).astype(matrix.indptr.dtype)
    cuts = np.searchsorted(matrix.indptr, shares)  # equal numbers of entries, not of lines
    targets = np.zeros((partials, matrix.shape[0]), matrix.dtype)
    pool.run(_multiply_parts, parts, threads, *_arrays(matrix), cuts, x, targets)
    return targets[0] if partials == 1 else targets.sum(axis=0)


@codelet
def _add_scaled(
    target: Memory, i: Index, source: Memory, j: Index, entries: Memory, k: Index
) -> None:
    target[i] = source[j].scaled(entries.spread(k), plus=target[i])


@kernel
def _multiply_groups(
    first: int,
    last: int,
    starts: np.ndarray,
    indices: np.ndarray,
    entries: np.ndarray,
    by_rows: bool,
    sources: np.ndarray,
    targets: np.ndarray,
) -> None:
    for group in range(first, last):
        source, target = sources[group], targets[group]
        for line in range(len(starts) - 1):
            for k in range(np.uint64(starts[line]), np.uint64(starts[line + 1])):
                if by_rows:
                    _add_scaled(target, line, source, indices[k], entries, k)
                else:
                    _add_scaled(target, indices[k], source, line, entries, k)


def _multiply_batch(matrix: Any, columns: np.ndarray) -> np.ndarray:
    width, count = 2 * lane_count(matrix.dtype), columns.shape[1]
    groups = -(-count // width)
    targets, sources = (
        aligned(groups * length * width, matrix.dtype).reshape(groups, length, width)
        for length in matrix.shape
    )
    for group, source in enumerate(sources):
        chosen = columns[:, group * width : (group + 1) * width]
        source[:, : chosen.shape[1]] = chosen
    parts = pool.threads_for(matrix.nnz)
    pool.run(_multiply_groups, groups, parts, *_arrays(matrix), sources, targets)
    return targets.swapaxes(0, 1).reshape(matrix.shape[0], -1)[:, :count]
