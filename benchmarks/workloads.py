"""The two DCT workloads, and our side of each race."""

import math
from dataclasses import dataclass

import numpy as np

import largeframes as lf

ERROR = 1e-8


@dataclass
class Workload:
    """A random unit signal in a random DCT frame, with 5% erasures or with saturation."""

    shape: tuple[int, ...]
    support: np.ndarray
    x: np.ndarray
    coefficients: np.ndarray
    erased: np.ndarray | None = None
    level: float | None = None

    def solve(self, **options) -> lf.Reconstruction:
        """Build the operator and solve: all of this is on our clock."""
        frame = lf.DCTFrame(self.shape, self.support)
        return lf.reconstruct(
            frame, self.coefficients, erased=self.erased, saturation=self.level, **options
        )

    def solved_by(self, y: np.ndarray) -> bool:
        return np.linalg.norm(y.ravel() - self.x) <= ERROR

    def calibrate(self):
        """Return our contestant and its iterations: an ordinary call, with its closing check."""
        stopped = self.solve(rtol=1e-13, callback=lambda _, y: self.solved_by(y))
        rtol = 1.01 * stopped.residuals[-1]
        assert self.solved_by(self.solve(rtol=rtol).x)
        return lambda: self.solve(rtol=rtol), stopped.iterations


def _exact(shape, share: float) -> tuple[Workload, np.random.Generator]:
    shape, rng = tuple(np.atleast_1d(shape).tolist()), np.random.default_rng(0)
    frame = lf.DCTFrame.random(shape, round(share * math.prod(shape)), rng=rng)
    x = rng.standard_normal(frame.shape[1])
    x /= np.linalg.norm(x)
    return Workload(shape, frame.support, x, frame @ x), rng


def erasures(shape) -> Workload:
    work, rng = _exact(shape, 0.5)
    n = work.coefficients.size
    work.erased = np.zeros(work.shape, bool)
    work.erased.ravel()[lf.DCTFrame.random(n, n // 20, rng=rng).support] = True
    work.coefficients[work.erased] = 0
    return work


def saturation(n: int) -> Workload:
    """The paper's experiment, scaled so that 21% of the coefficients saturate at any n."""
    work, _ = _exact(n, 0.4)
    work.level = 0.08 * math.sqrt(250 / n)
    np.clip(work.coefficients, -work.level, work.level, out=work.coefficients)
    return work


def label(shape) -> str:
    if isinstance(shape, tuple):
        return " × ".join(map(str, shape))
    for base in (2, 10):
        if base ** (power := round(math.log(shape, base))) == shape:
            return f"n = {base}^{power}"
    return f"n = {shape:,}"
