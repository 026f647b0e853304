"""The loss for counts, against CVXPY and closed forms."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from convex import difference_matrices
from helpers import relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import largeframes as lf

N, D = 40, 12


def counted(seed, peak, gain=1.0, background=0.0):
    rng = np.random.default_rng(seed)
    T = rng.random((N, D)) * (rng.random((N, D)) < 0.3) + np.eye(N, D)[np.arange(N) % D] / 4
    x = gain * peak * np.repeat(rng.random(4) * (rng.random(4) < 0.7), 3)
    return T, gain * rng.poisson((T @ x + background) / gain)


def excess(found, T, c, loss, weight=0.0, weights=1.0, erased=(), level=np.inf):
    """Return by what share the objective is above CVXPY's least."""
    x, kept = cp.Variable(D, nonneg=True), ~np.isin(np.arange(N), erased)
    unit = max(c.max(), loss.gain)
    means, counts = T @ x + np.divide(loss.background, unit), np.minimum(c, level) / unit
    factors = kept * np.square(weights) * unit / loss.gain
    saturated, true = np.flatnonzero(c >= level), cp.Variable(N)
    limits = [true[c < level] == counts[c < level]]
    limits += [true[saturated] >= counts[saturated]] if len(saturated) else []
    variation = weight * unit * cp.norm1(difference_matrices((D,), 1)[0] @ x)
    objective = factors[kept] @ cp.kl_div(true, means)[kept] + variation
    with warnings.catch_warnings(action="ignore"):
        (problem := cp.Problem(cp.Minimize(objective), limits)).solve(cp.CLARABEL)
    least = problem.solution.opt_val
    x.value = found / unit
    true.value = np.where(c >= level, np.maximum(means.value, counts), counts)
    return (objective.value - least) / (least + 1e-2)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 99),
    peak=st.sampled_from([0.5, 20, 3000]),
    gain=st.sampled_from([1.0, 1e-3, 40.0]),
    background=st.sampled_from([0, 0.3, np.linspace(0, 2, N)]),
    weight=st.sampled_from([0, 0.05]),
    damaged=st.booleans(),
)
@pytest.mark.parametrize("method", ["newton", "primal-dual"])
def test_it_reaches_the_least_objective(method, seed, peak, gain, background, weight, damaged):
    loss, weight = lf.Poisson(gain, gain * background), weight / gain
    T, c = counted(seed, peak, gain, loss.background)
    level = max(np.quantile(c, 0.8), gain) if damaged else np.inf
    more = {"weights": np.linspace(0.5, 2, N), "erased": [1, 17]} if damaged else {}
    options = {"saturation": (None, level) if damaged else None, "method": method, **more}
    result = lf.reconstruct(T, c, loss=loss, prior=lf.TotalVariation(weight), **options)
    assert result.converged
    assert result.x.min() >= 0
    assert excess(result.x, T, c, loss, weight, level=level, **more) < 1e-3


@pytest.mark.parametrize("dtype", ["f4", "f8", "u2"])
def test_a_batch_of_direct_counts_is_its_own_answer(dtype, either_way):
    c = np.random.default_rng(0).poisson([0.2, 50], (30, 2)).astype(dtype)
    result = lf.reconstruct(np.eye(30), c, loss=lf.Poisson(background=0.5))
    assert_allclose(result.x, np.maximum(c - 0.5, 0), atol=0.02)


@pytest.mark.parametrize("prior", [None, lf.TotalVariation(0.1), "auto"])
@pytest.mark.parametrize("lit", [0, 1, 3])
def test_darkness_gives_no_nan(prior, lit):
    frame, c = lf.ConvolutionFrame(np.ones((8, 8)) / 64, (21, 30)), np.zeros((21, 30), "f4")
    c.flat[100 : 100 + lit] = 1
    result = lf.reconstruct(frame, c, loss=lf.Poisson(), prior=prior, rtol=1e-2)
    assert np.isfinite(result.x).all()
    means = frame @ result.x
    assert (means[c > 0] > 0).all()
    assert means.sum() < 1.1 * lit + 1e-6  # a prior can only take light away


def test_a_frame_of_mixed_signs_is_accepted_if_it_can_give_positive_means():
    T = np.array([[1.0, -2], [0, 1], [1, -1]])
    assert_allclose(lf.reconstruct(T, T @ [9, 3], loss=lf.Poisson()).x, [9, 3], rtol=1e-4)


def test_a_split_frame_agrees_with_the_whole():
    T, c = counted(0, 20)
    options = {"loss": lf.Poisson(background=0.1), "prior": lf.TotalVariation(0.1)}
    parts, whole = (lf.reconstruct(F, c, **options) for F in (lf.SplitFrame([T[:9], T[9:]]), T))
    assert relative_error(parts.x, whole.x) < 1e-6


@pytest.mark.parametrize(
    ("T", "c", "options", "words"),
    [
        (np.eye(3), [1, -1, 2], {}, "cannot be negative.*flat index 1"),
        (np.diag([1.0, 1, 0]), [1, 1, 2], {}, "positive mean.*flat index 2"),
        (-np.eye(3), [1, 1, 2], {}, "positive mean"),
        (np.array([[1.0], [-1]]), [1, 1], {"within": (None, None)}, "positive mean"),
        (np.eye(3), [1, 1, 2], {"within": (None, 0)}, "positive mean"),
        (np.eye(3), [1, 1j, 2], {}, "counts are real"),
        (np.eye(3), [1, 1, 2], {"loss": lf.Poisson(background=[1, 2])}, "background has"),
    ],
)
def test_what_cannot_be_counts_is_refused(T, c, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        lf.reconstruct(T, c, **{"loss": lf.Poisson()} | options)


def test_erasing_or_a_background_lifts_the_refusal():
    T = np.diag([1.0, 1, 0])
    assert lf.reconstruct(T, [1, -1, 2], loss=lf.Poisson(), erased=[1, 2]).converged
    assert lf.reconstruct(T, [1, 1, 2], loss=lf.Poisson(background=0.5)).converged


@pytest.mark.parametrize("options", [{"gain": 0}, {"background": -1}, {"background": np.nan}])
def test_bad_parameters_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        lf.Poisson(**options)
