"""What "auto" does on a large DCT frame must cost neither accuracy nor honesty."""

import numpy as np
import pylops
import pytest
import scipy.fft
from helpers import normal, quietly, relative_error
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf
from largeframes.solvers.backends.completion import CompletionBackend
from largeframes.solvers.backends.mixed import MixedBackend
from largeframes.solvers.planner import plan

N = 4500


@pytest.fixture(autouse=True, scope="module")
def backends():
    """Let small problems count as large, and list the mixed backends that are built."""
    built, build = [], MixedBackend.__init__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "SMALLEST_MIXED", 0)
        patch.setattr(
            MixedBackend, "__init__", lambda *args: (built.append(args[0]), build(*args))[1]
        )
        yield built


def problem(shape=N, share=0.3, lost=0.08, seed=0, dtype=float, **options):
    rng = np.random.default_rng(seed)
    frame = lf.DCTFrame.random(shape, round(share * np.prod(shape)), rng=rng, **options)
    x = normal(rng, frame.shape[1], dtype)
    return frame, x, analysis(frame, x), rng.random(frame.dimsd) < lost


def analysis(frame, x):
    spread = np.zeros(frame.dimsd, x.dtype)
    spread.flat[frame.support] = x
    return scipy.fft.dctn(spread, frame.type, norm="ortho")


def gradient(frame, c, kept, y):
    residual = np.where(kept, c - analysis(frame, y), 0)
    return scipy.fft.idctn(residual, frame.type, norm="ortho").flat[frame.support]


@given(
    shape=st.sampled_from([4096, 4500, 5625, 6561, (45, 100), (64, 81), (36, 10, 15)]),
    kind=st.sampled_from([2, 3]),
    dtype=st.sampled_from([float, complex]),
    lost=st.sampled_from([0.002, 0.08, 0.45]),
    noise=st.sampled_from([0, 0.3]),
    rtol=st.sampled_from([1e-4, 1e-8, 1e-13]),
    seed=st.integers(0, 99),
)
def test_the_true_gradient_meets_rtol(backends, shape, kind, dtype, lost, noise, rtol, seed):
    frame, _, c, erased = problem(shape, 0.3, lost, seed, dtype, type=kind)
    c += noise * normal(np.random.default_rng(seed), c.shape, dtype)
    result = lf.reconstruct(frame, np.where(erased, np.nan, c), erased=erased, rtol=rtol)
    assert type(backends[-1]) is (CompletionBackend if lost < 0.3 else MixedBackend)
    assert result.converged
    first, last = (np.linalg.norm(gradient(frame, c, ~erased, y)) for y in (0 * result.x, result.x))
    assert last <= (1.01 * result.residuals[-1] + 1e-15) * first <= 1.03 * rtol * first
    best = quietly(lf.reconstruct, frame, c, erased=erased, method="cg", rtol=1e-15).x
    assert np.linalg.norm(result.x - best) <= 3 * result.error_estimate < 30 * rtol * first / 0.01


@pytest.mark.parametrize(
    "arguments",
    [
        {"saturation": 0.7},
        {"saturation": 0.7, "regularizer": 0.1},
        {"regularizer": np.linspace(0.1, 0.5, 1350), "preconditioner": "diagonal"},
        {"weights": np.linspace(0.5, 2, N)},
        {"x0": np.ones(1350)},
    ],
)
@pytest.mark.parametrize("noise", [0, 0.05])
def test_it_agrees_with_cg_to_13_digits(backends, arguments, noise):
    frame, _, c, erased = problem()
    c += noise * normal(np.random.default_rng(1), N)
    if np.ndim(arguments.get("regularizer")):
        arguments = arguments | {"regularizer": pylops.Diagonal(arguments["regularizer"])}
    backends.clear()
    found, expected = (
        lf.reconstruct(frame, c, erased=erased, rtol=1e-14, method=method, **arguments)
        for method in ("auto", "cg")
    )
    assert len(backends) == 1
    assert relative_error(found.x, expected.x) < 1e-13
    assert found.iterations <= 1.2 * expected.iterations + 2
    assert ("misses" in found.message) == ("misses" in expected.message)


@pytest.mark.parametrize("scale", [1e-50, 1e-20, 1e-3, 1e20, 1e50])
def test_scales_beyond_single_precision(backends, scale):
    frame, x, c, erased = problem()
    result = lf.reconstruct(scale * frame, 1e100 * c, erased=erased, rtol=1e-13)
    assert relative_error(result.x, 1e100 / scale * x) < 1e-12
    assert backends[-1].is_mixed == (scale == 1e-3)


@pytest.mark.parametrize("kind", ["gains", "gaps"])
def test_an_ill_conditioned_problem_goes_over_to_double_precision(backends, kind):
    rng = np.random.default_rng(0)
    if kind == "gains":
        frame, x, _, erased = problem()
        frame = frame @ pylops.Diagonal(np.geomspace(1e-2, 1, len(x)))
    else:
        frame, x = lf.DCTFrame(N, np.arange(N // 2), type=3), normal(rng, N // 2)
        erased = np.add.outer(np.arange(20, N - 20, 41), np.arange(7)).ravel()
        erased = erased[rng.random(len(erased)) < 0.9]
    found, expected = (
        lf.reconstruct(frame, frame @ x, erased=erased, rtol=1e-13, method=method)
        for method in ("mixed-cg" if kind == "gains" else "auto", "cg")
    )
    assert type(backends[-1]) is (MixedBackend if kind == "gains" else CompletionBackend)
    assert not backends[-1].is_mixed
    assert np.linalg.norm(found.x - x) <= 3 * found.error_estimate < 30 * expected.error_estimate
    assert found.iterations < 1.2 * expected.iterations


@pytest.mark.parametrize("lost", [0.08, 0.4])
def test_a_callback_sees_every_iterate_and_changes_none(lost):
    (frame, x, c, erased), errors = problem(lost=lost), []
    watched = lf.reconstruct(
        frame, c, erased=erased, callback=lambda _, y: errors.append(relative_error(y, x))
    )
    assert_array_equal(watched.x, lf.reconstruct(frame, c, erased=erased).x)
    assert len(errors) == watched.iterations
    assert errors == sorted(errors, reverse=True)
    with pytest.warns(lf.ConvergenceWarning):
        short = lf.reconstruct(frame, c, erased=erased, maxiter=7)
    assert relative_error(short.x, x) == errors[6]
    assert np.linalg.norm(short.x - x) <= 3 * short.error_estimate


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("last", [0, 3])
def test_each_signal_of_a_batch_ends_on_its_own(backends, shared, last):
    frame, x, _, erased = problem()
    signals = np.column_stack([x, 1e-90 * x[::-1], last * x])
    erased = erased if shared else np.column_stack([erased, erased[::-1], ~erased & (x[0] > 9)])
    result = lf.reconstruct(frame, frame @ signals, erased=erased, accuracy=1e-11)
    assert type(backends[-1]) is (CompletionBackend if shared else MixedBackend)
    assert backends[-1].is_mixed
    errors = np.linalg.norm(result.x - signals, axis=0)
    assert (errors <= 3e-11 * np.linalg.norm(signals, axis=0)).all()


@pytest.mark.parametrize(("rtol", "needed"), [(1e-3, 1), (1e-8, 1), (1e-13, 2)])
def test_few_erasures_need_few_refreshes_in_double(monkeypatch, rtol, needed):
    (frame, x, c, erased), refreshes, recompute = problem(), [], CompletionBackend._recompute
    monkeypatch.setattr(
        CompletionBackend, "_recompute", lambda *args: refreshes.append(recompute(*args))
    )
    result = lf.reconstruct(frame, np.where(erased, 0, c), erased=erased, rtol=rtol)
    assert len(refreshes) == needed
    assert result.error_estimate / 10 < np.linalg.norm(result.x - x) < result.error_estimate


@pytest.mark.parametrize("size", [0, 1e-12, 1e-7, 1e-4])
def test_a_signal_that_single_precision_cannot_see_under_the_misfit(size):
    frame, x, c, erased = problem()
    noise = normal(np.random.default_rng(1), N)
    noise -= frame @ lf.reconstruct(frame, noise, erased=erased, method="cg", rtol=1e-15).x
    result = quietly(lf.reconstruct, frame, np.where(erased, 0, size * c + noise), erased=erased)
    error = np.linalg.norm(result.x - size * x)
    assert error <= min(3 * result.error_estimate, 1e-12 + 1e-7 * size * np.linalg.norm(x))


@given(level=st.floats(0.15, 1), noise=st.sampled_from([0, 0.1]), seed=st.integers(0, 99))
def test_steps_without_a_line_search_cost_no_iterations(level, noise, seed):
    frame, _, c, _ = problem(share=0.1, seed=seed)
    c = np.clip(c + noise * normal(np.random.default_rng(seed), N), -level, level)
    found, expected = (
        lf.reconstruct(frame, c, saturation=level, method=method) for method in ("auto", "cg")
    )
    assert found.iterations <= 1.2 * expected.iterations + 2
    assert np.linalg.norm(found.x - expected.x) < 3 * found.error_estimate + expected.error_estimate


def test_erasures_that_lose_nothing_still_get_an_estimate():
    frame = lf.DCTFrame(N, np.arange(0, N, 2), type=3)
    x = np.random.default_rng(0).standard_normal(N // 2)
    row = frame.H @ np.eye(1, N, 5)[0]
    x -= row * (row @ x) / (row @ row)
    result = lf.reconstruct(frame, frame @ x, erased=[5])
    assert result.iterations == 0
    assert np.linalg.norm(result.x - x) <= result.error_estimate < 1e-12


def test_left_out_coefficients_count_as_erased(backends):
    frame, x, c, erased = problem()
    kept = np.random.default_rng(0).permutation(np.flatnonzero(~erased))
    result = lf.reconstruct(pylops.Restriction(N, kept) @ frame, c[kept], erased=[0, 7])
    assert type(backends[-1]) is CompletionBackend
    assert_allclose(result.x, x, atol=1e-7)


def test_too_few_coefficients_give_the_least_norm_to_double_precision(backends):
    frame, _, c, erased = problem(share=0.9, lost=0.5)
    backends.clear()
    found, expected = (
        quietly(lf.reconstruct, frame, c, erased=erased, method=each) for each in ("auto", "cg")
    )
    assert not backends
    assert found.status is lf.Status.NOT_A_FRAME
    assert_array_equal(found.x, expected.x)


@pytest.mark.parametrize("options", [{"rtol": 0, "maxiter": 5}, {"noise": 1e-3}, {"method": "cg"}])
def test_what_needs_the_iterates_of_cg_gets_them(backends, options):
    frame, _, c, erased = problem()
    backends.clear()
    lf.reconstruct(frame, c, erased=erased, **options)
    assert not backends


def test_narrow_indices_stay_inside_the_frame():
    frame, x, c, _ = problem(2**17)
    fresh = lf.DCTFrame(2**17, frame.support - 2**17)
    assert_allclose(fresh.H @ c, x, atol=1e-12)
    assert_allclose((fresh.H @ pylops.Identity(2**17)) @ c, x, atol=1e-12)
    assert fresh.support.dtype == np.int64
    assert_array_equal(fresh.support, frame.support)
