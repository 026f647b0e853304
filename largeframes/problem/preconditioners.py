"""The preconditioners that can be asked for by name, and the check of a user's own."""

from collections.abc import Callable

import numpy as np

from largeframes.operators.forms.base import ONE, Form
from largeframes.operators.forms.compose import stationary_sum
from largeframes.operators.forms.foreign import Explicit
from largeframes.operators.forms.inverse_symbol import inverse_symbol
from largeframes.operators.forms.pointwise import Selection
from largeframes.operators.forms.split import Split
from largeframes.problem.definition import Problem
from largeframes.problem.diagonal import EVEN, final_weights, whole_diagonal

#: A column is weak if its squared norm is below this share of the mean.
_WEAK_COLUMN = 0.4
#: One symbol does not describe a frame with more than this share of weak columns.
_MAX_WEAK_SHARE = 0.02


def refuse_if_indefinite(preconditioner: Form) -> None:
    """Refuse a preconditioner whose structure shows that it is not positive definite."""
    size = preconditioner.shape[0]
    entries = ONE
    if isinstance(preconditioner, Explicit):
        entries = preconditioner.main_diagonal()
    elif isinstance(preconditioner, Selection) and preconditioner.is_diagonal:
        entries = preconditioner.gains
    if not ((entries.real > 0) & np.isfinite(entries)).all():
        raise ValueError(
            "preconditioner must be positive definite, but its diagonal is not finite and positive"
        )
    if (rank := preconditioner.reach(None).rank) < size:
        raise ValueError(
            f"preconditioner must be positive definite, but its rank is at most {rank} of {size}"
        )


def inverse_diagonal(problem: Problem) -> tuple[Form, int]:
    """Return the inverse of the diagonal of ``S + R*R``, and the applications that it took."""
    values, applications = whole_diagonal(problem, frugal=False)
    return _inverse(problem, values), applications


def automatic(problem: Problem) -> tuple[Form | None, int]:
    """Return the inverse symbol if it will pay, else the diagonal if that will, else nothing."""
    values, applications = whole_diagonal(problem, frugal=True)
    one_symbol_fits = np.mean(values < _WEAK_COLUMN * values.mean()) <= _MAX_WEAK_SHARE
    if one_symbol_fits and not isinstance(problem.frame.form, Split):
        terms = [(problem.frame.form, final_weights(problem.frame, problem.data))]
        if problem.regularizer is not None:
            terms.append((problem.regularizer.form, ONE))
        stationary = stationary_sum(terms)
        if stationary and (inverse := inverse_symbol(stationary)):
            return inverse, applications
    is_even = values.max() <= EVEN * values.min()
    return None if is_even else _inverse(problem, values), applications


def _inverse(problem: Problem, values: np.ndarray) -> Form:
    # An entry that nothing measures gets no gradient, so any moderate value serves there.
    space, peak = problem.frame.domain, values.max() or 1.0
    values = np.where(values <= np.finfo(space.dtype).eps ** 2 * peak, peak, values)
    return Selection((space.size, space.size), gains=np.asarray(1 / values))


#: Each returns a preconditioner for a problem, and the applications of the frame that it took.
BUILDERS: dict[str, Callable[[Problem], tuple[Form | None, int]]] = {
    "auto": automatic,
    "diagonal": inverse_diagonal,
}
