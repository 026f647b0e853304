"""`reconstruct` with ``out``, against the same stack in memory; and the store that it writes."""

import json
import os
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pylops
import pytest
import xarray as xr
import zarr
from helpers import contents, die_once
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf

pytestmark = pytest.mark.filterwarnings("ignore::largeframes.ConvergenceWarning")

FIXTURE = Path(__file__).parents[1] / "data" / "result-format-1.zarr"

T = np.random.default_rng(0).standard_normal((30, 7))
C = T @ np.random.default_rng(1).standard_normal((7, 11))
LOST = np.random.default_rng(2).random(C.shape) < 0.2
LOST[3:, 4] = True


def assert_same(found, expected):
    assert isinstance(found.x, da.Array)
    assert found.x.dtype == expected.x.dtype
    assert_allclose(found.x.compute(), expected.x, atol=1e-4)
    assert (found.status, found.statuses) == (expected.status, expected.statuses)
    assert_array_equal(np.isinf(found.error_estimate), np.isinf(expected.error_estimate))
    assert found.residuals.shape == (found.iterations + 1, len(found.statuses))


def containers(folder):
    zarr.create_array(folder / "in.zarr", data=C, chunks=(8, 4))
    xr.DataArray(C, dims=("c", "slice"), name="c").to_netcdf(folder / "in.nc")
    np.save(folder / "in.npy", np.asfortranarray(C))
    yield from (C, C.astype("f4"), 1j * C, da.from_array(C, ((30,), (2, 5, 1, 3))))
    yield from (zarr.open_array(folder / "in.zarr"), np.load(folder / "in.npy", mmap_mode="r"))
    with xr.open_dataarray(folder / "in.nc") as lazy:
        yield lazy
    yield xr.DataArray(np.where(LOST, -9.0, C), attrs={"_FillValue": -9.0}).chunk(3)


@pytest.mark.parametrize("on_workers", [False, True])
def test_any_container_agrees_with_memory(request, tmp_path, on_workers):
    client = request.getfixturevalue("client") if on_workers else None
    for number, stack in enumerate(containers(tmp_path)):
        found = lf.reconstruct(T, stack, out=tmp_path / str(number), client=client)
        assert_same(found, lf.reconstruct(T, stack))


@pytest.mark.parametrize(
    "arguments",
    [
        {"erased": LOST},
        {"erased": da.from_array(LOST, 5), "x0": np.ones((7, 11))},
        {"erased": np.arange(11), "weights": np.linspace(1, 2, 30)},
        {"saturation": (None, np.linspace(1, 3, 11)), "weights": np.linspace(1, 2, 11)},
        {"saturation": np.abs(C) + 0.1 - LOST * 0.05, "quantization": 1e-9},
        {"prior": lf.Sparsity(), "noise": np.linspace(0.1, 1, 11)},
        {"prior": [lf.Tikhonov(2)], "erased": {1, 2}},
    ],
)
def test_arguments_may_differ_from_signal_to_signal(tmp_path, arguments):
    found = lf.reconstruct(T, da.from_array(C, (30, 2)), out=tmp_path, **arguments)
    expected = lf.reconstruct(T, C, **arguments)
    assert_same(found, expected)
    assert found.weight == (
        None if expected.weight is None else pytest.approx(expected.weight, 1e-2)
    )


def test_a_film_keeps_its_shape_and_says_which_frame_failed(client, tmp_path):
    frame = pylops.Diagonal(np.full((5, 6), 2.0))
    film, lost = C.reshape(5, 6, 11), np.zeros((5, 6, 11), bool)
    lost[0, 0, 9] = True
    with pytest.warns(lf.ConvergenceWarning, match="1 of 11 signals.*from signal 8: Signal 1"):
        found = lf.reconstruct(
            frame, da.from_array(film, 4), erased=lost, out=tmp_path, client=client
        )
    assert_same(found, lf.reconstruct(frame, film, erased=lost))
    assert_array_equal(xr.open_zarr(tmp_path, consolidated=False).x, found.x.compute())


def test_the_operator_reaches_each_worker_once_and_one_may_die(client, tmp_path):
    class Noted(pylops.MatrixMult):
        def __setstate__(self, state):
            (tmp_path / f"opened-{os.getpid()}").touch(exist_ok=False)
            vars(self).update(state)

    def load(values, block_id):
        if block_id[1] == 6:
            die_once(tmp_path / "killed")
        return values

    stack = da.from_array(C, (30, 1)).map_blocks(load, dtype=float, meta=C[:0])
    found = lf.reconstruct(Noted(T), stack, out=tmp_path / "out", client=client.scheduler.address)
    assert (tmp_path / "killed").exists()
    assert 1 <= len(list(tmp_path.glob("opened-*"))) <= 3
    assert_same(found, lf.reconstruct(T, C))


def test_an_interrupted_run_solves_only_what_is_missing(tmp_path):
    class Counting(pylops.MatrixMult):
        calls, limit = 0, 150

        def _matvec(self, x):
            self.calls += 1
            if self.calls > self.limit:
                raise KeyboardInterrupt
            return super()._matvec(x)

    frame = Counting(T)
    frame.limit = 40
    with pytest.raises(KeyboardInterrupt):
        lf.reconstruct(frame, da.from_array(C, (30, 2)), out=tmp_path)
    unfinished = np.isnan(zarr.open_array(tmp_path / "x")[0])
    assert 0 < unfinished.sum() < 11
    frame.limit = np.inf
    done = {
        path: content
        for path, content in contents(tmp_path).items()
        if path.parent.name in ("x", "records")
    }
    found = lf.reconstruct(frame, da.from_array(C, (7, 5)), out=tmp_path)
    assert done.items() <= contents(tmp_path).items()
    assert_same(found, lf.reconstruct(T, C))
    before = frame.calls
    assert_same(lf.reconstruct(frame, C, out=tmp_path), lf.reconstruct(T, C))
    assert frame.calls == before + 1  # by which it is recognised


def changed(array, place):
    result = array.copy()
    result[place] = not result[place] if result.dtype == bool else result[place] + 1e-6
    return result


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"frame": pylops.MatrixMult(changed(T, (9, 3)))}, "another frame"),
        ({"coefficients": changed(C, (17, 6))}, "other coefficients"),
        ({"erased": changed(LOST, (0, 10))}, "other coefficients"),
        ({"coefficients": C[:, :10], "erased": LOST[:, :10]}, "another shape"),
        ({"prior": lf.Tikhonov(1, pylops.Identity(7) * 2)}, "another prior"),
        ({"rtol": 1e-3}, "another rtol"),
    ],
)
def test_the_result_of_another_call_is_refused_and_left_untouched(tmp_path, other, cause):
    first = {"frame": pylops.MatrixMult(T), "coefficients": C, "erased": LOST, "out": tmp_path}
    first["prior"] = lf.Tikhonov(1, pylops.Identity(7))
    lf.reconstruct(**first)
    (tmp_path / "records" / "done-0.npz").unlink()
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=cause):
        lf.reconstruct(**first | other)
    with pytest.raises(ValueError, match="another function"):
        lf.restore(C, out=tmp_path)
    assert contents(tmp_path) == before


def test_other_things_at_out_are_refused_and_left_untouched(tmp_path):
    zarr.create_array(tmp_path / "array", data=C)
    xr.Dataset({"x": ("n", C[0])}).to_zarr(tmp_path / "group", zarr_format=2)
    lf.sweep(lambda rng: {"x": 1}, trials=1, store=tmp_path / "sweep")
    (tmp_path / "file").write_text("mine")
    shutil.copytree(FIXTURE, tmp_path / "newer")
    (tmp_path / "newer" / ".zattrs").write_text(json.dumps({"largeframes_result_format": 2}))
    before = contents(tmp_path)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"other files|is a file|needs a newer"):
            lf.reconstruct(T, C, out=path)
    assert contents(tmp_path) == before


def test_a_call_that_finished_nothing_does_not_hold_its_store(tmp_path):
    with pytest.raises(ValueError, match="method must be"):
        lf.reconstruct(T, C, method="best", out=tmp_path)
    assert_same(lf.reconstruct(T, C, out=tmp_path), lf.reconstruct(T, C))


def test_format_1_opens_and_resumes(tmp_path):
    store = shutil.copytree(FIXTURE, tmp_path / "stack")
    frame, signals = pylops.Diagonal(np.array([1.0, 2, 4])), np.arange(12.0).reshape(3, 4)
    assert_array_equal(np.isnan(zarr.open_array(store / "x")[0]), [False, False, True, True])
    before = contents(store)
    found = lf.reconstruct(frame, signals * [[1], [2], [4]], out=store)
    assert_allclose(found.x.compute(), signals, atol=1e-9)
    assert before.items() <= contents(store).items()
    store = shutil.copytree(FIXTURE.with_name("restored-format-1.zarr"), tmp_path / "restored")
    before = contents(store)
    found = lf.restore(np.array([0, 1, 4, np.nan, 16, 25, 36]), out=store)
    assert_allclose(found.x.compute(), np.arange(7) ** 2, atol=1e-6)
    assert found.converged
    assert contents(store) == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"callback": print}, "callback cannot"),
        ({"coefficients": C[:, 0]}, "last axis of signals"),
        ({"coefficients": np.where(LOST, np.nan, C)}, "among the signals from"),
        ({"weights": np.ones((4, 11))}, "weights has shape"),
        ({"out": None, "client": "tcp://127.0.0.1:1"}, "client needs out"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        lf.reconstruct(**{"frame": T, "coefficients": C, "out": tmp_path} | arguments)
