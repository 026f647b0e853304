"""What a digest of an argument cannot see: private state, masks, code, and what an object does.

The details are a flat mapping from paths to descriptions. Objects gain and lose attributes as
caches fill, so two mappings are compared only where both have a path.
"""

import copy
import functools
import inspect
import numbers
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from pathlib import PurePath
from types import CodeType
from typing import Any

import numpy as np
import pylops
import scipy.sparse.linalg

from largeframes.jobs.digests import digest
from largeframes.jobs.identity import agree, summary
from largeframes.operators.convert import as_operator, shape_of
from largeframes.operators.forms.base import Field
from largeframes.operators.simplify import simplify
from largeframes.support import checks
from largeframes.support.containers import is_instance

_PLAIN = (numbers.Number, np.generic, str, bytes, PurePath, Enum, type(None))
_OPERATORS = (pylops.LinearOperator, scipy.sparse.linalg.LinearOperator)
_COUNTER = re.compile(r"(.*_)?(count|calls)")
_DEEPEST, _LONGEST = 8, 100

#: The sizes of the random vectors, and the steps, at which a proximal map is tried.
_PROXIMAL_PROBES = [(size, 1.0) for size in (1e-8, -1e-4, 0.1, -1, 10, -1e4, 1e8)] + [(1, 1e-4)]

Entries = Iterator[tuple[str, Any]]


def first_difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    """Name the first argument whose details differ, if any does."""
    paths = (path for path in old if path in new and not agree(old[path], new[path]))
    return next(paths, "").partition("/")[0]


def details_of(
    arguments: Mapping[str, Any], size: int | None = None, dtype: Any = float
) -> dict[str, Any]:
    """Describe `arguments` in JSON's types. Priors are tried on signals of any `size` given."""
    inspector = _Inspector(size, np.dtype(dtype))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return dict(inspector.members("", arguments.items(), 0))


def code_digest(code: CodeType) -> str:
    """Return a digest that holds only for this version of Python."""
    return digest(_bytecode(code))


def _bytecode(code: CodeType) -> tuple:
    constants = [_bytecode(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    return code.co_code, code.co_names, digest(constants)


def outer_values(function: Any) -> dict[str, Any]:
    """Return the numbers, texts and arrays that a function has from outside, or as defaults."""
    values = {f"default {n}": each for n, each in enumerate(function.__defaults__ or ())}
    values |= function.__kwdefaults__ or {}
    with suppress(ValueError):  # a variable that is not assigned yet
        outer = inspect.getclosurevars(function)
        values |= {**outer.globals, **outer.nonlocals}
    return plain_values(values)


def plain_values(values: Mapping[str, Any]) -> dict[str, Any]:
    kinds = (*_PLAIN, np.ndarray)
    return {k: v for k, v in values.items() if isinstance(v, kinds) and not _COUNTER.fullmatch(k)}


def attributes_of(value: Any) -> dict[str, Any]:
    """Return an object's attributes, but for counters and caches that are still empty."""
    state = dict(getattr(value, "__dict__", {}))
    slots = (name for kind in type(value).__mro__ for name in getattr(kind, "__slots__", ()))
    state |= {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    return {
        name: each
        for name, each in state.items()
        if not (_COUNTER.fullmatch(name) or (each is None and name.startswith("_")))
    }


@dataclass(frozen=True)
class _Inspector:
    size: int | None
    dtype: np.dtype

    def members(self, path: str, pairs: Any, depth: int) -> Entries:
        for name, value in pairs if depth < _DEEPEST else ():
            yield from self._entries(f"{path}/{name}".lstrip("/"), value, depth + 1)

    def _entries(self, path: str, value: Any, depth: int) -> Entries:
        if isinstance(value, _OPERATORS):
            yield from self._operator(path, value)
        elif isinstance(value, (*_PLAIN, set, frozenset)) or scipy.sparse.issparse(value):
            yield path, digest(value)
        elif hasattr(value, "__array__"):
            labels = value.dims if is_instance(value, "xarray", "DataArray") else ()
            yield path, digest((value, np.ma.getmask(value), labels))
        elif isinstance(value, list | tuple) and len(value) > _LONGEST:
            yield path, digest(value)
        elif isinstance(value, list | tuple):
            yield path, f"{len(value)} items"
            yield from self.members(path, enumerate(value), depth)
        elif isinstance(value, Mapping):
            yield from self.members(path, value.items(), depth)
        elif isinstance(value, functools.partial):
            yield from self._entries(path, (value.func, value.args, value.keywords), depth)
        elif inspect.isfunction(value):
            yield f"{path}/{sys.implementation.cache_tag}", code_digest(value.__code__)
            yield from self.members(path, outer_values(value).items(), depth)
        elif inspect.ismethod(value):
            yield from self._entries(path, (value.__func__, value.__self__), depth)
        elif inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value):
            yield path, digest(value)
        elif self.size and hasattr(value, "prox"):
            yield from self._prior(path, value, depth)
        else:
            yield from self._object(path, value, depth)

    def _object(self, path: str, value: Any, depth: int) -> Entries:
        yield path, type(value).__name__
        yield from self.members(path, attributes_of(value).items(), depth)

    def _prior(self, path: str, prior: Any, depth: int) -> Entries:
        """A prior is known by its proximal map, and by the state that using it leaves alone."""
        state = _Inspector(None, self.dtype)
        before = dict(state._object(path, prior, depth))
        with suppress(Exception):  # else the prior itself is used, as a solve would use it
            prior = copy.deepcopy(prior)
        for size, step in _PROXIMAL_PROBES:
            probe = _probe(self.size or 0, self.dtype, size)
            yield f"{path}/prox({size:g}, {step:g})", _response(prior.prox, probe, step)
        after = dict(state._object(path, prior, depth))
        yield from ((key, each) for key, each in before.items() if after.get(key) == each)

    def _operator(self, path: str, operator: Any) -> Entries:
        whole = as_operator(path, operator)
        form, dtype = simplify(whole), checks.working_dtype(whole.dtype, self.dtype)
        yield path, [list(shape_of(whole.dims)), list(shape_of(whole.dimsd))]
        yield f"{path}/adjoint", _response(form.adjoint, _probe(form.shape[0], dtype)[None])
        if dtype.kind == "c":  # the operator's identity has its response to a real vector
            yield f"{path}/field", digest(np.asarray(form.input_field(Field.ANY), int))
            yield f"{path}/forward", _response(form.forward, _probe(form.shape[1], dtype)[None])
        yield from _operator_arrays(path, operator, 0)


def _operator_arrays(path: str, value: Any, depth: int) -> Entries:
    """A response hides the small entries of a matrix among the round-off of its large ones."""
    if scipy.sparse.issparse(value):
        value = value.tocsr().sorted_indices().data
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        yield f"{path}{value.dtype}{value.shape}", digest(_without_round_off(value))
    elif isinstance(value, list | tuple) and depth < _DEEPEST:
        for number, each in enumerate(value):
            yield from _operator_arrays(f"{path}/{number}", each, depth + 1)
    elif isinstance(value, _OPERATORS):
        for name, each in vars(value).items():
            if not name.startswith("_"):
                yield from _operator_arrays(f"{path}/{type(value).__name__}/{name}", each, depth)


def _without_round_off(values: np.ndarray) -> np.ndarray:
    """Doubles that were computed on another machine can differ in their last bits."""
    if values.dtype.char not in "dD":
        return values
    return (np.ascontiguousarray(values).view(np.uint64) + (1 << 19)) >> 20


def _probe(length: int, dtype: np.dtype, size: float = 1.0) -> np.ndarray:
    parts = size * np.random.default_rng(1).standard_normal((2, length))
    return (parts[0] + 1j * parts[1] if dtype.kind == "c" else parts[0]).astype(dtype)


def _response(function: Callable[..., Any], probe: np.ndarray, *arguments: Any) -> Any:
    try:
        image = np.asarray(function(probe.copy(), *arguments))
    except Exception as error:  # which is for the solve to report, if it needs this call
        return type(error).__name__
    if not np.isfinite(image).all():
        return "not finite"
    return summary(image, probe, np.random.default_rng(2))
