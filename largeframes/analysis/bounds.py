"""Frame bounds without a matrix."""

import warnings

import numpy as np

from largeframes.operators.convert import OperatorLike
from largeframes.operators.forms.base import ONE
from largeframes.operators.maps import frame_map
from largeframes.problem.call import Call
from largeframes.problem.definition import Problem
from largeframes.problem.model.options import DEFAULT_MAXITER
from largeframes.problem.model.result import ConvergenceWarning, FrameBounds
from largeframes.problem.request import Operators, read_data, read_operators
from largeframes.solvers.backends.choose import Outline, build_backend
from largeframes.solvers.diagnostics.frame_check import count_objection
from largeframes.solvers.diagnostics.spectrum import lanczos_bounds
from largeframes.solvers.planner.plan import require_memory
from largeframes.support import checks
from largeframes.support.checks import Seed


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
    operators = read_operators(Call(T), name="T")
    if checks.number("rtol", rtol, positive=True) >= 1:
        raise ValueError(f"rtol must be below 1, got {rtol}")
    maxiter = DEFAULT_MAXITER if maxiter is None else checks.integer("maxiter", maxiter, minimum=1)
    bounds = find_bounds(operators, rtol, maxiter, checks.generator(rng))
    if not bounds.converged:
        warnings.warn(
            f"frame_bounds has not converged in {maxiter} steps, so the true bounds lie outside "
            f"({bounds.lower:.3g}, {bounds.upper:.3g}). Raise maxiter or rtol.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return bounds


def known_diagonal(operators: Operators) -> np.ndarray | None:
    """Return the diagonal of ``S``, with the frame's mask, if that is all of ``S``."""
    dropped = operators.dropped
    if dropped is None:
        return operators.frame.diagonal_gram
    gram = operators.frame.gram(ONE * ~dropped) if dropped.ndim == 1 else None
    return gram.diagonal if gram and gram.whole else None


def find_bounds(
    operators: Operators, rtol: float, maxiter: int, rng: np.random.Generator
) -> FrameBounds:
    """Return the bounds of the frame with its mask, converged or not."""
    if (diagonal := known_diagonal(operators)) is not None:
        if not np.isfinite(diagonal).all():
            raise ValueError("the frame holds or returns NaN or infinity")
        return FrameBounds(float(diagonal.min()), float(diagonal.max()))
    (n, d), dtype = operators.frame.shape, operators.dtype
    outline = Outline(operators.frame, operators.objective, None, dtype)
    require_memory(outline, extra=5 * dtype.itemsize * d)  # the Lanczos vectors
    zeros = read_data(operators, Call(coefficients=np.broadcast_to(np.zeros((), dtype), n)))
    problem = Problem(frame_map(operators.frame, dtype), zeros)
    problem.check_adjoint()
    singular = count_objection(problem, 0) is not None
    return lanczos_bounds(
        build_backend(problem, keeps_residual=False), rtol, maxiter, rng, singular
    )
