"""Sums of exponentials at irregular points, on FINUFFT."""

import itertools
import math
import threading
from typing import Any

import numpy as np

from largeframes.kernels.runtime import jit
from largeframes.kernels.runtime.pool import threads_for
from largeframes.operators.forms.base import Form, Gram, Stationary
from largeframes.operators.forms.convolution import Convolution
from largeframes.support import checks


def finufft_module() -> Any:
    """Return FINUFFT, or say how to get it."""
    try:
        import finufft
    except ImportError as error:
        raise ImportError('FourierFrame needs FINUFFT: pip install "largeframes[nufft]"') from error
    return finufft


class Nonuniform(Form):
    """``c_j = Σ_k x_k exp(2πi k·t_j)`` to within `tolerance`, for points ``t`` in rows.

    It always computes in double precision, since single cannot place a point among many modes.
    """

    advice = "Check the points: their period is 1, so radians must be divided by 2 pi."
    obstacle = "FINUFFT gives the residual, which saturation or a small noise needs at every step"
    is_complex = True
    has_fast_normal = jit.ENABLED

    def __init__(self, points: np.ndarray, grid: tuple[int, ...], tolerance: float) -> None:
        self.points, self.grid = points, grid
        # Rounding a point turns the highest mode by about this much, and FINUFFT refuses less.
        self.tolerance = max(tolerance, max(grid) * float(np.finfo(float).eps) / 2)
        self.shape = len(points), math.prod(grid)
        self._plan: tuple[int, Any] | None = None
        self._lock = threading.Lock()  # a plan holds workspace

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._execute("execute", x, self.grid, self.shape[0])

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        return self._execute("execute_adjoint", c, self.shape[:1], self.shape[1])

    def _execute(
        self, direction: str, rows: np.ndarray, shape: tuple[int, ...], size: int
    ) -> np.ndarray:
        result = np.empty((len(rows), size), checks.with_field(checks.precision(rows.dtype), True))
        with self._lock:
            apply = getattr(self._planned(), direction)
            for row, target in zip(rows, result, strict=True):
                target[:] = apply(np.require(row, complex, ["C", "A"]).reshape(shape)).ravel()
        return result

    def _planned(self) -> Any:
        threads = threads_for(max(self.shape))
        if self._plan is None or self._plan[0] != threads:
            finufft = finufft_module()
            plan = finufft.Plan(2, self.grid, eps=self.tolerance, isign=1, nthreads=threads)
            plan.setpts(*(2 * np.pi * axis for axis in self.points.T))
            self._plan = threads, plan
        return self._plan[1]

    def gram(self, weights: np.ndarray) -> Gram:
        return Gram(np.asarray(weights.mean() * self.shape[0]), whole=False)

    def normal(self, weights: np.ndarray) -> Form:
        return Convolution(*self.stationary(weights))

    def stationary(self, weights: np.ndarray) -> Stationary:
        """Return the entries ``Σ_j w_j exp(-2πi l·t_j)`` of ``T* W T``, a Toeplitz matrix.

        The adjoint gives as many lags ``l`` as there are modes, and a modulation of the weights
        chooses which. Those of one sign along the first axis follow from the others.
        """
        lags = np.empty([2 * length - 1 for length in self.grid], complex)
        lengths = np.array(self.grid)
        for negative in itertools.product([0], *[(0, 1)] * (len(self.grid) - 1)):
            first = np.multiply(negative, 1 - lengths)
            turns = (self.points * (first + lengths // 2)).sum(axis=1)
            turns -= np.rint(turns)
            block = self.adjoint((weights * np.exp(-2j * np.pi * turns))[None])
            corner = first + lengths - 1
            lags[tuple(map(slice, corner, corner + lengths))] = block.reshape(self.grid)
        centre = self.grid[0] - 1
        lags[:centre] = np.flip(lags[centre + 1 :]).conj()
        # The middle layer must be Hermitian exactly, and not only within the tolerance.
        lags[centre] = (lags[centre] + np.flip(lags[centre]).conj()) / 2
        return Stationary(self.grid, lags)
