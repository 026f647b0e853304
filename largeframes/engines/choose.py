"""Choosing the fastest engine that can hold a problem, and knowing the memory it will take."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from largeframes import checks, memory
from largeframes.engines.base import LineEngine
from largeframes.engines.boxed import BoxedEngine
from largeframes.engines.completion import CompletionEngine, can_complete
from largeframes.engines.cosine_system import CosineSystem, cosine_system
from largeframes.engines.fused import FusedEngine
from largeframes.engines.general import GeneralEngine
from largeframes.engines.mixed import SMALLEST_MIXED, MixedEngine
from largeframes.engines.saddle import SaddleEngine
from largeframes.engines.split import SplitTerm
from largeframes.engines.terms import NormalTerm, Term
from largeframes.forms.base import Form
from largeframes.forms.cosine import Cosine
from largeframes.forms.pointwise import listed
from largeframes.forms.split import Split
from largeframes.kernels.transforms.stack import StackedDCT, can_stack
from largeframes.model.operators import Operators
from largeframes.model.penalties import Penalties
from largeframes.model.problem import Problem
from largeframes.model.split_data import SplitMeasurements
from largeframes.operators.maps import Map

#: So few values are not worth planning twice for.
_SURELY_FITS = 1 << 16


class _Task(NamedTuple):
    """All that the choice depends on, which is known before the data is read."""

    frame: Form
    regularizer: Form | None
    preconditioner: Form | None
    dtype: np.dtype  #: of the coefficients
    keeps_residual: bool
    saturated: bool
    weighted: bool
    penalties: Penalties
    fused: type[FusedEngine] = FusedEngine


class _Choice(NamedTuple):
    path: str
    size: int  #: in bytes, for each signal
    build: Callable[[Problem], LineEngine]


def build_engine(
    problem: Problem, keeps_residual: bool, fused: type[FusedEngine] = FusedEngine
) -> LineEngine:
    """Return an engine at ``y = 0``.

    `keeps_residual` asks for an accurate ``‖r‖`` at each step, and `fused` is the class to use
    if the frame is one DCT.
    """
    choice = _choose(_task(problem, keeps_residual)._replace(fused=fused))
    engine = choice.build(problem)
    engine.path, engine.tolerance = choice.path, problem.frame.form.tolerance
    engine.penalties = problem.penalties
    if not problem.penalties.is_smooth:
        engine.take_penalties(problem.penalties, problem.frame.domain)
    return engine


def is_fused(problem: Problem) -> bool:
    """Return whether `build_engine` would choose the fused engine."""
    return _choose(_task(problem, keeps_residual=False)).path == "fused"


def mixed_engine(problem: Problem) -> type[MixedEngine] | None:
    """Return the engine in mixed precision that would be fastest, if any would gain."""
    (n, d), data = problem.frame.shape, problem.data
    if n < SMALLEST_MIXED or isinstance(data, SplitMeasurements):
        return None
    # Without a frame, nothing would take the round-off out of the null space again.
    if data.targets.dtype != np.float64 or (problem.regularizer is None and data.exact.min() < d):
        return None
    system = _system(_task(problem, keeps_residual=False))
    if not isinstance(system, CosineSystem):
        return None
    return CompletionEngine if can_complete(system, data) else MixedEngine


def _task(problem: Problem, keeps_residual: bool) -> _Task:
    data = problem.data
    return _Task(
        problem.frame.form,
        problem.regularizer.form if problem.regularizer else None,
        problem.preconditioner.form if problem.preconditioner else None,
        problem.frame.range.dtype,
        keeps_residual or data.piecewise or _erases_parts(problem),
        data.piecewise,
        data.summary.is_weighted,
        problem.penalties,
    )


def build_saddle_engine(problem: Problem, noise: np.ndarray | None) -> SaddleEngine:
    """Return the engine for penalties that have no one proximal map."""
    engine, penalties = SaddleEngine(problem, noise), problem.penalties
    forms = [problem.frame.form, *(norm.transform for norm in penalties.norms if norm.transform)]
    forms += [problem.regularizer.form] if problem.regularizer else []
    names = [name for form in forms for name in form.transforms]
    names += ["total variation"] * bool(penalties.variations)
    obstacle = next((form.obstacle for form in forms if form.obstacle), "")
    if isinstance(problem.frame.form, Split):
        engine.path = problem.frame.form.path
    elif names and not obstacle:
        engine.path = f"compiled: {', '.join(dict.fromkeys(names))}"
    else:
        engine.path = f"general: {obstacle or 'the priors are not one threshold within a box'}"
    return engine


def require_memory(
    operators: Operators,
    dtype: np.dtype,
    *,
    batch: int = 1,
    keeps_residual: bool = False,
    saturated: bool = False,
    weighted: bool = False,
    extra: int = 0,
) -> None:
    """Refuse a solve for coefficients of `dtype` whose workspace and `extra` bytes cannot fit."""
    frame = operators.frame
    if batch * max(frame.shape) <= _SURELY_FITS:
        return
    forms = frame, operators.regularizer, operators.preconditioner
    choice = _choose(
        _Task(*forms, dtype, keeps_residual or saturated, saturated, weighted, operators.penalties)
    )
    n, d = frame.shape
    if isinstance(frame, Split):  # whose coefficients are on the workers
        n = extra = 0
    extra += batch * dtype.itemsize * operators.penalties.stored_values(n, d)
    memory.require(
        batch * choice.size + extra,
        f"a frame of shape {frame.shape} with {batch} signal{'s' * (batch > 1)} of coefficients",
        "Use single precision, fewer signals at once, or a larger machine.",
    )


def _choose(task: _Task) -> _Choice:
    if isinstance(task.frame, Split):
        size = (10 + len(task.frame.rows)) * task.dtype.itemsize * task.frame.shape[1]
        return _Choice(task.frame.path, size, partial(_general, task, False))
    system = _system(task)
    if isinstance(system, CosineSystem):
        return _Choice(
            "fused",
            _fused_bytes(task, system),
            lambda problem: task.fused(system, problem.data, task.keeps_residual),
        )
    (n, d), item = task.frame.shape, task.dtype.itemsize
    # Our own arrays, and one result of the operator in each direction.
    size = ((3 + 2 * task.weighted) * item + 2) * n + 6 * item * d
    frame = task.frame
    normal = frame.has_fast_normal and not (frame.is_foreign or task.keeps_residual)
    if frame.transforms or normal:  # tables of places, a symbol and a work array
        size += 3 * checks.with_field(task.dtype, True).itemsize * max(n, d)
    obstacles = [form.obstacle for form in (frame, task.regularizer) if form and form.obstacle]
    if normal and frame.obstacle:
        path = "toeplitz"
    elif frame.transforms and not obstacles:
        path = f"compiled: {', '.join(frame.transforms)}"
    else:
        path = f"general: {obstacles[0] if frame.transforms else system}"
    return _Choice(path, size, partial(_general, task, normal))


def _system(task: _Task) -> CosineSystem | str:
    """Return the system for the fused engine, or else why that cannot be used."""
    system = cosine_system(task.frame, task.regularizer, task.preconditioner, task.saturated)
    penalties = task.penalties
    unfit = penalties.foreign or (task.dtype.kind == "c" and not penalties.is_smooth)
    if unfit and isinstance(system, CosineSystem):
        return "the prior is someone else's, or meets a complex signal"
    return system


def _erases_parts(problem: Problem) -> bool:
    """Return whether some coefficient has lost only one of its parts, which no ``S`` allows for."""
    kinds, frame = problem.data.kinds, problem.frame
    matters = frame.range.parts == 2 and frame.form.has_fast_normal
    return matters and bool((kinds[:, ::2] != kinds[:, 1::2]).any())


def _fused_bytes(task: _Task, system: CosineSystem) -> int:
    (n, d), item = system.cosine.shape, task.dtype.itemsize
    real, outer = checks.precision(task.dtype).itemsize, system.outer
    arrays = 1 + task.keeps_residual + (system.cosine.kind == 3)
    copies = task.weighted + (not outer.is_diagonal or outer.is_complex)
    weights = 2 * (task.weighted or not outer.is_unscaled)
    diagonals = sum(each.ndim for each in (system.gains, system.penalty, system.inverse))
    per_coefficient = (arrays + copies) * item + weights * real + 2 * item // real
    return per_coefficient * n + (3 * item + diagonals * real + 4) * d


def _general(task: _Task, normal: bool, problem: Problem) -> LineEngine:
    frame, data = problem.frame, problem.data
    if isinstance(data, SplitMeasurements):
        fit: Term = SplitTerm(frame, data)
    elif normal:
        fit = NormalTerm(frame, data)
    else:
        fit = Term(
            _stacked(task, len(data.targets)) or frame, data.kinds.shape, data.targets.dtype, data
        )
    engine = BoxedEngine if task.penalties.is_only_a_box else GeneralEngine
    return engine(fit, frame.shape[1], data, problem.regularizer, problem.preconditioner)


def _stacked(task: _Task, batch: int) -> Map | None:
    """Return the map of a short, bare DCT of real data that runs one signal in each lane."""
    form = task.frame
    if not (isinstance(form, Cosine) and len(form.grid) == 1 and task.dtype.kind == "f"):
        return None
    if not can_stack(n := form.shape[0]):
        return None
    return StackedDCT(n, listed(form.support, n)[None], form.kind, task.dtype, batch)
