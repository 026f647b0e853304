"""`reconstruct`: read the arguments, plan, iterate, and assess the answer."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from largeframes import checks
from largeframes.diagnostics.assessment import Assessor
from largeframes.diagnostics.frame_check import examine
from largeframes.diagnostics.spectrum import SpectrumOnDemand
from largeframes.engines.choose import build_engine, require_memory
from largeframes.kernels.rows import ratio
from largeframes.methods.base import Method
from largeframes.methods.choose import choose_method
from largeframes.methods.loop import Observer, iterate
from largeframes.model.operators import read_operators
from largeframes.model.options import DEFAULT_MAXITER, Options, read_options
from largeframes.model.request import Request, read_request
from largeframes.model.result import FrameBounds, Reconstruction, warn_if_failed
from largeframes.operators.convert import OperatorLike

Callback = Callable[[int, np.ndarray], object]


def reconstruct(
    frame: OperatorLike,
    coefficients: ArrayLike,
    *,
    erased: checks.Selector | None = None,
    saturation: checks.Saturation | None = None,
    weights: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    method: str = "auto",
    bounds: tuple[float, float] | FrameBounds | None = None,
    relaxation: float | None = None,
    regularizer: OperatorLike | float | None = None,
    preconditioner: OperatorLike | Literal["auto", "diagonal"] | None = None,
    x0: ArrayLike | None = None,
    rtol: float | None = None,
    accuracy: float | None = None,
    maxiter: int | None = None,
    verify: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Reconstruction:
    r"""Reconstruct a signal from frame coefficients that are noisy, erased or saturated.

    Each coefficient confines :math:`(Ty)_j` to an interval: a point, a half-line if it is
    saturated, or the whole line if it is erased. The result minimises

    .. math:: \tfrac12 \|r\|^2 + \tfrac12 \|R y\|^2, \qquad
              r = w \, (\mathrm{clip}(T y, \mathrm{lo}, \mathrm{hi}) - T y)

    by steps along :math:`g = T^* w r - R^* R y`, at one :math:`T` and one :math:`T^*` each.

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
    weights : array_like, optional
        :math:`w`: one number per coefficient, not negative, or an array that broadcasts. Zero
        erases. `noise` and `bounds` are then those of the weighted coefficients.
    noise : float or array_like, optional
        The 2-norm of the noise, or one per signal. Iteration stops once :math:`\|r\|` is down
        to it, and the error estimate includes it.
    method : {"auto", "cg", "greedy", "classical", "chebyshev", "greedy-euclidean"}
        "auto" is "cg". The last two cannot handle saturation, and the last needs exact
        coefficients.
    bounds : tuple or FrameBounds, optional
        The true frame bounds ``(A, B)`` of the surviving vectors. They make the error estimate
        a bound. "classical" and "chebyshev" estimate bounds if they are given none.
    relaxation : float, optional
        The step of "classical"; ``2 / (A + B)`` by default.
    regularizer : operator or float, optional
        :math:`R`. A number stands for that multiple of the identity.
    preconditioner : operator, "auto" or "diagonal", optional
        A positive definite approximation to the inverse of :math:`T^* T + R^* R`.
        "diagonal" builds the inverse of its diagonal. "auto" builds the best one that the
        operators' structure offers, or none if none would pay.
    x0 : array_like, optional
        The starting signal; zero by default.
    rtol : float, optional
        Stop once a freshly computed :math:`\|g\|` is this fraction of its value at zero. The
        default is 1e-8, or 1e-5 in single precision. With 0, run `maxiter` iterations and do
        not warn.
    accuracy : float, optional
        In place of `rtol`, go on until ``error_estimate`` is this fraction of the signal's norm.
        If noise or round-off puts that out of reach, the status is ``STALLED``.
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
    given = checks.numeric_array("coefficients", coefficients)
    real = checks.precision(given.dtype)
    options = read_options(real, rtol, maxiter, noise, bounds, relaxation, accuracy)
    operators = read_operators(frame, regularizer, preconditioner)
    chosen = choose_method(
        method,
        saturated=saturation is not None,
        regularized=operators.regularizer is not None or preconditioner is not None,
        relaxed=relaxation is not None,
    )
    dtype = checks.working_dtype(given.dtype, operators.dtype)
    batch = max(1, given.size // operators.frame.shape[0])
    copied = batch > 1 or given.dtype != dtype or not given.flags.c_contiguous
    require_memory(
        operators,
        dtype,
        batch=batch,
        keeps_residual=chosen.keeps_residual or noise is not None,
        saturated=saturation is not None,
        weighted=weights is not None,
        extra=copied * given.size * dtype.itemsize,
    )
    request = read_request(
        operators,
        coefficients if isinstance(coefficients, np.ma.MaskedArray) else given,
        erased=erased,
        saturation=saturation,
        weights=weights,
        noise=options.noise,
        x0=x0,
    )
    result = _solve(request, options, chosen, bool(verify), callback, bool(progress))
    return warn_if_failed(result, options.rtol)


def _solve(
    request: Request,
    options: Options,
    chosen: type[Method],
    verify: bool,
    callback: Callback | None,
    progress: bool,
) -> Reconstruction:
    problem = request.problem
    # The frame check comes first, so that its workspace is gone before the solve's is made.
    findings = examine(problem, verify, max(options.maxiter, DEFAULT_MAXITER))
    applications = request.applications + sum(finding.applications for finding in findings)

    engine = build_engine(problem, chosen.keeps_residual or problem.data.is_tiny(options.noise))
    engine.start(request.x0)
    if np.count_nonzero(engine.misfit[engine.squared_gradient_at_zero == 0]):
        problem.frame.check_adjoint()  # as no first iteration will
        applications += 2
    spectrum = SpectrumOnDemand(problem, options.bounds)
    method = chosen(engine, options, spectrum)

    assessor = Assessor(problem, method, findings, request.preconditioned)
    with _observer(request, method, callback, progress) as observe:
        run = iterate(method, observe, assessor.shortfalls if options.accuracy else None)

    assessment = assessor.assess(run)
    signals = slice(None) if request.batched else 0
    return Reconstruction(
        x=request.shaped(engine.signals(last=True)),
        status=assessment.overall.status,
        message=assessment.overall.message,
        iterations=len(run.steps),
        applications=applications + spectrum.applications + engine.applications,
        residuals=run.residuals[:, signals],
        step_sizes=run.steps[:, signals],
        error_estimate=assessment.errors if request.batched else float(assessment.errors[0]),
        statuses=assessment.statuses,
        path=engine.path,
    )


@contextmanager
def _observer(
    request: Request, method: Method, callback: Callback | None, progress: bool
) -> Iterator[Observer | None]:
    """Yield what the loop is to call after each iteration: the progress bar and the callback."""

    def report(iteration: int) -> object:
        return callback is not None and callback(iteration, request.shaped(method.engine.signals()))

    if not progress:
        yield None if callback is None else report
        return
    from tqdm.auto import tqdm

    def show(iteration: int) -> object:
        residual = math.sqrt(ratio(method.optimality, method.reference).max())
        bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
        bar.update()
        return report(iteration)

    total = None if method.options.rtol else method.options.maxiter
    with tqdm(desc=method.name, total=total) as bar:
        yield show
