"""The band-limited model: the samples are the DCT-III of a few low frequencies."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from largeframes import checks
from largeframes.kernels.spans import AT_LEAST, AT_MOST, ERASED, EXACT
from largeframes.model.outcomes import without_remarks
from largeframes.model.result import Reconstruction
from largeframes.operators.dct import DCTFrame
from largeframes.solve import reconstruct

#: Good samples that miss the model by more than this share are more than round-off away from it.
_MISMATCH = 1e-5


def low_pass_frame(shape: tuple[int, ...], bandwidth: Any) -> DCTFrame:
    """Return the frame of signals with the fraction `bandwidth` of each axis's frequencies."""
    shares = list(bandwidth) if np.ndim(bandwidth) else [bandwidth] * len(shape)
    if len(shares) != len(shape):
        raise ValueError(f"bandwidth has {len(shares)} values for {len(shape)} axes")
    if max(checks.number("bandwidth", share, positive=True) for share in shares) > 1:
        raise ValueError(
            f"bandwidth is a fraction of the Nyquist frequency, at most 1; got {bandwidth}"
        )
    # The small margin keeps 0.07 * 100 from rounding up to 8.
    counts = [math.ceil(share * n * (1 - 1e-12)) for share, n in zip(shares, shape, strict=True)]
    support = np.zeros(shape, bool)
    support[tuple(map(slice, counts))] = True
    return DCTFrame(shape, support, type=3)


def restore_bandlimited(
    frame: DCTFrame, targets: np.ndarray, kinds: np.ndarray, options: dict[str, Any]
) -> Reconstruction:
    """Return a result whose ``x`` holds the samples that are not exact, in C order."""
    limits = None
    if options["rtol"] is None:  # gaps amplify whatever the iteration leaves
        options = {**options, "rtol": 1e-12}
    if ((kinds == AT_MOST) | (kinds == AT_LEAST)).any():
        limits = (
            np.where(kinds == AT_MOST, targets, -np.inf),
            np.where(kinds == AT_LEAST, targets, np.inf),
        )
    result = reconstruct(frame, targets, erased=kinds == ERASED, saturation=limits, **options)
    samples, good = frame.matvec(result.x).reshape(kinds.shape), kinds == EXACT
    result = replace(result, x=samples[~good], message=without_remarks(result.message))
    misfit, size = np.linalg.norm((samples - targets)[good]), np.linalg.norm(targets[good])
    if (
        result.converged
        and options.get("noise") is None
        and misfit > max(_MISMATCH, 10 * options["rtol"]) * size
    ):
        note = (
            f" But the good samples miss the band-limited model by {misfit:.2g} in norm, and gaps "
            "amplify that. Raise bandwidth, or pass noise for an error estimate."
        )
        return replace(result, message=result.message + note, error_estimate=math.inf)
    return result
