"""The fastest backend that can hold a problem, and the memory that it will take."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from largeframes.kernels.transforms.stack import StackedDCT, can_stack
from largeframes.operators.forms.base import Form
from largeframes.operators.forms.cosine import Cosine
from largeframes.operators.forms.pointwise import listed
from largeframes.operators.forms.split import Split
from largeframes.problem.definition import Problem
from largeframes.problem.objective.states import Carrier, LossCarrier
from largeframes.problem.objective.term import Context
from largeframes.problem.objective.total import Objective
from largeframes.solvers.backends.base import Backend, LineBackend
from largeframes.solvers.backends.confined import ConfinedBackend
from largeframes.solvers.backends.cosine_system import CosineSystem, cosine_system
from largeframes.solvers.backends.fused import FusedBackend
from largeframes.solvers.backends.general import GeneralBackend, GradientCarrier
from largeframes.solvers.backends.split import SplitCarrier
from largeframes.support import checks


class Outline(NamedTuple):
    """All that the choice depends on, which is known before the data is read."""

    frame: Form
    objective: Objective
    preconditioner: Form | None
    dtype: np.dtype  #: of the coefficients
    keeps_residual: bool = False  #: whether each step needs an accurate ``‖r‖``
    saturated: bool = False
    weighted: bool = False

    @classmethod
    def of(cls, problem: Problem, keeps_residual: bool = False) -> "Outline":
        data, inverse = problem.data, problem.preconditioner
        return cls(
            problem.frame.form,
            problem.objective,
            inverse.form if inverse else None,
            problem.frame.range.dtype,
            keeps_residual or data.piecewise or _erases_parts(problem),
            data.piecewise,
            data.summary.is_weighted,
        )

    @property
    def regularizer(self) -> Form | None:
        return self.objective.regularizer.form if self.objective.regularizer else None

    @property
    def can_use_normal(self) -> bool:
        """Whether steps may apply a quick ``S``, and never see the coefficients."""
        is_quick = self.frame.has_fast_normal and not self.frame.is_foreign
        return is_quick and self.objective.loss.is_squares and not self.keeps_residual

    @property
    def path(self) -> str:
        """What runs the frame and all the penalties' transforms."""
        forms = [self.frame, *(each.form for each in self.objective.penalties if each.form)]
        names = dict.fromkeys(name for form in forms for name in form.transforms)
        obstacle = next((form.obstacle for form in forms if form.obstacle), "")
        if isinstance(self.frame, Split):
            return self.frame.path
        if names and not obstacle:
            return f"compiled: {', '.join(names)}"
        return f"general: {obstacle or 'the priors are not one threshold within a box'}"

    @property
    def local_shape(self) -> tuple[int, int]:
        """How many coefficients and signal values this process holds."""
        return (0, self.frame.shape[1]) if isinstance(self.frame, Split) else self.frame.shape


class Choice(NamedTuple):
    path: str  #: the result's name for the backend, with the reason if it is not the fastest
    size: int  #: in bytes, for each signal
    make: Callable[[Problem], Backend]

    def build(self, problem: Problem) -> Backend:
        backend = self.make(problem)
        backend.path, backend.tolerance = self.path, problem.frame.form.tolerance
        return backend


def build_backend(problem: Problem, keeps_residual: bool) -> LineBackend:
    """Return the fastest backend that searches along lines, at ``y = 0``."""
    backend = line_backend(Outline.of(problem, keeps_residual)).build(problem)
    assert isinstance(backend, LineBackend)
    return backend


def line_backend(outline: Outline, fused: type[FusedBackend] = FusedBackend) -> Choice:
    """Choose the class `fused` if the frame is one DCT, and else the general backend."""
    system = fused_system(outline)
    if isinstance(system, str):
        return general_backend(outline, system)
    return Choice(
        "fused",
        _fused_bytes(outline, system),
        lambda problem: fused(system, problem.data, outline.keeps_residual),
    )


def fused_system(outline: Outline) -> CosineSystem | str:
    """Return the system for the fused backend, or else why that cannot be used."""
    frame, objective = outline.frame, outline.objective
    system = cosine_system(frame, outline.regularizer, outline.preconditioner, outline.saturated)
    if isinstance(system, str) or objective.is_least_squares:
        return system
    if not objective.loss.is_squares:
        return "the loss is not squares"
    if not all(each.is_squares for each in objective.smooth_penalties):
        return "a smooth prior is not squares"
    if objective.is_opaque or outline.dtype.kind == "c":
        return "the prior is someone else's, or meets a complex signal"
    return system


def general_backend(outline: Outline, reason: str, is_confined: bool = False) -> Choice:
    """Choose how the general backend carries the loss. `reason` says why it is not fused."""
    build = _confined if is_confined else _general
    frame, item = outline.frame, outline.dtype.itemsize
    n, d = frame.shape
    if isinstance(frame, Split):
        return Choice(frame.path, (10 + len(frame.rows)) * item * d, partial(build, SplitCarrier))
    # Our own arrays, and one result of the operator in each direction.
    size = ((3 + 2 * outline.weighted) * item + 2) * n + 6 * item * d
    priors = (each for each in outline.objective.beside_box if is_confined and not each.is_squares)
    size += item * sum(each.carried_values(d) for each in priors)
    normal = outline.can_use_normal
    if frame.transforms or normal:  # tables of places, a symbol and a work array
        size += 3 * checks.with_field(outline.dtype, True).itemsize * max(n, d)
    obstacles = [form.obstacle for form in (frame, outline.regularizer) if form and form.obstacle]
    if normal and frame.obstacle:
        path = "toeplitz"
    elif frame.transforms and not obstacles:
        path = f"compiled: {', '.join(frame.transforms)}"
    else:
        path = f"general: {obstacles[0] if frame.transforms else reason}"
    return Choice(path, size, partial(build, _gradient_carrier if normal else _residual_carrier))


def _erases_parts(problem: Problem) -> bool:
    """Return whether some coefficient has lost only one of its parts, which no ``S`` allows for."""
    kinds, frame = problem.data.kinds, problem.frame
    matters = frame.range.parts == 2 and frame.form.has_fast_normal
    return matters and bool((kinds[:, ::2] != kinds[:, 1::2]).any())


def _fused_bytes(outline: Outline, system: CosineSystem) -> int:
    (n, d), item = system.cosine.shape, outline.dtype.itemsize
    real, outer = checks.precision(outline.dtype).itemsize, system.outer
    arrays = 1 + outline.keeps_residual + (system.cosine.kind == 3)
    copies = outline.weighted + (not outer.is_diagonal or outer.is_complex)
    weights = 2 * (outline.weighted or not outer.is_unscaled)
    diagonals = sum(each.ndim for each in (system.gains, system.penalty, system.inverse))
    per_coefficient = (arrays + copies) * item + weights * real + 2 * item // real
    return per_coefficient * n + (3 * item + diagonals * real + 4) * d


def _general(carrier: Callable[[Problem], Carrier], problem: Problem) -> GeneralBackend:
    space, data = problem.frame.domain, problem.data
    penalties = [each.carrier(space, data) for each in problem.objective.smooth_penalties]
    fit = carrier(problem)
    return GeneralBackend(fit, space.dimensions, data, penalties, problem.preconditioner)


def _confined(carrier: Callable[[Problem], Carrier], problem: Problem) -> ConfinedBackend:
    return ConfinedBackend(carrier(problem), problem)


def _gradient_carrier(problem: Problem) -> Carrier:
    return GradientCarrier(problem.frame, Context(problem.data, problem.frame.range))


def _residual_carrier(problem: Problem) -> Carrier:
    """A short, bare DCT of real data runs with one signal in each vector lane."""
    frame, data, loss = problem.frame, problem.data, problem.objective.loss
    form, n, context = frame.form, frame.form.shape[0], Context(data, frame.range)
    if isinstance(form, Cosine) and len(form.grid) == frame.range.parts == 1 and can_stack(n):
        support, batch = listed(form.support, n)[None], len(data.targets)
        stack = StackedDCT(n, support, form.kind, frame.range.dtype, batch)
        return LossCarrier(loss, context, stack)
    return LossCarrier(loss, context, frame)
