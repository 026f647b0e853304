"""Sweeps on the local scheduler, and their stores."""

import json
import shutil
import uuid
import warnings
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
import xarray as xr
from helpers import run_python
from numpy.testing import assert_allclose, assert_array_equal

import largeframes as lf
from largeframes.kernels.runtime.pool import thread_count

GRID = {"scale": [1, 2.5], "label": ["a", "bc", "d"]}


class Draws:
    """A trial that counts its calls, and can be told to fail."""

    def __init__(self, fail_after=np.inf, error=ZeroDivisionError):
        self.calls, self.fail_after, self.error = [], fail_after, error

    def __call__(self, rng, scale=1, label=""):
        if len(self.calls) >= self.fail_after:
            raise self.error("on purpose")
        self.calls.append(scale)
        draw = rng.random()
        return {
            "draw": scale * draw,
            "count": len(label) - 1,
            "big": draw > 0.5,
            "wave": 1j * rng.random((2, 3)),
        }


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def read_store(path):
    with warnings.catch_warnings(action="error"):
        return xr.open_zarr(path).load()


def test_results_are_labelled_and_follow_the_documented_streams():
    results = lf.sweep(Draws(), GRID, trials=4, seed=7)
    assert results.wave.dims == ("scale", "label", "trial", "wave_dim_0", "wave_dim_1")
    assert [results[name].dtype.kind for name in ("draw", "count", "big", "wave")] == list("fibc")
    draws = [
        np.random.default_rng(np.random.SeedSequence(7, spawn_key=(i,))).random() for i in range(4)
    ]
    assert_array_equal(results.draw.sel(scale=2.5, label="bc"), 2.5 * np.array(draws))


@pytest.mark.parametrize("batch_size", [1, 5, 1000])
def test_results_depend_on_neither_batches_nor_grid_nor_count(batch_size):
    expected = lf.sweep(Draws(), GRID, trials=9).sel(scale=[2.5], trial=range(6))
    xr.testing.assert_equal(
        lf.sweep(Draws(), {**GRID, "scale": [2.5]}, trials=6, batch_size=batch_size), expected
    )


def test_grid_values_reach_the_trial_unchanged():
    grid = {"shape": [(2, 3), (4,)], "reduce": [np.sum, np.max], "limit": [None, 1]}
    results = lf.sweep(
        lambda rng, shape, reduce, limit: {"v": reduce(np.ones(shape)) + (limit or 0)},
        grid,
        trials=1,
    )
    assert results.v.sel(shape="(2, 3)", reduce="sum", limit="None") == 6


def test_local_trials_do_not_oversubscribe_and_blas_is_restored():
    def blas():
        return max(
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        )

    before = blas()
    for _ in range(30):  # which thread starts or ends last is a matter of chance
        with lf.threads(2):
            results = lf.sweep(lambda rng: {"ours": thread_count(), "blas": blas()}, trials=4)
        assert (results.ours.max(), results.blas.max(), blas()) == (1, 1, before)


def test_a_store_opens_in_xarray_resumes_and_extends(tmp_path):
    first = lf.sweep(Draws(), GRID, trials=3, store=tmp_path, seed=2)
    stored = read_store(tmp_path)
    xr.testing.assert_equal(stored.drop_vars("trial_done"), first)
    assert stored["count"].dtype.kind == "i"
    assert stored.trial_done.all()
    assert (stored.largeframes_format, stored.trial_name, stored.seed) == (1, "Draws", 2)
    assert json.loads(stored.grid) == GRID
    for trials, calls in [(3, 0), (5, 12), (2, 0)]:
        trial = Draws()
        results = lf.sweep(trial, GRID, trials=trials, store=tmp_path, seed=2)
        xr.testing.assert_identical(results, lf.sweep(Draws(), GRID, trials=trials, seed=2))
        assert len(trial.calls) == calls
    assert read_store(tmp_path).trial_done.sum() == 30


@pytest.mark.parametrize(
    ("error", "raised"), [(ZeroDivisionError, RuntimeError), (KeyboardInterrupt,) * 2]
)
def test_finished_work_survives_a_failure(tmp_path, error, raised):
    with pytest.raises(raised), lf.threads(1):
        lf.sweep(Draws(10, error), GRID, trials=4, store=tmp_path)
    partial = read_store(tmp_path)
    assert partial.trial_done.sum() == partial.draw.count() == 10
    trial = Draws()
    xr.testing.assert_equal(
        lf.sweep(trial, GRID, trials=4, store=tmp_path), lf.sweep(Draws(), GRID, trials=4)
    )
    assert len(trial.calls) == 14


def test_a_failure_names_the_point_the_trial_and_the_line():
    with pytest.raises(
        RuntimeError,
        match=r"(?s)trial 2 at \{'scale': 1, 'label': 'bc'\}.*Traceback.*raise self.error",
    ):
        lf.sweep(Draws(6), GRID, trials=4, batch_size=100)


@pytest.mark.parametrize("batch_size", [1, 50])
@pytest.mark.parametrize(
    ("trial", "words"),
    [
        (lambda rng, a: 1.0, "mapping"),
        (lambda rng, a: {"v": "text"}, "must hold numbers"),
        (lambda rng, a: {"v": np.ones(a)}, "shapes"),
        (lambda rng, a: {f"v{a}": 1}, "shapes"),
        (lambda rng, a: {"a": 1}, "name of a grid parameter"),
        (lambda rng, a: {"../v": 1}, "slashes"),
    ],
)
def test_results_that_do_not_fit_are_reported(trial, words, batch_size):
    with pytest.raises(RuntimeError, match=words):
        lf.sweep(trial, {"a": [1, 2]}, trials=2, batch_size=batch_size)


def test_a_result_may_widen_from_integer_to_float(tmp_path):
    def trial(rng):
        draw = rng.random()
        return {"v": 3 if draw > 0.6 else draw}

    assert lf.sweep(trial, trials=1, store=tmp_path).v.dtype.kind == "i"
    results = lf.sweep(trial, trials=8, store=tmp_path)
    assert 0 < (results.v < 1).sum() < 8
    assert_array_equal(read_store(tmp_path).v, lf.sweep(trial, trials=8).v)


def test_a_kill_at_any_write_leaves_a_store_that_resumes(tmp_path, monkeypatch):
    """Copy the store before each rename, which is each state that a kill could leave."""

    def trial(rng):
        draw = rng.random()
        return {"v": 3 if draw > 0.6 else draw, "w": [draw, draw]}

    store, snapshots = tmp_path / "store", []

    def after_a_snapshot(move):
        def wrapped(path, target):
            copy = tmp_path / uuid.uuid4().hex
            shutil.copytree(store, copy, ignore=shutil.ignore_patterns("*.partial"))
            snapshots.append(copy)
            return move(path, target)

        return wrapped

    for name in ("replace", "rename"):
        monkeypatch.setattr(Path, name, after_a_snapshot(getattr(Path, name)))
    lf.sweep(trial, trials=1, store=store)
    expected = lf.sweep(trial, trials=5, store=store, batch_size=5)
    monkeypatch.undo()
    assert len(snapshots) > 20
    for copy in snapshots:
        xr.testing.assert_equal(lf.sweep(trial, trials=5, store=copy, batch_size=5), expected)
        xr.testing.assert_equal(read_store(copy).drop_vars("trial_done"), expected)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 1}, "seed"),
        ({"grid": {"scale": [1, 3]}}, "grid"),
        ({"trial": lambda rng, scale: {}}, "trial_name"),
    ],
)
def test_a_different_sweep_is_refused_and_left_untouched(tmp_path, change, words):
    arguments = {"trial": Draws(), "grid": {"scale": [1, 2]}, "trials": 2, "store": tmp_path}
    lf.sweep(**arguments)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"different sweep: its {words}"):
        lf.sweep(**{**arguments, **change})
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("notes.txt", "mine", "other files"),
        (".zattrs", "{}", "other files"),
        (".zattrs", '{"largeframes_format": 2}', "newer"),
    ],
)
def test_other_files_are_refused_and_left_untouched(tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=words):
        lf.sweep(Draws(), trials=1, store=tmp_path)
    assert contents(tmp_path) == {tmp_path / name: text.encode()}


def test_a_store_in_use_is_refused(tmp_path):
    def trial(rng):
        return lf.sweep(trial, trials=1, store=tmp_path)

    with pytest.raises(RuntimeError, match="in use by another sweep"):
        lf.sweep(trial, trials=1, store=tmp_path)


def test_a_store_of_format_1_opens_and_resumes(tmp_path):
    store = shutil.copytree(
        Path(__file__).parents[1] / "data" / "sweep-format-1.zarr", tmp_path / "store"
    )
    trial = Draws()
    xr.testing.assert_equal(
        lf.sweep(trial, GRID, trials=2, store=store), lf.sweep(Draws(), GRID, trials=2)
    )
    assert len(trial.calls) == 5  # the fixture was interrupted after 7 of 12
    code = (
        "import sys, xarray as x; print(x.open_zarr('.').draw.size, 'largeframes' in sys.modules)"
    )
    assert run_python(code, cwd=store) == "12 False"


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("trial", 3),
        *[
            ("grid", bad)
            for bad in ([1], {"a": 1}, {"a": "xy"}, {"a": []}, {"a": [1, 1]}, {"trial": [1]})
        ],
        ("trials", 0),
        ("seed", -1),
        ("batch_size", 0),
        ("client", 8786),
        ("store", 3),
    ],
)
def test_bad_arguments_are_named(argument, value):
    with pytest.raises((TypeError, ValueError), match=argument):
        lf.sweep(**{"trial": Draws(), "trials": 1, argument: value})


def test_summaries_match_numpy_and_skip_only_unfinished_trials(tmp_path, capsys):
    results = lf.sweep(Draws(), trials=40, progress=True)
    assert "40/40" in capsys.readouterr().err
    summary = lf.summarize(results)
    assert summary.statistic.values.tolist() == ["mean", "p10", "p90"]
    assert_allclose(summary.draw, [np.mean(results.draw), *np.percentile(results.draw, [10, 90])])
    assert_allclose(summary.wave.sel(statistic="mean"), results.wave.mean("trial"))
    with pytest.raises(RuntimeError):
        lf.sweep(Draws(25), trials=40, store=tmp_path, batch_size=40)
    partial = lf.summarize(xr.open_zarr(tmp_path))
    xr.testing.assert_allclose(partial, lf.summarize(results.isel(trial=slice(25))))
    results.draw[3] = np.nan
    assert lf.summarize(results).draw.isnull().all()
