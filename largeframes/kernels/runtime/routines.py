"""Large helpers that are compiled by themselves, once, for all the kernels that call them."""

import hashlib
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

from llvmlite.binding import add_symbol
from numba import types
from numba.core import cgutils

from largeframes.kernels.runtime.jit import intrinsic_like, kernel
from largeframes.kernels.runtime.pipeline import LOADERS

_routines: dict[tuple[str, str], Any] = {}


def routine(function: Callable[..., None]) -> Callable[..., None]:
    """Make `function`, which must neither return nor raise anything, callable from kernels."""
    key = function.__module__, function.__name__
    _routines[key] = kernel(function)

    def define(_context: Any, *given: Any) -> Any:
        kinds = tuple(map(types.unliteral, given))
        symbol = _symbol(key, kinds)

        def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(types.none, kinds)
            callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
            context.call_conv.call_function(builder, callee, types.none, kinds, values)
            return context.get_dummy_value()

        return types.void(*kinds), emit

    return intrinsic_like(function, define)


def _symbol(key: tuple[str, str], kinds: tuple) -> str:
    """Return the routine's symbol, which is defined when a kernel that has it is linked."""
    compiled = _routines[key]
    symbol = (
        f"{compiled.py_func.__qualname__}_{hashlib.sha256(str(kinds).encode()).hexdigest()[:16]}"
    )
    LOADERS[symbol] = partial(_load, key, kinds, symbol)
    return symbol


def _load(key: tuple[str, str], kinds: tuple, symbol: str) -> None:
    """Define the symbol. Cached kernels refer to this function by its name."""
    import_module(key[0])
    _routines[key].compile(kinds)
    compiled = _routines[key].overloads[kinds]
    add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
