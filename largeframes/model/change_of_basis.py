"""Solving for the coefficients in an orthonormal basis, where sparsity in it is a threshold."""

from dataclasses import replace

import numpy as np

from largeframes import checks
from largeframes.forms.base import Form
from largeframes.forms.compose import product
from largeframes.forms.pointwise import scaling
from largeframes.kernels import rows
from largeframes.model.penalties import Norm
from largeframes.model.problem import Problem
from largeframes.operators.maps import OperatorMap, regularizer_map


def in_sparse_basis(problem: Problem) -> tuple[Problem, OperatorMap, OperatorMap] | None:
    """Return the problem for ``W y``, with ``W`` and its inverse, if that makes it simpler."""
    penalties, space = problem.penalties, problem.frame.domain
    if len(penalties.norms) != 1 or penalties.box or penalties.variations or penalties.foreign:
        return None
    form, weights = penalties.norms[0]
    if form is None or form.shape[0] != form.shape[1] or (form.is_complex and space.parts == 1):
        return None
    transform = regularizer_map(form, space, "transform")
    gain = _orthogonal_gain(transform)
    if not gain:
        return None
    inverse = product(scaling(space.size, 1 / gain), form.H)
    changed = replace(
        problem,
        frame=_after(problem.frame, inverse),
        regularizer=problem.regularizer and _after(problem.regularizer, inverse),
        penalties=replace(penalties, norms=[Norm(None, weights)]),
    )
    return changed, transform, replace(transform, form=inverse)


def _after(outer: OperatorMap, inner: Form) -> OperatorMap:
    return replace(outer, form=product(outer.form, inner))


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
