"""`reconstruct`, which hands each call to the route that the planner chooses for it."""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike

from largeframes.problem.call import Call, Callback
from largeframes.problem.model.result import FrameBounds, Reconstruction, reported
from largeframes.solvers.direct import solve_directly
from largeframes.solvers.planner.route import Route, no_route, routes
from largeframes.support import checks

if TYPE_CHECKING:
    from largeframes.operators.convert import OperatorLike
    from largeframes.problem.call import PriorLike
    from largeframes.problem.objective.losses.base import Loss


def reconstruct(
    frame: OperatorLike,
    coefficients: ArrayLike,
    *,
    erased: checks.Selector | None = None,
    saturation: checks.Saturation | None = None,
    weights: ArrayLike | None = None,
    quantization: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    outliers: bool = False,
    loss: Loss | None = None,
    prior: PriorLike | None = None,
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
    time_limit: float | None = None,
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
        A limit ``L`` for ``±L``, or ``(lower, upper)`` with None for an open side. A limit may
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
        to it, unless there is a `prior` or a `loss`, and the error estimate includes it. Leave it
        out of a well-posed problem, where stopping early gives a worse answer.
    outliers : bool
        Find the coefficients that are wild, and erase them. The result has their mask.
    loss : Huber or Poisson, optional
        What it costs to miss a coefficient, in place of half its square.
    prior : "auto", Sparsity, TotalVariation, HessianNorm, Tikhonov, or a list
        What is added to the objective. Any object with a method ``prox(x, tau)`` is a prior too.
        "auto" chooses a prior and its weight by cross-validation, and ``TotalVariation("auto")``
        the weight alone. A prior without a weight must be the only one; it is minimised subject to
        :math:`\|r\| \le` `noise`, or to :math:`r = 0` without `noise`.
    within : tuple, optional
        ``(lower, upper)`` limits on the signal: numbers, arrays that broadcast, or None. They
        apply to each part of a complex signal. ``(0, None)`` is non-negativity.
    method : str
        "auto", or the name of an algorithm, as the result's ``method`` gives it. For least squares
        there are "cg", "greedy", "classical", "chebyshev" and "greedy-euclidean", of which the last
        two cannot handle saturation or quantization; and for a DCT frame "mixed-cg" and
        "completion". For priors, losses and `within` there are "cg" if all are smooth,
        "projected-cg", "multipliers", "fista", "primal-dual" and the dense "newton". "direct" is
        for a small matrix or DCT frame with nothing but erasures.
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
        operators' structure offers, or none if none would pay. With a prior, a loss or `within`
        only "auto" is allowed, and it rescales the variables more readily than the default does.
    x0 : array_like, optional
        The starting signal. By default it is zero, or a cheap guess for counts and for a blur with
        a prior, or what a search has found.
    rtol : float, optional
        Stop once a freshly computed :math:`\|g\|` is this fraction of its value at zero. The
        default is 1e-8, or 1e-5 in single precision, and less while the residual could still fall.
        With 0, run `maxiter` iterations and do not warn. With `within`, a `loss`, or a prior other
        than a weighted `Tikhonov`, it is the share by which the objective may exceed its least
        value, 5e-5 by default. With an "auto" weight, the default is to stop once further change
        is small beside the noise.
    accuracy : float, optional
        In place of `rtol`, go on until ``error_estimate`` is this fraction of the signal's norm.
        If noise or round-off puts that out of reach, the status is ``STALLED``.
    maxiter : int, optional
        The most iterations to take; 10,000 by default.
    time_limit : float, optional
        The seconds that the whole call may take, with any search. After them, the best signal so
        far comes back with the status ``MAX_ITERATIONS``. No iteration or compilation is cut short.
    verify : bool
        Spend one more solve on testing that the surviving vectors form a frame.
    callback : callable, optional
        Called as ``callback(iteration, x)`` after each iteration, from 1, with a copy of the
        signal. A true return value stops the iteration.
    progress : bool
        Show one progress bar for the whole call.
    out : str or path, optional
        A Zarr store for the signals of a stack that need not fit in memory: a dask, Zarr or xarray
        array whose last axis holds signals. Its chunks are solved one by one, and ``x`` is a dask
        array that reads the store. Running the same call again computes only what it lacks.
        One signal of a `ConvolutionFrame` is solved in overlapping tiles.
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
    ModelWarning
        If one of the result's ``notes`` is a doubt.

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
    call = Call(**locals())
    for route in routes(call):
        if result := _solve(route, call):
            return reported(result, rtol != 0)
    raise no_route()


def _solve(route: Route, call: Call) -> Reconstruction | None:
    """PyLops, numba and dask take far longer to import than a small problem takes to solve."""
    if route is Route.DIRECT:
        return solve_directly(call)
    if route is Route.STACK:
        from largeframes.jobs.stacks import solve_stack

        return solve_stack(reconstruct, call)
    from largeframes.jobs.blur_tiles import solve_large_blur
    from largeframes.solvers.iterative import solve_iteratively

    return solve_large_blur(call) or solve_iteratively(call)
