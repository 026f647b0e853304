"""`FourierFrame`, against the direct sum."""

import sys

import numpy as np
import pytest
from helpers import check_operator, iterates, normal, relative_error
from numpy.testing import assert_allclose

import largeframes as lf
from largeframes.solvers.backends.choose import Outline
from largeframes.solvers.primal_dual.state import NormalDual

SHAPES = [(1,), (24,), (31,), (6, 9), (7, 1), (4, 5, 3)]


def direct(points, shape):
    modes = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    return np.exp(2j * np.pi * points.reshape(len(points), -1) @ modes.T)


def scattered(shape, seed=0):
    points = np.random.default_rng(seed).uniform(-3, 3, (6 * int(np.prod(shape)), len(shape)))
    return lf.FourierFrame(points, shape), direct(points, shape)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_it_is_the_direct_sum(shape):
    frame, matrix = scattered(shape)
    x = normal(np.random.default_rng(1), shape, complex)
    assert relative_error(frame @ x, matrix @ x.ravel()) < 1e-8
    assert (frame @ x.astype("c8")).dtype == "c8"
    assert relative_error(frame @ x.real, matrix @ x.real.ravel()) < 1e-8
    check_operator(frame, complex)
    bounds, values = lf.frame_bounds(frame, rng=0), np.linalg.svd(matrix, compute_uv=False) ** 2
    assert_allclose(tuple(bounds), values[[-1, 0]], rtol=2e-3)


@pytest.mark.parametrize("shape", SHAPES[1:], ids=str)
@pytest.mark.parametrize(
    ("options", "path"),
    [
        ({}, "toeplitz"),
        ({"regularizer": 2.0, "noise": 0.5}, "toeplitz"),
        ({"saturation": 1.5}, "general: FINUFFT"),
    ],
)
def test_it_takes_the_steps_of_its_matrix(shape, options, path):
    (frame, matrix), rng = scattered(shape), np.random.default_rng(1)
    c, erased = normal(rng, (len(matrix), 2), complex), rng.random((len(matrix), 2)) < 0.1
    options = {**options, "erased": erased, "weights": frame.density_weights()}
    fast, result = iterates(frame, c, 4, **options)
    assert result.path.startswith(path)
    assert relative_error(fast.ravel(), iterates(matrix, c, 4, **options)[0].ravel()) < 1e-7


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9, 1e-13])
def test_the_error_estimate_allows_for_the_tolerance(rtol):
    points = np.random.default_rng(0).random(500)
    x = normal(np.random.default_rng(1), 101, complex)
    frame = lf.FourierFrame(points, 101, rtol=rtol)
    result = lf.reconstruct(frame, direct(points, (101,)) @ x, rtol=1e-12)
    assert np.linalg.norm(result.x - x) < result.error_estimate < 1e4 * rtol


def test_single_precision_places_points_among_many_modes():
    rng = np.random.default_rng(0)
    frame = lf.FourierFrame((np.arange(2**16) + rng.random(2**16)) / 2**16, 30_001, dtype="c8")
    x = normal(rng, 30_001, "c8")
    result = lf.reconstruct(frame, frame @ x)
    assert result.x.dtype == "c8"
    assert relative_error(result.x, x) < 1e-4


@pytest.mark.parametrize("shape", [(64,), (16, 15), (6, 7, 6)], ids=str)
def test_density_weights_make_an_uneven_frame_nearly_tight(shape):
    rng, count = np.random.default_rng(0), 10 * int(np.prod(shape))
    crowd = 0.04 * rng.standard_normal((count, len(shape)))
    points = np.vstack([rng.random((count, len(shape))), crowd, crowd[:5], crowd[:5]])
    weights, matrix = lf.FourierFrame(points, shape).density_weights(), direct(points, shape)
    values = np.linalg.svd(weights[:, None] * matrix, compute_uv=False) ** 2
    assert (weights > 0).all()
    assert 0.2 < values[-1] < values[0] < 2
    assert values[0] / values[-1] < np.linalg.cond(matrix) ** 2 / 5


@pytest.mark.parametrize(
    ("points", "shape", "options", "words"),
    [
        ([0.1, np.nan], 3, {}, "point 1 is NaN"),
        ([[0.1, 0.2], [0.1, np.inf]], (3, 3), {}, "point 1 is NaN, infinite"),
        (np.ma.masked_array([0.1, 0.2], [1, 0]), 3, {}, "point 0 .* masked"),
        ([0.1j], 3, {}, "points must be real"),
        ([], 3, {}, "points must have the shape"),
        (0.5, 3, {}, "points must have the shape"),
        (np.ones((2, 5)), (3, 3), {}, r"points must have the shape \(n, 2\)"),
        (np.ones((5, 4)), (2, 2, 2, 2), {}, "1 to 3 axes"),
        ([0.1], 0, {}, "shape"),
        ([0.1], 3, {"rtol": 1e-20}, "rtol"),
        ([0.1], 3, {"dtype": float}, "dtype must be complex"),
    ],
)
def test_bad_arguments_are_named(points, shape, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        lf.FourierFrame(points, shape, **options)


def test_without_finufft_the_error_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "finufft", None)
    with pytest.raises(ImportError, match=r"pip install .largeframes\[nufft\]"):
        lf.FourierFrame([0.1], 3)


@pytest.mark.parametrize("weighted", [False, True])
def test_primal_dual_takes_the_same_steps_with_the_normal_operator(weighted, monkeypatch):
    rng, shape = np.random.default_rng(0), (46, 35)
    frame = lf.FourierFrame(rng.random((2000, 2)), shape, rtol=1e-13)
    signals = np.cumsum(rng.standard_normal((2, *shape)), axis=2) * (1 + 1j)
    c = np.stack([frame @ each for each in signals], axis=-1)
    options = {
        "erased": rng.random(c.shape) < 0.5,
        "weights": 0.5 + rng.random(2000) if weighted else None,
        "prior": lf.TotalVariation(0.1),
        "method": "primal-dual",
        "rtol": 0,
        "maxiter": 40,
    }
    steps, ascend = [], NormalDual.ascend
    monkeypatch.setattr(NormalDual, "ascend", lambda *given: steps.append(ascend(*given)))
    quick = lf.reconstruct(frame, c, **options).x
    monkeypatch.setattr(Outline, "can_use_normal", False)
    plain = lf.reconstruct(frame, c, **options).x
    assert len(steps) == 40
    assert_allclose(quick, plain, atol=1e-8)
