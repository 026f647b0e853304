"""The preconditioners that can be asked for by name, and the check of a user's own."""

from collections.abc import Callable

import numpy as np

from largeframes import checks
from largeframes.forms.base import ONE, Form
from largeframes.forms.foreign import Explicit
from largeframes.forms.pointwise import Selection, listed
from largeframes.kernels.spans import EXACT
from largeframes.model.problem import Problem
from largeframes.operators.maps import OperatorMap

#: Each entry is estimated to within about ``sqrt(2 / _PROBES)``, which is plenty for a scaling.
_PROBES = 48

#: Up to this many dimensions, applying the operator to every basis vector costs no more.
_EXACT_DIMENSIONS = 2 * _PROBES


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
    frame = problem.frame
    values, applications = _diagonal(frame, final_weights(problem))
    if problem.regularizer is not None:
        values = values + _diagonal(problem.regularizer, ONE)[0]
    # An entry that nothing measures gets no gradient, so any moderate value serves there.
    peak = values.max() or 1.0
    values = np.where(values <= np.finfo(frame.domain.dtype).eps ** 2 * peak, peak, values)
    return Selection((frame.domain.size,) * 2, gains=np.asarray(1 / values)), applications


def final_weights(problem: Problem) -> np.ndarray:
    """Return the squared weight of each coefficient in the end, averaged over a batch."""
    # Saturated coefficients end up inactive, so the exact ones decide the final rate.
    data, space = problem.data, problem.frame.range
    exact = data.kinds == EXACT
    shares = sum(exact[:, part :: space.parts] / space.parts for part in range(space.parts))
    if data.weights is not None:
        shares = shares * data.weights.astype(float) ** 2
    return np.mean(shares, axis=0)


def _diagonal(operator: OperatorMap, weights: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the squared norms of the operator's weighted columns."""
    form, (height, width) = operator.form, operator.shape
    small = width <= _EXACT_DIMENSIONS
    gram = form.gram(weights)
    if gram and (gram.whole or not small or isinstance(form, Explicit)):
        return gram.diagonal, 0
    real = checks.precision(operator.domain.dtype)
    amplitudes = np.sqrt(weights.repeat(operator.range.parts) if weights.ndim else weights)
    signal, image = np.zeros((1, width), real), np.zeros((1, height), real)
    total = np.zeros(width)
    if small:
        for index, unit in enumerate(np.eye(width, dtype=real)):
            operator.forward(unit[None], image)
            total[index] = ((amplitudes * image[0].astype(float)) ** 2).sum()
        return _per_entry(operator, total), width
    # The synthesis of random signs has the diagonal as its variance, which is never negative.
    rng = np.random.default_rng(0)
    for _ in range(_PROBES):
        image[0] = amplitudes * rng.choice([-1.0, 1.0], height)
        operator.adjoint(image, signal)
        total += signal[0].astype(float) ** 2
    return _per_entry(operator, total) / _PROBES, _PROBES


def _per_entry(operator: OperatorMap, values: np.ndarray) -> np.ndarray:
    """Average `values` over the real and the imaginary part of each entry of the signal."""
    space = operator.domain
    entries = listed(space.held, len(values)) // space.parts
    return np.bincount(entries, values) / np.bincount(entries)


#: Each returns a preconditioner for a problem, and the applications of the frame that it took.
BUILDERS: dict[str, Callable[[Problem], tuple[Form, int]]] = {"diagonal": inverse_diagonal}
