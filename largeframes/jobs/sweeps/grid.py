"""The parameter grid of a sweep."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

TRIAL = "trial"
DONE = "trial_done"


def check_name(name: Any, what: str) -> None:
    """Refuse a name that cannot be both an xarray variable and a Zarr directory."""
    if not isinstance(name, str) or not name or name[0] == "." or "/" in name or "\\" in name:
        raise ValueError(f"{what} {name!r} must be a string without slashes or a leading dot")
    if name in (TRIAL, DONE):
        raise ValueError(f"{what} {name!r} is reserved")


class ParameterGrid:
    """All combinations of some parameters' values, numbered in C order."""

    def __init__(self, grid: Mapping[str, Any] | None) -> None:
        if grid is not None and not isinstance(grid, Mapping):
            raise TypeError(f"grid must map parameter names to lists, got {type(grid).__name__}")
        self.values = {name: _read_axis(name, values) for name, values in (grid or {}).items()}
        self.labels = {name: _labels(name, values) for name, values in self.values.items()}
        self.shape = tuple(map(len, self.values.values()))
        self.size = math.prod(self.shape)

    def point(self, index: int) -> dict[str, Any]:
        """Return the parameters of one grid point, as the caller gave them."""
        places = np.unravel_index(index, self.shape)
        return {name: axis[i] for (name, axis), i in zip(self.values.items(), places, strict=True)}


def _read_axis(name: str, values: Any) -> list[Any]:
    check_name(name, "the grid's name")
    if isinstance(values, str | set | frozenset | Mapping) or not np.iterable(values):
        raise TypeError(f"grid[{name!r}] must be a list of values, got {values!r}")
    if not (values := list(values)):
        raise ValueError(f"grid[{name!r}] is empty")
    return values


def _labels(name: str, values: list[Any]) -> np.ndarray:
    """Return numbers as they are, and anything else as text."""
    labels = None
    if all(isinstance(value, numbers.Number | np.bool_) for value in values):
        labels = np.array(values)
    if labels is None or labels.dtype == object:
        labels = np.array([getattr(value, "__name__", None) or str(value) for value in values])
    if len(set(labels.tolist())) < len(labels):
        raise ValueError(f"grid[{name!r}] has values that cannot be told apart: {labels.tolist()}")
    return labels
