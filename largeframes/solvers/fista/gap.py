"""The lasso's duality gap, whose dual point is the residual, shrunk until it is feasible."""

import numpy as np

from largeframes.kernels.shrinkage import Shrinkage


def lasso_gap(
    signals: np.ndarray, gradient: np.ndarray, smooth: np.ndarray, terms: Shrinkage, parts: int
) -> np.ndarray:
    """Return the gap of signals within the limits, given ``g`` and the `smooth` part's value.

    The weights must be positive. All of `terms` broadcast, in the units of the scaled data.
    """
    weights, lower, upper = terms
    if parts == 2:  # which has no limits
        weights = weights[:, ::2]
        sizes, slopes = (np.hypot(each[:, ::2], each[:, 1::2]) for each in (signals, gradient))
    else:
        sizes, slopes = np.abs(signals), np.abs(gradient)
    prior = (weights * sizes).sum(axis=1, dtype=float)
    product = np.einsum("ij,ij->i", signals, gradient, dtype=float)
    has_limits = np.isfinite(lower).any() or np.isfinite(upper).any()
    if has_limits:  # an entry that presses on a limit needs no help from the shrinking
        slopes *= np.where(gradient > 0, signals < upper, signals > lower)
    factor = 1 / np.maximum((slopes / weights).max(axis=1), 1)
    gap = (1 - factor) ** 2 * smooth + prior - factor * product
    if has_limits:
        dual, nearest = factor[:, None] * gradient, np.clip(0, lower, upper)
        far = np.where(dual > 0, upper, lower)
        best = np.where((np.abs(dual) > weights) & np.isfinite(far), far, nearest)
        gap += (dual * best - weights * np.abs(best)).sum(axis=1)
    return np.abs(gap)
