"""Nothing in a sweep's store is ever changed, lost or mixed up with another sweep's."""

import errno
import json
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from helpers import run_python
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

import largeframes as lf
from largeframes.support import cgroups


class Fickle:
    """A trial whose result is a boolean, an integer or a float, and that can be made to fail."""

    def __init__(self, failing=(), error=ZeroDivisionError):
        self.failing, self.error, self.seen = failing, error, set()

    def __call__(self, rng, a):
        trial = rng.bit_generator.seed_seq.spawn_key[0]
        self.seen.add(a)
        if trial in self.failing:
            raise self.error
        return {"v": [False, 3 * a, 0.5 * a, a][trial % 4], "zero": 0}


class Sweeping(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder, self.values, self.done = Path(tempfile.mkdtemp()), [3], 0

    def teardown(self):
        shutil.rmtree(self.folder)

    @rule(value=st.integers(1, 5), place=st.integers(0, 2))
    def gain_a_value(self, value, place):
        if value not in self.values:
            self.values.insert(place, value)

    @rule(
        trials=st.integers(1, 5),
        failing=st.sets(st.integers(0, 4), max_size=2),
        error=st.sampled_from([ZeroDivisionError, KeyboardInterrupt]),
    )
    def run(self, trials, failing, error):
        arguments = {"grid": {"a": self.values}, "trials": trials}
        try:
            found = lf.sweep(Fickle(failing, error), store=self.folder, **arguments)
        except (RuntimeError, KeyboardInterrupt):
            assert failing
        else:
            xr.testing.assert_equal(found, lf.sweep(Fickle(), **arguments))

    @invariant()
    def what_is_stored_is_right_and_stays(self):
        if not (self.folder / ".zmetadata").exists():
            return
        stored = xr.open_zarr(self.folder, chunks=None).load()
        done = stored.trial_done.values
        assert done.sum() >= self.done
        self.done = done.sum()
        if done.any():
            clean = lf.sweep(Fickle(), {"a": stored.a.values}, trials=stored.sizes["trial"])
            assert np.array_equal(stored.v.values[done], clean.v.values[done])


TestSweeping = Sweeping.TestCase
TestSweeping.settings = settings(max_examples=8, stateful_step_count=6)


def test_a_late_integer_does_not_narrow_stored_floats(tmp_path):
    def trial(rng):
        return {"v": 0.5 if rng.bit_generator.seed_seq.spawn_key[0] else 0}

    lf.sweep(trial, trials=8, store=tmp_path)
    zarr.open_array(tmp_path / "trial_done")[0] = False  # as if trial 0 had failed
    lf.sweep(trial, trials=1, store=tmp_path)
    assert lf.sweep(trial, trials=8, store=tmp_path).v.values.tolist() == [0] + [0.5] * 7


def test_a_large_integer_is_never_rounded_to_make_room(tmp_path):
    def trial(rng):
        return {"v": 0.5 if rng.bit_generator.seed_seq.spawn_key[0] else 2**60 + 1}

    lf.sweep(trial, trials=1, store=tmp_path)
    with pytest.raises(RuntimeError, match="cannot hold its integers"):
        lf.sweep(trial, trials=2, store=tmp_path)
    assert lf.sweep(trial, trials=1, store=tmp_path).v.item() == 2**60 + 1


def total(rng, values=0, frame=None):
    return {"v": np.sum(values) if frame is None else (frame @ np.ones(frame.shape[1])).sum()}


LONG, OTHER = np.zeros(2000), np.eye(2000)[1000]


@pytest.mark.parametrize(
    "sweep_of",
    [
        lambda n: (total, {"values": [[LONG, OTHER][n]]}),
        lambda n: (partial(total, values=[LONG, OTHER][n]), None),
        lambda n: (partial(total, frame=scipy.sparse.eye_array(3, k=n)), None),
        lambda n: (partial(total, frame=2 * lf.DCTFrame.random(50, 9, rng=n)), None),
    ],
)
def test_other_values_under_the_same_names_are_refused(tmp_path, sweep_of):
    used = sweep_of(0)
    for same in (used, used, sweep_of(0)):
        lf.sweep(*same, trials=1, store=tmp_path)
    with pytest.raises(ValueError, match="different sweep"):
        lf.sweep(*sweep_of(1), trials=1, store=tmp_path)


def test_changed_code_resumes_with_a_warning(tmp_path):
    lf.sweep(lambda rng: {"v": 1}, trials=1, store=tmp_path)
    with pytest.warns(UserWarning, match="code has changed") as caught:
        assert lf.sweep(lambda rng: {"v": 2}, trials=2, store=tmp_path).v.values.tolist() == [1, 2]
    assert caught[0].filename == __file__


def test_a_kill_while_the_grid_grows_loses_nothing(tmp_path, monkeypatch):
    store, snapshots = tmp_path / "store", []
    lf.sweep(Fickle(), {"a": [3, 1]}, trials=3, store=store)

    def after_a_snapshot(move):
        def wrapped(path, target):
            if ".grow" in str(path):
                snapshots.append(
                    shutil.copytree(
                        store,
                        tmp_path / uuid.uuid4().hex,
                        ignore=shutil.ignore_patterns("*.partial"),
                    )
                )
            return move(path, target)

        return wrapped

    for name in ("replace", "rename"):
        monkeypatch.setattr(Path, name, after_a_snapshot(getattr(Path, name)))
    expected = lf.sweep(Fickle(), {"a": [1, 2, 3]}, trials=3, store=store)
    monkeypatch.undo()
    assert len(snapshots) > 6
    for copy in snapshots[-8:]:
        trial = Fickle()
        xr.testing.assert_equal(lf.sweep(trial, {"a": [1, 2, 3]}, trials=3, store=copy), expected)
        assert trial.seen == {2}


def test_every_chunk_without_a_fill_value_is_written(tmp_path):
    with pytest.raises(RuntimeError):
        lf.sweep(Fickle([2]), {"a": [1]}, trials=3000, store=tmp_path, batch_size=3000)
    for name in ("zero", "trial_done"):
        assert json.loads((tmp_path / name / ".zarray").read_text())["fill_value"] is None
        assert sorted(path.name for path in (tmp_path / name).glob("0.*")) == ["0.0", "0.1", "0.2"]


class Blanks:
    """A trial whose results, but for one, are what a chunk that is absent reads as."""

    def __init__(self):
        self.calls = []

    def __call__(self, rng, a):
        self.calls.append(a)
        return {"integer": 0, "flag": False, "complex": 0j, "nan": np.nan, "draw": a * rng.random()}


@pytest.fixture
def sparse_store(tmp_path):
    """Three trials of `Blanks` at 1 and 2, by commit 851462f, which wrote chunks only of "draw"."""
    fixture = Path(__file__).parents[1] / "data" / "sweep-format-1-omitted-chunks.zarr"
    return shutil.copytree(fixture, tmp_path / "store")


def trials_run(store, values=(1, 2), trials=3):
    """Resume a sweep of `Blanks`, check its results, and count the trials that it took."""
    trial, arguments = Blanks(), {"grid": {"a": values}, "trials": trials}
    expected = lf.sweep(Blanks(), **arguments)
    xr.testing.assert_identical(lf.sweep(trial, store=store, **arguments), expected)
    xr.testing.assert_equal(xr.open_zarr(store).drop_vars("trial_done"), expected)
    return len(trial.calls)


@pytest.mark.parametrize("opened_before", [False, True])
@pytest.mark.parametrize(
    ("values", "trials", "missing"), [([1, 2], 3, 0), ([1, 2], 5, 4), ([3, 1, 2], 3, 3)]
)
def test_a_store_that_omitted_its_blank_chunks_opens_whole(
    sparse_store, opened_before, values, trials, missing
):
    if opened_before:
        assert trials_run(sparse_store) == 0
    assert trials_run(sparse_store, values, trials) == missing
    assert trials_run(sparse_store, values, trials) == 0


@pytest.mark.parametrize("name", ["integer", "flag", "complex", "nan"])
def test_once_opened_such_a_store_notices_a_lost_chunk(sparse_store, name):
    trials_run(sparse_store)
    (sparse_store / name / "0.0").unlink()
    assert trials_run(sparse_store) == 6


def test_an_emptied_chunk_is_not_taken_for_an_omitted_one(sparse_store):
    (sparse_store / "draw" / "0.0").write_bytes(b"")
    assert trials_run(sparse_store) == 6


def test_a_kill_while_omitted_chunks_are_written_loses_nothing(sparse_store, monkeypatch):
    snapshots, replace = [], Path.replace

    def after_a_snapshot(path, target):
        copy = sparse_store.with_name(uuid.uuid4().hex)
        shutil.copytree(sparse_store, copy, ignore=shutil.ignore_patterns("*.partial"))
        snapshots.append(copy)
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", after_a_snapshot)
    trials_run(sparse_store)
    monkeypatch.undo()
    assert len(snapshots) > 5  # four chunks, then the attributes and their consolidated copy
    assert {trials_run(copy) for copy in snapshots} == {0}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forks_neither_hang_nor_keep_the_lock(tmp_path):
    code = """
        import multiprocessing, largeframes as lf
        pools = []
        def plain(rng):
            return {"v": 1}
        def count():
            return lf.sweep(plain, trials=4).v.size
        def forking(rng):
            pools.append(multiprocessing.get_context("fork").Pool(1))
            return {"v": 1}
        count()
        for trials in (1, 2):
            lf.sweep(forking, trials=trials, store="store")
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.apply_async(count).get(60))
    """
    assert run_python(code, cwd=tmp_path) == "4"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_killed_sweep_drops_the_lock_though_its_child_lives_on(tmp_path):
    code = """
import os, sys, largeframes as lf
def trial(rng):
    if os.fork() == 0:
        print(flush=True)
    sys.stdin.read()
    os._exit(0)
lf.sweep(trial, trials=1, store=sys.argv[1])
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="in use"):
            lf.sweep(Fickle(), trials=1, store=tmp_path)
        writer.kill()
        writer.wait()
        with pytest.raises(ValueError, match="different sweep"):
            lf.sweep(Fickle(), trials=1, store=tmp_path)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_goes_without(tmp_path, monkeypatch, number):
    def refuse(handle, operation):
        raise OSError(number, "no locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    assert lf.sweep(total, trials=2, store=tmp_path).v.size == 2


def test_zarr_lists_a_store_in_use_without_a_warning(tmp_path):
    def trial(rng):
        with warnings.catch_warnings(action="error"):
            return {"members": len(zarr.open_group(tmp_path, use_consolidated=False).members())}

    assert lf.sweep(trial, trials=1, store=tmp_path).members.item() == 2


def test_restoring_in_trials_leaves_the_warning_filters_alone():
    def trial(rng):
        lf.restore([1.0, np.nan, 2.0])
        return {"same": warnings.filters is filters}

    filters = warnings.filters  # which `catch_warnings` replaces while it lasts
    assert lf.sweep(trial, trials=40).same.all()
    assert warnings.filters is filters


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "1000",
                "job/memory.current": "950",
                "job/memory.stat": "inactive_file 50",
                "job/step/memory.max": "max",
                "job/cpu.max": "100000 100000",
                "cpu.max": "max 100000",
            },
        ),
        (
            "5:memory:/job\n4:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "1000",
                "memory/job/memory.usage_in_bytes": "900",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "5",
                "cpu,cpuacct/job/cpu.cfs_period_us": "5",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_a_nested_control_group_is_obeyed(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    assert (cgroups.memory_room(), cgroups.cpu_quota()) == (100, 1)
