"""Frame bounds without a matrix."""

import warnings

import numpy as np

from largeframes import checks
from largeframes.checks import Seed
from largeframes.diagnostics.spectrum import lanczos_bounds
from largeframes.engines.choose import build_engine, require_memory
from largeframes.model.measurements import zero_measurements
from largeframes.model.options import DEFAULT_MAXITER
from largeframes.model.problem import Problem
from largeframes.model.result import ConvergenceWarning, FrameBounds
from largeframes.operators.convert import OperatorLike, as_operator
from largeframes.operators.maps import frame_map
from largeframes.operators.masks import split_masks
from largeframes.operators.structure import diagonal_frame_operator


def frame_bounds(
    T: OperatorLike, *, rtol: float = 1e-3, maxiter: int | None = None, rng: Seed = None
) -> FrameBounds:
    r"""Return the optimal frame bounds, the extreme eigenvalues of :math:`S = T^* T`.

    .. math:: A \|x\|^2 \le \|T x\|^2 \le B \|x\|^2

    One Lanczos run from a random start gives both. It stops when an eigenvalue more than `rtol`
    beyond either would have shown itself with probability 0.999. A frame operator that is
    known to be diagonal needs no run.

    Parameters
    ----------
    T : operator, sparse matrix or array_like
        The frame. For the bounds after erasures, pass ``ErasureMask(erased) @ frame``.
    rtol : float
        The relative accuracy of each bound.
    maxiter : int, optional
        The most Lanczos steps to take; 10,000 by default.
    rng : int or numpy.random.Generator, optional
        The source of the random start.

    Returns
    -------
    FrameBounds
        Its ``lower`` is 0 if :math:`S` is singular in the frame's precision.

    Warns
    -----
    ConvergenceWarning
        If `maxiter` steps were not enough; ``converged`` is then false.

    Examples
    --------
    >>> import largeframes as lf
    >>> bounds = lf.frame_bounds([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    >>> round(bounds.lower, 6), round(bounds.upper, 6)
    (1.0, 3.0)
    """
    frame, dropped = split_masks(as_operator("T", T))
    if checks.number("rtol", rtol, positive=True) >= 1:
        raise ValueError(f"rtol must be below 1, got {rtol}")
    maxiter = DEFAULT_MAXITER if maxiter is None else checks.integer("maxiter", maxiter, minimum=1)
    rng = checks.generator(rng)
    if dropped is None and (diagonal := diagonal_frame_operator(frame)) is not None:
        return FrameBounds(float(diagonal.min()), float(diagonal.max()))
    lanczos_vectors = 5 * frame.dtype.itemsize * int(frame.shape[1])
    require_memory(
        frame, frame.dtype, batch=1, plain=True, keeps_residual=False, extra=lanczos_vectors
    )
    analysis = frame_map(frame, frame.dtype)
    analysis.check_adjoint()
    n, d = analysis.shape
    kept = np.ones(n, bool) if dropped is None else ~dropped.repeat(n // len(dropped))
    data = zero_measurements(kept, checks.precision(frame.dtype))
    engine = build_engine(Problem(analysis, data), keeps_residual=False)
    bounds = lanczos_bounds(engine, rtol, maxiter, rng, singular=bool(data.exact[0] < d))
    if not bounds.converged:
        warnings.warn(
            f"frame_bounds has not converged in {maxiter} steps, so the true bounds lie outside "
            f"({bounds.lower:.3g}, {bounds.upper:.3g}). Raise maxiter or rtol.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return bounds
