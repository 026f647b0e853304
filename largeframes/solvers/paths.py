"""Choosing the fastest problem that can represent a statement, and the memory it will take."""

import numpy as np
import pylops

from largeframes import memory
from largeframes.kernels.plan import SMALLEST_TILED, tiled_axes
from largeframes.kernels.stack import StackedDCT, can_stack
from largeframes.operators.dct import DCTFrame
from largeframes.solvers.fused import FusedProblem
from largeframes.solvers.general import GeneralProblem
from largeframes.solvers.maps import Map
from largeframes.solvers.problem import Problem, Statement
from largeframes.solvers.toeplitz import ToeplitzProblem, is_awkward


def _is_tiled(frame: pylops.LinearOperator) -> bool:
    """Return whether `frame` has a fused path."""
    return type(frame) is DCTFrame and tiled_axes(tuple(frame.dimsd)) is not None


def build_problem(statement: Statement, needs_misfit: bool) -> Problem:
    """Return a problem at ``y = 0``; `needs_misfit` asks for an accurate ``‖r‖`` at every step."""
    frame, data = statement.frame.operator, statement.data
    n, d = statement.frame.shape
    operator: Map = statement.frame
    if type(frame) is DCTFrame and statement.frame.range.kind == "f":
        plain = statement.regularizer is None and statement.preconditioner is None
        needs_residual, flat = needs_misfit or data.saturated, len(frame.dimsd) == 1
        if plain and _is_tiled(frame):
            return FusedProblem(frame, data, needs_residual)
        if plain and flat and not needs_residual and n >= SMALLEST_TILED and is_awkward(n):
            return ToeplitzProblem(statement)
        if flat and can_stack(n):
            operator = StackedDCT(
                n, frame.support[None], frame.type, data.targets.dtype, len(data.targets)
            )
    return GeneralProblem(operator, d, data, statement.regularizer, statement.preconditioner)


def require_memory(
    frame: pylops.LinearOperator,
    dtype: np.dtype,
    *,
    batch: int,
    plain: bool,
    needs_residual: bool,
    extra: int = 0,
) -> None:
    """Refuse a solve whose workspace and `extra` bytes cannot fit; `plain` has only a frame."""
    n, d = map(int, frame.shape)
    if plain and dtype.kind == "f" and _is_tiled(frame):
        arrays = 1 + needs_residual + (frame.type == 3)
        size = (arrays * dtype.itemsize + 2) * n + (3 * dtype.itemsize + 4) * d
    else:  # our own arrays, and one result of the operator in each direction
        size = (3 * dtype.itemsize + 2) * n + 6 * dtype.itemsize * d
    memory.require(
        batch * size + extra,
        f"a frame of shape {(n, d)} with {batch} signal{'s' * (batch > 1)} of coefficients",
        "Use single precision, fewer signals at once, or a larger machine.",
    )
