"""Giving up numba's private parts, for the rest of the process, as soon as they fail.

That may be at import or at any later compilation. Whatever was built on them is then replaced by
its stock form, in every module, since compiled code finds its helpers among a module's globals.
"""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

Decorator = Callable[[Callable[..., Any]], Any]

#: What made this process compile with stock numba, if anything has.
cause: Exception | None = None

#: By identity: each object that is built on private parts, and how to get its stock form.
_replaceable: dict[int, tuple[Any, Callable[[], Any]]] = {}

_defining_modules: set[str] = set()


def decorate(function: Callable[..., Any], fast: Decorator, stock: Decorator) -> Any:
    """Apply the `fast` decorator, or the `stock` one if that or any other like it has failed."""
    if cause is not None:
        return stock(function)
    try:
        compiled = fast(function)
    except Exception as error:
        give_up(error)
        return stock(function)
    _replaceable[id(compiled)] = compiled, cache(lambda: stock(function))
    _defining_modules.add(function.__module__)
    return compiled


def on_failure(kernel: Any) -> None:
    """Have a kernel's call go to its stock form if loading or compiling it raises."""
    load_or_compile = kernel.compile

    def compile_either(signature: Any) -> Any:
        if cause is None:
            try:
                return load_or_compile(signature)
            except Exception as error:  # if the kernel itself is at fault, it will raise again
                give_up(error)
        return _stock_form(kernel)  # numba calls whatever is returned

    kernel.compile = compile_either


def give_up(error: Exception) -> None:
    global cause
    for name, module in sys.modules.copy().items():
        if module and (name.startswith("largeframes.") or name in _defining_modules):
            for key, value in vars(module).copy().items():
                if id(value) in _replaceable:
                    setattr(module, key, _stock_form(value))
    cause = error  # only now, or another thread could compile with helpers not yet replaced


def _stock_form(compiled: Any) -> Any:
    return _replaceable[id(compiled)][1]()
