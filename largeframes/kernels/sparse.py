"""A real sparse matrix times a batch, reading each entry once for a whole cell of signals."""

from typing import Any

import numpy as np

from largeframes.kernels import pool
from largeframes.kernels.jit import kernel
from largeframes.kernels.simd import Index, Memory, aligned_zeros, codelet, lane_count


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


def multiply(matrix: Any, columns: np.ndarray) -> np.ndarray:
    """Return ``matrix @ columns`` for a CSR or CSC matrix and columns of its own real dtype."""
    width, count = 2 * lane_count(matrix.dtype), columns.shape[1]
    groups = -(-count // width)
    targets, sources = (
        aligned_zeros(groups * length * width, matrix.dtype).reshape(groups, length, width)
        for length in matrix.shape
    )
    for group, source in enumerate(sources):
        chosen = columns[:, group * width : (group + 1) * width]
        source[:, : chosen.shape[1]] = chosen
    arrays = map(np.ascontiguousarray, (matrix.indptr, matrix.indices, matrix.data))
    parts = pool.threads_for(matrix.nnz)
    pool.run(_multiply_groups, groups, parts, *arrays, matrix.format == "csr", sources, targets)
    return targets.swapaxes(0, 1).reshape(matrix.shape[0], -1)[:, :count]
