"""`SplitFrame`, against the same frame as one matrix."""

import gc
import itertools
import os
import pickle
import time

import dask
import dask.array as da
import numpy as np
import pylops
import pytest
from distributed import Client, get_task_stream
from helpers import die_once, relative_error, start_cluster
from numpy.testing import assert_allclose

import largeframes as lf

D = 24
HEIGHTS = (17, 30, 1, 22, 19)
N = sum(HEIGHTS)


def block(number, dtype=float):
    rng = np.random.default_rng(number)
    values = rng.standard_normal((HEIGHTS[number], D, 2)) @ [1, 1j]
    return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype) / 8


def matrix(dtype=float):
    return np.vstack([block(n, dtype) for n in range(len(HEIGHTS))])


def whole():
    """As a bare array, so small a matrix would be solved without iterating."""
    return pylops.MatrixMult(matrix())


def split(client, dtype=float):
    return lf.SplitFrame([dask.delayed(block)(n, dtype) for n in range(5)], client=client)


X = np.repeat([0, 1.0, 0, 0, 0.5, 0], 4)
C = matrix() @ X + 0.01 * np.random.default_rng(9).standard_normal(N)
WEIGHTS = np.linspace(0.5, 2, N)
ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((D, D)))[0]

CASES = {
    "plain": {},
    "greedy": {"method": "greedy", "rtol": 1e-4},
    "classical": {"method": "classical", "rtol": 1e-3},
    "chebyshev": {"method": "chebyshev"},
    "erased": {"erased": [0, 20, 47, 88], "verify": True},
    "saturated": {"saturation": 0.2, "erased": np.arange(N) % 7 == 0},
    "one-sided": {"saturation": (None, WEIGHTS / 8)},
    "weighted": {"weights": WEIGHTS, "noise": 0.2},
    "quantised": {"quantization": 0.01, "bounds": (0.1, 5), "rtol": 1e-5},
    "regularized": {"regularizer": 0.3, "x0": X, "accuracy": 1e-7},
    "preconditioned": {"preconditioner": "diagonal", "weights": WEIGHTS},
    "box": {"within": (0, 0.8)},
    "lasso": {"prior": lf.Sparsity(0.05)},
    "basis": {"prior": lf.Sparsity(0.05, ROTATION)},
    "variation": {"prior": lf.TotalVariation(0.05), "saturation": 0.3, "rtol": 1e-3},
    "huber": {"loss": lf.Huber(0.01), "weights": WEIGHTS, "saturation": 0.3},
    "hessian": {"loss": lf.Huber(0.01), "prior": lf.HessianNorm(0.05), "erased": [3], "rtol": 1e-3},
    "smoothed": {"prior": lf.TotalVariation(0.05, smoothing=0.1), "saturation": 0.3},
    "multipliers": {"prior": lf.TotalVariation(0.05), "method": "multipliers", "rtol": 1e-2},
    "tuned": {
        "prior": lf.Sparsity("auto"),
        "weights": WEIGHTS,
        "quantization": 0.001,
        "rtol": 1e-3,
    },
    "outliers": {"outliers": True, "saturation": 0.3},
    "constraint": {"prior": lf.TotalVariation(), "noise": 0.1, "rtol": 1e-2},
}


@pytest.mark.parametrize("where", ["here", "workers"])
@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_the_whole_matrix(request, case, where, either_way):
    frame = split(request.getfixturevalue("client") if where == "workers" else None)
    found, expected = (lf.reconstruct(T, C, **CASES[case]) for T in (frame, whole()))
    assert found.status is expected.status
    assert found.path == "split: on " + ("2 workers" if where == "workers" else "this process")
    assert abs(found.iterations - expected.iterations) <= 1
    assert relative_error(found.x, expected.x) < 1e-6
    assert_allclose(found.error_estimate, expected.error_estimate, rtol=0.05, atol=1e-7)
    assert found.weight == pytest.approx(expected.weight)


@pytest.mark.parametrize("dtype", ["f4", "c8", "c16"])
def test_batches_of_dask_coefficients_in_any_precision(client, dtype):
    T = matrix(dtype)
    c = T @ np.outer(X, [1, 1e-12, 0]).astype(dtype)
    c[:47, 1] = 0  # so that one worker's own scale would be wrong
    lost = np.random.default_rng(0).random(c.shape) < 0.2
    expected = lf.reconstruct(T, c, erased=lost)
    lazy = client.persist(da.from_array(np.where(lost, np.nan, c), (13, 2)))
    found = lf.reconstruct(split(client, dtype), lazy, erased=da.from_array(lost, 20))
    assert found.x.dtype == dtype
    for signal in range(3):
        assert_allclose(
            found.x[:, signal], expected.x[:, signal], 0, 1e-4 * abs(c[:, signal]).max()
        )


def test_blocks_may_be_made_from_data_that_is_on_the_cluster(client):
    entries = client.submit(matrix)
    persisted = client.persist(da.from_array(matrix(), 10))
    blocks = [dask.delayed(lambda T: T[:40])(entries), persisted[40:]]
    assert_allclose(lf.SplitFrame(blocks, client=client) @ X, matrix() @ X)


def test_it_is_an_operator_with_bounds(client):
    frame, T = split(client), matrix()
    assert pylops.utils.dottest(frame)
    assert_allclose(frame @ X, T @ X)
    kept = np.arange(N) % 3 != 0
    for operator, dense in ((frame, T), (lf.ErasureMask(~kept) @ (2 * frame), 2 * T[kept])):
        assert_allclose(
            list(lf.frame_bounds(operator)), np.linalg.eigvalsh(dense.T @ dense)[[0, -1]], 2e-3
        )
    inside = lf.reconstruct(pylops.Diagonal(WEIGHTS) @ frame, WEIGHTS * (T @ X))
    assert "coefficients travel" in inside.path
    assert_allclose(inside.x, X, atol=1e-6)


def test_verify_sees_blocks_that_do_not_span(client):
    blind = [block(n) @ (np.eye(D) - 1 / D) for n in range(5)]
    with pytest.warns(lf.ConvergenceWarning):
        result = lf.reconstruct(lf.SplitFrame(blind, client=client), C, verify=True)
    assert result.status is lf.Status.NOT_A_FRAME


def test_blocks_keep_their_masks_and_the_signals_shape(client):
    rng = np.random.default_rng(0)
    image, lost = rng.random((6, 8)), rng.random((3, 48)) < 0.3
    parts = [pylops.signalprocessing.FFT2D((6, 8)) @ pylops.Diagonal(1 + rng.random((6, 8)))] * 3
    blocks = [
        lf.ErasureMask(own.reshape(6, 8)) @ part for own, part in zip(lost, parts, strict=True)
    ]
    c = np.where(lost.ravel(), np.nan, pylops.VStack(parts).matvec(image.ravel()))
    found = lf.reconstruct(lf.SplitFrame(blocks, client=client), c, regularizer=0.1).x
    assert found.shape == (6, 8)
    assert_allclose(found, lf.reconstruct(pylops.VStack(blocks), c, regularizer=0.1).x, atol=1e-6)


def held(client):
    def keys():
        from largeframes.support.workers.residents import _kept

        return list(_kept)

    return {key for own in client.run(keys).values() for key in own}


def test_blocks_are_built_once_on_workers_and_let_go(client, tmp_path):
    def noted(number):
        (tmp_path / f"{number}-{os.getpid()}").touch(exist_ok=False)
        return block(number)

    others = held(client)  # of clients that were closed before their frames were dropped
    frame = lf.SplitFrame([dask.delayed(noted)(n) for n in range(5)], client=client)
    for _ in range(2):
        lf.reconstruct(frame, C)
    places = [path.name.split("-") for path in tmp_path.iterdir()]
    assert sorted(number for number, _ in places) == list("01234")
    assert {int(pid) for _, pid in places} == set(client.run(os.getpid).values())
    assert held(client) - others
    del frame
    gc.collect()
    deadline = time.monotonic() + 20
    while held(client) - others and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not held(client) - others


def test_an_iteration_is_two_rounds_of_signal_sized_vectors(client):
    def tall(seed):
        return np.random.default_rng(seed).random((40_000, 200))

    frame = lf.SplitFrame([dask.delayed(tall)(n) for n in range(4)], client=client)
    c, counts = da.ones(160_000, chunks=30_000), []
    for maxiter in (2, 12):
        with get_task_stream(client) as stream:
            lf.reconstruct(frame, c, rtol=0, maxiter=maxiter)
        rounds = [task for task in stream.data if task["key"].startswith("split")]
        counts.append(len(rounds))
        assert max(task["nbytes"] for task in rounds) < 3 * 8 * 200
    assert counts[1] - counts[0] == 10 * 2 * 2


def fatal(number, marker, call):
    """A block that kills its worker in that application."""
    entries, calls = block(number), itertools.count(1)

    def applied(matrix):
        def apply(x):
            if next(calls) == call:
                die_once(marker)
            return matrix @ x

        return apply

    return pylops.FunctionOperator(applied(entries), applied(entries.T), *entries.shape)


@pytest.mark.parametrize(("case", "call"), [("plain", 10), ("saturated", 13), ("box", 9)])
def test_a_killed_worker_costs_no_iteration(client, tmp_path, case, call):
    blocks = [dask.delayed(fatal)(n, tmp_path / "killed", call) for n in range(5)]
    found = lf.reconstruct(lf.SplitFrame(blocks, client=client), C, **CASES[case])
    expected = lf.reconstruct(whole(), C, **CASES[case])
    assert (tmp_path / "killed").exists()
    assert found.iterations == expected.iterations
    assert relative_error(found.x, expected.x) < 1e-7


def test_a_lost_dual_starts_again(client, tmp_path, matrix_free):
    blocks = [dask.delayed(fatal)(n, tmp_path / "killed", 90) for n in range(5)]
    frame, prior = lf.SplitFrame(blocks, client=client), lf.TotalVariation(0.05)
    found, expected = (lf.reconstruct(T, C, prior=prior).x for T in (frame, matrix()))
    assert (tmp_path / "killed").exists()
    assert relative_error(found, expected) < 1e-3


def test_the_last_worker_takes_over_from_one_that_has_left():
    with start_cluster(2, threads=2) as cluster, Client(cluster) as client:
        frame = split(None)  # on the active client

        def leave(iteration, _):
            if iteration == 3:
                client.retire_workers([next(iter(client.nthreads()))])

        found = lf.reconstruct(frame, C, callback=leave)
        assert len(client.nthreads()) == 1
    assert relative_error(found.x, lf.reconstruct(matrix(), C).x) < 1e-7


def test_bad_input_names_its_cause(client, tmp_path):
    for blocks, error, cause in (
        ([], ValueError, "empty"),
        (np.eye(3), TypeError, "list of operators"),
        ([np.eye(3), dask.delayed(np.eye)(4)], ValueError, "block 1 has 4 columns"),
        ([np.eye(3), dask.delayed("text")], TypeError, "block 1 must be"),
    ):
        with pytest.raises(error, match=cause):
            lf.SplitFrame(blocks, client=client)
    frame = split(client)
    for coefficients, arguments, cause in (
        (C[1:], {}, r"needs \(89,\)"),
        (np.where(np.arange(N) == 50, np.nan, C), {}, "from 47 up to 89.*index 3"),
        (C, {"weights": np.ones(47)}, "weights has"),
        (C[:, None], {"out": tmp_path}, "SplitFrame"),
    ):
        with pytest.raises(ValueError, match=cause):
            lf.reconstruct(frame, coefficients, **arguments)
    with pytest.raises(TypeError, match="lives on its workers"):
        pickle.dumps(frame)
