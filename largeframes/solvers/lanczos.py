"""Both extreme eigenvalues of a problem's frame operator, from one Lanczos run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dstebz

from largeframes.kernels import rows
from largeframes.solvers.problem import Problem

#: The chance that a random start is so nearly orthogonal to an eigenvector that it is missed.
_MISS_PROBABILITY = 1e-3

#: Eigenvalues within this many round-offs of 0, or of each other, cannot be told apart.
_RESOLUTION = 32


@dataclass(frozen=True)
class FrameBounds:
    r"""The optimal constants in :math:`A \|x\|^2 \le \|T x\|^2 \le B \|x\|^2`.

    It unpacks as ``(lower, upper)``, and `reconstruct` accepts it as ``bounds``.

    Attributes
    ----------
    lower, upper : float
        :math:`A` and :math:`B`. `lower` is 0 if the vectors are not a frame.
    converged : bool
        Whether both are as accurate as was asked. If not, the true bounds lie further apart.
    rtol : float
        The relative accuracy that was asked.

    Examples
    --------
    >>> import largeframes as lf
    >>> lf.FrameBounds(1.0, 3.0).rate
    0.5
    """

    lower: float
    upper: float
    converged: bool = True
    rtol: float = 0.0

    @property
    def rate(self) -> float:
        """The frame algorithm's guaranteed error reduction per step, ``(B - A) / (B + A)``."""
        return (self.upper - self.lower) / (self.upper + self.lower) if self.upper else 1.0

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))


def enclosure(bounds: FrameBounds) -> tuple[float, float]:
    """Return the bounds widened by their tolerance, as Lanczos approaches them from inside."""
    return bounds.lower * (1 - bounds.rtol), bounds.upper * (1 + bounds.rtol)


def extreme_eigenvalue(diagonal: np.ndarray, beside: np.ndarray, largest: bool = False) -> float:
    """Return the smallest or the largest eigenvalue of a symmetric tridiagonal matrix."""
    scale = np.maximum.reduce(np.abs(diagonal))
    if len(diagonal) == 1 or not 0 < scale < math.inf:
        return float(diagonal[0])
    # Bisection for one eigenvalue by its index; SciPy's own wrapper costs ten times as much.
    index = len(diagonal) if largest else 1
    return float(
        dstebz(diagonal / scale, beside / scale, 2, 0, 0, index, index, 0, "E")[1][0] * scale
    )


def lanczos_bounds(
    problem: Problem, rtol: float, maxiter: int, rng: np.random.Generator, singular: bool = False
) -> FrameBounds:
    """Return the bounds of a one-signal problem; `singular` says that the lower is 0."""
    diagonal, couplings = [], []
    needed = problem.signal.size / _MISS_PROBABILITY**2
    next_check = 1
    for count, (entry, coupling) in enumerate(_recurrence(problem, rng), 1):
        diagonal.append(entry)
        couplings.append(coupling)
        if count < min(next_check, maxiter) and coupling > 0:
            continue
        next_check = count + 1 + count // 8
        matrix = np.array(diagonal), np.array(couplings[:-1])
        lower, upper = extreme_eigenvalue(*matrix), extreme_eigenvalue(*matrix, largest=True)
        resolution = _RESOLUTION * problem.eps * abs(upper)
        lower = 0.0 if singular or lower <= resolution else lower
        edges = [upper * (1 + rtol)] + ([lower * (1 - rtol)] if lower else [])
        converged = coupling == 0 or all(
            _amplifies(diagonal, couplings, at, needed) for at in edges
        )
        if converged or count >= maxiter:
            break
    if lower and upper - lower <= resolution:
        lower = upper = (lower + upper) / 2
    return FrameBounds(lower, upper, converged, rtol)


def _recurrence(problem: Problem, rng: np.random.Generator) -> Iterator[tuple[float, float]]:
    """Yield each diagonal entry of the preconditioned Lanczos matrix, and the entry below it."""

    def normalise(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        preconditioned = problem.precondition(vector)
        norm = math.sqrt(max(rows.dot(vector, preconditioned)[0], 0))
        unit = vector / (norm or 1)
        return unit, unit if preconditioned is vector else preconditioned / (norm or 1), norm

    current, direction, _ = normalise(rng.standard_normal(problem.signal.shape, problem.dtype))
    previous, coupling = current, 0.0
    while True:
        image = problem.normal(direction)
        image -= coupling * previous
        entry = float(rows.dot(image, direction)[0])
        if not math.isfinite(entry):
            raise ValueError("the frame holds or returns NaN or infinity")
        image -= entry * current
        previous = current
        current, direction, coupling = normalise(image)
        yield entry, coupling


def _amplifies(diagonal: list[float], couplings: list[float], point: float, needed: float) -> bool:
    """Return whether an eigenvalue at or beyond `point` would have shown itself by now.

    The Lanczos polynomials are orthonormal under the start's spectral weights, so such an
    eigenvalue has a weight of at most ``1 / Σ p_j(point)²``. A random start gives it about
    ``1 / d``. Unlike a residual test, this sees one outlier among millions of equal eigenvalues.
    """
    before, value, total, above = 0.0, 1.0, 1.0, 0.0
    for entry, below in zip(diagonal, couplings, strict=True):
        before, value, above = value, ((point - entry) * value - above * before) / below, below
        total += value * value
        if total >= needed:
            return True
    return False
