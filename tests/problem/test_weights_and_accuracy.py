"""The arguments ``weights`` and ``accuracy``."""

import numpy as np
import pytest
from helpers import (
    METHODS,
    frame_with_bounds,
    intervals,
    minimise_misfit,
    normal,
    quietly,
    relative_error,
)
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf

RNG = np.random.default_rng(0)
T, X = frame_with_bounds(RNG, 60, 20, 0.2, 1), normal(RNG, 20)
C, W = T @ X + 0.1 * normal(RNG, 60), RNG.uniform(0.3, 3, 60)


def weighted_fit(c, weights):
    return np.linalg.lstsq(T * weights[:, None], c * weights)[0]


@pytest.mark.parametrize("method", ["auto", "greedy", "classical", "chebyshev"])
@pytest.mark.parametrize("preconditioner", [None, "diagonal"])
def test_each_signal_may_have_its_own_weights(method, preconditioner):
    c, weights = np.column_stack([C, 1j * C[::-1]]), np.column_stack([W, 5 / W])
    options = {"method": method, "preconditioner": preconditioner, "verify": True}
    found = lf.reconstruct(T, c, weights=weights, rtol=1e-11, **options).x
    for signal in (0, 1):
        assert_allclose(found[:, signal], weighted_fit(c[:, signal], weights[:, signal]), atol=1e-8)


def test_weights_broadcast():
    frame = lf.DCTFrame.random((6, 10), 20, rng=0)
    for weights in (W[:10], W[:6, None], 2.5):
        whole = np.broadcast_to(weights, (6, 10)).ravel()
        found = lf.reconstruct(frame, C.reshape(6, 10), weights=weights, regularizer=0.5)
        assert_array_equal(found.x, lf.reconstruct(frame, C, weights=whole, regularizer=0.5).x)


def test_a_weight_of_zero_erases():
    lost = np.arange(60) % 7 == 0
    damaged, expected = np.where(lost, np.nan, C), weighted_fit(C, W * ~lost)
    for weights in (W * ~lost, np.ma.masked_array(W, lost)):
        assert_allclose(lf.reconstruct(T, damaged, weights=weights).x, expected, atol=1e-6)
    result = quietly(lf.reconstruct, T, C, weights=np.arange(60) < 19)
    assert result.status is lf.Status.NOT_A_FRAME


def test_limits_apply_before_the_weights():
    low, high = intervals(C, -0.4, 0.5)
    expected = minimise_misfit(T * W[:, None], low * W, high * W, 0.1 * np.eye(20))
    found = lf.reconstruct(T, C, weights=W, saturation=(-0.4, 0.5), regularizer=0.1, rtol=1e-11)
    assert relative_error(found.x, expected) < 1e-7


def test_noise_is_the_norm_of_the_weighted_noise():
    level = norm(W * (C - T @ X))
    result = lf.reconstruct(T, C, weights=W, noise=level)
    assert result.status is lf.Status.NOISE_LEVEL
    assert 0.5 * level < norm(W * (C - T @ result.x)) <= level
    assert norm(result.x - X) < result.error_estimate


@pytest.mark.parametrize("bad", [-W, W * np.nan, W * np.inf, W[:7], 1j * W, "heavy", [], 1e200])
def test_bad_weights_are_named(bad):
    with pytest.raises((ValueError, TypeError), match="weights"):
        lf.reconstruct(T, C, weights=bad)


def ill_conditioned(seed, spread):
    rng = np.random.default_rng(seed)
    frame, x = frame_with_bounds(rng, 24, 10, spread**-2.0, 1), normal(rng, 10)
    return frame, x, frame @ x


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("accuracy", [1e-2, 1e-6, 1e-11])
def test_accuracy_is_met_and_not_much_more(method, accuracy):
    frame, x, c = ill_conditioned(0, 10)
    result = lf.reconstruct(frame, c, accuracy=accuracy, method=method, bounds=(0.01, 1))
    assert result.converged
    assert norm(result.x - x) <= result.error_estimate <= accuracy * norm(result.x)
    assert method == "cg" or result.error_estimate > 1e-3 * accuracy * norm(x)


@pytest.mark.parametrize("n", [200, 4096])
@pytest.mark.parametrize("level", [None, 1.0])
def test_each_signal_of_a_batch_reaches_the_accuracy(n, level):
    frame, rng = lf.DCTFrame.random(n, n // 2, rng=0), np.random.default_rng(0)
    x, erased = normal(rng, (n // 2, 3)) * [1, 1e-9, 0], rng.random((n, 3)) < [0.05, 0.4, 0]
    result = lf.reconstruct(frame, frame @ x, erased=erased, saturation=level, accuracy=1e-9)
    assert (result.error_estimate <= 1e-9 * norm(result.x, axis=0)).all()
    assert (norm(result.x - x, axis=0) <= 3e-9 * norm(x, axis=0)).all()


def test_a_converged_answer_that_is_far_off_says_so_and_accuracy_mends_it():
    far_off = 0
    for seed in range(300):
        frame, x, c = ill_conditioned(seed, 10 ** (6 * seed / 300))
        result = quietly(lf.reconstruct, frame, c, verify=True, method="cg", rtol=1e-8)
        assert relative_error(lf.reconstruct(frame, c).x, x) < 1e-3
        if result.converged and relative_error(result.x, x) > 0.01:
            far_off += 1
            assert "accuracy" in result.message
            mended = lf.reconstruct(frame, c, verify=True, accuracy=1e-4, method="cg")
            assert relative_error(mended.x, x) < 3e-4
        assert seed > 50 or "accuracy" not in result.message
    assert far_off > 30


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"accuracy": 1e-18}, "round-off"), ({"accuracy": 1e-3, "noise": 0.8}, "the noise")],
)
def test_an_accuracy_that_is_out_of_reach_is_reported(options, cause):
    with pytest.warns(lf.ConvergenceWarning, match=f"accuracy is out of reach: {cause}"):
        result = lf.reconstruct(T, C, **options)
    assert result.status is lf.Status.STALLED
    assert result.iterations < 100
    assert norm(result.x - weighted_fit(C, W**0)) < result.error_estimate


def test_accuracy_goes_past_the_noise_level_if_that_helps():
    noise = norm(C - T @ X)
    stopped = lf.reconstruct(T, C, noise=noise, bounds=(0.2, 1), method="greedy")
    wanted = 1.01 * noise / 0.2**0.5 / norm(weighted_fit(C, W**0))
    assert stopped.error_estimate > wanted * norm(stopped.x)
    assert lf.reconstruct(T, C, noise=noise, bounds=(0.2, 1), accuracy=wanted).converged


@pytest.mark.parametrize(
    "options",
    [{"accuracy": 0}, {"accuracy": np.nan}, {"accuracy": "high"}, {"accuracy": 1, "rtol": 1}],
)
def test_a_bad_accuracy_is_named(options):
    with pytest.raises((ValueError, TypeError), match="accuracy"):
        lf.reconstruct(T, C, **options)
