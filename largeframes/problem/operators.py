"""Reading the operators that `reconstruct` is given. Nothing of the data's size is allocated."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from largeframes.operators.convert import as_operator, shape_of
from largeframes.operators.forms.base import Form
from largeframes.operators.forms.compose import split_mask
from largeframes.operators.forms.split import Split
from largeframes.operators.simplify import simplify
from largeframes.problem.call import Call
from largeframes.problem.objective.losses.base import Loss
from largeframes.problem.objective.statement import Statement
from largeframes.problem.objective.total import Objective
from largeframes.problem.preconditioners import BUILDERS, refuse_if_indefinite
from largeframes.support import checks


@dataclass(frozen=True)
class Operators:
    frame: Form  #: without its mask
    dropped: np.ndarray | None  #: what that mask drops
    dims: tuple[int, ...]
    dimsd: tuple[int, ...]
    dtype: np.dtype  #: the frame's
    statement: Statement
    objective: Objective  #: in which any weight that is left open stands as 1
    preconditioner: Form | None = None
    preconditioner_name: str | None = None  #: of one that is to be built once the data is known

    @property
    def is_foreign(self) -> bool:
        """Whether a solve calls any code that is not ours."""
        forms = [self.frame, self.preconditioner, *(each.form for each in self.objective.penalties)]
        return self.objective.is_opaque or any(form and form.is_foreign for form in forms)

    def working_dtype(self, given: np.dtype) -> np.dtype:
        """Return the dtype in which coefficients of the `given` one are worked on."""
        dtype = checks.working_dtype(given, self.dtype)
        # The weight that meets a constraint can be too small for single precision.
        return np.result_type(dtype, float) if self.objective.loss.is_constraint else dtype


def read_operators(call: Call, name: str = "frame") -> Operators:
    """Check and simplify the operators; `name` is that of the frame's argument."""
    whole = as_operator(name, call.frame)
    dropped, form = split_mask(simplify(whole))
    dtype = checks.with_field(checks.working_dtype(whole.dtype), form.is_complex)
    if isinstance(call.loss, Loss):
        dimsd = None if isinstance(form, Split) else shape_of(whole.dimsd)
        call = replace(call, loss=call.loss.for_shape(dimsd))
    statement, preconditioner = Statement(shape_of(whole.dims), call), call.preconditioner
    named = _read_name(preconditioner) if isinstance(preconditioner, str) else None
    return Operators(
        form,
        dropped,
        shape_of(whole.dims),
        shape_of(whole.dimsd),
        dtype,
        statement,
        statement.objective(statement.candidates[0]),
        None if named else _read_preconditioner(preconditioner, form.shape[1]),
        named,
    )


def _read_preconditioner(preconditioner: Any, d: int) -> Form | None:
    if preconditioner is None:
        return None
    if isinstance(preconditioner, numbers.Number):
        raise TypeError(
            f"preconditioner must be an operator or a name, got {preconditioner!r}; a multiple of "
            "the identity would change nothing"
        )
    form = simplify(as_operator("preconditioner", preconditioner))
    if form.shape != (d, d):
        raise ValueError(f"preconditioner has shape {form.shape}, but the signal needs {(d, d)}")
    refuse_if_indefinite(form)
    return form


def _read_name(preconditioner: str) -> str:
    if preconditioner not in BUILDERS:
        names = " or ".join(map(repr, BUILDERS))
        raise ValueError(f"preconditioner must be an operator or {names}, got {preconditioner!r}")
    return preconditioner
