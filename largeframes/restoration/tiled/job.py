"""What every task on a tile is given."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from largeframes.jobs.results import ResultStore
from largeframes.restoration.recipe import Recipe, Region
from largeframes.restoration.tiled.staging import Staged
from largeframes.restoration.tiled.tiling import Tiling


@dataclass(frozen=True)
class TileJob:
    store: ResultStore
    tiling: Tiling
    staged: Staged
    recipe: Recipe

    @property
    def x(self) -> Any:
        return self.store.array("x")

    def slices(self, within: Region) -> Iterator[Region]:
        """Yield the largest regions `within` one across which tiles interact."""
        tiling = self.tiling
        core = [
            tiling.shape[axis] if axis in tiling.cut else n for axis, n in enumerate(tiling.core)
        ]
        return tiling._replace(core=core).tiles(within)

    def channels(self) -> Iterator[Region]:
        """Yield the region of each channel."""
        tiling, axis = self.tiling, self.recipe.channel_axis
        core = [1 if each == axis else n for each, n in enumerate(tiling.shape)]
        return tiling._replace(core=core).tiles()


def parts_of(values: np.ndarray) -> np.ndarray:
    """View contiguous values with a last axis for their real and any imaginary parts."""
    return values[..., None].view(values.real.dtype)
