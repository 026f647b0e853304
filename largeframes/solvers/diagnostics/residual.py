"""What a residual says about the model. Every solve's verdict comes from here."""

from typing import NamedTuple

import numpy as np

from largeframes.problem.model import notes
from largeframes.problem.model.result import Note
from largeframes.solvers.diagnostics.correlation import correlations, kurtosis, patch

# Each share is the residual's norm over that of the data.
#: Below this one nothing is looked for.
_NEGLIGIBLE = 1e-4
#: From this one there is a note, unless the noise is known. Only then is a tight frame examined.
_LARGE = 0.1
#: From this one, a residual that lies in a few values is no noise.
_FAR = 0.2
#: From this one the fit leaves half of the energy.
_UNEXPLAINED = 0.7

#: Structure matters if the residual has this share of the data's spread about their mean.
_VISIBLE = 0.01

#: A residual is smooth if its values have this mean correlation with those near them.
_SMOOTH = 0.32

#: It lies in a few values from this kurtosis, and in very few from the next.
_HEAVY_TAILS = 6
_WILD = 200
#: As it cannot exceed the number of values, this share of that will also do.
_WILD_SHARE = 0.4

#: Fewer values show no structure.
_MIN_VALUES = 50
#: A fit with a higher leverage shapes even white noise.
_MAX_LEVERAGE = 0.85

#: The misfit may be this multiple of the noise that was declared, or that counts imply.
_NOISE_MARGIN = 2


class Residual(NamedTuple):
    """That of one signal. Norms are shares of that of its data."""

    values: np.ndarray  #: one real row, with like variances, and 0 where a value has no say
    grid: tuple[int, ...]
    share: float
    spread: float  #: of the data about their mean
    leverage: float = 0.0  #: of least squares, if that is the fit
    noise: float = 0.0  #: as it was declared
    #: For counts, the variance of the `values` over that of their own noise.
    dispersion: float | None = None


def is_worth_a_look(share: float, is_tight: bool) -> bool:
    return share > (_LARGE if is_tight else _NEGLIGIBLE)


def doubt_about(residual: Residual, advice: str = "") -> Note | None:
    """Return the reason why noise cannot explain a residual, with the frame's own `advice`."""
    share = residual.share
    is_visible = share > max(_VISIBLE * residual.spread, _NEGLIGIBLE)
    if residual.noise and share > _NOISE_MARGIN * residual.noise:
        return notes.above_noise(share / residual.noise, advice)
    count = int(np.count_nonzero(residual.values))
    has_shape = count >= _MIN_VALUES
    has_shape &= is_visible and residual.leverage < _MAX_LEVERAGE
    has_shape &= residual.dispersion is None or residual.dispersion > _NOISE_MARGIN
    if has_shape and _smoothness(residual) > _SMOOTH:
        return notes.smooth_residual(advice)
    if residual.noise or residual.dispersion is not None:  # counts may well be mostly noise
        return None
    tails = kurtosis(residual.values) if has_shape else 0
    if share > _UNEXPLAINED or (share > _FAR and tails > _HEAVY_TAILS):
        return notes.unexplained(share, tails > _HEAVY_TAILS, advice)
    return notes.WILD_VALUES if tails > min(_WILD, _WILD_SHARE * count) else None


def on_size(share: float) -> tuple[Note, ...]:
    """Return any note on a misfit that raises no doubt, if the noise is unknown."""
    return (notes.large_misfit(share),) if share > _LARGE else ()


def _smoothness(residual: Residual) -> float:
    found = correlations(patch(residual.values, residual.grid))
    return float(found.sum() - 1) / max(len(found) - 1, 1)
