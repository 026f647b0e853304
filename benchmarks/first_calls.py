"""Whole processes with an empty cache of kernels, and again with a full one; and small problems."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import Row, against, duration, race
from releases import COMMIT, NO_SLOWER, contestant, earlier_package

_ROOT = Path(__file__).resolve().parents[1]

_START = "import numpy as np, largeframes as lf\nrng = np.random.default_rng(0)\n"

_STEPS = "steps = {'maxiter': 50, 'rtol': 0}\nimage = rng.random((128, 128))\n"

_SATURATION = """frame, x = lf.DCTFrame.random(2**22, 2**20, rng=rng), rng.standard_normal(2**20)
c, lost = np.clip(frame @ x, -0.6, 0.6), rng.random(2**22) < 0.05
assert lf.reconstruct(frame, c, erased=lost, saturation=0.6).converged"""

_DEBLURRING = """import pylops
bell = np.exp(-np.arange(-7, 8) ** 2 / 8)
blur = pylops.signalprocessing.Convolve2D((128, 128), np.outer(bell, bell) / 25, (7, 7))
lf.reconstruct(blur, blur @ image, prior=lf.TotalVariation(1e-3), **steps)"""

_DECLIPPING = """tone = np.sin(np.arange(44100) / 20)
lf.restore(tone.clip(-0.9, 0.9), saturation=0.9, model="sound")"""

_MATRIX = "assert lf.reconstruct(rng.standard_normal((30, 12)), rng.standard_normal(30)).converged"

_TABLE = """from largeframes.cli.main import main
rows = [f"2024-01-0{day},{value}" for day, value in enumerate([1, 2.5, "", 3, 2], 1)]
open("in.csv", "w").write("\\n".join(["time,value", *rows]))
assert main("restore in.csv -o out.csv --force".split()) == 0"""

_RADON = """frame = lf.RadonFrame((128, 128), np.linspace(0, 3, 60))
lf.reconstruct(frame, frame @ image, prior=lf.TotalVariation(1), **steps)"""

_WAVELETS = """frame = lf.WaveletFrame((128, 128)).H
lf.reconstruct(frame, image, erased=[5], prior=lf.Sparsity(0.1), **steps)"""

_CONVOLUTION = """frame = lf.ConvolutionFrame(np.ones((15, 15)) / 225, (128, 128))
lf.reconstruct(frame, image, prior=lf.TotalVariation(1e-3), **steps)"""

_README = (_ROOT / "README.md").read_text("utf-8").split("```python")[1].split("```")[0]

PROGRAMS = {
    "the README's example": _README,
    "erasures and saturation, n = 2^22": _SATURATION,
    "total-variation deblurring, 128 × 128": _STEPS + _DEBLURRING,
    "declipping a second of sound": _DECLIPPING,
    "a 30 × 12 matrix": _MATRIX,
    "the command on a table of five rows": _TABLE,
    "a RadonFrame with total variation": _STEPS + _RADON,
    "a WaveletFrame with sparsity": _STEPS + _WAVELETS,
    "a ConvolutionFrame with total variation": _STEPS + _CONVOLUTION,
}

_SWEEP = """
import time
from distributed import Client, LocalCluster

def trial(rng):
    frame, x = lf.DCTFrame.random(200, 100, rng=rng), rng.standard_normal(100)
    found = lf.reconstruct(frame, frame @ x, erased=rng.choice(200, 10, replace=False)).x
    return {{"error": np.linalg.norm(found - x)}}

if __name__ == "__main__":
    options = {{"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        lf.sweep(trial, trials=200, client=client)
        began = time.perf_counter()
        lf.sweep(trial, trials={trials}, client=client)
        print(time.perf_counter() - began)
"""


def _run(package: Path, program: str, folder: str, **variables: str) -> tuple[float, str]:
    """Return the seconds of a whole process, and what it printed."""
    Path(folder, "program.py").write_text(_START + program)
    env, began = os.environ | {"PYTHONPATH": str(package)} | variables, time.perf_counter()
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    said = subprocess.check_output([sys.executable, "program.py"], cwd=folder, env=env, text=True)
    return time.perf_counter() - began, said


def first_and_later(package: Path, program: str) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        return [_run(package, program, folder, NUMBA_CACHE_DIR=folder)[0] for _ in range(2)]


def first(quick: bool):
    for name, program in list(PROGRAMS.items())[: 1 if quick else None]:
        ours, earlier = (first_and_later(each, program) for each in (_ROOT, earlier_package()))
        detail = f"first {duration(ours[0])}; later {duration(ours[1])}; "
        detail += f"{COMMIT} {duration(earlier[0])} and {duration(earlier[1])}"
        yield Row(f"the first call: {name}", earlier[0] / ours[0], target=NO_SLOWER, detail=detail)


def small(quick: bool):
    for size, repeats in ((200, 200), (2**14, 50)):
        with (
            contestant(_ROOT, "erasures", size, repeats) as ours,
            contestant(earlier_package(), "erasures", size, repeats) as earlier,
        ):
            seconds = race({"ours": ours, COMMIT: earlier}, 15)
        seconds = {name: each / repeats for name, each in seconds.items()}
        yield against(f"erasures, of size {size:,}, against {COMMIT}", seconds, NO_SLOWER)
    trials, packages = 2000 if quick else 10_000, {"ours": _ROOT, COMMIT: earlier_package()}
    with tempfile.TemporaryDirectory() as folder:
        program = _SWEEP.format(trials=trials)
        seconds = {name: float(_run(each, program, folder)[1]) for name, each in packages.items()}
    yield against(f"a sweep of {trials:,} such trials at 200, on two workers", seconds, NO_SLOWER)
