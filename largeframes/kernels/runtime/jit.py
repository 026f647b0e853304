"""The decorators that compile this package's loops."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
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


_ROOT = Path(__file__).parents[3]
_IMPORT = re.compile(r"^from (largeframes[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _source_digest(module: str) -> str:
    """Return a digest of a module, and of all in this package that it imports, at any depth."""
    path = _ROOT / f"{module.replace('.', '/')}.py"
    if not path.is_file():  # a package, or a name within a module
        return ""
    source = path.read_text(encoding="utf-8")
    parts = [source]
    for parent, names in _IMPORT.findall(source):
        members = (f"{parent}.{name}" for name in re.findall(r"\w+", names))
        parts += map(_source_digest, (parent, *members))
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:8]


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
    function.__qualname__ += f"_{_source_digest(function.__module__)}"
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
