"""The fused, stacked and Toeplitz paths, against ``scipy.fft`` and the general path."""

import math
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.fft
from helpers import METHODS, NONLINEAR_METHODS, iterates, normal, opaque, relative_error, run_python
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf
from largeframes.kernels.transforms.layout import TILE_SHIFT, SortedSupport
from largeframes.kernels.transforms.plan import make_plan
from largeframes.solvers.backends import fused
from largeframes.solvers.planner import least_squares

FUSED = [
    2**12,
    2**13,
    2**19,
    7 * 1024,
    3**8,
    5**6,
    10**5,
    (64, 96),
    (45, 75, 3),
    (32, 1, 16, 20),
    (1, 4800),
]
OTHER = [3, 45, 200, 2048, 4099, 2 * 5003, 131 * 64, (3, 2000), (11, 13)]


def damaged(shape, type=2, dtype=float, batch=(), seed=0):
    rng = np.random.default_rng(seed)
    n = int(np.prod(shape))
    frame = lf.DCTFrame(shape, rng.permutation(n)[: max(1, n * 2 // 5)], type=type)
    x = normal(rng, (frame.shape[1], *batch), dtype)
    c = frame @ x
    return frame, x, c, rng.random(c.shape) < 0.05


@pytest.mark.parametrize("shape", FUSED + OTHER, ids=str)
@pytest.mark.parametrize("type", [2, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_two_steps_agree_with_scipy_fft(shape, type, dtype):
    frame, _, c, erased = damaged(shape, type, dtype)
    spread = np.zeros(frame.shape[0])

    def synthesis(values):
        return scipy.fft.idctn(values * ~erased, type, norm="ortho").ravel()[frame.support]

    first = spread[frame.support] = synthesis(c.astype(float))
    second = first + synthesis(c - scipy.fft.dctn(spread.reshape(c.shape), type, norm="ortho"))
    ys, result = iterates(frame, c, 2, erased=erased, method="classical", relaxation=1)
    assert ys.dtype == dtype
    assert relative_error(ys, np.array([first, second])) < 10 * np.finfo(dtype).eps
    assert (result.path == "fused") == (shape in FUSED)


@pytest.mark.parametrize("shape", [2**14, (60, 80), 5003, 360], ids=str)
@pytest.mark.parametrize("type", [2, 3])
@pytest.mark.parametrize(
    ("method", "level"), [(m, None) for m in METHODS] + [(m, 0.8) for m in NONLINEAR_METHODS]
)
def test_every_method_agrees_with_the_general_path(shape, type, method, level):
    frame, x, c, erased = damaged(shape, type, batch=(2,))
    c = np.where(erased, np.nan, np.clip(c, -level, level) if level else c)
    options = {
        "erased": erased,
        "saturation": level,
        "method": method,
        "bounds": (0.1, 1),
        "x0": x[::-1],
    }
    fast, general = (iterates(T, c, 8, **options) for T in (frame, opaque(frame)))
    assert_allclose(fast[0], general[0], atol=1e-11)
    assert_allclose(fast[1].residuals, general[1].residuals, rtol=1e-7)


@given(
    st.lists(st.sampled_from([2, 2, 3, 5]), min_size=14, max_size=14),
    st.integers(0, 8),
    st.booleans(),
)
def test_any_smooth_shape_agrees_with_the_general_path(primes, split, third):
    while math.prod(primes) > 60_000:
        primes.pop()
    shape = (math.prod(primes[split:]), math.prod(primes[:split]))
    frame, _, c, erased = damaged(shape, 2 + third)
    fast, general = (iterates(T, c, 3, erased=erased)[0] for T in (frame, opaque(frame)))
    assert_allclose(fast, general, atol=1e-12)


def test_the_path_is_chosen_automatically():
    frame, _, c, erased = damaged(2**13)
    direct = lf.reconstruct(frame, c, erased=erased)
    product = lf.reconstruct(lf.ErasureMask(erased) @ frame, np.where(erased, np.nan, c))
    hidden = lf.reconstruct(opaque(frame), c)
    prime = lf.reconstruct(lf.DCTFrame(4099, range(200)), np.ones(4099))
    tiny = lf.reconstruct(lf.DCTFrame(4099, [1, 2]), np.ones(4099))
    paths = [each.path.split(":")[0] for each in (direct, product, hidden, prime, tiny)]
    assert paths == ["fused", "fused", "general", "toeplitz", "dense"]
    assert_array_equal(direct.x, product.x)


@pytest.mark.parametrize("shape", [2**19, (640, 512), 131 * 2**12], ids=str)
@pytest.mark.parametrize("level", [None, 0.8])
def test_the_bits_do_not_depend_on_the_threads(shape, level):
    frame, _, c, erased = damaged(shape)
    results = []
    for count in (1, 2, 3):
        with lf.threads(count):
            results.append(lf.reconstruct(frame, c, erased=erased, saturation=level, rtol=1e-3))
    for result in results[1:]:
        assert_array_equal(result.x, results[0].x)
        assert_array_equal(result.residuals, results[0].residuals)


@pytest.mark.parametrize("shape", [2**18, (256, 256), 10007], ids=str)
@pytest.mark.parametrize("level", [None, 0.8])
def test_double_precision_reaches_1e_13(shape, level):
    frame, x, c, erased = damaged(shape)
    result = lf.reconstruct(frame, c, erased=erased, saturation=level, rtol=1e-14)
    assert result.converged
    assert relative_error(result.x, x) < 1e-13


def allocated_in_the_loop(level):
    frame, _, c, erased = damaged(2**20)
    iterate, extra = least_squares.iterate, []

    def watched(*args):
        tracemalloc.start()  # kernels are compiled without an allocator, so this sees everything
        run = iterate(*args)
        extra.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return run

    lf.reconstruct(frame, c, erased=erased, saturation=level)  # compiling allocates
    with mock.patch.object(least_squares, "iterate", watched):
        lf.reconstruct(frame, c, erased=erased, saturation=level)
    return extra[0]


@pytest.mark.parametrize("level", [None, 0.8])
def test_the_loop_allocates_nothing_that_grows_with_n(level):
    """It has its own process, as tracemalloc also counts the threads of other tests' clusters."""
    code = f"""
        import runpy
        print(runpy.run_path({__file__!r})["allocated_in_the_loop"]({level}))
    """
    assert int(run_python(code, cwd=Path(__file__).parents[1])) < 2**20 / 8  # a bit per coefficient


@pytest.mark.parametrize(
    ("type", "level", "method", "per_n", "per_d", "per_erasure"),
    [
        (2, None, "cg", 10, 28, 0),
        (3, None, "cg", 18, 28, 0),
        (2, 0.8, "cg", 18, 28, 0),
        (2, 0.8, "auto", 14, 20, 0),
        (2, None, "auto", 10, 12, 44),
        (3, None, "auto", 18, 12, 44),
    ],
)
def test_storage_follows_the_documented_formula(type, level, method, per_n, per_d, per_erasure):
    frame, _, c, erased = damaged(2**22, type)
    c = np.clip(c, -level, level) if level else c
    options = {"erased": erased, "saturation": level, "method": method, "rtol": 0.01}
    lf.reconstruct(frame, c, **options)
    frame = lf.DCTFrame(2**22, frame.support, type=type)  # one that has no tables yet
    tracemalloc.start()
    lf.reconstruct(frame, c, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    expected = np.dot([per_n, per_d, per_erasure], [*frame.shape, np.count_nonzero(erased)])
    assert peak == pytest.approx(expected, rel=0.04)


def test_places_do_not_overflow_past_2_to_the_31():
    n = 2**33
    plan = make_plan((n,), np.float64, lanes=8)
    support = np.array([0, 2**31 - 1, 2**31, 2**32 + 1, n - 2, n - 1])
    order = SortedSupport(plan.samples, support, np.dtype(float))
    row, column = np.divmod(
        np.where(support % 2, n - 1 - support // 2, support // 2), plan.tables.columns
    )
    tiles = np.repeat(np.arange(plan.samples.tiles), np.diff(order.starts))
    found = (tiles << TILE_SHIFT) + order.offsets
    assert sorted(found) == sorted((column // 16 << TILE_SHIFT) + row * 16 + column % 16)


@pytest.mark.parametrize("shape", [5**6, (45, 75, 3)], ids=str)
@pytest.mark.parametrize("type", [2, 3])
@pytest.mark.parametrize("level", [None, 0.8])
def test_uninitialised_workspace_is_never_used(shape, type, level, monkeypatch):
    frame, _, c, erased = damaged(shape, type)
    options = {"erased": erased, "saturation": level, "verify": True}
    expected = lf.reconstruct(frame, c, **options).x

    def poisoned(allocate):
        def wrapped(*args, **kwargs):
            array = allocate(*args, **kwargs)
            array.view(np.uint8)[...] = 255  # NaN, in floating point
            return array

        return wrapped

    for name in ("empty", "empty_like"):
        monkeypatch.setattr(fused.np, name, poisoned(getattr(np, name)))
    assert_array_equal(lf.reconstruct(frame, c, **options).x, expected)
