"""Behaviour that belongs to a whole process: imports, threads, forks, signals and caches."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from helpers import run_python

import largeframes as lf
from largeframes.kernels import rows
from largeframes.kernels.runtime import notice
from largeframes.kernels.runtime.pool import thread_count
from largeframes.support.kinds import EXACT

SOLVE = """
import numpy as np, largeframes as lf
frame = lf.DCTFrame.random(2**18, 2**17, rng=0)
def solve(seed):
    x = np.random.default_rng(seed).standard_normal(2**17)
    with lf.threads(2):
        result = lf.reconstruct(frame, frame @ x, erased=range(0, 2**18, 23))
    return bool(np.allclose(result.x, x, atol=1e-5))
"""


def test_solving_loads_neither_dask_nor_xarray_nor_matplotlib():
    code = (
        SOLVE + "import sys; print(solve(0), {'dask', 'xarray', 'matplotlib'} & set(sys.modules))"
    )
    assert run_python(code) == "True set()"


def test_every_exported_name_exists_and_is_documented():
    assert all(getattr(lf, name).__doc__ for name in lf.__all__)
    assert not hasattr(lf, "no_such_name")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threads_share_a_frame_and_a_fork_can_solve():
    code = """
from concurrent.futures import ThreadPoolExecutor
import multiprocessing
with ThreadPoolExecutor(2) as pool:
    print(all(pool.map(solve, range(6))))
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(solve, [7]).get(100))
"""
    environment = {**os.environ, "NUMBA_THREADING_LAYER": "workqueue"}
    assert run_python(SOLVE + code, env=environment).split() == ["True", "True"]


def test_an_interrupt_ends_a_solve_within_an_iteration():
    code = """
import signal
from largeframes.solvers.backends.fused import FusedBackend
set_direction, aims = FusedBackend.set_direction, []
def interrupted(self, momenta):
    aims.append(momenta)
    if len(aims) == 3:
        signal.setitimer(signal.ITIMER_REAL, 1e-4)  # lands inside a kernel
    set_direction(self, momenta)
signal.signal(signal.SIGALRM, signal.default_int_handler)
FusedBackend.set_direction = interrupted
try:
    solve(0)
except KeyboardInterrupt:
    print(len(aims) <= 4, solve(1))
"""
    assert run_python(SOLVE + code) == "True True"


def test_it_works_where_no_cache_can_be_written():
    # Permissions do not bind root, so the refusal is made where numba tests for it.
    code = """
        import tempfile, pylops
        def refuse(*args, **options):
            raise PermissionError("read-only file system")
        tempfile.TemporaryFile = refuse
        import largeframes as lf
        from largeframes.kernels import rows
        print(lf.reconstruct([[2.0]], [1.0], method="cg").x, rows._compare.stats.cache_path)
    """
    assert run_python(code) == "[0.5] None"


def test_thread_count(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert thread_count() == 1
    with lf.threads(5):
        assert thread_count() == 5
    monkeypatch.setenv("OMP_NUM_THREADS", "9999")
    assert thread_count() <= os.cpu_count()
    with pytest.raises(ValueError, match="n must be at least 1"), lf.threads(0):
        pass


def test_freshly_compiled_and_cached_kernels_give_the_same_bits(tmp_path):
    code = """
        import hashlib, sys, numpy as np, largeframes as lf
        for n in sorted([250, 8192], reverse=ORDER):
            frame = lf.DCTFrame.random(n, n // 3, rng=0)
            x = lf.reconstruct(frame, frame @ np.sin(np.arange(n // 3)), saturation=0.6).x
            print(hashlib.sha256(x).hexdigest())
    """
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    cold = run_python(code.replace("ORDER", "False"), env=environment)
    assert list(tmp_path.rglob("*.nbc"))
    warm = run_python(code.replace("ORDER", "True"), env=environment)
    assert cold.split() == warm.split()[::-1]


def test_a_solve_at_exit_still_works():
    assert (
        run_python(SOLVE + "import atexit; solve(0); atexit.register(lambda: print(solve(1)))")
        == "True"
    )


@pytest.mark.parametrize(
    ("terminal", "delay", "said"), [(True, 0.005, 1), (False, 0.005, 0), (True, 60, 0)]
)
def test_a_long_compilation_is_announced_on_a_terminal(monkeypatch, capsys, terminal, delay, said):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(notice, "_DELAY", delay)
    monkeypatch.setattr(notice, "_MAX_GAP", 0)
    numba.njit(rows._divide.py_func)(np.ones(2), np.ones(2), np.ones(2))
    numba.njit(lambda x: x.sum())(np.ones(2))  # which is none of our business
    assert capsys.readouterr().err.count("compiling") == said


def test_processes_that_start_together_compile_each_kernel_once(tmp_path):
    code = """
import sys, numpy as np
from largeframes.kernels import rows
print(flush=True), input()
rows.ratio(np.ones(2), np.ones(2))
print(len(rows._divide.stats.cache_misses), len(rows._divide.stats.cache_hits))
"""
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    workers = [
        subprocess.Popen([sys.executable, "-c", code], env=environment, **options) for _ in "abc"
    ]
    for worker in workers:
        worker.stdout.readline()
    for worker in workers:
        print(file=worker.stdin, flush=True)
    assert sorted(worker.communicate()[0] for worker in workers) == ["0 1\n", "0 1\n", "1 0\n"]


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
def test_kernels_are_cached_on_a_file_system_without_locks(tmp_path):
    code = """
        import errno, fcntl, numpy as np
        def refuse(handle, operation):
            raise OSError(errno.ENOSYS, "no locks here")
        fcntl.flock = refuse
        from largeframes.kernels import rows
        from largeframes.kernels.runtime import fallback
        rows.ratio(np.ones(2), np.ones(2))
        print(len(rows._divide.stats.cache_hits), fallback.cause)
    """
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), "PYTHONWARNINGS": "error"}
    assert [run_python(code, env=environment) for _ in range(2)] == ["0 None", "1 None"]


def test_after_the_compile_command_nothing_is_compiled(run):
    assert "none of dct" in run("compile everything", expect=2)
    assert run("compile wavelets --dtype float64 --json")["groups"] == ["wavelets"]
    code = """
        import numpy as np, largeframes as lf
        from numba.core import event
        frame = lf.WaveletFrame((51, 40), "sym4", undecimated=True)
        with event.install_recorder("numba:compile") as recorder:
            lf.reconstruct(frame, frame @ np.ones((51, 40)), erased=[7])
        print(len(recorder.buffer))
    """
    assert run_python(code) == "0"


def test_a_cached_kernel_finds_its_routine_again_or_compiles_it(tmp_path):
    (tmp_path / "example.py").write_text(
        "from largeframes.kernels.runtime.jit import kernel, routine\n"
        "@routine\ndef double(x): x[0] *= 2\n"
        "@kernel\ndef twice(x): double(x); double(x)\n"
    )
    code = "import example, numpy as np; x = np.ones(1); example.twice(x); print(x)"
    options = {"cwd": tmp_path, "env": {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}}
    assert run_python(code, **options) == run_python(code, **options) == "[4.]"
    lost = list(tmp_path.rglob("*double*.nb?"))
    for file in lost:
        file.unlink()
    assert len(lost) == 2
    assert run_python(code, **options) == "[4.]"


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_sum_does_not_depend_on_where_an_empty_array_lies(dtype):
    start, misfits = np.random.default_rng(0).standard_normal((8, 1000)).astype(dtype), set()
    for place in (0, 1500, 3500):
        memory = start.copy()
        widths = np.ndarray((1, 0), dtype, memory, place * memory.itemsize)
        kinds, step = np.full((1, 1000), EXACT, np.uint8), np.array([0.3])
        misfits.add(rows.update(memory[2:3], memory[4:5], kinds, widths, step)[0])
    assert len(misfits) == 1
