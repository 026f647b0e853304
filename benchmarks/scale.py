"""Memory, growth with n, distance from the machine's limit, and start-up."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import workloads
from harness import Row, duration, race
from workloads import label

from largeframes.kernels.runtime.pool import thread_count

_PEAK_SCRIPT = """
import sys, numpy as np, largeframes as lf
support, c = (np.load(f"{sys.argv[1]}/{name}.npy") for name in ("support", "c"))
damage = {"saturation": c.max()}
if sys.argv[2] == "erasures":
    damage = {"erased": c == 0}
assert lf.reconstruct(lf.DCTFrame(len(c), support), c, **damage).converged
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""

_WRITE_SCRIPT = """
import sys, numpy as np, largeframes as lf
n, rng = int(sys.argv[2]), np.random.default_rng(0)
frame, x = lf.DCTFrame.random(n, n // 2, rng=rng), rng.standard_normal(n // 2, np.float32)
for name, make in {
    "x": lambda: x,
    "c": lambda: frame.matvec(x),
    "erased": lambda: rng.integers(20, size=n, dtype=np.uint8) == 0,
    "support": lambda: frame.support,
}.items():
    np.save(f"{sys.argv[1]}/{name}", make())
"""

_MAPPED_SCRIPT = """
import sys, time, tracemalloc, numpy as np, largeframes as lf
names = "x", "c", "erased", "support"
x, c, erased, support = (np.load(f"{sys.argv[1]}/{name}.npy", mmap_mode="r") for name in names)
tracemalloc.start()
began = time.perf_counter()
result = lf.reconstruct(lf.DCTFrame(len(c), support), c, erased=erased)
seconds, peak = time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
assert result.converged
error, size = (np.einsum("i,i", v, v, dtype=float) for v in (result.x - x, x))
print(seconds, result.iterations, (error / size) ** 0.5, peak)
"""

_SOLVE_SCRIPT = """
import numpy as np, largeframes as lf
frame = lf.DCTFrame.random({n}, 100, rng=0)
lf.reconstruct(frame, frame @ np.ones(100), erased=[1, 2], saturation=1.0)
"""

#: Bytes per coefficient that one iteration reads or writes at d = n/2. The work array is written,
#: updated and read (32); the kinds are read (1); the offsets twice (4); and the gradient,
#: direction and signal are read five times and written three times in all (32).
_TRAFFIC = 69


def _python(code: str, *arguments: str, **options) -> str:
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def _peak_bytes(name: str, work: workloads.Workload) -> int:
    work.solve(rtol=0.1)  # fills the cache, so that the compiler's memory is not counted
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "support"), work.support)
        np.save(Path(folder, "c"), work.coefficients)
        return 1024 * int(_python(_PEAK_SCRIPT, folder, name))


def memory(quick: bool):
    """The peak resident size of a whole process (on Linux): interpreter, inputs and result."""
    n = 2**22 if quick else 2**24
    for name, make in (("erasures", workloads.erasures), ("saturation", workloads.saturation)):
        idle, peak = (_peak_bytes(name, make(size)) for size in (2**17, n))
        target = 44 if name == "erasures" and not quick else None
        detail = f"with the inputs, and {idle / n:.1f} for an interpreter that has solved at 2^17"
        workload = f"peak memory, {name}, {label(n)}"
        yield Row(workload, peak / n, "bytes per coefficient", target, detail, at_most=True)


def billion(quick: bool):
    """One solve in single precision, from memory-mapped files."""
    n = 2**24 if quick else 2**30
    with tempfile.TemporaryDirectory() as folder:
        _python(_WRITE_SCRIPT, folder, str(n))
        seconds, iterations, error, peak = map(float, _python(_MAPPED_SCRIPT, folder).split())
    assert error < 1e-4
    detail = f"{iterations:.0f} iterations, error {error:.1e}; {peak / 2**30:.1f} GiB allocated"
    yield Row(f"one solve in single precision, {label(n)}", seconds, "s", detail=detail)


def _iteration_seconds(work: workloads.Workload, rounds: int) -> float:
    """The difference between a long and a short run, which leaves the set-up out."""
    runs = {count: partial(work.solve, rtol=0, maxiter=count) for count in (2, 18)}
    runs[2]()
    seconds = race(runs, rounds)
    return (seconds[18] - seconds[2]) / 16


def growth(quick: bool):
    powers, costs = (20, 22) if quick else (20, 24, 28), []
    for power in powers:
        work = workloads.erasures(2**power)
        costs.append(1e9 * _iteration_seconds(work, 15 if power < 24 else 3) / 2**power)
    began = time.perf_counter()
    result = work.solve()
    seconds, error = time.perf_counter() - began, np.linalg.norm(result.x - work.x)
    assert result.converged
    yield Row(
        f"one solve, {label(2**power)}",
        seconds,
        "s",
        detail=f"{result.iterations} iterations, error {error:.1e}",
    )
    detail = "ns per coefficient and iteration: " + ", ".join(
        f"{cost:.2f} at 2^{p}" for p, cost in zip(powers, costs, strict=True)
    )
    yield Row(
        f"growth of the cost of an iteration, 2^20 to 2^{power}",
        costs[-1] / costs[0],
        "times",
        2,
        detail,
        at_most=True,
    )


def roofline(quick: bool):
    n, threads = 2**22 if quick else 2**24, thread_count()
    blocks = np.ones((threads, 2**26 // threads))
    with ThreadPoolExecutor(threads) as pool:
        # Each number is read once and written once, in place.
        stream = race({"stream": lambda: list(pool.map(lambda b: np.add(b, 1, out=b), blocks))}, 9)
    bandwidth = 2 * blocks.nbytes / stream["stream"]
    seconds = _iteration_seconds(workloads.erasures(n), 5)
    detail = f"{duration(seconds)}, against {_TRAFFIC} bytes per coefficient"
    detail += f" at {bandwidth / 1e9:.0f} GB/s"
    yield Row(
        f"one S over its memory traffic, {label(n)}",
        seconds * bandwidth / (_TRAFFIC * n),
        "times as long",
        detail=detail,
    )


def startup(quick: bool):
    for path, n in (("mixed", 2**17), ("fused", 2**14), ("small", 200)):
        with tempfile.TemporaryDirectory() as cache:
            python = partial(_python, env={**os.environ, "NUMBA_CACHE_DIR": cache})
            contestants = {
                "ours": partial(python, _SOLVE_SCRIPT.format(n=n)),
                "pylops": partial(python, "import pylops"),
            }
            cold = race(contestants, 1)["ours"]
            warm = [race(contestants, 1) for _ in range(3 if quick else 9)]
        extra = statistics.median(each["ours"] - each["pylops"] for each in warm)
        yield Row(f"compiling the {path} path, once", cold - warm[0]["ours"], "s", 20, at_most=True)
        yield Row(
            f"import and solve, {label(n)}, beyond importing PyLops", extra, "s", 1, at_most=True
        )
