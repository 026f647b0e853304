"""The decorators that compile this package's loops: by `pipeline.py`, or else by stock numba."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba

from largeframes.kernels.runtime import cache, fallback

try:
    from largeframes.kernels.runtime import pipeline
except Exception as error:
    fallback.give_up(error)

with suppress(Exception):  # it listens to numba's events, and nothing depends on it
    from largeframes.kernels.runtime import notice

    notice.install()

#: Under NUMBA_DISABLE_JIT the plain loops run as Python, but codelets cannot run at all.
ENABLED = not numba.config.DISABLE_JIT
DISABLED = "NUMBA_DISABLE_JIT is set"

if not ENABLED:
    fallback.give_up(RuntimeError(DISABLED))

_OPTIONS = {"nogil": True, "error_model": "numpy"}

#: Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only other compiled functions call, with strict arithmetic."""
    return _helper(function, **_OPTIONS)


def reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper whose sums the compiler may reorder. A plain `helper` may not call it.

    It is always inlined. Otherwise each kernel would carry its own, differently ordered copy
    under one name, and results would depend on which copy a process happened to load first.
    """
    return _helper(function, fastmath=_REORDER, forceinline=True, **_OPTIONS)


def routine(function: Callable[..., None]) -> Callable[..., None]:
    """Compile a large helper once for all kernels. It must neither return nor raise anything."""
    return fallback.decorate(function, _fast_routine, partial(numba.njit, **_OPTIONS))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on its first call, and cache it on disk where that is possible."""
    return fallback.decorate(function, _fast_kernel, _stock_kernel)


def _helper(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    stock = partial(numba.njit, **options)
    return fallback.decorate(function, lambda each: pipeline.helper(each, **options), stock)


def _fast_routine(function: Callable[..., None]) -> Any:
    # Otherwise it would inherit the arithmetic of whichever function calls it first.
    return pipeline.routine(pipeline.kernel(function, fastmath=False, **_OPTIONS))


def _fast_kernel(function: Callable[..., Any]) -> Any:
    compiled = pipeline.kernel(function, **_OPTIONS)
    fallback.on_failure(compiled)
    return compiled


def _stock_kernel(function: Callable[..., Any]) -> Any:
    return cache.njit(function, "stock", **_OPTIONS)
