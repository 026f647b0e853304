"""Kernels compile with stock numba when its private parts are gone, or behave otherwise.

numba needs those parts itself, so only this package's view of them is broken.
"""

import os
import textwrap

import pytest
from helpers import run_python

EXAMPLE = """
from largeframes.kernels.runtime.jit import helper, kernel, reduction, routine

@routine
def double(x):
    x[0] *= 2

@reduction
def total(x):
    return x[0] + x[1]

@helper
def quadruple(x):
    double(x)
    double(x)

@kernel
def first(x):
    quadruple(x)
    return total(x)

@kernel
def second(x):
    quadruple(x)
    return -total(x)
"""

START = """
import numba, numpy as np
from types import SimpleNamespace
from unittest.mock import patch
"""

REPORT = """
import example
from largeframes.kernels.runtime import fallback
first = example.first  # as a caller may hold it from before the failure
print(first(np.ones(2)), first(np.ones(2)), example.second(np.ones(2)))
print("stock" if fallback.cause else "fast", type(example.double) is type(example.quadruple))
print(len(example.second.stats.cache_hits))
"""

#: The answers, the mode, and whether the routine is an ordinary helper.
FAST = ["5.0 5.0 -5.0", "fast False"]
STOCK = ["5.0 5.0 -5.0", "stock True"]


def absent(*names):
    hidden = ", ".join(f"patch({name!r}, SimpleNamespace())" for name in names)
    return f"with {hidden}:\n    import example\n"


WRONG_ANSWER = """
    from llvmlite import ir
    from largeframes.kernels.runtime import pipeline
    def does_nothing(module, kind, name):
        if name not in module.globals:
            function = ir.Function(module, kind, name)
            function.linkage = "linkonce_odr"
            function.attributes.add("noinline")
            ir.IRBuilder(function.append_basic_block()).ret(kind.return_type(0))
        return module.globals[name]
    pipeline.cgutils = SimpleNamespace(get_or_insert_function=does_nothing)
"""

FAULTS = {
    "no code libraries": absent("numba.core.codegen"),
    "no compiler": absent("numba.core.compiler"),
    "no compiler lock": """
        from numba.core import compiler_lock
        lock = vars(compiler_lock).pop("global_compiler_lock")
        import example
        compiler_lock.global_compiler_lock = lock
    """,
    "another cache": """
        from largeframes.kernels.runtime import cache
        guard = cache.guard
        cache.guard = lambda compiled: guard(SimpleNamespace(_cache=None, compile=None))
    """,
    "an unknown option": """
        from largeframes.kernels.runtime import pipeline
        pipeline._PRIVATE_OPTIONS["_withdrawn"] = True
    """,
    "a method that is no longer called": """
        from largeframes.kernels.runtime import pipeline
        del pipeline._KernelCompiler.compile_extra
    """,
    "a wrong answer": WRONG_ANSWER,
    "an error after the self-check": """
        import example
        from largeframes.kernels.runtime import fallback, pipeline
        assert example.first(np.ones(2)) == 5 and fallback.cause is None
        pipeline.llvm = None
    """,
}


@pytest.fixture
def run_after(tmp_path):
    """Run code after a fault, in a new process with a cache of this test's own."""
    (tmp_path / "example.py").write_text(EXAMPLE)
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run_after(fault, code=REPORT):
        program = START + textwrap.dedent(fault) + textwrap.dedent(code)
        return run_python(program, cwd=tmp_path, env=environment).splitlines()

    return run_after


@pytest.mark.parametrize("fault", FAULTS)
def test_kernels_compile_the_ordinary_way(run_after, fault):
    assert run_after(FAULTS[fault]) == [*STOCK, "0"]


def test_each_mode_finds_only_its_own_cached_kernels(run_after):
    assert run_after(WRONG_ANSWER) == [*STOCK, "0"]
    assert run_after(WRONG_ANSWER) == [*STOCK, "1"]
    assert run_after("") == [*FAST, "0"]
    assert run_after(FAULTS["no compiler"]) == [*STOCK, "1"]


def test_a_warm_start_skips_the_self_check(run_after):
    code = REPORT + "print(pipeline._self_check.cache_info().misses)"
    imported = "from largeframes.kernels.runtime import pipeline"
    assert run_after(imported, code) == [*FAST, "0", "1"]
    assert run_after(imported, code) == [*FAST, "1", "0"]


def test_without_events_only_the_notice_is_lost(run_after):
    assert run_after(absent("numba.core.event")) == [*FAST, "0"]


def test_a_kernel_that_is_at_fault_itself_still_raises(run_after):
    code = """
        import example
        try:
            example.first(1.0)
        except numba.TypingError:
            print(example.first(np.ones(2)))
    """
    assert run_after("", code) == ["5.0"]


def test_a_solve_is_right_after_the_self_check_has_failed(run_after):
    code = """
        import largeframes as lf
        from largeframes.kernels import tiled_dct
        from largeframes.kernels.runtime import fallback
        frame, x = lf.DCTFrame.random(8192, 2000, rng=0), np.sin(np.arange(2000))
        found = lf.reconstruct(frame, frame @ x, erased=range(0, 8192, 23)).x
        print(np.allclose(found, x, atol=1e-6), fallback.cause, len(tiled_dct.run_pass.signatures))
    """
    assert run_after(WRONG_ANSWER, code) == ["True a kernel gave a wrong answer 1"]
