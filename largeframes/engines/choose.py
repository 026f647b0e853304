"""Choosing the fastest engine that can represent a problem, and the memory it will take."""

import numpy as np
import pylops

from largeframes import memory
from largeframes.engines.base import Engine
from largeframes.engines.fused import FusedEngine
from largeframes.engines.general import GeneralEngine
from largeframes.engines.toeplitz import ToeplitzEngine, is_awkward
from largeframes.kernels.transforms.plan import SMALLEST_TILED, tiled_axes
from largeframes.kernels.transforms.stack import StackedDCT, can_stack
from largeframes.model.problem import Problem
from largeframes.operators.dct import DCTFrame
from largeframes.operators.maps import Map


def _is_tiled(frame: pylops.LinearOperator) -> bool:
    """Return whether `frame` has a fused path."""
    return type(frame) is DCTFrame and tiled_axes(tuple(frame.dimsd)) is not None


def build_engine(problem: Problem, keeps_residual: bool) -> Engine:
    """Return an engine at ``y = 0``; `keeps_residual` asks for an accurate ``‖r‖`` at every step."""
    frame, data = problem.frame.operator, problem.data
    n, d = problem.frame.shape
    operator: Map = problem.frame
    if type(frame) is DCTFrame and problem.frame.range.kind == "f":
        plain = problem.regularizer is None and problem.preconditioner is None
        keeps_residual, flat = keeps_residual or data.saturated, len(frame.dimsd) == 1
        if plain and _is_tiled(frame):
            return FusedEngine(frame, data, keeps_residual)
        if plain and flat and not keeps_residual and n >= SMALLEST_TILED and is_awkward(n):
            return ToeplitzEngine(problem)
        if flat and can_stack(n):
            operator = StackedDCT(
                n, frame.support[None], frame.type, data.targets.dtype, len(data.targets)
            )
    return GeneralEngine(operator, d, data, problem.regularizer, problem.preconditioner)


def require_memory(
    frame: pylops.LinearOperator,
    dtype: np.dtype,
    *,
    batch: int,
    plain: bool,
    keeps_residual: bool,
    extra: int = 0,
) -> None:
    """Refuse a solve whose workspace and `extra` bytes cannot fit; `plain` has only a frame."""
    n, d = map(int, frame.shape)
    if plain and dtype.kind == "f" and _is_tiled(frame):
        arrays = 1 + keeps_residual + (frame.type == 3)
        size = (arrays * dtype.itemsize + 2) * n + (3 * dtype.itemsize + 4) * d
    else:  # our own arrays, and one result of the operator in each direction
        size = (3 * dtype.itemsize + 2) * n + 6 * dtype.itemsize * d
    memory.require(
        batch * size + extra,
        f"a frame of shape {(n, d)} with {batch} signal{'s' * (batch > 1)} of coefficients",
        "Use single precision, fewer signals at once, or a larger machine.",
    )
