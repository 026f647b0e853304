"""Awkward input works, and bad input is refused by name."""

import dataclasses
import tracemalloc

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg
from helpers import METHODS, frame_with_bounds, normal, relative_error
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf

FRAME = lf.DCTFrame.random(40, 10, rng=0)
X = normal(np.random.default_rng(0), 10)
C = FRAME @ X


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("frame", [FRAME, np.eye(10), lf.DCTFrame.random(4096, 10, rng=0)])
def test_a_parseval_frame_survives_needless_iterations(method, frame):
    result = lf.reconstruct(frame, frame @ X, method=method, rtol=0, maxiter=5)
    assert result.iterations == 5
    assert np.isfinite([*result.residuals, *result.step_sizes]).all()
    assert_allclose(result.x, X, atol=1e-14)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"rtol": 0, "maxiter": 3}, {"x0": X}])
def test_zero_coefficients_give_zero(method, options):
    result = lf.reconstruct(FRAME, np.zeros(40), method=method, **options)
    assert result.status is lf.Status.CONVERGED
    assert not result.x.any()
    assert result.error_estimate == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("dtype", "data", "frame"),
    [
        *[(dtype, 1, scale) for dtype in ("f4", "f8") for scale in (1e-12, 1e12)],
        *[("f4", scale, 1) for scale in (1e-25, 1e25)],
        *[("f8", scale, 1) for scale in (1e-12, 1e12, 1e-290, 1e290)],
    ],
)
def test_scale_does_not_matter(method, dtype, data, frame):
    T = frame_with_bounds(np.random.default_rng(0), 40, 10, 0.2, 1)
    result = lf.reconstruct(
        (frame * T).astype(dtype), (data * (T @ X)).astype(dtype), method=method
    )
    assert result.converged
    assert relative_error(result.x.astype(float) * frame / data, X) < (
        1e-4 if dtype == "f4" else 1e-7
    )
    assert result.error_estimate * frame / data < 1e-3


@pytest.mark.parametrize(
    ("dtype", "scale"), [("f4", 1e-25), ("f4", 1e25), ("f8", 1e-200), ("f8", 1e200)]
)
def test_a_frame_whose_square_is_out_of_range_is_refused(dtype, scale):
    with pytest.raises(ValueError, match=r"frame.*scale"):
        lf.reconstruct((scale * FRAME.todense()).astype(dtype), C.astype(dtype))


@pytest.mark.parametrize(
    ("given", "returned"),
    [
        ("f2", "f4"),
        ("f4", "f4"),
        ("c8", "c8"),
        ("c16", "c16"),
        ("i2", "f8"),
        ("u1", "f8"),
        ("g", "f8"),
    ],
)
@pytest.mark.parametrize("frame", [FRAME, FRAME.todense(), pylops.VStack([FRAME])])
def test_the_result_has_the_datas_precision(given, returned, frame):
    c = np.arange(40).astype(given)
    result = lf.reconstruct(frame, c)
    assert result.x.dtype == returned
    assert relative_error(result.x, FRAME.H @ np.arange(40.0)) < 1e-6


def layouts(array, folder):
    frozen = array.copy()
    frozen.flags.writeable = False
    np.save(folder / f"{array.dtype}.npy", array)
    unaligned = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    unaligned[...] = array
    return [
        frozen,
        unaligned,
        np.repeat(array, 2, axis=-1)[..., ::2],
        np.asfortranarray(array),
        array.astype(array.dtype.newbyteorder()),
        np.load(folder / f"{array.dtype}.npy", mmap_mode="r"),
        array.tolist(),
    ]


@pytest.mark.parametrize("shape", [(6, 7), (64, 64)])
def test_any_memory_layout_works_and_is_left_alone(shape, tmp_path):
    rng = np.random.default_rng(0)
    frame = lf.DCTFrame.random(shape, 12, rng=0)
    c, erased, x0 = normal(rng, shape), rng.random(shape) < 0.1, normal(rng, 12).astype("f4")
    expected = lf.reconstruct(frame, c.copy(), erased=erased.copy(), x0=x0.copy(), saturation=1.5).x
    originals = (c, erased, x0, frame.support)
    for arrays in zip(*(layouts(array, tmp_path) for array in originals), strict=True):
        same = lf.DCTFrame(shape, arrays[3])
        found = lf.reconstruct(same, arrays[0], erased=arrays[1], x0=arrays[2], saturation=1.5)
        assert_array_equal(found.x, expected)
        for array, original in zip(arrays, originals, strict=True):
            assert_array_equal(array, original)


def test_a_matrix_in_any_layout_is_a_frame(tmp_path):
    for matrix in layouts(FRAME.todense(), tmp_path):
        assert_allclose(lf.reconstruct(matrix, C).x, X)


@pytest.mark.parametrize(
    "erased", [[3, 39], [3, -1, 3], {3, 39}, np.isin(np.arange(40), [3, 39]), np.uint8([3, 39])]
)
def test_ways_to_say_erased(erased):
    damaged = C.copy()
    damaged[[3, 39]] = np.nan, np.inf
    assert_allclose(lf.reconstruct(FRAME, damaged, erased=erased).x, X)


def test_a_masked_array_and_an_empty_list():
    damaged = np.ma.masked_array(np.where(np.arange(40) < 3, 99, C), np.arange(40) < 2)
    assert_allclose(lf.reconstruct(FRAME, damaged, erased=[2]).x, X)
    assert_allclose(lf.reconstruct(FRAME, C, erased=[]).x, X)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_non_finite_values_are_counted_and_located(dtype):
    damaged = C.astype(dtype)
    damaged[[2, 7, 9]] = np.nan, -np.inf, np.nan
    with pytest.raises(ValueError, match=r"coefficients has 2 non-finite.*index 7.*erased="):
        lf.reconstruct(FRAME, damaged, erased=[2], saturation=5)


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        *[
            ("frame", bad)
            for bad in ("dct", None, np.ones(40), np.ones((40, 0)), np.full((40, 10), np.nan))
        ],
        ("frame", scipy.sparse.linalg.LinearOperator((40, 10), FRAME.matvec)),
        ("frame", pylops.FunctionOperator(lambda x: 1j * (FRAME @ x), FRAME.rmatvec, 40, 10)),
        *[
            ("coefficients", bad)
            for bad in (C[:-1], [], np.ones((40, 0)), np.ones((2, 40)), "text", None, [[1], [1, 2]])
        ],
        *[
            ("erased", bad)
            for bad in (
                [40],
                [-41],
                [1.5],
                np.zeros(39, bool),
                np.arange(40) % 2,
                np.zeros((40, 2), bool),
            )
        ],
        *[
            ("saturation", bad)
            for bad in (0, -1, np.nan, (1, 1), (2, 1), (1, 2, 3), np.ones(7), "high", 1j, C > 0)
        ],
        *[("noise", bad) for bad in (-1, np.nan, "low", [1, 2])],
        *[("method", bad) for bad in ("lsqr", None)],
        *[("bounds", bad) for bad in ((0, 1), (2, 1), (1, np.inf), 1.0, (1, 2, 3))],
        *[("relaxation", bad) for bad in (0, -1, np.nan, 1.0)],
        *[("regularizer", bad) for bad in (-1, np.nan, np.eye(9), "smooth")],
        *[
            ("preconditioner", bad)
            for bad in (np.eye(9), np.ones((11, 10)), -np.eye(10), "ilu", 2.0)
        ],
        *[("x0", bad) for bad in (np.ones(9), np.full(10, np.nan), 1j * X, np.ones((10, 2)))],
        *[("rtol", bad) for bad in (-1, np.nan, "tight")],
        *[("maxiter", bad) for bad in (-1, 2.5)],
        ("callback", 3),
    ],
)
def test_bad_arguments_are_named(argument, value):
    with pytest.raises((ValueError, TypeError), match=argument):
        lf.reconstruct(**{"frame": FRAME, "coefficients": C, argument: value})


@pytest.mark.parametrize("extra", [{"regularizer": 1.0}, {"preconditioner": "diagonal"}])
def test_greedy_euclidean_refuses_what_would_void_its_step(extra):
    with pytest.raises(ValueError, match=next(iter(extra))):
        lf.reconstruct(FRAME, C, method="greedy-euclidean", **extra)


def test_what_cannot_fit_is_refused_before_anything_is_allocated():
    frame, c = lf.DCTFrame(2**42, [0, 5]), np.broadcast_to(1.0, 2**42)
    attempts = [
        lambda: lf.reconstruct(frame, c, erased=[1]),
        lambda: lf.DCTFrame.random(2**42, 2**41),
        lambda: lf.frame_bounds(pylops.LinearOperator(frame)),
    ]
    tracemalloc.start()
    for attempt in attempts:
        with pytest.raises(MemoryError, match=r"needs [\d,.]+ GiB"):
            attempt()
    assert tracemalloc.get_traced_memory()[1] < 2**25
    tracemalloc.stop()


def test_the_callback_sees_shaped_copies_and_can_stop():
    frame = lf.DCTFrame.random(4096, 12, rng=0, dims=(3, 4))
    seen = []

    def callback(iteration, x):
        seen.append((iteration, x.copy()))
        x[:] = np.nan
        return iteration == 2

    result = lf.reconstruct(
        frame, frame @ np.ones((3, 4)), erased=range(0, 4096, 3), rtol=1e-14, callback=callback
    )
    assert (result.status, result.converged, result.iterations) == (lf.Status.STOPPED, False, 2)
    assert [iteration for iteration, _ in seen] == [1, 2]
    assert_array_equal(seen[-1][1], result.x)


def test_an_exact_start_needs_no_iteration():
    assert lf.reconstruct(FRAME, C, x0=X).iterations == 0


def test_the_result_is_frozen_and_short(capsys):
    result = lf.reconstruct(FRAME, C, progress=True)
    assert "residual" in capsys.readouterr().err
    assert "CONVERGED" in repr(result)
    assert len(repr(result)) < 100
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.x = None
