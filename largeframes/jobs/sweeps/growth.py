"""Moving a store's results onto a larger grid, so that a kill at any moment loses none.

The new arrays are written aside. Renaming their folder commits the move, and whoever opens the
store next finishes it.
"""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from largeframes.jobs.store import WRITE_ALL, write_json
from largeframes.jobs.sweeps.grid import TRIAL
from largeframes.jobs.sweeps.table import blank

_STAGED, _COMMITTED = ".growing", ".grown"


def grow(path: Path, old_grid: str, attributes: dict[str, Any]) -> None:
    """Give the store the grid in `attributes`, which has every value of `old_grid`."""
    old, new = json.loads(old_grid), json.loads(attributes["grid"])
    places = np.ix_(*([new[name].index(label) for label in labels] for name, labels in old.items()))
    staged = zarr.open_group(path / _STAGED, mode="w", zarr_format=2)
    for name, array in zarr.open_group(path, mode="r", use_consolidated=False).arrays():
        dims = np.array(array.attrs.get("_ARRAY_DIMENSIONS", [])).tolist()
        if dims[: len(new) + 1] == [*new, TRIAL]:
            shape = *map(len, new.values()), *array.shape[len(new) :]
            values = np.full(shape, blank(array.dtype), array.dtype)
            values[places] = array[...]
            options = {"chunks": array.chunks, "fill_value": array.fill_value, "config": WRITE_ALL}
            staged.create_array(name, data=values, attributes=dict(array.attrs), **options)
    write_json(path / _STAGED, ".zattrs", attributes)
    (path / _STAGED).rename(path / _COMMITTED)
    finish_growing(path)


def finish_growing(path: Path) -> None:
    """Complete a move that was committed, and drop one that was not."""
    ready = path / _COMMITTED
    if (ready / ".zattrs").exists():
        (path / ".zmetadata").unlink(missing_ok=True)
        for array in filter(Path.is_dir, list(ready.iterdir())):
            shutil.rmtree(path / array.name, ignore_errors=True)
            array.rename(path / array.name)
        (ready / ".zattrs").replace(path / ".zattrs")
    for folder in (ready, path / _STAGED):
        shutil.rmtree(folder, ignore_errors=True)
