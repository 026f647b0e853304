"""Sweeps on a real cluster of worker processes, on the loopback interface."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import uuid

import dask
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client, get_task_stream
from helpers import start_cluster

import largeframes as lf


def test_the_test_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [each for process in processes for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


def test_results_depend_on_neither_workers_nor_batches(client):
    offset = np.arange(3)
    arguments = (lambda rng, a: {"v": a * rng.random(3) + offset}, {"a": [1, 2]})
    expected = lf.sweep(*arguments, trials=400)
    experiment = lf.experiments.saturation(trials=20, methods=["greedy", "cg"])
    with start_cluster(1) as single:
        for where, batch_size in [(client, None), (client, 1), (single.scheduler_address, 7)]:
            options = {"client": where, "batch_size": batch_size}
            xr.testing.assert_identical(lf.sweep(*arguments, trials=400, **options), expected)
            found = lf.experiments.saturation(trials=20, methods=["greedy", "cg"], **options)
            xr.testing.assert_identical(found, experiment)


def test_the_active_client_is_used_without_oversubscription(client):
    def trial(rng):
        from largeframes.kernels.runtime.pool import thread_count

        os.environ.pop("OMP_NUM_THREADS", None)  # as on a worker started without a nanny
        time.sleep(0.02)
        return {"pid": os.getpid(), "threads": thread_count()}

    with Client(client.scheduler.address):
        results = lf.sweep(trial, trials=60)
    assert set(results.pid.values) == set(client.run(os.getpid).values())
    assert (results.threads == 1).all()


def test_many_trials_make_few_tasks(client):
    with get_task_stream(client) as stream:
        results = lf.sweep(lambda rng: {"v": 1}, trials=100_000, client=client)
    assert results.v.sum() == 100_000
    assert 0 < len(stream.data) < 200


def test_a_shared_object_is_opened_once_per_worker(client):
    class Large:
        def __reduce__(self):
            return (lambda data: (uuid.uuid4().int >> 80, data)), (np.ones(2**21),)

    large = Large()
    results = lf.sweep(
        lambda rng: {"copy": large[0], "pid": os.getpid()}, trials=200, client=client
    )
    assert len(set(results["copy"].values)) == len(set(results.pid.values))


def test_a_failing_or_unpicklable_trial_is_reported(client):
    with pytest.raises(
        RuntimeError, match=r"(?s)trial \d+ at \{'a': 0\}.*ZeroDivisionError.*Traceback"
    ):
        lf.sweep(lambda rng, a: {"v": 1 / a}, {"a": [1, 0]}, trials=5, client=client)
    lock = threading.Lock()
    with pytest.raises(TypeError, match="trial cannot be sent"):
        lf.sweep(lambda rng: {"v": lock.locked()}, trials=1, client=client)


def test_a_killed_worker_costs_only_time(client, tmp_path):
    marker, parent = tmp_path / "killed", os.getpid()

    def trial(rng):
        draw = rng.random()
        if draw > 0.9 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {"v": draw}

    results = lf.sweep(trial, trials=200, seed=3, client=client)
    assert marker.exists()
    xr.testing.assert_identical(results, lf.sweep(trial, trials=200, seed=3))
    client.wait_for_workers(2, timeout=60)


def test_a_batch_outlives_its_workers_but_a_deadly_trial_is_reported(tmp_path):
    def trial(rng, deaths):
        if len(list(tmp_path.iterdir())) < deaths:
            (tmp_path / uuid.uuid4().hex).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {"v": 1}

    # The scheduler is to give up on a task at its first lost worker, and not its fourth.
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        start_cluster(1) as cluster,
    ):
        options = {"trials": 2, "batch_size": 2, "client": cluster.scheduler_address}
        assert lf.sweep(trial, {"deaths": [1]}, **options).v.sum() == 2
        with pytest.raises(RuntimeError, match=r"trial 0 .*KilledWorker"):
            lf.sweep(trial, {"deaths": [99]}, **options | {"trials": 1})


def test_an_asynchronous_client_is_a_clear_error(client):
    async def main():
        async with Client(client.scheduler.address, asynchronous=True):
            lf.sweep(lambda rng: {"v": 1}, trials=1)

    with pytest.raises(TypeError, match="asynchronous"):
        asyncio.run(main())


SCRIPT = """
import sys, time, largeframes as lf
address, store, run = sys.argv[1:]
def trial(rng):
    time.sleep(0.05)
    return {"v": rng.random(), "run": int(run)}
lf.sweep(trial, trials=120, client=address, store=store)
"""


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_client_resumes(client, tmp_path, how):
    def finished():
        if not (tmp_path / ".zmetadata").exists():
            return 0
        return int(xr.open_zarr(tmp_path).trial_done.sum().compute(scheduler="sync"))

    command = [sys.executable, "-c", SCRIPT, client.scheduler.address, str(tmp_path)]
    with subprocess.Popen(
        [*command, "1"], stderr=subprocess.DEVNULL, preexec_fn=allow_interrupt
    ) as first:
        while finished() < 10 and first.poll() is None:
            time.sleep(0.05)
        first.send_signal(how)
    kept = finished()
    assert 10 <= kept < 120
    subprocess.run([*command, "2"], check=True, timeout=120)
    stored = xr.open_zarr(tmp_path).load()
    assert (stored.run == 1).sum() == kept
    xr.testing.assert_equal(stored.v, lf.sweep(lambda rng: {"v": rng.random()}, trials=120).v)


def allow_interrupt():
    """A shell starts background jobs with Ctrl-C ignored, and children inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_an_unreachable_scheduler_is_a_clear_error(tmp_path):
    with socket.socket() as reserved:  # bound but not listening, so connections are refused
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"no dask scheduler answers at {address}"):
            lf.sweep(lambda rng: {"v": 1}, trials=1, client=address, store=tmp_path / "store")
    assert not (tmp_path / "store").exists()
