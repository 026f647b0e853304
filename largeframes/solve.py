"""`reconstruct`: read the arguments, plan, iterate, and assess the answer."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from largeframes import checks
from largeframes.diagnostics.assessment import Assessor
from largeframes.diagnostics.frame_check import examine
from largeframes.diagnostics.spectrum import SpectrumOnDemand
from largeframes.engines.choose import require_memory
from largeframes.forms.split import Split
from largeframes.kernels.rows import ratio
from largeframes.methods.base import Method
from largeframes.methods.choose import automatic_method, choose_method
from largeframes.methods.loop import Observer, Run, iterate
from largeframes.model.measurements import Amounts
from largeframes.model.operators import read_operators
from largeframes.model.options import DEFAULT_MAXITER, Options, read_options
from largeframes.model.priors import Prior
from largeframes.model.request import Request, read_coefficients, read_request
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
    quantization: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    prior: Prior | Sequence[Prior] | None = None,
    within: tuple[ArrayLike | None, ArrayLike | None] | None = None,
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
    out: str | PathLike | None = None,
    client: Any = None,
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
        Whatever the container of `coefficients` masks counts too.
    saturation : float, array_like or tuple, optional
        A limit ``λ`` for ``±λ``, or ``(lower, upper)`` with None for an open side. A limit may
        be an array that broadcasts to ``frame.dimsd``. Values at or beyond a limit are
        saturated; for complex values, each part on its own.
    weights : array_like, optional
        :math:`w`: one number per coefficient, not negative, or an array that broadcasts. Zero
        erases. `noise` and `bounds` are then those of the weighted coefficients.
    quantization : float or array_like, optional
        A step, or an array of steps that broadcasts. Each unsaturated value then stands for the
        interval of half a step on either side.
    noise : float or array_like, optional
        The 2-norm of the noise, or one per signal. Iteration stops once :math:`\|r\|` is down
        to it, unless there is a `prior`, and the error estimate includes it.
    prior : Sparsity, TotalVariation, Tikhonov, a PyProximal operator, or a list, optional
        What is added to the objective. A prior without a weight must be the only one; it is then
        minimised subject to :math:`\|r\| \le` `noise`, or to :math:`r = 0` without `noise`.
    within : tuple, optional
        ``(lower, upper)`` limits on the signal: numbers, arrays that broadcast, or None. They
        apply to each part of a complex signal. ``(0, None)`` is non-negativity.
    method : {"auto", "cg", "greedy", "classical", "chebyshev", "greedy-euclidean"}
        "auto" is "cg" where that applies, or for a large DCT frame a faster form of it with other
        iterates. It is the only one for `within` and most priors. The last two cannot handle
        saturation or quantization, and the last needs exact coefficients.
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
        not warn. With `within` or a prior other than a weighted `Tikhonov`, it is the share by
        which the objective is judged to exceed its least value, 5e-5 by default.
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
    out : str or path, optional
        A Zarr store for the signals of a stack that need not fit in memory: a dask, Zarr or xarray
        array whose last axis holds signals. Its chunks are solved one by one, and ``x`` is a dask
        array that reads the store. Running the same call again computes only what it lacks.
    client : distributed.Client or str, optional
        With `out`, a client or a scheduler's address. By default the active client if there is
        one, else this process.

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
    arguments = dict(locals())
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {callback!r}")
    operators = read_operators(frame, regularizer, preconditioner, prior, within)
    if out is not None:
        from largeframes.jobs.stacks import solve_stack

        return warn_if_failed(solve_stack(reconstruct, operators, arguments), rtol != 0)
    if client is not None and not isinstance(operators.frame, Split):
        raise ValueError("client needs out, a store that the workers write to, or a SplitFrame")
    given = read_coefficients(operators, coefficients)
    real, smooth = checks.precision(given.dtype), operators.penalties.is_smooth
    options = read_options(real, rtol, maxiter, noise, bounds, relaxation, accuracy, smooth)
    if accuracy is not None and not (smooth and quantization is None):
        raise ValueError(
            "accuracy needs an error estimate, which prior, within and quantization lack; use rtol"
        )
    piecewise = saturation is not None or quantization is not None
    chosen = choose_method(
        method,
        saturated=piecewise,
        regularized=operators.regularizer is not None,
        preconditioned=bool(operators.preconditioner or operators.preconditioner_name),
        relaxed=relaxation is not None,
        smooth=smooth,
    )
    dtype = operators.working_dtype(given.dtype)
    batch = max(1, given.size // operators.frame.shape[0])
    copied = batch > 1 or given.dtype != dtype or not _is_contiguous(given)
    require_memory(
        operators,
        dtype,
        batch=batch,
        keeps_residual=chosen.keeps_residual or noise is not None,
        saturated=piecewise,
        weighted=weights is not None,
        extra=copied * given.size * dtype.itemsize,
    )
    amounts = Amounts(erased, saturation, weights, quantization)
    request = read_request(operators, given, amounts, options.noise, x0)
    if method == "auto":
        chosen = automatic_method(request.problem, options)
    result = _solve(request, options, chosen, bool(verify), callback, bool(progress))
    return warn_if_failed(result, options.rtol)


def _is_contiguous(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.flags.c_contiguous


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
    spectrum = SpectrumOnDemand(problem, options.bounds)
    applications = request.applications + sum(finding.applications for finding in findings)
    next_method: type[Method] | None = chosen
    run, start = None, request.x0
    while next_method is not None:
        done = len(run.steps) if run else 0
        method = next_method.begin(
            problem, replace(options, maxiter=options.maxiter - done), spectrum, start
        )
        assessor = Assessor(problem, method, findings, request.preconditioned)
        with _observer(request, method, callback, progress, done) as observe:
            run = iterate(method, observe, assessor.shortfalls if options.accuracy else None, run)
        applications += method.engine.applications
        if next_method := method.successor(run.outcomes):
            start = method.engine.signals()
            del method, assessor, observe  # and with them their workspace
    assert run is not None
    return _result(request, assessor, run, applications + spectrum.applications)


def _result(request: Request, assessor: Assessor, run: Run, applications: int) -> Reconstruction:
    method, assessment = assessor.method, assessor.assess(run)
    signals = slice(None) if request.batched else 0

    def per_signal(values: np.ndarray) -> float | np.ndarray:
        return values if request.batched else float(values[0])

    found = method.weight
    return Reconstruction(
        x=request.shaped(method.engine.signals(last=True)),
        status=assessment.overall.status,
        message=assessment.overall.message,
        iterations=len(run.steps),
        applications=applications,
        residuals=run.residuals[:, signals],
        step_sizes=run.steps[:, signals],
        error_estimate=per_signal(assessment.errors),
        statuses=assessment.statuses,
        path=method.engine.path,
        weight=request.problem.penalties.weight if found is None else per_signal(found),
    )


@contextmanager
def _observer(
    request: Request, method: Method, callback: Callback | None, progress: bool, done: int
) -> Iterator[Observer | None]:
    """Yield what the loop is to call after each iteration: the progress bar and the callback."""

    def report(iteration: int) -> object:
        return callback is not None and callback(
            done + iteration, request.shaped(method.engine.signals())
        )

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
