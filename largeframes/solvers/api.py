"""The entry point, `reconstruct`."""

from typing import Any

import numpy as np

from largeframes import checks
from largeframes.solvers.options import read_options
from largeframes.solvers.request import read_request
from largeframes.solvers.result import Reconstruction, warn_if_failed
from largeframes.solvers.solve import Callback, Solve


def reconstruct(
    frame: Any,
    coefficients: Any,
    *,
    erased: Any = None,
    saturation: Any = None,
    noise: Any = None,
    method: str = "cg",
    bounds: Any = None,
    relaxation: float | None = None,
    regularizer: Any = None,
    preconditioner: Any = None,
    x0: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    verify: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Reconstruction:
    r"""Reconstruct a signal from frame coefficients that are noisy, erased or saturated.

    Each coefficient confines :math:`(Ty)_j` to an interval: a point, a half-line if it is
    saturated, or the whole line if it is erased. The result minimises

    .. math:: \tfrac12 \|r\|^2 + \tfrac12 \|R y\|^2, \qquad
              r = \mathrm{clip}(T y, \mathrm{lo}, \mathrm{hi}) - T y

    by steps along :math:`g = T^* r - R^* R y`, at one :math:`T` and one :math:`T^*` each.

    Parameters
    ----------
    frame : operator, sparse matrix or array_like
        The analysis operator :math:`T`: a PyLops or SciPy operator, or a matrix whose rows are
        the conjugated frame vectors.
    coefficients : array_like
        Shaped ``frame.dimsd``, or flat. One more last axis holds several signals. The result
        has their precision; integers count as float64.
    erased : array_like, optional
        A boolean mask, shared or per signal, or flat indices. The values there are never used.
        A masked array's mask counts too.
    saturation : float, array_like or tuple, optional
        A limit ``λ`` for ``±λ``, or ``(lower, upper)`` with None for an open side. A limit may
        be an array that broadcasts to ``frame.dimsd``. Values at or beyond a limit are
        saturated; for complex values, each part on its own.
    noise : float or array_like, optional
        The 2-norm of the noise, or one per signal. Iteration stops once :math:`\|r\|` is down
        to it, and the error estimate includes it.
    method : {"cg", "greedy", "classical", "chebyshev", "greedy-euclidean"}
        The last two cannot handle saturation, and the last needs exact coefficients.
    bounds : tuple or FrameBounds, optional
        The true frame bounds ``(A, B)`` of the surviving vectors. They make the error estimate
        a bound. "classical" and "chebyshev" estimate bounds if they are given none.
    relaxation : float, optional
        The step of "classical"; ``2 / (A + B)`` by default.
    regularizer : operator or float, optional
        :math:`R`. A number stands for that multiple of the identity.
    preconditioner : operator or "diagonal", optional
        A positive definite approximation to the inverse of :math:`T^* T + R^* R`.
        "diagonal" builds the inverse of its diagonal.
    x0 : array_like, optional
        The starting signal; zero by default.
    rtol : float, optional
        Stop once a freshly computed :math:`\|g\|` is this fraction of its value at zero. The
        default is 1e-8, or 1e-5 in single precision. With 0, run `maxiter` iterations and do
        not warn.
    maxiter : int, optional
        The most iterations to take; 10,000 by default.
    verify : bool
        Spend one more solve on testing that the surviving vectors form a frame.
    callback : callable, optional
        Called as ``callback(iteration, x)`` after each iteration, from 1, with a copy of the
        signal. A true return value stops the iteration.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Reconstruction
        The signal ``x``, with its ``status`` and ``error_estimate``.

    Raises
    ------
    ValueError, TypeError
        For a bad argument, which the message names.
    MemoryError
        If the problem cannot fit in memory.

    Warns
    -----
    ConvergenceWarning
        If the answer has not converged and that was not asked for.

    Examples
    --------
    >>> import numpy as np, largeframes as lf
    >>> frame = lf.DCTFrame.random(1000, 300, rng=0)
    >>> x = np.random.default_rng(1).standard_normal(300)
    >>> clipped = np.clip(frame @ x, -0.7, 0.7)
    >>> result = lf.reconstruct(frame, clipped, erased=[3, 14, 15], saturation=0.7)
    >>> result.converged, np.allclose(result.x, x, atol=1e-6)
    (True, True)
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {callback!r}")
    if not np.ma.isMaskedArray(coefficients):
        coefficients = checks.numeric_array("coefficients", coefficients)
    real = checks.precision(coefficients.dtype)
    options = read_options(method, rtol, maxiter, noise, bounds, relaxation, real)
    request = read_request(
        frame,
        coefficients,
        options,
        erased=erased,
        saturation=saturation,
        regularizer=regularizer,
        preconditioner=preconditioner,
        x0=x0,
    )
    result = Solve(request, options).run(bool(verify), callback, bool(progress))
    return warn_if_failed(result, options.rtol)
