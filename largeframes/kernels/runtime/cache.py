"""numba's cache on disk, made safe for edits, full disks and processes that start together."""

import hashlib
import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import filelock
import numba

_ROOT = Path(__file__).parents[3]
_IMPORT = re.compile(r"^from (largeframes[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def source_digest(module: str) -> str:
    """Return a digest of a module, and of all in this package that it imports, at any depth."""
    path = _ROOT / f"{module.replace('.', '/')}.py"
    if not path.is_file():  # a package, or a name within a module
        return ""
    source = path.read_text(encoding="utf-8")
    parts = [source]
    for parent, names in _IMPORT.findall(source):
        members = (f"{parent}.{name}" for name in re.findall(r"\w+", names))
        parts += map(source_digest, (parent, *members))
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:8]


def njit(function: Callable[..., Any], variant: str, **options: Any) -> Any:
    """Like ``numba.njit``, with a cache if one can be written. Each `variant` has its own."""
    # numba checks only the kernel's own file for changes, not the files of its helpers.
    # The cache is named after the function, so a digest of them all goes into that name.
    function.__qualname__ = f"{function.__name__}_{source_digest(function.__module__)}_{variant}"
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no writable cache directory
        return numba.njit(function, **options)


def guard(compiled: Any) -> None:
    """Have one process at a time compile this kernel, and never fail for want of a cache."""
    from numba.core.compiler_lock import global_compiler_lock  # private, so it may be gone

    own, load_or_compile = compiled._cache, compiled.compile
    lock_file = Path(own._cache_file._index_path).with_suffix(".lock")

    def in_turn(signature: Any) -> Any:
        """Whoever comes second finds the kernel in the cache."""
        # numba's lock comes first, or two threads could each hold the one that the other needs.
        with global_compiler_lock, ExitStack() as stack:
            # Where there are no locks, go without: a soft one could outlive a killed process.
            with suppress(OSError):
                stack.enter_context(filelock.FileLock(lock_file, fallback_to_soft=False))
            return load_or_compile(signature)

    # The digest in its name covers the source, and a container image need not keep a file's time.
    own._cache_file._source_stamp = None
    own.save_overload = partial(_save_if_possible, own.save_overload)
    compiled.compile = in_turn


def _save_if_possible(save: Callable[..., None], *arguments: Any) -> None:
    """On a full disk numba would fail the call, though the kernel is compiled."""
    with suppress(OSError):
        save(*arguments)
