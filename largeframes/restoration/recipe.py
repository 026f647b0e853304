"""All that `restore` is asked to do, apart from the arrays that it is to be done to."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from largeframes.problem.model.result import Reconstruction
from largeframes.restoration.damage import NO_GOOD_SAMPLES, Damage
from largeframes.restoration.fields import (
    FillArray,
    Filled,
    fill_angles,
    fill_periodic,
    fill_planes,
)
from largeframes.restoration.grid import Grid, Ruler
from largeframes.restoration.models.bandlimited import BandLimited
from largeframes.restoration.models.base import Model, Solver
from largeframes.restoration.models.edges import Edges
from largeframes.restoration.models.series import Autoregressive, ValidatedSeries
from largeframes.restoration.models.smooth import Smooth
from largeframes.restoration.models.sound import Sound, restore_sound
from largeframes.restoration.models.validated import Validated

Region = tuple[slice, ...]

MODELS: dict[str, type[Model]] = {
    each.name: each for each in (Smooth, Validated, Autoregressive, Edges, Sound)
}

#: Without a model's name, any of these asks for smoothness.
_SMOOTH_ARGUMENTS = {"tension", "keep_range", "bandwidth"}


@dataclass(frozen=True)
class Recipe:
    model: Model
    solve: Solver
    channel_axis: int | None
    apart: tuple[int, ...]  #: all axes along which slices stand apart
    rulers: tuple[Ruler, ...]
    names: tuple[str, ...]
    is_default: bool = False  #: whether no model was named
    periodic: tuple[int, ...] = ()
    modulus: float | None = None
    must_cycle: bool = False  #: whether those two were asked for, and not read from attributes

    def grid(self, region: Region, inside: np.ndarray) -> Grid:
        axes = (ruler.axis(span) for ruler, span in zip(self.rulers, region, strict=True))
        return Grid(tuple(axes), inside, self.names)

    def fill(self, damage: Damage, grid: Grid) -> Filled:
        """Restore by any model that works on planes."""
        separate = self.apart
        if self.model.fills_slices_together:
            separate = () if self.channel_axis is None else (self.channel_axis,)
        by_model = partial(self.model.fill, solve=self.solve)
        fill: FillArray = partial(fill_planes, separate=separate, fill=by_model)
        for axis in self.periodic:
            fill = partial(fill_periodic, fill, axis)
        if self.modulus is not None:
            fill = partial(fill_angles, fill, self.modulus)
        return fill(damage, grid)

    def restore(self, damage: Damage, inside: np.ndarray | None, strict: bool) -> Reconstruction:
        """Restore an array in memory. If `strict`, every channel needs some good sample."""
        if self.model.is_for_recordings:
            solve, rate = self.solve, self.model.argument("rate")
            return restore_sound(damage, self.apart, rate, solve.maxiter, solve.progress)
        shape = damage.samples.shape
        inside = np.ones(shape, bool) if inside is None else inside
        filled = self.fill(damage, self.grid(tuple(slice(0, n) for n in shape), inside))
        if not (all(filled.good) if strict else any(filled.good)):
            raise ValueError(NO_GOOD_SAMPLES)
        return filled.result()


def read_model(name: Any, arguments: dict[str, Any], is_series: bool) -> Model:
    """Return the model of this name, and refuse any of the `arguments` that it would ignore."""
    given = {key: value for key, value in arguments.items() if value is not None}
    if name is None:
        name = "auto" if is_series and not _SMOOTH_ARGUMENTS & set(given) else "smooth"
    if not (isinstance(name, str) and name in MODELS):
        raise ValueError(f"model must be one of {', '.join(map(repr, MODELS))}, got {name!r}")
    if "noise" in given and "bandwidth" not in given:
        raise ValueError(
            "noise applies only with bandwidth; other models keep good samples as they are"
        )
    kind, chosen = MODELS[name], f"model={name!r}"
    if kind is Smooth and "bandwidth" in given:
        kind, chosen = BandLimited, "bandwidth"
    if kind is Validated and is_series and "tension" not in given:
        kind = ValidatedSeries
    for key, value in given.items():
        is_harmless = key == "keep_range" and not value and kind in (Edges, BandLimited)
        if key not in (*kind.own_arguments(), *kind.also_takes) and not is_harmless:
            raise ValueError(f"{key} cannot be used with {chosen}")
    return kind(**{key: given[key] for key in kind.own_arguments() if key in given})
