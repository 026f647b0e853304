"""Both extreme eigenvalues of a backend's frame operator, from one Lanczos run."""

import math
from collections.abc import Iterator

import numpy as np

from largeframes.kernels import rows
from largeframes.operators.maps import OperatorMap
from largeframes.problem.definition import Problem
from largeframes.problem.model.measurements import Measurements, zero_measurements
from largeframes.problem.model.result import FrameBounds, enclosure
from largeframes.solvers.backends.base import LineBackend
from largeframes.solvers.backends.choose import build_backend
from largeframes.solvers.base import Bounds
from largeframes.solvers.monitor import current_monitor
from largeframes.solvers.preconditioning import FrameCurvature
from largeframes.solvers.ritz import extreme_eigenvalue

#: The chance that a random start is so nearly orthogonal to an eigenvector that it is missed.
_MISS_PROBABILITY = 1e-3

#: Eigenvalues within this many round-offs of 0, or of each other, cannot be told apart.
_RESOLUTION = 32

# Bounds for a step size need not be sharp: an error of 2% costs about 2% more iterations.
_ESTIMATE_RTOL = 0.02
_ESTIMATE_MAXITER = 2000

#: A primal-dual step depends only on the root of this bound.
_NORM_RTOL = 0.1


class SpectrumOnDemand:
    """The bounds of the operator that a method iterates on, for those methods that ask."""

    def __init__(
        self, problem: Problem, given: tuple[float, float] | None, known: dict | None = None
    ) -> None:
        """What it finds of the frame goes into `known`, for later solves in the same variables."""
        self._problem, self._given, self.applications = problem, given, 0
        self._known = {} if known is None or problem.synthesis else known

    def __call__(self) -> Bounds:
        problem = self._problem
        if self._given and not (problem.regularizer or problem.preconditioner):
            return Bounds(*self._given, estimated=False)
        lower, upper, applications = estimate_spectrum(problem)
        self.applications += applications
        return Bounds(lower, upper, estimated=True)

    def largest(self, operator: OperatorMap, is_frame: bool = True) -> float:
        if not is_frame:
            return self._largest(operator, is_frame)
        key = "norm", self._problem.uneven_diagonal is None
        if key not in self._known:
            self._known[key] = self._largest(operator, is_frame)
        return self._known[key]

    def frame_curvature(self) -> FrameCurvature:
        key = "curvature", self._problem.frame.domain.dtype
        if key not in self._known:
            self._known[key] = FrameCurvature(self._problem)
            self.applications += self._known[key].applications
        return self._known[key]

    def _largest(self, operator: OperatorMap, is_frame: bool) -> float:
        data = self._problem.data
        if (gram := operator.form.diagonal_gram) is not None:
            if not (is_frame and data.weights is not None):
                return float(gram.max())
            weighted = operator.form.gram(data.weights.max(axis=0).astype(float) ** 2)
            if weighted and weighted.whole:
                return float(weighted.diagonal.max())
            return float(gram.max()) * float(data.weights.max()) ** 2
        if is_frame:
            zeros = data.derived(Measurements.envelope)
        else:
            zeros = zero_measurements(np.ones(operator.shape[0], bool), data.targets.dtype)
        problem = Problem(operator, zeros)
        problem.check_adjoint()
        backend = build_backend(problem, keeps_residual=False)
        rng = np.random.default_rng(0)
        found = lanczos_bounds(backend, _NORM_RTOL, _ESTIMATE_MAXITER, rng, singular=True)
        if is_frame:
            self.applications += 2 + backend.applications
        return enclosure(found)[1]


def estimate_spectrum(problem: Problem) -> tuple[float, float, int]:
    """Return bounds that hold for every signal's unerased vectors, and the applications spent."""
    lower, upper, applications = np.inf, 0.0, 0
    distinct = {key: signal for signal, key in enumerate(problem.frame_keys(exact=False))}
    for signal in distinct.values():
        backend = build_backend(problem.homogeneous(signal, exact=False), keeps_residual=False)
        found = lanczos_bounds(backend, _ESTIMATE_RTOL, _ESTIMATE_MAXITER, np.random.default_rng(0))
        low, high = enclosure(found)
        lower, upper = min(lower, low or np.inf), max(upper, high)
        applications += backend.applications
    upper = upper or 1.0  # nothing was measured, so any step will do
    # Without a frame, any positive lower bound converges on the part that was measured.
    return lower if lower < np.inf else upper / 100, upper, applications


def lanczos_bounds(
    backend: LineBackend,
    rtol: float,
    maxiter: int,
    rng: np.random.Generator,
    singular: bool = False,
) -> FrameBounds:
    """Return the bounds of a one-signal backend; `singular` says that the lower is 0."""
    diagonal, couplings = [], []
    needed = backend.signal.size / _MISS_PROBABILITY**2
    next_check = 1
    for count, (entry, coupling) in enumerate(_recurrence(backend, rng), 1):
        diagonal.append(entry)
        couplings.append(coupling)
        if count < min(next_check, maxiter) and coupling > 0:
            continue
        next_check = count + 1 + count // 8
        matrix = np.array(diagonal), np.array(couplings[:-1])
        lower, upper = extreme_eigenvalue(*matrix), extreme_eigenvalue(*matrix, largest=True)
        resolution = _RESOLUTION * backend.eps * abs(upper)
        lower = 0.0 if singular or lower <= resolution else lower
        edges = [upper * (1 + rtol)] + ([lower * (1 - rtol)] if lower else [])
        converged = coupling == 0 or all(
            _amplifies(diagonal, couplings, at, needed) for at in edges
        )
        if converged or count >= maxiter or current_monitor().is_out_of_time:
            break
    if lower and upper - lower <= resolution:
        lower = upper = (lower + upper) / 2
    return FrameBounds(lower, upper, converged, rtol)


def _recurrence(backend: LineBackend, rng: np.random.Generator) -> Iterator[tuple[float, float]]:
    """Yield each diagonal entry of the preconditioned Lanczos matrix, and the entry below it."""

    def normalise(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        preconditioned = backend.precondition(vector)
        norm = math.sqrt(max(rows.dot(vector, preconditioned)[0], 0))
        unit = vector / (norm or 1)
        return unit, unit if preconditioned is vector else preconditioned / (norm or 1), norm

    current, direction, _ = normalise(rng.standard_normal(backend.signal.shape, backend.dtype))
    previous, coupling = current, 0.0
    while True:
        image = backend.normal(direction)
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
