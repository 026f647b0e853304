"""Short digests that tell a sweep's arguments, and its code, from those of another."""

import functools
import inspect
import json
import sys
from typing import Any

from largeframes.jobs.details import (
    attributes_of,
    code_digest,
    details_of,
    first_difference,
    outer_values,
    plain_values,
)
from largeframes.jobs.digests import digest
from largeframes.jobs.sweeps.job import BatchedTrial, Sweep


def fingerprints(job: Sweep) -> dict[str, Any]:
    """Return digests of the bound arguments, of the code, and of each grid value by its label."""
    trial, bound = job.trial, []
    while isinstance(trial, functools.partial):
        bound.append((trial.args, trial.keywords))
        trial = trial.func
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
    return prints | {"details": details_of({"bound argument": bound} | values)} | _of_code(trial)


def _of_code(trial: Any) -> dict[str, Any]:
    """Describe the trial's own bytecode, under the Python that compiled it, and its variables."""
    function = inspect.unwrap(trial if inspect.isroutine(trial) else type(trial).__call__)
    owner = getattr(trial, "__self__", trial)
    function = getattr(function, "__func__", function)
    if not inspect.isfunction(function) or isinstance(trial, BatchedTrial):
        return {"code": {}}
    variables = outer_values(function) | plain_values(attributes_of(owner))
    code = {sys.implementation.cache_tag: code_digest(function.__code__)}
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
    """Say how the values differ that two sets of `fingerprints` stand for."""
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
