"""numba's compiler, without the work that our kernels do not need.

By default numba optimises each helper three times and makes machine code of it, and then does all
that again within every caller. Here helpers are only translated and linked. The whole kernel is
then optimised once. A routine is compiled by itself, and kernels know it only by its symbol.

All this rests on private parts of numba. Whatever raises here leads to `fallback.py`.
"""

import functools
import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.core import cgutils, codegen, compiler

from largeframes.kernels.runtime import cache
from largeframes.kernels.runtime.simd import intrinsic_like

#: Without numba's runtime a kernel cannot allocate, and slices cost no reference counting.
_PRIVATE_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}

#: By their modules and names.
_routines: dict[tuple[str, str], Any] = {}

#: For the symbol of each routine that kernels share, a function that defines it in this process.
_loaders: dict[str, Callable[[], None]] = {}


def helper(function: Callable[..., Any], **options: Any) -> Any:
    return numba.njit(function, no_cpython_wrapper=True, **_PRIVATE_OPTIONS, **options)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    options |= _PRIVATE_OPTIONS | {"pipeline_class": _checked_compiler}
    compiled = cache.njit(function, cache.source_digest(__name__), **options)
    if compiled.stats.cache_path:
        cache.guard(compiled)
    return compiled


def routine(compiled: Any) -> Any:
    """Return what other kernels call in place of this one, so as not to carry a copy of it."""
    function = compiled.py_func
    key = function.__module__, function.__name__
    _routines[key] = compiled

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = signature.args
        symbol = f"{function.__qualname__}_{hashlib.sha256(str(kinds).encode()).hexdigest()[:16]}"
        _loaders[symbol] = functools.partial(_load_routine, key, kinds, symbol)
        with _libraries(context.codegen(), codegen.JITCodeLibrary):
            _loaders[symbol]()  # at once, as an undefined symbol would crash the process
        kind = context.call_conv.get_function_type(types.none, kinds)
        callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
        context.call_conv.call_function(builder, callee, types.none, kinds, values)
        return context.get_dummy_value()

    def define(_context: Any, *kinds: Any) -> Any:
        return types.void(*map(types.unliteral, kinds)), emit

    return intrinsic_like(function, define)


def _load_routine(key: tuple[str, str], kinds: tuple, symbol: str) -> None:
    """Define the symbol. Cached kernels refer to this function by its name."""
    import_module(key[0])
    _routines[key].compile(kinds)
    compiled = _routines[key].overloads[kinds]
    llvm.add_symbol(
        symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    )


def _checked_compiler(*arguments: Any) -> "_KernelCompiler":
    """numba asks for a compiler only if its cache lacks a kernel, so a warm start skips this."""
    _self_check()
    return _KernelCompiler(*arguments)


@functools.cache
def _self_check() -> None:
    """Raise unless a tiny kernel, with a helper and a routine, compiles and works."""
    uncached = functools.partial(numba.njit, pipeline_class=_KernelCompiler, **_PRIVATE_OPTIONS)

    @routine
    @uncached
    def scale(values: np.ndarray, factor: float) -> None:
        values[1] = factor * values[0]

    @helper
    def triple(values: np.ndarray) -> float:
        scale(values, 3.0)
        return values[1]

    probe = uncached(lambda values: triple(values))
    if probe(np.array([2.0, 0.0])) != 6.0:
        raise RuntimeError("a kernel gave a wrong answer")
    if not all(each.reload_init for each in probe.overloads.values()):
        raise RuntimeError("a cached kernel would not find its routines")


class _HelperLibrary(codegen.JITCodeLibrary):
    """Code that is only ever linked into a kernel."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """There is no machine code in which to store the address of an environment."""
        return SimpleNamespace(set_env=lambda name, env: None)


class _KernelLibrary(codegen.JITCodeLibrary):
    _optimize_functions = _HelperLibrary._optimize_functions

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:  # a helper
                function.linkage = "internal"
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)
        names = (function.name for function in self._final_module.functions)
        self.loaders = [_loaders[name] for name in names if name in _loaders]


@contextmanager
def _libraries(generator: Any, kind: type) -> Iterator[None]:
    """The caller holds numba's lock, so nobody else's code is compiled in the meantime."""
    before, generator._library_class = generator._library_class, kind
    try:
        yield
    finally:
        generator._library_class = before


class _KernelCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        generator, collects = self.state.targetctx.codegen(), gc.isenabled()
        library = self.state.library = _KernelLibrary(generator, function.__qualname__)
        library.enable_object_caching()
        gc.disable()  # each collection would go through all the objects of SciPy and PyLops
        try:
            with _libraries(generator, _HelperLibrary):
                result = super().compile_extra(function)
        finally:
            if collects:
                gc.enable()
        # numba calls these before it loads the kernel from its cache.
        return result._replace(reload_init=[*result.reload_init, *library.loaders])
