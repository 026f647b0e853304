"""The decorators that compile this package's loops."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba

from largeframes.kernels.runtime import notice

notice.install()

#: Under NUMBA_DISABLE_JIT the plain loops run as Python, but codelets cannot run at all.
ENABLED = not numba.config.DISABLE_JIT
DISABLED = "NUMBA_DISABLE_JIT is set"

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Without numba's runtime a kernel cannot allocate, and slices cost no reference counting.
    "_nrt": False,
}

#: Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}


def _source_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


_DIGEST = _source_digest()


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only other compiled functions call, with strict arithmetic."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a thin helper as a part of each caller.

    numba optimises every helper together with all that it calls, so each layer around a large one
    would cost as much time as the large one itself.
    """
    return numba.njit(function, no_cpython_wrapper=True, inline="always", **_OPTIONS)


def reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper whose sums the compiler may reorder. A plain `helper` may not call it.

    It is always inlined. Otherwise each kernel would carry its own, differently ordered copy
    under one name, and results would depend on which copy a process happened to load first.
    """
    return numba.njit(
        function, no_cpython_wrapper=True, fastmath=_REORDER, forceinline=True, **_OPTIONS
    )


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on its first call, and cache it on disk where that is possible."""
    # numba checks only the kernel's own file for changes, not the files of its helpers.
    # The cache is named after the function, so a digest of them all goes into that name.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        compiled = numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # no writable cache directory
        return numba.njit(function, **_OPTIONS)
    if ENABLED:
        compiled._cache.save_overload = partial(_save_if_possible, compiled._cache.save_overload)
    return compiled


def _save_if_possible(save: Callable[..., None], *arguments: Any) -> None:
    """On a full disk numba would fail the call, though the kernel is compiled."""
    with suppress(OSError):
        save(*arguments)
