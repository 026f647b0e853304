"""Changes of variables that make a problem easier, and leave its objective as it is."""

from dataclasses import replace

import numpy as np

from largeframes.kernels import rows
from largeframes.operators.forms.base import Form
from largeframes.operators.forms.compose import product
from largeframes.operators.forms.pointwise import diagonal, scaling
from largeframes.operators.maps import OperatorMap
from largeframes.problem.definition import Problem
from largeframes.problem.objective.penalty import Penalty
from largeframes.problem.objective.regularizer import Regularizer
from largeframes.support import checks


def in_sparse_basis(problem: Problem) -> Problem:
    """Solve for ``W y`` if the one prior is pointwise in an orthonormal basis ``W``."""
    objective, space = problem.objective, problem.frame.domain
    priors = [each for each in objective.penalties if not each.is_squares]
    if len(priors) != 1 or (form := priors[0].form) is None:
        return problem
    plain = priors[0].of_transform()
    if plain is None or form.shape[0] != form.shape[1] or (form.is_complex and space.parts == 1):
        return problem
    if not (gain := _orthogonal_gain(priors[0].operator(space))):
        return problem
    inverse, penalties = product(scaling(space.size, 1 / gain), form.H), [plain]
    if (squares := objective.regularizer) and squares.form:
        penalties.append(Regularizer(product(squares.form, inverse), squares.is_prior))
    return _changed(problem, form, inverse, penalties)


def with_even_columns(problem: Problem, uneven: np.ndarray) -> Problem:
    """Rescale the variables of pointwise terms, given the diagonal of ``S + R*R``."""
    gains = evening_gains(uneven)
    penalties = [each.rescaled(gains) for each in problem.objective.penalties]
    return _changed(problem, diagonal(1 / gains), diagonal(gains), penalties)


def evening_gains(squared_norms: np.ndarray) -> np.ndarray:
    """Return the factors that bring columns near 1. As powers of two, they keep limits exact."""
    return np.exp2(np.rint(-np.log2(squared_norms) / 2))


def _changed(problem: Problem, forward: Form, back: Form, penalties: list[Penalty]) -> Problem:
    return replace(
        problem,
        frame=replace(problem.frame, form=product(problem.frame.form, back)),
        objective=replace(problem.objective, penalties=tuple(penalties)),
        analysis=product(forward, problem.analysis) if problem.analysis else forward,
        synthesis=product(problem.synthesis, back) if problem.synthesis else back,
    )


def _orthogonal_gain(transform: OperatorMap) -> float:
    """Return ``a`` if ``W* W = a I``, as a random vector shows, or else 0."""
    real = checks.precision(transform.domain.dtype)
    probe = np.random.default_rng(0).standard_normal((1, transform.shape[1]), real)
    image, back = np.empty_like(probe), np.empty_like(probe)
    transform.forward(probe, image)
    transform.adjoint(image, back)
    gain = float(rows.dot(image, image)[0] / rows.dot(probe, probe)[0])
    # Tabulated wavelet filters are orthogonal to about ten digits.
    tolerance = max(1e-9, 100 * float(np.finfo(real).eps))
    return gain if np.abs(back - gain * probe).max() <= tolerance * gain else 0.0
