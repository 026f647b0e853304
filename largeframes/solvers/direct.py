"""Small least-squares problems with erasures, by Cholesky's method on the normal equations.

This needs neither PyLops nor a compiled kernel. It takes only what it can finish beyond doubt, and
leaves all else, also every mistake in the arguments, to the iterative methods and their diagnosis.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from largeframes.problem.call import Call
from largeframes.problem.model import outcomes
from largeframes.problem.model.options import read_options
from largeframes.problem.model.result import Note, Reconstruction
from largeframes.solvers.diagnostics.residual import Residual, doubt_about, is_worth_a_look, on_size
from largeframes.support import checks
from largeframes.support.containers import is_instance

NAME = "direct"

#: Those of `reconstruct` that it can honour.
ARGUMENTS = {"frame", "coefficients", "erased", "rtol", "method", "verify", "time_limit"}


def solve_directly(call: Call) -> Reconstruction | None:
    """Return the result for a small frame, unless that would be in any doubt."""
    with np.errstate(all="ignore"):
        return _attempt(call)


def _attempt(call: Call) -> Reconstruction | None:
    frame, values = call.frame, _plain(call.coefficients)
    if values is None:
        return None
    matrix = _matrix(frame, values.shape)
    if matrix is None:
        return None
    kept = np.ones(values.size, bool)
    if (erased := call.erased) is not None:
        if type(erased) not in (np.ndarray, list):
            return None
        kept &= ~checks.flat_mask("erased", erased, values.shape)
    real = checks.precision(values.dtype)
    rtol = read_options(call, real).rtol
    data = np.where(kept, values.ravel(), 0).astype(float, copy=False)
    inverse = _inverse(matrix, kept, is_parseval=hasattr(frame, "form"))
    if inverse is None or not rtol:
        return None
    return _solve(matrix, kept, inverse, data, rtol, real, frame)


def _plain(values: Any) -> np.ndarray | None:
    """Return real numbers that have no container which could mark gaps."""
    items = values if type(values) is list else ()
    if type(values) not in (np.ndarray, list) or any(map(np.ma.isMaskedArray, items)):
        return None
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        return None
    return array if array.dtype.kind in "iuf" and array.itemsize <= 8 else None


def _matrix(frame: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    """Return the entries of a small frame whose coefficients have this shape."""
    is_dct = is_instance(frame, "largeframes.operators.dct", "DCTFrame") and frame.has_known_type()
    entries = frame if is_dct and np.dtype(frame.dtype).kind == "f" else _plain(frame)
    if entries is None or len(entries.shape) != 2:
        return None
    if shape not in (entries.shape[:1], getattr(frame, "dimsd", None)):
        return None
    return frame.form.entries() if is_dct else entries.astype(float, copy=False)


class _Inverse(NamedTuple):
    """``S⁻¹`` of the surviving vectors, and estimates of their frame bounds."""

    apply: Callable[[np.ndarray], np.ndarray]
    lower: float
    upper: float


def _factored(matrix: np.ndarray) -> _Inverse | None:
    factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
    if failed:
        return None
    norm = lapack.dlange("1", matrix.T)
    lower = norm * lapack.dpocon(factor, norm, "L")[0]
    return _Inverse(lambda vector: lapack.dpotrs(factor, vector, lower=True)[0], lower, norm)


def _inverse(matrix: np.ndarray, kept: np.ndarray, is_parseval: bool) -> _Inverse | None:
    """A Parseval frame has ``S = I - E* E`` for erased rows ``E``, which Woodbury inverts."""
    lost = matrix[~kept]
    if not (is_parseval and 0 < len(lost) < matrix.shape[1]):
        rows = matrix[kept] if len(lost) else matrix
        return _factored(rows.T @ rows)
    if (small := _factored(np.eye(len(lost)) - lost @ lost.T)) is None:
        return None
    return _Inverse(lambda vector: vector + small.apply(lost @ vector) @ lost, small.lower, 1.0)


def _solve(
    matrix: np.ndarray,
    kept: np.ndarray,
    inverse: _Inverse,
    data: np.ndarray,
    rtol: float,
    real: np.dtype,
    frame: Any,
) -> Reconstruction | None:
    """Solve, refine once, and confirm the answer on a fresh gradient."""
    epsilon = float(np.finfo(real).eps)
    if not inverse.lower > math.sqrt(epsilon) * inverse.upper:  # they barely form a frame
        return None
    if not np.finfo(real).tiny < inverse.upper < np.finfo(real).max:
        return None
    signal, gradient = np.zeros(matrix.shape[1]), data @ matrix
    sizes = [blas.dnrm2(gradient)]
    for _ in range(2):
        signal += (step := inverse.apply(gradient))
        residual = data - kept * (matrix @ signal)
        gradient = residual @ matrix
        sizes.append(blas.dnrm2(gradient))
    x, misfit, length = signal.astype(real), blas.dnrm2(residual), blas.dnrm2(signal)
    is_in_range = np.finfo(real).tiny / epsilon < length < np.finfo(real).max
    if not (sizes[-1] < rtol * sizes[0] and is_in_range):
        return None
    # Rounding in the data and the frame moves the answer, and the more if they do not fit.
    rounding = (length + misfit / math.sqrt(inverse.lower)) * math.sqrt(
        inverse.upper / inverse.lower
    )
    outcome = outcomes.CONVERGED
    return Reconstruction(
        x=x.reshape(getattr(frame, "dims", -1)),
        status=outcome.status,
        message=outcome.message,
        iterations=2,
        applications=5,
        residuals=np.array(sizes) / sizes[0],
        step_sizes=np.ones(2),
        error_estimate=float(blas.dnrm2(step) + epsilon * rounding),
        statuses=(outcome.status,),
        path="dense",
        method=NAME,
        notes=_notes(frame, residual, data, kept, len(signal)),
    )


def _notes(
    frame: Any, residual: np.ndarray, data: np.ndarray, kept: np.ndarray, unknowns: int
) -> tuple[Note, ...]:
    size = blas.dnrm2(data)
    share = blas.dnrm2(residual) / size
    if not is_worth_a_look(share, is_tight=hasattr(frame, "form")):
        return ()
    count, grid = np.count_nonzero(kept), getattr(frame, "dimsd", data.shape)
    spread = math.sqrt(max(1 - (data.sum() / size) ** 2 / count, 0))
    doubt = doubt_about(Residual(residual[None] / size, grid, share, spread, unknowns / count))
    return (doubt,) if doubt else on_size(share)
