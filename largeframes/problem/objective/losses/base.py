"""What a loss adds to the interface of a term."""

from typing import NamedTuple

import numpy as np

from largeframes.kernels import rows
from largeframes.problem.model.measurements import Measurements
from largeframes.problem.objective.term import Context, Fenchel, Stated, Term
from largeframes.support.kinds import ERASED, EXACT


class LossSums(NamedTuple):
    """The `sums` of every loss, in this order."""

    value: np.ndarray
    gap: np.ndarray
    misfit: np.ndarray  #: ``‖r‖²``
    squared_dual: np.ndarray


class Linearised(NamedTuple):
    """A loss near some ``T y``, as weighted least squares. Each has an entry for every value."""

    residual: np.ndarray  #: ``r``
    standardised: np.ndarray  #: its influence on the fit, such that all have like variances
    information: np.ndarray  #: the expected curvature, or 0 where a value has no say


class Loss(Stated, Term):
    """A term of the weighted ``T y``. Its `sums` leave the residual ``r`` in the image."""

    is_prior = False
    gain = 1.0  #: what one count adds to a coefficient, if it is for counts
    is_constraint = False  #: whether it is a limit on ``‖r‖``, and no cost

    @property
    def linear_from(self) -> float:
        """The size of a residual beyond which the loss no longer curves."""
        return np.inf

    def for_shape(self, dimsd: tuple[int, ...] | None) -> "Loss":
        """Return it with its arrays checked against the coefficients, if those are held here."""
        return self

    def offset(self, data: Measurements) -> np.ndarray:
        """Return what it adds to the scaled ``T y``, before that is compared with the data."""
        return np.zeros((), data.targets.dtype)

    def spread(self, data: Measurements) -> np.ndarray:
        """Return about how the noise of the scaled values compares among them."""
        return np.ones(())

    def deviances(self, image: np.ndarray, context: Context) -> np.ndarray:
        """Turn ``T y`` into residuals that are about normal, with like variances."""
        to_residual(image, context.data)
        return image

    def linearised(self, image: np.ndarray, context: Context) -> Linearised:
        to_residual(residual := image.copy(), context.data)
        return Linearised(residual, residual, is_active(residual, context.data))

    def fenchel(self, sums: np.ndarray, context: Context) -> Fenchel:
        return Fenchel(sums[0], np.abs(sums[1]))


def to_residual(image: np.ndarray, data: Measurements) -> np.ndarray:
    """Overwrite ``T y`` with its way ``r`` into the data's intervals, and return ``‖r‖²``."""
    return rows.to_residual(image, data.targets, data.scales, data.kinds, data.widths)


def interval_sums(image: np.ndarray, dual: np.ndarray, data: Measurements) -> LossSums:
    """Return the sums for the intervals themselves, as a constraint that costs nothing."""
    before = image.copy() if data.piecewise else image
    misfit = to_residual(image, data)
    gap = rows.dot(dual, image)
    if data.piecewise:  # the dual may push on an end of an interval that T y does not touch
        rows.deviate(before, data.targets, data.scales, before + image)
        slack = dual * np.where(data.kinds == ERASED, 0, before)
        if data.widths.size:
            slack += np.abs(dual) * data.widths
        gap = gap + np.abs(slack).sum(axis=1, dtype=float)
    return LossSums(np.zeros_like(misfit), gap, misfit, rows.dot(dual, dual))


def is_active(residual: np.ndarray, data: Measurements) -> np.ndarray:
    """Return where the residual changes with ``T y``."""
    is_point = (data.kinds == EXACT) & (data.widths == 0 if data.widths.size else True)
    return is_point | (residual != 0)
