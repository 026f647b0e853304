"""The FFT along an axis with a large prime factor, as a convolution with a chirp (Bluestein)."""

import math

import numpy as np

from largeframes.kernels.transforms import fft
from largeframes.operators.forms.base import Form, Gram, spread_evenly
from largeframes.operators.forms.compose import product
from largeframes.operators.forms.convolution import Convolution
from largeframes.operators.forms.fourier import Fourier
from largeframes.operators.forms.inverse_symbol import along
from largeframes.support import checks


def fourier(grid: tuple[int, ...], axes: tuple[int, ...]) -> Form:
    """Return the unitary FFT along some `axes`, of any lengths."""
    direct = tuple(axis for axis in axes if fft.factors(grid[axis]) is not None)
    chirps = [Chirp(grid, axis) for axis in axes if axis not in direct]
    return product(*chirps, *([Fourier(grid, direct)] if direct or not chirps else []))


class Chirp(Form):
    """It rests on ``2 j k = j² + k² - (k - j)²``."""

    transforms = ("FFT",)
    is_complex = True

    def __init__(self, grid: tuple[int, ...], axis: int) -> None:
        self.grid, self.axis, self.shape = grid, axis, (math.prod(grid), math.prod(grid))
        n = grid[axis]
        chirp = np.exp(1j * np.pi / n * (np.arange(1 - n, n) ** 2 % (2 * n)))
        self._turns = along(chirp[n - 1 :].conj(), axis, len(grid))
        sides = [len(chirp) if each == axis else 1 for each in range(len(grid))]
        self._convolution = Convolution(grid, chirp.reshape(sides) / math.sqrt(n))

    def _turned(self, rows: np.ndarray, turns: np.ndarray) -> np.ndarray:
        dtype = checks.with_field(checks.working_dtype(rows.dtype), True)
        return np.multiply(rows.reshape(-1, *self.grid), turns, dtype=dtype).reshape(rows.shape)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._turned(self._convolution.forward(self._turned(x, self._turns)), self._turns)

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        back = self._turns.conj()
        return self._turned(self._convolution.adjoint(self._turned(c, back)), back)

    def gram(self, weights: np.ndarray) -> Gram:
        return spread_evenly(weights, self.grid, (self.axis,))
