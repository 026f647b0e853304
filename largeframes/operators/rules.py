"""How each of PyLops' compositions and simple operators is read. See `simplify.py`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pylops

from largeframes.operators.convert import matrix_entries, shape_of
from largeframes.operators.forms.base import Form
from largeframes.operators.forms.compose import blocks, product
from largeframes.operators.forms.cosine import Cosine
from largeframes.operators.forms.foreign import Explicit
from largeframes.operators.forms.pointwise import Selection, diagonal, scaling
from largeframes.support import checks


class UnrecognisedError(Exception):
    """An operator must stay foreign. The text says why, and follows the name of its type."""


class Members(Protocol):
    """Simplifies what a composition is made of."""

    def factor(self, operator: Any) -> Form: ...

    def whole(self, operator: Any) -> Form: ...


class Rule(NamedTuple):
    example: Callable[[], Any]  #: makes a small operator of the type that the rule reads
    read: Callable[[Any, Members], Form]
    checks_itself: bool = False  #: against each operator that it reads, so its example need not


def agrees(form: Form, operator: Any, coarsest: np.dtype | None = None) -> bool:
    """Return whether `form` and `operator` give the same for a random vector, in each direction.

    They may differ by the round-off of the operator's dtype, or of the `coarsest` that it holds.
    """
    if form.shape != shape_of(operator.shape):
        return False
    rng, dtype = np.random.default_rng(0), checks.working_dtype(operator.dtype)
    real = checks.precision(dtype)
    eps = max(np.finfo(checks.precision(each)).eps for each in (dtype, coarsest or dtype))
    for size, ours, theirs in (
        (form.shape[1], form.forward, operator.matvec),
        (form.shape[0], form.adjoint, operator.rmatvec),
    ):
        probe = (rng.random(size * dtype.itemsize // real.itemsize, real) - 0.5).view(dtype)
        expected = theirs(probe)
        if not np.abs(ours(probe[None])[0] - expected).max() <= 200 * eps * np.abs(expected).max():
            return False
    return True


def _product(operator: Any, members: Members) -> Form:
    return product(*map(members.factor, operator.args))


def _scaled(operator: Any, members: Members) -> Form:
    inner, factor = operator.args
    return product(scaling(int(inner.shape[0]), factor), members.factor(inner))


def _adjoint(operator: Any, members: Members) -> Form:
    return members.factor(operator.args[0]).H


def _transposed(operator: Any, members: Members) -> Form:
    form = members.factor(operator.args[0])
    if form.is_complex or not form.is_complex_linear:
        raise UnrecognisedError("transposes an operator that may be complex")
    return form.H


def _sum(operator: Any, members: Members) -> Form:
    return blocks([members.whole(term) for term in operator.args], False, False)


def _stack(own_rows: bool, own_columns: bool, operator: Any, members: Members) -> Form:
    if operator.nproc > 1:
        raise UnrecognisedError("runs its members in parallel")
    form = blocks([members.whole(member) for member in operator.ops], own_rows, own_columns)
    if form.is_complex and operator.dtype.kind != "c":
        raise UnrecognisedError("is declared real, but has complex members")
    return form


def _selection(operator: Any, _members: Members) -> Form:
    """Read an operator that only moves entries, by showing it their numbers."""
    height, width = shape_of(operator.shape)
    numbers = operator.matvec(np.arange(1, width + 1))
    if numbers.dtype.kind in "fc" and width >> np.finfo(numbers.dtype).nmant:
        raise UnrecognisedError("is too large to be read in its dtype")
    columns = numbers.real.astype(np.int64, copy=False) - 1
    if columns.min() >= 0:
        return Selection((height, width), columns=columns)
    rows = np.flatnonzero(columns >= 0)
    return Selection((height, width), rows, columns[rows])


def _restriction(operator: Any, _members: Members) -> Form:
    dims, columns = shape_of(operator.dims), np.asarray(operator.iava).astype(np.int64, copy=False)
    if columns.min() < 0:
        columns = columns % dims[operator.axis]
    if len(dims) > 1:
        columns = np.arange(math.prod(dims)).reshape(dims).take(columns, operator.axis).ravel()
    return Selection((len(columns), math.prod(dims)), columns=columns)


def _identity(operator: Any, members: Members) -> Form:
    height, width = shape_of(operator.shape)
    return scaling(width) if height == width else _selection(operator, members)


def _diagonal(operator: Any, _members: Members) -> Form:
    return diagonal(np.asarray(operator.matvec(np.ones(operator.shape[1]))))


def _matrix(operator: Any, _members: Members) -> Form:
    if not operator.explicit:
        raise UnrecognisedError("has otherdims")
    return Explicit(matrix_entries("a matrix", operator.A))


def _dct(operator: Any, _members: Members) -> Form:
    grid = shape_of(operator.dims)
    axes = range(len(grid)) if operator.axes is None else np.atleast_1d(operator.axes) % len(grid)
    if operator.type not in (2, 3):
        raise UnrecognisedError(f"is of type {operator.type}, not 2 or 3")
    if any(length > 1 and axis not in axes for axis, length in enumerate(grid)):
        raise UnrecognisedError("leaves out some axes")
    return Cosine(grid, int(operator.type))


def _square(first: float = 1.0) -> pylops.LinearOperator:
    return pylops.MatrixMult(np.array([[first, 2.0], [-3.0, 5.0]]))


RULES = [
    Rule(_square, _matrix),
    Rule(lambda: _square() @ _square(7), _product),
    Rule(lambda: 3 * _square(), _scaled),
    Rule(lambda: _square().H, _adjoint),
    Rule(lambda: _square().T, _transposed),
    Rule(lambda: _square() + _square(7), _sum),
    Rule(lambda: pylops.VStack([_square(), _square(7)]), partial(_stack, True, False)),
    Rule(lambda: pylops.HStack([_square(), _square(7)]), partial(_stack, False, True)),
    Rule(lambda: pylops.BlockDiag([_square(), _square(7)]), partial(_stack, True, True)),
    Rule(lambda: pylops.Identity(3, 2), _identity),
    Rule(lambda: pylops.Restriction((2, 3), [2, 0, 2]), _restriction),
    Rule(lambda: pylops.Pad(3, (1, 2)), _selection),
    Rule(lambda: pylops.Diagonal(np.array([2.0, 3.0]), (2, 3), axis=0), _diagonal),
    Rule(lambda: pylops.signalprocessing.DCT((2, 3), type=3), _dct),
]
