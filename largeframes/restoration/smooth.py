"""The smoothness model: choose the damaged samples that minimise the squared Laplacian."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse

from largeframes import memory
from largeframes.kernels.spans import AT_LEAST, AT_MOST, ERASED, EXACT
from largeframes.model.outcomes import without_remarks
from largeframes.model.result import Reconstruction
from largeframes.restoration.multilevel import Multilevel, numbering
from largeframes.solve import reconstruct

#: The weight of a clipped sample's inequality, against its own weight in the Laplacian. A
#: stiffer one slows convergence, and what little violation remains is projected away.
_STIFFNESS = 3.0

#: A hole that holds this many coarse grids (about 12 samples across) counts as wide.
_WIDE_LEVELS = 2


def _laplacian_columns(unknown: np.ndarray) -> tuple[scipy.sparse.csc_array, np.ndarray]:
    """Return the Laplacian as a map from the unknown samples to the rows they touch, and those.

    Beyond an edge a sample is its own neighbour, which makes the operator diagonal in the DCT.
    """
    touched = scipy.ndimage.binary_dilation(unknown)
    number = np.pad(numbering(touched), 1, mode="edge")
    centre = [slice(1, -1)] * unknown.ndim
    neighbours = [number[tuple(centre)][unknown]]
    for axis in range(unknown.ndim):
        for side in (slice(None, -2), slice(2, None)):
            neighbours.append(number[(*centre[:axis], side, *centre[axis + 1 :])][unknown])
    count, weights = len(neighbours[0]), [-2.0 * unknown.ndim] + [1.0] * (2 * unknown.ndim)
    starts = np.arange(count + 1, dtype=number.dtype) * len(weights)
    entries = (np.tile(weights, count), np.column_stack(neighbours).ravel(), starts)
    return scipy.sparse.csc_array(entries, (np.count_nonzero(touched), count)), touched


def _with_inequalities(
    matrix: scipy.sparse.csc_array, coefficients: np.ndarray, kinds: np.ndarray
) -> tuple[scipy.sparse.csc_array, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Add a row for each clipped unknown, saturated at 0: it may only move beyond its limit."""
    clipped = kinds != ERASED
    rows = (
        _STIFFNESS * -matrix.data.min() * scipy.sparse.eye_array(len(kinds), format="csr")[clipped]
    )
    sides = np.append(np.full(len(coefficients), EXACT), kinds[clipped])
    limits = np.where(sides == AT_MOST, 0, -np.inf), np.where(sides == AT_LEAST, 0, np.inf)
    matrix = scipy.sparse.vstack([matrix, rows.tocsc()], format="csc")
    return matrix, np.pad(coefficients, (0, rows.shape[0])), limits


def restore_smooth(
    keep_range: bool | None, targets: np.ndarray, kinds: np.ndarray, options: dict[str, Any]
) -> Reconstruction:
    """Return a result whose ``x`` holds the samples that are not exact, in C order."""
    targets, kinds = np.atleast_1d(targets.squeeze(), kinds.squeeze())
    unknown, gaps = kinds != EXACT, kinds == ERASED
    # The solve is for a correction to this guess, so the tolerance ignores any constant offset.
    guess = np.where(gaps, targets[~unknown].mean(), targets)
    entries = int(np.count_nonzero(unknown)) * (2 * kinds.ndim + 1)
    memory.require(24 * (entries + kinds.size), f"restoring samples of shape {kinds.shape}")
    matrix, touched = _laplacian_columns(unknown)
    coefficients, limits = -scipy.ndimage.laplace(guess, mode="nearest")[touched], None
    if (unknown & ~gaps).any():
        matrix, coefficients, limits = _with_inequalities(matrix, coefficients, kinds[unknown])
    levels = Multilevel(unknown)
    wide = len(levels.transfers) >= _WIDE_LEVELS
    if options["rtol"] is None:  # in a wide hole a small gradient can hide a large error
        options = {**options, "rtol": 1e-9 if wide else 1e-6}
    result = reconstruct(
        matrix, coefficients, saturation=limits, preconditioner=levels if wide else None, **options
    )
    guess[unknown] += result.x
    if wide and kinds.ndim > 1 if keep_range is None else keep_range:
        guess.clip(guess[~gaps].min(), guess[~gaps].max(), out=guess)
    return replace(result, x=guess[unknown], message=without_remarks(result.message))
