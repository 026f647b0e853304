"""A store answers only the question that it was asked, from data that the workers really saw."""

import contextlib
import json
import shutil
import warnings
from functools import partial
from pathlib import Path

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pylops
import pyproximal
import pytest
import scipy.sparse.linalg
import xarray as xr
import zarr
from distributed import Client
from helpers import contents, normal, run_python
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf
from largeframes.jobs import tiling

pytestmark = pytest.mark.filterwarnings("ignore::largeframes.ConvergenceWarning")

T, C = normal(np.random.default_rng(0), (14, 6)), normal(np.random.default_rng(1), (14, 4))
Z = T + 1j * T[::-1]
FIELD = np.where(np.eye(6, 7), np.nan, normal(np.random.default_rng(2), (6, 7)))


class Shrinkage:
    def __init__(self, amount):
        self._amount, self.used = amount, 0

    def prox(self, x, tau):
        self.used += 1
        return x / (1 + tau * self._amount)


def hidden_shrinkage(amount):
    class Hidden:
        __slots__ = ()

        def prox(self, x, tau):
            return x / (1 + tau * amount)

    return Hidden()


def matrix_free(forward, backward):
    return scipy.sparse.linalg.LinearOperator(T.shape, forward.dot, backward.T.dot, dtype=float)


def weak_column(size):
    return pylops.MatrixMult(np.eye(14, 6) * [1e12, 1, 1, 1, 1, size])


def complex_frame():
    return pylops.MatrixMult(Z, dtype=complex)


#: For each argument, values that all mean something else. The first is the usual one.
STACK = {
    "frame": [
        pylops.MatrixMult(T),
        pylops.MatrixMult(T) @ pylops.Identity((2, 3)),
        pylops.MatrixMult(T) @ pylops.Identity((3, 2)),
        complex_frame(),
        complex_frame() @ pylops.Real(6),
        matrix_free(T, T),
        matrix_free(T, T * 1.05),
        weak_column(1),
        weak_column(2),
    ],
    "coefficients": [C, C[::-1], C.astype("f4"), C + 0j, np.ma.masked_greater(C, 1)],
    "erased": [None, [1], {2}, np.arange(14) == 3, C > 1],
    "saturation": [None, 0.5, (-0.5, None), (None, 0.5), np.linspace(0.5, 1, 4)],
    "weights": [None, np.arange(14.0), np.ma.masked_greater(np.arange(14.0), 11), 2 + C**2],
    "quantization": [None, 0.1, 0.2],
    "noise": [None, 3.0, [3.0, 3.0, 3.0, 4.0]],
    "prior": [
        None,
        *map(Shrinkage, (1, 2)),
        *map(hidden_shrinkage, (1, 2)),
        *map(pyproximal.L1, (1.0, 2.0)),
        lf.Sparsity(1.0),
        lf.TotalVariation(1.0),
        lf.Sparsity(1.0, pylops.FirstDerivative(6)),
        [lf.Sparsity(1.0), Shrinkage(1)],
        [lf.Sparsity(1.0), Shrinkage(2)],
    ],
    "within": [None, (0, None), (None, 0), (np.linspace(-1, 0, 6), None)],
    "method": ["auto", "greedy"],
    "bounds": [None, (1, 40), (2, 40)],
    "regularizer": [None, 1.0, pylops.FirstDerivative(6), pylops.SecondDerivative(6)],
    "preconditioner": [None, "diagonal", np.diag(np.arange(1.0, 7))],
    "x0": [None, np.ones(6), np.ones((6, 4)) * 2],
    "rtol": [None, 0.1],
    "accuracy": [None, 0.5],
    "maxiter": [4, 2],
    "verify": [False, True],
    "outliers": [False, True],
}

ARRAY = {
    "samples": [FIELD, FIELD[::-1], FIELD.astype("f4"), np.ma.masked_greater(FIELD, 1)]
    + [xr.DataArray(FIELD, {"dim_0": [0, 1, 2, 3, 4, n]}, ["dim_0", "dim_1"]) for n in (8, 9)],
    "erased": [None, [1], [2], FIELD > 1],
    "saturation": [None, 1.0, (None, 1.0), "auto", np.linspace(0.5, 1, 7)],
    "model": ["smooth", "edges", "auto"],
    "tension": [None, 0.5, 1.0],
    "spacing": [None, [1, 2], [2, 1], [[0, 1, 2, 3, 4, 9], 1]],
    "domain": [None, np.arange(7) != 2, np.arange(7) != 3],
    "bandwidth": [None, 0.5, (0.5, 0.3)],
    "channel_axis": [None, 0, 1],
    "keep_range": [None, True],
    "rtol": [None, 0.5],
    "maxiter": [None, 1],
}


def pairs_of_calls(function, choices):
    usual = {name: values[0] for name, values in choices.items()}
    return [
        (function, usual | {name: one}, usual | {name: other})
        for name, values in choices.items()
        for one in values
        for other in values
        if one is not other
    ]


def assert_refused_or_its_own(folder, function, first, second):
    function(**first, out=folder / "shared")
    own, before = function(**second, out=folder / "own"), contents(folder / "shared")
    try:
        found = function(**second, out=folder / "shared")
    except ValueError as error:
        refusal = str(error)
    else:
        assert_array_equal(found.x.compute(), own.x.compute(), strict=True)
        assert_array_equal(found.error_estimate, own.error_estimate)
        return
    assert "choose a new" in refusal
    assert contents(folder / "shared") == before
    function(**first, out=folder / "shared")


@settings(max_examples=60)
@given(st.sampled_from(pairs_of_calls(lf.reconstruct, STACK) + pairs_of_calls(lf.restore, ARRAY)))
def test_another_argument_is_refused_or_gives_its_own_result(tmp_path_factory, calls):
    assert_refused_or_its_own(tmp_path_factory.mktemp("stores"), *calls)


CLOSE_CALLS = [("frame", 0, 1), ("frame", 3, 4), ("prior", 1, 2), ("prior", 3, 4)]


@pytest.mark.parametrize(
    ("name", "one", "other"), [*CLOSE_CALLS, ("frame", 5, 6), ("frame", 7, 8), ("weights", 1, 2)]
)
def test_calls_that_look_alike_are_refused(tmp_path, name, one, other):
    usual = {"frame": T, "coefficients": C, "out": tmp_path, "maxiter": 30}
    lf.reconstruct(**usual | {name: STACK[name][one]})
    with pytest.raises(ValueError, match=f"another {name}"):
        lf.reconstruct(**usual | {name: STACK[name][other]})


@pytest.mark.parametrize(("name", "one", "other"), CLOSE_CALLS)
def test_a_store_without_details_proves_itself_on_a_chunk(tmp_path, name, one, other):
    call = partial(lf.reconstruct, frame=T, coefficients=C, out=tmp_path)
    values = [Shrinkage(1), Shrinkage(2)] if (name, one) == ("prior", 1) else None
    first, second = values or (STACK[name][one], STACK[name][other])
    expected = call(**{name: first}).x.compute()
    attributes = json.loads((tmp_path / ".zattrs").read_text())
    del attributes["details"]
    (tmp_path / ".zattrs").write_text(json.dumps(attributes))
    (tmp_path / "records" / "done-3.npz").unlink()
    with pytest.raises(ValueError, match="another"):
        call(**{name: second})
    assert_array_equal(call(**{name: Shrinkage(1) if values else first}).x.compute(), expected)


@pytest.mark.parametrize(
    "prior",
    [pyproximal.L1(0.5), pyproximal.L2(sigma=0.5), pyproximal.Euclidean(0.5), Shrinkage(1)],
)
def test_a_prior_that_has_been_used_resumes(tmp_path, prior):
    expected = lf.reconstruct(T, C, prior=prior, out=tmp_path).x.compute()
    before = contents(tmp_path)
    assert_array_equal(lf.reconstruct(T, C, prior=prior, out=tmp_path).x.compute(), expected)
    assert contents(tmp_path) == before


def test_a_store_with_details_and_checksums_opens_and_resumes(tmp_path):
    fixture = Path(__file__).parents[1] / "data" / "result-format-1-details.zarr"
    store, signals = shutil.copytree(fixture, tmp_path / "stack"), np.arange(6.0).reshape(3, 2)
    before, frame = contents(store), pylops.Diagonal(np.array([1.0, 2, 4]))
    found = lf.reconstruct(frame, frame @ signals, prior=pyproximal.Box(0, 9), out=store)
    assert_allclose(found.x.compute(), signals, atol=0.05)
    assert before.items() < contents(store).items()


DAMAGE = {
    "deleted": Path.unlink,
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:9]),
    "overwritten": lambda path: path.write_bytes(bytes(path.stat().st_size)),
}


@pytest.mark.parametrize("how", DAMAGE)
@pytest.mark.parametrize("name", ["x/0.1", "records/done-1.npz"])
def test_a_lost_part_of_a_stack_is_computed_again(tmp_path, name, how):
    expected = lf.reconstruct(T, C, out=tmp_path).x.compute()
    DAMAGE[how](tmp_path / name)
    assert_array_equal(lf.reconstruct(T, C, out=tmp_path).x.compute(), expected)


@pytest.mark.parametrize("how", DAMAGE)
def test_a_lost_tile_is_restored_again(tmp_path, monkeypatch, how):
    monkeypatch.setattr(tiling, "LARGEST", 4096)
    field = np.add.outer(np.sin(np.arange(90) / 20), np.cos(np.arange(100) / 30))
    field[::7, ::5] = np.nan
    expected = lf.restore(field, out=tmp_path).x.compute()
    DAMAGE[how](tmp_path / "x" / "1.1")
    assert_array_equal(lf.restore(field, out=tmp_path).x.compute(), expected)
    (tmp_path / "records" / "input.npz").unlink()
    with pytest.raises(ValueError, match="record of its input"):
        lf.restore(field + 1, out=tmp_path)


@pytest.mark.parametrize("name", ["real/0", "whole/0", "trial_done/0"])
def test_a_sweep_runs_the_trials_of_a_lost_chunk_again(tmp_path, name):
    def trial(rng):
        return {"real": rng.random(), "whole": rng.integers(1, 9)}

    expected = lf.sweep(trial, trials=5, store=tmp_path)
    (tmp_path / name).unlink()
    xr.testing.assert_equal(lf.sweep(trial, trials=5, store=tmp_path), expected)
    shutil.rmtree(tmp_path / "real")
    with pytest.raises(ValueError, match="lost its result 'real'"):
        lf.sweep(trial, trials=5, store=tmp_path)


def use(rng, thing):
    if hasattr(thing, "prox"):
        thing.prox(np.ones(6), 1.0)
    return {"v": 1}


@pytest.mark.parametrize(
    "make",
    [
        lambda n: pyproximal.L1(n),
        lambda n: lambda x: n * x,
        lambda n: matrix_free(n * T, n * T),
        lambda n: np.ma.masked_equal([1, 2], n),
        lambda n: type("Private", (), {"__init__": lambda self: setattr(self, "_n", n)})(),
    ],
)
def test_a_sweep_sees_inside_its_arguments(tmp_path, make):
    used = make(1)
    for same in (used, used, make(1)):
        lf.sweep(partial(use, thing=same), trials=1, store=tmp_path)
    with pytest.raises(ValueError, match="different sweep"):
        lf.sweep(partial(use, thing=make(2)), trials=1, store=tmp_path)


def test_a_sweep_warns_of_a_changed_variable(tmp_path):
    def scaled(scale):
        return lambda rng: {"v": scale}

    lf.sweep(scaled(1), trials=1, store=tmp_path)
    with pytest.warns(UserWarning, match="variable 'scale' has changed"):
        lf.sweep(scaled(2), trials=1, store=tmp_path)


CALLS = {
    "stack": lambda data, client, out: lf.reconstruct(T, data, out=out, client=client),
    "tiles": lambda data, client, out: lf.restore(data, out=out, client=client),
    "weights": lambda data, client, out: lf.reconstruct(T, C, weights=data, out=out, client=client),
    "split": lambda data, client, _: lf.reconstruct(lf.SplitFrame([T], client=client), data),
    "in memory": lambda data, *_: lf.reconstruct(T, data),
    "mask": lambda data, *_: lf.reconstruct(T, C, erased=data > 1),
    "sweep": lambda data, *_: lf.sweep(lambda rng: {"v": data.sum().compute()}, trials=1),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("place", ["in.zarr", "memory://unseen.zarr"])
def test_an_input_that_the_workers_cannot_see_is_refused(
    client, tmp_path, monkeypatch, place, call
):
    monkeypatch.chdir(tmp_path)
    data = da.from_zarr(zarr.create_array(place, data=C**2, chunks=(14, 2), overwrite=True))
    with (
        Client(client.scheduler.address) as active,
        pytest.raises(FileNotFoundError, match="a worker cannot see"),
    ):
        CALLS[call](data + 0, active, "out.zarr")


@pytest.mark.parametrize("on_workers", [False, True])
def test_variables_of_open_files_work_as_stacks(request, tmp_path, on_workers):
    client = request.getfixturevalue("client") if on_workers else None
    stored, expected = np.where(C > 1, -9.0, C), lf.reconstruct(T, C, erased=C > 1).x
    xr.Dataset({"c": (("n", "signal"), stored, {"missing_value": -9.0})}).to_netcdf(
        tmp_path / "in.nc"
    )
    with contextlib.ExitStack() as files:
        stacks = [files.enter_context(netCDF4.Dataset(tmp_path / "in.nc"))["c"]]
        for name, options in enumerate([{}, {"driver": "core", "backing_store": False}]):
            file = files.enter_context(h5py.File(tmp_path / f"{name}.h5", "w", **options))
            stacks.append(file.create_dataset("g/c", data=stored, fillvalue=-9, chunks=(5, 3)))
        for number, stack in enumerate(stacks):
            found = lf.reconstruct(T, stack, out=tmp_path / f"out-{number}", client=client)
            assert_allclose(found.x.compute(), expected, atol=1e-6)


@pytest.mark.parametrize("dims", [("y", "x"), ("x", "x_")])
def test_a_dimension_named_x_does_not_hide_the_result(tmp_path, dims):
    calls = (
        partial(lf.restore, xr.DataArray(FIELD, dims=dims)),
        partial(lf.reconstruct, T, xr.DataArray(C, dims=dims[::-1] if dims[0] == "x" else dims)),
    )
    for number, call in enumerate(calls):
        found = call(out=tmp_path / str(number))
        with warnings.catch_warnings(action="error"):
            opened = xr.open_zarr(tmp_path / str(number), consolidated=False)
        assert_array_equal(opened.data_vars["x"], found.x.compute())


def test_a_cluster_that_held_a_split_frame_closes_in_silence(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
if __name__ == "__main__":
    import numpy as np, largeframes as lf
    from distributed import Client
    from helpers import start_cluster
    with start_cluster(2) as cluster, Client(cluster):
        frames = [lf.SplitFrame([np.eye(3)] * 2) for _ in range(4)]
        assert all(lf.reconstruct(frame, np.ones(6)).converged for frame in frames)
        del frames
"""
    )
    code = f"""
        import subprocess, sys
        print(subprocess.run([sys.executable, {str(script)!r}], capture_output=True, check=True))
    """
    assert run_python(code).endswith("stdout=b'', stderr=b'')")
