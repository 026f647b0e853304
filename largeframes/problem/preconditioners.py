"""The diagonal of ``S``, the preconditioners that go by name, and the check of a user's own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from largeframes.operators.forms.base import ONE, Form
from largeframes.operators.forms.compose import stationary_sum
from largeframes.operators.forms.convolution import Filter
from largeframes.operators.forms.foreign import Explicit
from largeframes.operators.forms.inverse_symbol import inverse_symbol
from largeframes.operators.forms.pointwise import Selection, listed
from largeframes.operators.forms.split import Split
from largeframes.operators.maps import OperatorMap
from largeframes.problem.definition import Problem
from largeframes.problem.model.measurements import Measurements
from largeframes.support import checks
from largeframes.support.kinds import ERASED, EXACT

#: Each entry is estimated to within about ``sqrt(2 / _PROBES)``, which is plenty for a scaling.
_PROBES = 48

#: Up to this many dimensions, applying the operator to every basis vector costs no more.
_EXACT_DIMENSIONS = 2 * _PROBES

#: This many probes tell an uneven diagonal from an even one.
_FIRST_PROBES = 8

#: A diagonal whose entries lie within this factor is not worth inverting.
EVEN = 2

#: After the first probes, chance keeps every entry within these multiples of the median.
_MIN_BY_CHANCE = 1e-3
_MAX_BY_CHANCE = 12

#: A column of fewer round-offs of the largest one may be none,
_ROUND_OFF = 10
#: unless it is linear to within this share.
_LINEAR = 1e-3

#: Under a blur, a column's squared norm counts as at least this share of the mean.
_MIN_SHARE_UNDER_BLUR = 0.01

#: A column is weak if its squared norm is below this share of the mean.
_WEAK_COLUMN = 0.4
#: One symbol does not describe a frame with more than this share of weak columns.
_MAX_WEAK_SHARE = 0.02


def uneven_diagonal(problem: Problem, spread: float) -> tuple[np.ndarray | None, int]:
    """Return the diagonal over its median, if it spans more than the factor `spread`.

    It counts every coefficient that some signal has. The applications spent are returned too.
    """
    envelope = replace(problem, data=problem.data.derived(Measurements.envelope))
    values, applications = whole_diagonal(envelope, frugal=True)
    if isinstance(problem.frame.form.factors[-1], Filter):
        # A blur's margins are in no other unit. Scaled up in full, they would amplify round-off.
        values = np.maximum(values, _MIN_SHARE_UNDER_BLUR * values.mean())
    measured = measured_columns(problem, values)
    if not measured.any() or values.max() <= spread * values[measured].min():
        return None, applications
    return np.where(measured, values / np.median(values[measured]), 1), applications


def measured_columns(problem: Problem, squared_norms: np.ndarray) -> np.ndarray:
    """Return which columns are more than round-off. They are given by entry, or by real value.

    A column that is only in a tiny unit is still linear, which round-off is not.
    """
    frame, real = problem.frame, problem.data.targets.dtype
    is_large = squared_norms > (_ROUND_OFF * np.finfo(real).eps) ** 2 * squared_norms.max()
    is_tiny = (squared_norms > 0) & ~is_large
    if not is_tiny.any() or frame.domain.held is not None:
        return is_large
    probe = np.random.default_rng(0).standard_normal(frame.shape[1])
    probe *= is_tiny.repeat(frame.shape[1] // len(is_tiny))
    once, thrice = (np.hstack(problem.each_part(_image, (k * probe).astype(real))) for k in (1, 3))
    is_linear = np.abs(thrice - 3 * once).max() < _LINEAR * np.abs(once).max()
    return is_large | (is_tiny & is_linear)


def _image(frame: OperatorMap, data: Measurements, signal: np.ndarray) -> np.ndarray:
    image = np.empty((1, frame.shape[0]), signal.dtype)
    frame.forward(signal[None], image)
    return image[0] * (data.kinds != ERASED).any(axis=0)


def whole_diagonal(problem: Problem, frugal: bool) -> tuple[np.ndarray, int]:
    parts = problem.each_part(
        lambda frame, data: operator_diagonal(frame, final_weights(frame, data), frugal)
    )
    values, applications = np.asarray(sum(own for own, _ in parts)), max(n for _, n in parts)
    if problem.regularizer is not None:
        values = values + operator_diagonal(problem.regularizer, ONE, frugal)[0]
    return values, applications


def final_weights(frame: OperatorMap, data: Measurements) -> np.ndarray:
    """Return the squared weight of each coefficient in the end, averaged over a batch."""
    # Saturated coefficients end up inactive, so the exact ones decide the final rate.
    space, exact = frame.range, data.kinds == EXACT
    if data.weights is None and exact.all():
        return ONE
    shares = sum(exact[:, part :: space.parts] / space.parts for part in range(space.parts))
    if data.weights is not None:
        shares = shares * data.weights.astype(float) ** 2
    return np.mean(shares, axis=0)


def operator_diagonal(
    operator: OperatorMap, weights: np.ndarray, frugal: bool
) -> tuple[np.ndarray, int]:
    """Return the squared norms of the operator's weighted columns, and the applications spent."""
    form, (height, width) = operator.form, operator.shape
    small = width <= _EXACT_DIMENSIONS
    gram = form.gram(weights)
    if gram and (gram.whole or frugal or not small or isinstance(form, Explicit)):
        return gram.diagonal, 0
    amplitudes = np.sqrt(weights.repeat(operator.range.parts) if weights.ndim else weights)
    if not small:
        return _probed_diagonal(operator, amplitudes, frugal)
    real = checks.precision(operator.domain.dtype)
    image, total = np.zeros((1, height), real), np.zeros(width)
    for index, unit in enumerate(np.eye(width, dtype=real)):
        operator.forward(unit[None], image)
        total[index] = ((amplitudes * image[0].astype(float)) ** 2).sum()
    return _per_entry(operator, total), width


def _probed_diagonal(
    operator: OperatorMap, amplitudes: np.ndarray, frugal: bool
) -> tuple[np.ndarray, int]:
    """Use that the synthesis of random signs has the diagonal as its variance.

    If `frugal`, stop early with one number where the diagonal is too even to be worth more.
    """
    rng, real = np.random.default_rng(0), checks.precision(operator.domain.dtype)
    image, signal = (np.zeros((1, size), real) for size in operator.shape)
    halves = np.zeros((2, signal.size))
    for probe in range(_PROBES):
        if frugal and probe == _FIRST_PROBES and _look_even(halves) and not _has_strays(halves):
            return np.asarray(halves.sum(axis=0).mean() / probe), probe
        np.multiply(amplitudes, _random_signs(rng, image.size), out=image[0])
        operator.adjoint(image, signal)
        halves[probe % 2] += np.square(signal[0], dtype=float)
    return _per_entry(operator, halves.sum(axis=0)) / _PROBES, _PROBES


def _random_signs(rng: np.random.Generator, count: int) -> np.ndarray:
    """Every random bit is used, as drawing whole numbers can cost more than the operator."""
    bits = np.unpackbits(np.frombuffer(rng.bytes(-(-count // 8)), np.uint8), count=count)
    return 1 - 2 * bits.view(np.int8)


def _look_even(halves: np.ndarray) -> bool:
    """Return whether two independent estimates of a diagonal share little of their variation."""
    logs = np.log(np.maximum(halves, 1e-12 * (halves.mean() or 1)))
    logs -= logs.mean(axis=1, keepdims=True)
    return bool((logs[0] * logs[1]).mean() < np.log(EVEN) ** 2 / 4)


def _has_strays(halves: np.ndarray) -> bool:
    """Return whether a few entries stand out, as one column in other units does among many."""
    total = halves.sum(axis=0)
    seen = total[total > 0] / np.median(total[total > 0]) if total.any() else np.ones(1)
    return bool(seen.min() < _MIN_BY_CHANCE or seen.max() > _MAX_BY_CHANCE)


def _per_entry(operator: OperatorMap, values: np.ndarray) -> np.ndarray:
    """Average `values` over the real and the imaginary part of each entry of the signal."""
    space = operator.domain
    entries = listed(space.held, len(values)) // space.parts
    return np.bincount(entries, values) / np.bincount(entries)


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
