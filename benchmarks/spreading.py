"""Work that is spread over worker processes: stacks, a `SplitFrame`, and a cube beyond memory."""

import os
import tempfile
import threading
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import pylops
from distributed import Client, LocalCluster, get_task_stream
from harness import Row, duration, race

import largeframes as lf


@contextmanager
def workers(count: int, memory_limit="auto"):
    with (
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            memory_limit=memory_limit,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def speed_up(workload: str, seconds: dict[str, float], target: float | None) -> Row:
    detail = f"two {duration(seconds['two'])}; one {duration(seconds['one'])}"
    workload += ", two workers against one"
    return Row(workload, seconds["one"] / seconds["two"], target=target, detail=detail)


def _resident(client=None) -> np.ndarray:
    """Return the bytes in memory of each worker, or of this process."""
    pids = client.run(os.getpid).values() if client else [os.getpid()]
    return np.array([psutil.Process(pid).memory_info().rss for pid in pids])


def stack(quick: bool):
    n, count = 2**20, 16 if quick else 128
    frame, folder = lf.DCTFrame.random(n, n // 2, rng=0), tempfile.TemporaryDirectory()
    signals = da.random.default_rng(0).standard_normal((n // 2, count), chunks=(-1, 4))
    measured = signals.map_blocks(frame.matmat, chunks=(n, 4), dtype=float)
    measured.to_zarr(Path(folder.name) / "in")
    erased = np.random.default_rng(0).random(n) < 0.2

    def solve(client):
        with tempfile.TemporaryDirectory() as out:
            given = da.from_zarr(Path(folder.name) / "in")
            result = lf.reconstruct(frame, given, erased=erased, out=out, client=client)
            assert np.allclose(result.x[:9, -1], signals[:9, -1], atol=1e-6)

    with folder, workers(1) as one, workers(2) as two:
        solves = {"one": partial(solve, one), "two": partial(solve, two)}
        race(solves, 1)  # workers import on their first task
        yield speed_up(f"a stack of {count} signals, n = 2^20", race(solves, 3), 1.7)


class _Slow(pylops.LinearOperator):
    """A dense block that repeats its product, so as to compute for about a second."""

    def __init__(self, seed: int, shape: tuple[int, int], repeats: int):
        self.entries = np.random.default_rng(seed).standard_normal(shape) / shape[0] ** 0.5
        self.repeats = repeats
        super().__init__(dtype=float, shape=shape)

    def _matvec(self, x):
        return self._repeated(self.entries, x)

    def _rmatvec(self, c):
        return self._repeated(self.entries.T, c)

    def _repeated(self, matrix, vector):
        for _ in range(self.repeats):
            product = matrix @ vector
        return product


def _slow_race(one, two, shape: tuple[int, int], seconds: float, name: str):
    """Return a row, and the frames, which still hold their blocks."""
    x = np.ones(shape[1])

    def application(repeats: int) -> float:
        return race({"": partial(_Slow(0, shape, repeats).matvec, x)}, 1)[""]

    trial = 2**29 // np.prod(shape)
    repeats = round(seconds * trial / one.submit(application, trial).result())
    blocks = [dask.delayed(_Slow)(seed, shape, repeats) for seed in range(2)]
    frames = {key: lf.SplitFrame(blocks, client=c) for key, c in (("one", one), ("two", two))}
    c = frames["two"] @ x
    solves = {key: partial(lf.reconstruct, T, c, rtol=1e-3) for key, T in frames.items()}
    row = speed_up(f"a SplitFrame of two blocks that take a second {name}", race(solves, 1), 1.6)
    return row, frames


def split(quick: bool):
    shape, seconds = (25_000, 2000), 0.25 if quick else 1
    with workers(1) as one, workers(2) as two:
        for client in (one, two):  # so that the libraries are not counted below
            lf.reconstruct(lf.SplitFrame([np.eye(2)] * 2, client=client), np.ones(4))
        before = _resident(two), _resident()
        row, frames = _slow_race(one, two, shape, seconds, "reading memory")
        yield row
        size = 8 * np.prod(shape)
        for who, now, then, target in (
            ("the fuller worker", _resident(two), before[0], 1.1),
            ("the client", _resident(), before[1], 0.1),
        ):
            yield Row(f"held by {who}", max(now - then) / size, "blocks", target, at_most=True)
        del frames
        # Workers on one machine share its memory's bandwidth, but not their cores' caches.
        yield _slow_race(one, two, (625, 50), seconds, "within the cache")[0]
        yield from _traffic(two)


def _traffic(client):
    """Measure an iteration with blocks that cost next to nothing."""
    for d, name, arguments in (
        (100, "least squares", {}),
        (10**6, "least squares", {}),
        (10**6, "saturation", {"saturation": 2.0}),
        (10**6, "total variation", {"prior": lf.TotalVariation(0.1)}),
    ):
        rng = np.random.default_rng(0)
        blocks = [pylops.Diagonal(0.1 + rng.random(d)) for _ in range(2)]
        frame = lf.SplitFrame(blocks, client=client)
        c, totals = frame @ (2 * rng.standard_normal(d)), []
        lf.reconstruct(frame, c, rtol=0, maxiter=2, **arguments)  # which may compile a kernel
        for maxiter in (5, 25):
            with get_task_stream(client) as stream:
                sent, began = _loopback_bytes(), time.perf_counter()
                lf.reconstruct(frame, c, rtol=0, maxiter=maxiter, **arguments)
                seconds, sent = time.perf_counter() - began, _loopback_bytes() - sent
            tasks = sum(task["key"].startswith("split") for task in stream.data)
            totals.append([seconds, tasks / 2, sent / 2 / 8 / d])
        seconds, rounds, vectors = np.diff(totals, axis=0)[0] / 20
        detail = f"{duration(seconds)}" + f"; {vectors:.1f} signals sent for each worker" * (
            d > 100
        )
        yield Row(f"an iteration of {name}, d = {d:,}", rounds, "rounds", detail=detail)


def _loopback_bytes() -> int:
    counters = psutil.net_io_counters(pernic=True)
    return next(each.bytes_sent for name, each in counters.items() if name.startswith("lo"))


def _damaged_waves(side: int, block_info=None):
    """Waves and noise, with a fifth missing at random and a hole of 100³ across eight tiles."""
    spans, place = block_info[None]["array-location"], block_info[None]["chunk-location"]
    z, y, x = np.ogrid[tuple(slice(*span) for span in spans)]
    rng = np.random.default_rng(place)
    values = np.sin(x / 31 + z / 47) * np.cos(y / 23) + 0.3 * np.sin((x + y - z) / 9)
    values += 0.02 * rng.standard_normal(values.shape)
    values[rng.random(values.shape) < 0.2] = np.nan
    values[(abs(z - 120) < 50) & (abs(y - 120) < 50) & (abs(x - 120) < 50)] = np.nan
    return values


def cube(quick: bool):
    side = 256 if quick else 800
    chunks = da.core.normalize_chunks((4, side, side), (side,) * 3)
    lazy = da.map_blocks(_damaged_waves, side, chunks=chunks, meta=np.empty((0, 0, 0)))
    with tempfile.TemporaryDirectory() as folder, workers(2, "1GB") as client:
        lazy.to_zarr(Path(folder) / "in")
        samples = da.from_zarr(Path(folder) / "in")
        pids, peaks, finished = list(client.run(os.getpid).values()), [0], threading.Event()

        def watch():
            while not finished.wait(0.05):
                peaks.append(max(psutil.Process(pid).memory_info().rss for pid in pids))

        threading.Thread(target=watch, daemon=True).start()
        began = time.perf_counter()
        result = lf.restore(samples, out=Path(folder) / "out", client=client)
        seconds = time.perf_counter() - began
        finished.set()
        assert result.converged
        assert list(client.run(os.getpid).values()) == pids, "a worker was restarted"
        workload = f"restoring {side}³ samples, {samples.nbytes / 1e9:.1f} GB"
        detail = f"{duration(seconds)} on two workers limited to 1 GB"
        yield Row(workload, max(peaks) / 1e9, "GB in a worker", 1, detail, at_most=True)
        corner, kept = np.s_[:256, :256, :256], np.s_[:240, :240, :240]
        expected = lf.restore(samples[corner].compute()).x[kept]
        apart = np.abs(result.x[kept].compute() - expected).max() / np.ptp(expected)
        workload = "its largest difference from a corner restored in memory"
        yield Row(workload, 100 * apart, "% of the range", 1, at_most=True)
