"""Seeing a problem as one DCT with pointwise work on either side, as the fused backend needs it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from largeframes.kernels import rows
from largeframes.operators.forms.base import ONE, Form
from largeframes.operators.forms.cosine import Cosine
from largeframes.operators.forms.pointwise import Selection, scaling
from largeframes.problem.model.measurements import Measurements
from largeframes.support import checks


class CosineSystem(NamedTuple):
    """``T = outer · cosine · diag(gains)``. Each array is one number, or one per signal entry."""

    outer: Selection
    cosine: Cosine
    gains: np.ndarray
    penalty: np.ndarray  #: the diagonal of ``R* R``
    inverse: np.ndarray  #: that of the preconditioner


def cosine_system(
    frame: Form, regularizer: Form | None, preconditioner: Form | None, saturated: bool
) -> CosineSystem | str:
    """Return the system, or else why there is none."""
    if frame.obstacle:
        return frame.obstacle
    factors = list(frame.factors)
    outer = factors.pop(0) if isinstance(factors[0], Selection) else scaling(frame.shape[0])
    inner = factors.pop() if factors[1:] else scaling(frame.shape[1])
    cosine = factors[0] if len(factors) == 1 else None
    if not (isinstance(cosine, Cosine) and isinstance(inner, Selection)):
        return "the frame is not one DCT between pointwise factors"
    assert isinstance(outer, Selection)
    if not (outer.is_one_to_one and inner.is_diagonal):
        return "the frame repeats an index, or leaves part of the signal out"
    if outer.is_complex and saturated:
        return "a complex factor mixes parts of the coefficients that saturate apart"
    penalty = np.zeros(()) if regularizer is None else regularizer.diagonal_gram
    if penalty is None or (regularizer and not regularizer.is_complex_linear):
        return (regularizer and regularizer.obstacle) or "the regularizer is not diagonal"
    inverse = preconditioner or scaling(frame.shape[1])
    if not (isinstance(inverse, Selection) and inverse.is_diagonal):
        return "the preconditioner is not diagonal"
    gains = inner.gains
    if outer.gains.ndim == 0 and not outer.is_complex:  # a scaling is free on the signal's side
        gains = np.asarray(gains * outer.gains)
        outer = Selection(outer.shape, outer.rows, outer.columns, ONE, distinct=True)
    return CosineSystem(outer, cosine, gains, penalty, inverse.gains.real)


def in_cosine_order(data: Measurements, outer: Selection) -> Measurements:
    """Return `data` as measurements of the DCT itself.

    The gains of `outer` join the weights, and the coefficients that it leaves out are erased.
    """
    real, parts = data.targets.dtype, data.targets.shape[1] // outer.shape[0]
    targets, weights = data.targets, data.weights
    if not outer.is_unscaled:
        gains = outer.gains_by_row().astype(checks.with_field(real, outer.is_complex))[None]
        if outer.is_complex:  # turning a coefficient and its target alike changes no misfit
            targets = (targets.view(gains.dtype) * unit(gains).conj()).view(real)
            gains = np.abs(gains)
        weights = gains if weights is None else gains * weights
    back = Selection(outer.shape, outer.rows, outer.columns, distinct=True).H.forward
    # An entry's parts move as one item.
    entry = checks.with_field(real, parts == 2)
    targets = back(targets.view(entry)).view(real)
    halves = None if data.half_steps is None else back(data.half_steps.view(entry)).view(real)
    kinds = back(data.kinds.view(f"u{parts}")).view(np.uint8)
    weights = None if weights is None else back(weights)
    return replace(data, targets=targets, kinds=kinds, weights=weights, half_steps=halves)


def idle_misfit(data: Measurements, outer: Selection) -> np.ndarray:
    """Return the misfit of the coefficients that `outer` sets to zero, whatever the signal."""
    batch, height = len(data.targets), outer.shape[0]
    if outer.entries == height:
        return np.zeros(batch)
    idle = np.ones(height, bool)
    idle[outer.rows] = False
    columns = np.flatnonzero(idle.repeat(data.targets.shape[1] // height))
    targets, kinds = data.targets.take(columns, axis=1), data.kinds.take(columns, axis=1)
    targets *= data.scales[:, None]
    widths = data.widths.take(columns, axis=1) if data.widths.size else data.widths
    return rows.update(targets, np.zeros_like(targets), kinds, widths, np.zeros(batch))


def unit(values: np.ndarray) -> np.ndarray:
    """Return complex `values` divided by their magnitudes, and 1 for 0."""
    return np.exp(1j * np.angle(values))
