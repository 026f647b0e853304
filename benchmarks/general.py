"""The general backend on a sparse matrix: the cost of an iteration, and of a batch."""

from functools import partial

import numpy as np
import pylops
import scipy.sparse
from harness import against, race
from pylops.optimization.basic import cgls

import largeframes as lf

_ITERATIONS = 30


def ct_matrix(side: int, angles: int) -> scipy.sparse.csr_array:
    """A parallel-beam projector that gives each pixel to its nearest detector cell."""
    y, x = (axis.ravel() - side / 2 for axis in np.indices((side, side)))
    cells = int(1.5 * side)
    rows = [
        view * cells + np.rint(x * np.cos(angle) + y * np.sin(angle) + cells / 2).astype(np.int32)
        for view, angle in enumerate(np.linspace(0, np.pi, angles, endpoint=False))
    ]
    columns = np.tile(np.arange(side**2, dtype=np.int32), angles)
    return scipy.sparse.csr_array(
        (np.ones(len(columns)), (np.concatenate(rows), columns)), (angles * cells, side**2)
    )


def _ours(frame, c):
    return lf.reconstruct(frame, c, rtol=0, maxiter=_ITERATIONS).x


def general(quick: bool):
    rng, side = np.random.default_rng(0), 64 if quick else 256
    matrix = ct_matrix(side, 180)
    T, c, zeros = (
        pylops.MatrixMult(matrix),
        matrix @ rng.standard_normal(side**2),
        np.zeros(side**2),
    )
    contestants = {
        "ours": partial(_ours, T, c),
        "PyLops cgls": partial(cgls, T, c, x0=zeros, niter=_ITERATIONS, tol=0),
    }
    contestants["ours"]()
    name = f"sparse CT matrix, {side} × {side} pixels, {_ITERATIONS} iterations"
    yield against(name, race(contestants, 7), 1)
    batch = matrix @ rng.standard_normal((matrix.shape[1], 16))
    contestants = {
        "ours": partial(_ours, matrix, batch),
        "16 of our solves": lambda: [_ours(matrix, c) for c in batch.T],
    }
    yield against("a batch of 16 on the CT matrix", race(contestants, 3), 2)
