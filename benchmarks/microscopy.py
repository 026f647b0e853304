"""Whole stacks and scans, untuned, from the file to the picture."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import scipy.fft
import tifffile
from default_calls import signal_to_noise, widefield
from harness import Row, duration
from spreading import workers

import largeframes as lf
from largeframes.solvers.tuning.search import RTOL_AFTER_SEARCH

#: Prints the seconds, and the bytes that the process has grown by. A small call goes first.
_CALL = """
import sys, time, numpy as np, largeframes as lf
def peak():
    return 1024 * int(next(s.split()[1] for s in open("/proc/self/status") if "VmHWM" in s))
def solve(counts):
    frame = lf.ConvolutionFrame(kernel, counts.shape)
    return lf.reconstruct(frame, counts, loss=lf.Poisson(), prior="auto").x
kernel, counts = (np.load(f"{sys.argv[1]}/{name}.npy") for name in ("kernel", "counts"))
solve(counts[:16, :32, :32].copy())
before, began = peak(), time.perf_counter()
x = solve(counts)
print(time.perf_counter() - began, peak() - before)
np.save(f"{sys.argv[1]}/x.npy", x)
"""


def _richardson_lucy(frame: lf.ConvolutionFrame, counts: np.ndarray):
    """Yield its iterates, in single precision, with the same model of the edges as ours."""
    grid = [scipy.fft.next_fast_len(length, real=True) for length in frame.dims]
    symbol = scipy.fft.rfftn(frame.kernel.astype("f4"), grid)
    valid = tuple(slice(k - 1, n) for k, n in zip(frame.kernel.shape, frame.dims, strict=True))

    def filtered(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return scipy.fft.irfftn(scipy.fft.rfftn(values, workers=2) * factors, grid, workers=2)

    ratios, mirrored = np.zeros(grid, "f4"), symbol.conj()
    ratios[valid] = 1
    sensitivity = filtered(ratios, mirrored)
    inverse = np.where(sensitivity > 1e-5, 1 / np.maximum(sensitivity, 1e-5), 0)
    estimate = np.full(grid, counts.mean(), "f4")
    while True:
        ratios[valid] = counts / np.maximum(filtered(estimate, symbol)[valid], 1e-6)
        estimate *= np.maximum(filtered(ratios, mirrored), 0) * inverse
        yield estimate[tuple(map(slice, frame.dims))]


def _seconds_for_each(iterates, count: int) -> float:
    next(iterates)
    began = time.perf_counter()
    for _ in range(count):
        next(iterates)
    return (time.perf_counter() - began) / count


def _command(*arguments) -> tuple[dict, float, int]:
    """Return the report, the seconds and the peak bytes of ``largeframes reconstruct``."""
    words = [sys.executable, "-m", "largeframes", "reconstruct", *map(str, arguments), "--json"]
    began = time.perf_counter()
    with subprocess.Popen(words, stdout=subprocess.PIPE) as process:
        report = json.loads(process.stdout.read())
        usage = os.wait4(process.pid, 0)[2]
    return report, time.perf_counter() - began, 1024 * usage.ru_maxrss


def volume(quick: bool):
    frame, counts, true = widefield((24, 96, 96) if quick else (40, 256, 256))
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/kernel.npy", frame.kernel)
        np.save(f"{folder}/counts.npy", counts.astype(np.uint16))
        printed = subprocess.check_output([sys.executable, "-c", _CALL, folder], text=True)
        ours = signal_to_noise(true, frame.window, np.load(f"{folder}/x.npy"))
    (seconds, grown), title = map(float, printed.split()), " x ".join(map(str, counts.shape))
    iterates, scores = _richardson_lucy(frame, counts), []
    while len(scores) < 30 or max(scores[-30:]) == max(scores):
        scores.append(signal_to_noise(true, frame.window, next(iterates)))
    detail = f"ours {ours:.2f} dB; iterate {np.argmax(scores) + 1} has {max(scores):.2f}"
    yield Row(f"{title}, ahead of Richardson-Lucy's best", ours - max(scores), "dB", 0, detail)
    yield Row("its memory", grown / frame.shape[1], "bytes a voxel", 100, at_most=True)
    ratio = seconds / _seconds_for_each(iterates, 20)
    yield Row("its time", ratio, "iterations", 200, duration(seconds), at_most=True)


def microscope(quick: bool):
    frame, counts, true = widefield((24, 256, 256) if quick else (50, 1024, 1024))
    counts, title = counts.astype(np.uint16), " x ".join(map(str, counts.shape))
    with tempfile.TemporaryDirectory() as folder:
        stack, kernel, output = (f"{folder}/{name}.tif" for name in ("stack", "psf", "sharp"))
        tifffile.imwrite(stack, counts, imagej=True, metadata={"axes": "ZYX"})
        tifffile.imwrite(kernel, frame.kernel)
        flags = "--psf", kernel, "--loss", "poisson", "--prior", "auto", "-o", output
        report, seconds, peak = _command(stack, *flags)
        score = signal_to_noise(true[frame.window], ..., tifffile.imread(output))
    detail = f"{report['status']}, {score:.2f} dB"
    yield Row(f"{title} by the command", peak / 1e9, "GB", 8, detail, at_most=True)
    ratio = seconds / _seconds_for_each(_richardson_lucy(frame, counts), 2)
    yield Row("its time", ratio, "iterations", 120, duration(seconds), at_most=True)


def tiles(quick: bool):
    """The tiles are compared with a solve in one piece, under the prior that they were given."""
    frame, counts, _ = widefield((50, 384, 384) if quick else (50, 1024, 1024))
    counts = counts.astype(np.float32)
    with tempfile.TemporaryDirectory() as folder, workers(2, "1.5GB") as client:
        victim = next(iter(client.run(os.getpid).values()))
        killer = threading.Thread(target=_kill_after_a_tile, args=(victim, Path(folder)))
        killer.start()
        began = time.perf_counter()
        options = {"loss": lf.Poisson(), "prior": "auto", "client": client, "out": f"{folder}/x"}
        result = lf.reconstruct(frame, counts, **options)
        seconds, tiled = time.perf_counter() - began, np.asarray(result.x)[frame.window]
        killer.join()
    whole = lf.reconstruct(
        frame, counts, loss=lf.Poisson(), prior=result.prior, rtol=RTOL_AFTER_SEARCH
    )
    errors = 100 * np.abs(tiled - whole.x[frame.window]) / np.ptp(whole.x[frame.window])
    detail = f"{np.sqrt(np.mean(errors**2)):.2g}% RMS; {duration(seconds)}"
    title = f"{' x '.join(map(str, counts.shape))} in tiles with a worker killed, at worst"
    yield Row(title, errors.max(), "% of the range", 1, detail, at_most=True)


def _kill_after_a_tile(process: int, folder: Path, patience: float = 600) -> None:
    deadline = time.monotonic() + patience
    while not any(folder.rglob("done-*")) and time.monotonic() < deadline:
        time.sleep(0.5)
    os.kill(process, signal.SIGKILL)


def files(quick: bool, data: Path):
    with tempfile.TemporaryDirectory() as folder:
        flags = "--prior", "auto", "-o", f"{folder}/out.tif", "--force"
        report, seconds, _ = _command(data / "ct" / "tooth.h5", *flags)
        center = float(report["read"][0]["notes"][-1].split()[-1])
        yield Row("tooth.h5: the axis, from bin 296", abs(center - 296), "bins", 1, at_most=True)
        yield Row("its time for a slice", seconds / 2, "s", 30, report["status"], at_most=True)
        if not quick:
            stack, kernel = (data / "microscopy" / f"nuclei{end}.tif" for end in ("", "_psf"))
            report, seconds, _ = _command(stack, "--psf", kernel, "--loss", "poisson", *flags)
            yield Row("nuclei.tif", seconds, "s", 60, report["status"], at_most=True)
