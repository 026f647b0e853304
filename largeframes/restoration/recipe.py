"""All that `restore` is asked to do, apart from the arrays that it is to be done to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from largeframes.model.result import Reconstruction
from largeframes.restoration.damage import Damage
from largeframes.restoration.fields import Filled, fill_planes, require_good_samples
from largeframes.restoration.grid import Grid, Ruler
from largeframes.restoration.models import field_model
from largeframes.restoration.plane import Solver
from largeframes.restoration.sound import restore_sound

Region = tuple[slice, ...]


@dataclass(frozen=True)
class Recipe:
    model: str
    solve: Solver
    tension: float | None
    keep_range: bool | None
    bandwidth: Any
    rate: float | None
    channel_axis: int | None
    apart: tuple[int, ...]  #: all axes along which slices stand apart
    rulers: tuple[Ruler, ...]
    names: tuple[str, ...]

    def grid(self, region: Region, inside: np.ndarray) -> Grid:
        axes = (ruler.axis(span) for ruler, span in zip(self.rulers, region, strict=True))
        return Grid(tuple(axes), inside, self.names)

    def fill(self, damage: Damage, grid: Grid) -> Filled:
        """Restore by any model but sound."""
        shape = tuple(n for axis, n in enumerate(grid.inside.shape) if axis not in self.apart)
        choices = self.tension, self.keep_range, self.bandwidth
        return fill_planes(
            damage, grid, self._separate, field_model(self.model, self.solve, *choices, shape)
        )

    @property
    def _separate(self) -> tuple[int, ...]:
        # The smooth models solve all slices at once, as there may be one for every pixel.
        if self.model == "edges" or self.bandwidth is not None:
            return self.apart
        return () if self.channel_axis is None else (self.channel_axis,)

    def restore(self, damage: Damage, inside: np.ndarray | None, strict: bool) -> Reconstruction:
        """Restore an array in memory. If `strict`, every channel needs some good sample."""
        if self.model == "sound":
            solve = self.solve
            return restore_sound(damage, self.apart, self.rate, solve.maxiter, solve.progress)
        shape = damage.samples.shape
        inside = np.ones(shape, bool) if inside is None else inside
        filled = self.fill(damage, self.grid(tuple(slice(0, n) for n in shape), inside))
        require_good_samples(filled.good, strict)
        return filled.result()
