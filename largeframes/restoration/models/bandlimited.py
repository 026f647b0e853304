"""The band-limited model: the samples are the DCT-III of a few low frequencies."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from largeframes.problem.model.result import Reconstruction
from largeframes.restoration.models.base import Model, Plane, Solver, limits_of
from largeframes.support import checks
from largeframes.support.kinds import ERASED

#: Good samples that miss the model by more than this share are more than round-off away from it.
_MAX_RELATIVE_MISFIT = 1e-5


@dataclass(frozen=True)
class BandLimited(Model):
    bandwidth: Any

    name = "smooth"  # with a bandwidth
    also_takes = ("noise", "rtol", "verify")
    is_global = True

    def check(self, shape: tuple[int, ...], dtype: Any, apart: tuple[int, ...]) -> None:
        _frequencies(tuple(n for axis, n in enumerate(shape) if axis not in apart), self.bandwidth)

    def fill(self, plane: Plane, solve: Solver) -> Reconstruction:
        from largeframes.operators.dct import DCTFrame

        support = np.zeros(plane.kinds.shape, bool)
        support[tuple(map(slice, _frequencies(support.shape, self.bandwidth)))] = True
        return _fit(plane, solve, DCTFrame(support.shape, support, type=3))


def _frequencies(shape: tuple[int, ...], bandwidth: Any) -> list[int]:
    """Return how many of each axis's frequencies are the fraction `bandwidth`."""
    shares = list(bandwidth) if np.ndim(bandwidth) else [bandwidth] * len(shape)
    if len(shares) != len(shape):
        raise ValueError(f"bandwidth has {len(shares)} values for {len(shape)} axes")
    if max(checks.number("bandwidth", share, positive=True) for share in shares) > 1:
        raise ValueError(
            f"bandwidth is a fraction of the Nyquist frequency, at most 1; got {bandwidth}"
        )
    # The small margin keeps 0.07 * 100 from rounding up to 8.
    return [math.ceil(share * n * (1 - 1e-12)) for share, n in zip(shares, shape, strict=True)]


def _fit(plane: Plane, solve: Solver, frame: Any) -> Reconstruction:
    """Return a result whose ``x`` holds the damaged samples."""
    targets, kinds, good = plane.targets, plane.kinds, plane.good
    solve = solve.by_default(1e-12)  # gaps amplify whatever the iteration leaves
    result = solve(frame, targets, erased=kinds == ERASED, saturation=limits_of(targets, kinds))
    samples = frame.matvec(result.x).reshape(kinds.shape)
    result = replace(result, x=samples[~good], message=result.message + plane.grid.unused_note)
    misfit, size = np.linalg.norm((samples - targets)[good]), np.linalg.norm(targets[good])
    tolerance = max(_MAX_RELATIVE_MISFIT, 10 * (solve.rtol or 0))
    if result.converged and solve.noise is None and misfit > tolerance * size:
        note = (
            f" But the good samples miss the band-limited model by {misfit:.2g} in norm, and gaps "
            "amplify that. Raise bandwidth, or pass noise for an error estimate."
        )
        return replace(result, message=result.message + note, error_estimate=math.inf)
    return result
