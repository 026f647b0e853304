"""The kernels for norms of differences, against NumPy's differences."""

import numpy as np
import pytest
from helpers import normal
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf
from largeframes.operators.maps import Space
from largeframes.problem.model.measurements import classify

SHAPES = st.lists(st.integers(1, 9), min_size=1, max_size=5).map(tuple)


def gradient_and_line(term, y, p):
    space = Space(y.shape[1], y.dtype)
    data = classify(np.full((len(y), 1), 0.5), y.real.dtype, [], None)  # whose scales are 1
    carrier, total = term.carrier(space, data), np.zeros_like(y).view(y.real.dtype)
    carrier.reset(y.view(total.dtype))
    value = carrier.add_gradient(np.zeros(len(y)), total, total.copy()) / 2
    carrier.set_direction(p.view(total.dtype))
    return value, -total.view(y.dtype), -carrier.try_step(np.full(len(y), 0.3))[0]


@given(SHAPES, st.booleans(), st.sampled_from(["f8", "c16", "f4"]))
@example((20_011,), True, "f8")
@example((7, 61, 53), True, "c16")  # whose planes are longer than a thread's least share
@example((131, 67), False, "f4")
def test_value_gradient_and_slope(dims, is_hessian, dtype):
    prior = (
        lf.HessianNorm(slope=2.0, smoothing=0.7) if is_hessian else lf.TotalVariation(smoothing=0.7)
    )
    term, size = prior.as_term(dims, np.array(1.5)), int(np.prod(dims))
    y, p = normal(np.random.default_rng(0), (2, 2, size), dtype)

    def expected(signals):
        vectors = term.form.forward(signals).reshape(2, -1, size)
        lengths = np.hypot(np.linalg.norm(vectors, axis=1), 0.7)
        gradient = term.form.adjoint((1.5 * vectors / lengths[:, None]).reshape(2, -1))
        return 1.5 * (lengths - 0.7).sum(axis=1), gradient

    value, gradient, slope = gradient_and_line(term, y, p)
    tolerance = 1e-4 if dtype == "f4" else 1e-11
    assert_allclose(value, expected(y)[0], rtol=tolerance, atol=tolerance)
    assert_allclose(gradient, expected(y)[1], atol=tolerance)
    later = (expected(y + 0.3 * p)[1].conj() * p).real.sum(axis=1)
    assert_allclose(slope, later, atol=tolerance * size)


@pytest.mark.parametrize("dims", [(401, 353), (9, 151, 140)])
def test_the_bits_do_not_depend_on_the_threads(dims):
    term = lf.HessianNorm(smoothing=0.1).as_term(dims, np.ones(()))
    y, p = normal(np.random.default_rng(0), (2, 1, int(np.prod(dims))))
    found = []
    for count in (1, 3):
        with lf.threads(count):
            found.append(gradient_and_line(term, y, p))
    for one, other in zip(*found, strict=True):
        assert_array_equal(one, other)
