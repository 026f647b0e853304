"""Saying on a terminal why a first call is slow."""

import math
import sys
import threading
import time
from typing import Any

from numba.core import event

MESSAGE = "largeframes is compiling its kernels, which it keeps for later runs."

#: The seconds of compiling that pass without a word.
_DELAY = 2.0

#: Compilations that are no more seconds apart than this make one wait.
_MAX_GAP = 1.0


class _Notice(event.Listener):
    """numba compiles one thing at a time, with what that calls nested inside."""

    def __init__(self) -> None:
        self._depth, self._due, self._ended = 0, math.inf, -math.inf
        self._timer: threading.Timer | None = None

    def on_start(self, compilation: Any) -> None:
        self._depth += 1
        if self._depth > 1 or not _is_ours(compilation) or not _has_terminal():
            return
        if (now := time.monotonic()) > self._ended + _MAX_GAP:
            self._due = now + _DELAY
        if self._due < math.inf:
            self._timer = threading.Timer(self._due - now, self._print)
            self._timer.daemon = True
            self._timer.start()

    def on_end(self, compilation: Any) -> None:
        self._depth = max(self._depth - 1, 0)
        if self._depth == 0 and _is_ours(compilation):
            self._ended = time.monotonic()
            if self._timer:
                self._timer.cancel()

    def _print(self) -> None:
        self._due = math.inf
        print(MESSAGE, file=sys.stderr, flush=True)


def _is_ours(compilation: Any) -> bool:
    try:
        return compilation.data["dispatcher"].py_func.__module__.startswith("largeframes.")
    except (AttributeError, KeyError, TypeError):  # an error here would fail the compilation
        return False


def _has_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no such stream, or it is closed
        return False


def install() -> None:
    event.register("numba:compile", _Notice())
