"""Telling whether two calls, or two sweeps, have the same arguments.

Stores keep these descriptions, so none may change by a bit. There are three kinds:

- A *digest* is a short hash of a value, and the same in every process.
- An *identity* has a digest of each argument. But an operator is known by what it does to a random
  vector, since its attributes may be caches or counters. Those numbers are compared within
  round-off, which differs between machines.
- The *details* have what a digest cannot see: private state, masks, code, and what an object does.
  They are a flat mapping from paths to descriptions. Objects gain and lose attributes as caches
  fill, so two mappings are compared only where both have a path.
"""

import copy
import functools
import hashlib
import inspect
import json
import numbers
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from enum import Enum
from pathlib import PurePath
from types import CodeType
from typing import Any

import numpy as np
import pylops
import scipy.sparse.linalg

from largeframes.jobs.sweeps.job import BatchedTrial, Sweep
from largeframes.operators.convert import as_operator, shape_of
from largeframes.operators.forms.base import Field
from largeframes.operators.simplify import simplify
from largeframes.problem.objective.term import Stated
from largeframes.support import checks
from largeframes.support.containers import is_instance

_SCALARS = (numbers.Number, np.generic, str, bytes, PurePath, Enum, type(None))
_OPERATORS = (pylops.LinearOperator, scipy.sparse.linalg.LinearOperator)
_COUNTER = re.compile(r"(.*_)?(count|calls)")

_MAX_DIGEST_DEPTH = 100
_MAX_DETAILS_DEPTH = 8

#: A longer list has one digest in the details, and not an entry for each item.
_MAX_LISTED_ITEMS = 100

#: The sizes of the random vectors, and the steps, at which a proximal map is tried.
_PROXIMAL_PROBES = [(size, 1.0) for size in (1e-8, -1e-4, 0.1, -1, 10, -1e4, 1e8)] + [(1, 1e-4)]

#: Digests by the identity of their values, which are held so that no identity is used twice.
_Seen = dict[int, tuple[Any, str]]

_Entries = Iterator[tuple[str, Any]]


def digest(value: Any, seen: _Seen | None = None, depth: int = 0) -> str:
    seen = {} if seen is None else seen
    if id(value) not in seen:
        seen[id(value)] = value, ""  # which is all that it sees of itself, if it holds itself
        seen[id(value)] = value, hashlib.sha256(_content(value, seen, depth)).hexdigest()[:16]
    return seen[id(value)][1]


def digest_of_arrays(arrays: dict[str, np.ndarray]) -> str:
    """Return that of a part of a call's input, with any masks."""
    return digest([(np.asarray(each), np.ma.getmask(each)) for each in arrays.values()])


def _content(value: Any, seen: _Seen, depth: int) -> bytes:
    """Return what a value holds, the same in every process. Functions count by their names."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, (*_SCALARS, range)):
        return repr(value).encode()
    if _is_known_by_name(value):
        return getattr(value, "__qualname__", value.__name__).encode()
    if hasattr(value, "__array__") and not (array := np.asarray(value)).dtype.hasobject:
        return f"{array.dtype}{array.shape}".encode() + array.tobytes()
    members = _parts(value) if depth < _MAX_DIGEST_DEPTH else ()
    parts = [digest(each, seen, depth + 1) for each in members]
    is_unordered = isinstance(value, Mapping | set | frozenset)
    return repr((type(value).__name__, sorted(parts) if is_unordered else parts)).encode()


def _is_known_by_name(value: Any) -> bool:
    return inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value)


def _parts(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, list | tuple | set | frozenset):
        return value
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if hasattr(value, "__array__"):
        return np.asarray(value).flat
    if scipy.sparse.issparse(value):
        entries = value.tocsr().sorted_indices()
        return entries.shape, entries.indptr, entries.indices, entries.data
    if isinstance(value, Stated):
        return sorted(value.stated().items())
    # Others' private attributes are often caches, and PyLops counts its calls.
    is_ours = type(value).__module__.startswith("largeframes.operators")
    state = value.__getstate__() if is_ours else getattr(value, "__dict__", {})
    kept = (
        key for key in state if (is_ours or not key.startswith("_")) and not key.endswith("_count")
    )
    if type(value).__module__.startswith("pyproximal") and "count" in state:
        state = state | {"count": 0}  # of its calls, as it was before the first
    return [(key, state[key]) for key in sorted(kept)]


def identify(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return a description, in JSON's types, of each argument that is not None."""
    return {name: _described(value) for name, value in arguments.items() if value is not None}


def _described(value: Any) -> Any:
    if isinstance(value, _OPERATORS):
        rng = np.random.default_rng(0)
        probe = rng.standard_normal(value.shape[1]).astype(checks.working_dtype(value.dtype))
        return {"shape": list(map(int, value.shape))} | _summary(value.matvec(probe), probe, rng)
    if isinstance(value, Stated):
        return [type(value).__name__, *map(_described, value.stated().values())]
    if isinstance(value, list | tuple) and any(map(is_dataclass, value)):
        return list(map(_described, value))
    return digest(value)


def _summary(image: np.ndarray, probe: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """Return the norm of the `image` of a `probe`, and its sum under random signs."""
    image = np.ravel(image)
    along = complex(np.dot(rng.choice([-1.0, 1.0], len(image)), image))
    sums = [float(np.linalg.norm(image)), along.real, along.imag]
    return {"bytes": checks.precision(probe.dtype).itemsize, "sums": sums}


def difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    """Name the first argument that differs, if any does."""
    names = (name for name in old | new if not _agree(old.get(name), new.get(name)))
    return next(names, "")


def _agree(old: Any, new: Any) -> bool:
    """Return whether two descriptions are equal, with their summaries within round-off."""
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_agree, old, new))
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return bool(old == new)
    tolerance = (1e-5 if old["bytes"] == 4 else 1e-10) * old["sums"][0]
    close = np.allclose(old["sums"], new["sums"], rtol=0, atol=tolerance)
    return close and (old.get("shape"), old["bytes"]) == (new.get("shape"), new["bytes"])


def first_difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    """Name the first argument whose details differ, if any does."""
    paths = (path for path in old if path in new and not _agree(old[path], new[path]))
    return next(paths, "").partition("/")[0]


def details_of(
    arguments: Mapping[str, Any], size: int | None = None, dtype: Any = float
) -> dict[str, Any]:
    """Describe `arguments` in JSON's types. Priors are tried on signals of any `size` given."""
    inspector = _Inspector(size, np.dtype(dtype))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return dict(inspector.members("", arguments.items(), 0))


def _bytecode(code: CodeType) -> tuple:
    """Return what the code does, in a form that holds only for this version of Python."""
    constants = [_bytecode(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    return code.co_code, code.co_names, digest(constants)


def _outer_values(function: Any) -> dict[str, Any]:
    """Return the numbers, texts and arrays that a function has from outside, or as defaults."""
    values = {f"default {n}": each for n, each in enumerate(function.__defaults__ or ())}
    values |= function.__kwdefaults__ or {}
    with suppress(ValueError):  # a variable that is not assigned yet
        outer = inspect.getclosurevars(function)
        values |= {**outer.globals, **outer.nonlocals}
    return _plain_values(values)


def _plain_values(values: Mapping[str, Any]) -> dict[str, Any]:
    kinds = (*_SCALARS, np.ndarray)
    return {k: v for k, v in values.items() if isinstance(v, kinds) and not _COUNTER.fullmatch(k)}


def _attributes_of(value: Any) -> dict[str, Any]:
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

    def members(self, path: str, pairs: Any, depth: int) -> _Entries:
        for name, value in pairs if depth < _MAX_DETAILS_DEPTH else ():
            yield from self._entries(f"{path}/{name}".lstrip("/"), value, depth + 1)

    def _entries(self, path: str, value: Any, depth: int) -> _Entries:
        if isinstance(value, _OPERATORS):
            yield from self._operator(path, value)
        elif isinstance(value, (*_SCALARS, set, frozenset)) or scipy.sparse.issparse(value):
            yield path, digest(value)
        elif hasattr(value, "__array__"):
            labels = value.dims if is_instance(value, "xarray", "DataArray") else ()
            yield path, digest((value, np.ma.getmask(value), labels))
        elif isinstance(value, list | tuple) and len(value) > _MAX_LISTED_ITEMS:
            yield path, digest(value)
        elif isinstance(value, list | tuple):
            yield path, f"{len(value)} items"
            yield from self.members(path, enumerate(value), depth)
        elif isinstance(value, Mapping):
            yield from self.members(path, value.items(), depth)
        elif isinstance(value, functools.partial):
            yield from self._entries(path, (value.func, value.args, value.keywords), depth)
        elif inspect.isfunction(value):
            yield f"{path}/{sys.implementation.cache_tag}", digest(_bytecode(value.__code__))
            yield from self.members(path, _outer_values(value).items(), depth)
        elif inspect.ismethod(value):
            yield from self._entries(path, (value.__func__, value.__self__), depth)
        elif _is_known_by_name(value):
            yield path, digest(value)
        elif self.size and hasattr(value, "prox"):
            yield from self._prior(path, value, depth)
        else:
            yield from self._object(path, value, depth)

    def _object(self, path: str, value: Any, depth: int) -> _Entries:
        yield path, type(value).__name__
        yield from self.members(path, _attributes_of(value).items(), depth)

    def _prior(self, path: str, prior: Any, depth: int) -> _Entries:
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

    def _operator(self, path: str, operator: Any) -> _Entries:
        whole = as_operator(path, operator)
        form, dtype = simplify(whole), checks.working_dtype(whole.dtype, self.dtype)
        yield path, [list(shape_of(whole.dims)), list(shape_of(whole.dimsd))]
        yield f"{path}/adjoint", _response(form.adjoint, _probe(form.shape[0], dtype)[None])
        if dtype.kind == "c":  # the operator's identity has its response to a real vector
            yield f"{path}/field", digest(np.asarray(form.input_field(Field.ANY), int))
            yield f"{path}/forward", _response(form.forward, _probe(form.shape[1], dtype)[None])
        yield from _operator_arrays(path, operator, 0)


def _operator_arrays(path: str, value: Any, depth: int) -> _Entries:
    """A response hides the small entries of a matrix among the round-off of its large ones."""
    if scipy.sparse.issparse(value):
        value = value.tocsr().sorted_indices().data
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        yield f"{path}{value.dtype}{value.shape}", digest(_without_round_off(value))
    elif isinstance(value, list | tuple) and depth < _MAX_DETAILS_DEPTH:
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
    return _summary(image, probe, np.random.default_rng(2))


def sweep_fingerprints(job: Sweep) -> dict[str, Any]:
    """Return digests of the bound arguments, of the code, and of each grid value by its label."""
    trial, bound = job.unbound_trial()
    grid = {
        name: dict(zip(map(str, labels.tolist()), map(digest, job.grid.values[name]), strict=True))
        for name, labels in job.grid.labels.items()
        if labels.dtype.kind == "U"  # a number is its own label
    }
    prints = {"arguments": digest(bound), "grid": grid}
    values = {
        f"value for {name} = {label}": value
        for name, labels in grid.items()
        for label, value in zip(labels, job.grid.values[name], strict=True)
    }
    prints["details"] = details_of({"bound argument": bound} | values)
    return prints | _code_fingerprints(trial)


def _code_fingerprints(trial: Any) -> dict[str, Any]:
    """Describe the trial's own bytecode, under the Python that compiled it, and its variables."""
    function = inspect.unwrap(trial if inspect.isroutine(trial) else type(trial).__call__)
    owner = getattr(trial, "__self__", trial)
    function = getattr(function, "__func__", function)
    if not inspect.isfunction(function) or isinstance(trial, BatchedTrial):
        return {"code": {}}
    variables = _outer_values(function) | _plain_values(_attributes_of(owner))
    code = {sys.implementation.cache_tag: digest(_bytecode(function.__code__))}
    return {"code": code, "variables": details_of(variables)}


def other_identity(stored: dict[str, Any], identity: dict[str, Any]) -> str:
    """Say how a store's sweep differs from this one, other than by a smaller grid."""
    for key, value in identity.items():
        if stored.get(key) != value and not (
            key == "grid" and _extends(stored.get(key, "0"), value)
        ):
            return f"its {key} is {stored.get(key)}, not {value}"
    return ""


def _extends(old_text: str, new_text: str) -> bool:
    """Return whether a grid has all the values of an older one, on the same axes."""
    old, new = json.loads(old_text), json.loads(new_text)
    if not isinstance(old, dict) or list(old) != list(new):
        return False
    return all(label in new[name] for name, labels in old.items() for label in labels)


def other_values(old: dict[str, Any], new: dict[str, Any]) -> str:
    """Say how the values differ that two sets of `sweep_fingerprints` stand for."""
    if old["arguments"] != new["arguments"]:
        return "its trial had other arguments bound"
    for name, digests in old["grid"].items():
        for label, own in digests.items():
            if new["grid"].get(name, {}).get(label) != own:
                return f"its grid had another value for {name} = {label}"
    name = first_difference(old.get("details", {}), new["details"])
    return name and f"it had another {name}"


def other_code(old: dict[str, Any], new: dict[str, Any]) -> str:
    """Name what has changed in the trial itself, as it does when a bug is mended."""
    if first_difference(old["code"], new["code"]):
        return "code"
    name = first_difference(old.get("variables", {}), new.get("variables", {}))
    return name and f"variable {name!r}"
