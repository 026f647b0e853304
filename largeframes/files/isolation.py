"""Calling a library that may crash, or print, in a process of its own."""

import faulthandler
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable
from typing import NoReturn, TypeVar

_Result = TypeVar("_Result")


def isolated(function: Callable[[], _Result]) -> _Result:
    """Return ``function()`` from a fork, which shares the arrays. Only on Linux is that safe."""
    if sys.platform != "linux":
        return function()
    reading, writing = os.pipe()
    with open(reading, "rb") as pipe:
        try:
            with warnings.catch_warnings(action="ignore"):  # of threads, which the child never uses
                child = os.fork()
            if child == 0:
                _answer(function, writing)
        finally:
            os.close(writing)
        try:
            answer = pipe.read()
        except BaseException:
            os.kill(child, signal.SIGKILL)
            raise
        finally:
            code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if code:
        raise OSError(f"its library crashed ({signal.strsignal(-code) if code < 0 else code})")
    result, failure = pickle.loads(answer)
    if failure:
        raise ValueError(failure)
    return result


def _answer(function: Callable[[], object], pipe: int) -> NoReturn:
    try:
        faulthandler.disable()
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        with open(pipe, "wb") as stream:
            try:
                pickle.dump((function(), None), stream)
            except Exception as error:
                pickle.dump((None, str(error) or type(error).__name__), stream)
        os._exit(0)  # without the library's own clean-up, which is where it crashes
    finally:
        os._exit(1)
