import numpy as np
from helpers import intervals, iterates, misfit, normal, opaque, quietly, real_matrix, stacked
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf


@st.composite
def problems(draw, shapes=(7, 60, (5, 9), 4096, (40, 120)), dtypes=("f4", "f8", "c8", "c16")):
    shape, dtype = draw(st.sampled_from(shapes)), draw(st.sampled_from(dtypes))
    rng, n = np.random.default_rng(draw(st.integers(0, 2**16))), int(np.prod(shape))
    frame = lf.DCTFrame.random(
        shape, draw(st.integers(1, n // 2)), rng=rng, type=draw(st.integers(2, 3))
    )
    c = frame @ normal(rng, frame.shape[1], dtype) + 0.01 * normal(rng, shape, dtype)
    erased = rng.random(shape) < draw(st.sampled_from([0, 0.05, 0.3]))
    limits = draw(st.sampled_from([(-np.inf, np.inf), (-np.inf, 0.5), (-0.25, 0.75)]))
    return frame, c, erased, limits, draw(st.sampled_from(["cg", "greedy"]))


def solve(frame, c, erased, limits, method):
    return quietly(
        lf.reconstruct, frame, c, erased=erased, saturation=limits, method=method, maxiter=12
    )


@given(problems(), st.integers(-80, 80))
def test_the_result_scales_with_the_data(problem, exponent):
    frame, c, erased, limits, method = problem
    factor = 2.0**exponent
    plain = solve(*problem)
    scaled = solve(frame, c * factor, erased, tuple(factor * limit for limit in limits), method)
    assert_array_equal(scaled.x, plain.x * factor)
    assert (scaled.status, scaled.error_estimate) == (plain.status, plain.error_estimate * factor)


@given(problems(), st.sampled_from([np.nan, np.inf, -1e38, 0]))
def test_erased_values_do_not_matter(problem, junk):
    frame, c, erased, *rest = problem
    assert_array_equal(solve(frame, np.where(erased, junk, c), erased, *rest).x, solve(*problem).x)


@given(problems(shapes=(7, 60, (5, 9)), dtypes=("f8",)), st.booleans())
def test_the_misfit_never_rises(problem, badly_scaled):
    frame, c, erased, limits, method = problem
    T = real_matrix(frame) * np.geomspace(1, 100 if badly_scaled else 1, c.size)[:, None]
    ys, _ = iterates(T, c.ravel(), 15, erased=erased.ravel(), saturation=limits, method=method)
    low, high = intervals(stacked(c), *limits, erased.ravel())
    values = np.array([misfit(T, low, high, y) for y in [0 * ys[0], *ys]])
    assert (np.diff(values) <= 1e-13 * values[0]).all()


@given(problems(dtypes=("f4", "f8")))
def test_the_fast_and_general_paths_agree(problem):
    frame, c, erased, limits, method = problem
    fast, general = (
        iterates(T, c, 3, erased=erased, saturation=limits, method=method)[0]
        for T in (frame, opaque(frame))
    )
    assert_allclose(fast, general, atol=1e4 * np.finfo(c.dtype).eps)
