"""What readers return and writers are given."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from largeframes.support.packing import Packing


class ReadOptions(NamedTuple):
    """The user's answers to what a text file leaves open."""

    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    columns: Sequence[str] | None = None
    date_order: str | None = None
    series: bool = False  #: whether a table may have times and text beside its numbers
    by: Sequence[str] | None = None  #: the columns whose values tell the series of a long table
    along: str | None = None  #: the column of coordinates
    missing: Sequence[str] = ()  #: words that stand for gaps
    bare_series: bool | None = False  #: whether bare columns are series; None to judge by them
    #: Given the number of values, whether to leave them on disk, in a format that allows it.
    in_parts: Callable[[int], bool] | None = None


class Dimension(NamedTuple):
    name: str
    coordinates: np.ndarray | None = None
    attributes: dict[str, Any] | None = None  #: of the coordinates, such as their units


class Group(NamedTuple):
    """The rows of a table that make one series in each column."""

    name: str
    rows: np.ndarray | slice
    coordinates: np.ndarray | None = None


@dataclass
class Loaded:
    """A file's array, which may be sparse, and all that gives it meaning."""

    path: Path
    variable: str | None = None
    values: Any = None  #: in the units and the orientation that the file's users see
    in_parts: bool = False  #: whether `values` is a dask array, which has NaN for all gaps
    gaps: np.ndarray | None = None  #: besides NaN
    domain: np.ndarray | None = None  #: false at values that are neither data nor damage
    dimensions: list[Dimension] | None = None
    axes: str = ""  #: a letter for each axis, such as TZCYX, if the file names them
    spacing: dict[str, float] = field(default_factory=dict)  #: between samples, by those letters
    spacing_unit: str = ""
    channel_axis: int | None = None
    passive: list[int] = field(default_factory=list)  #: channels to pass through, such as alpha
    channel_names: list[str] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)  #: of a table of series
    words: np.ndarray | None = None  #: a mask of a table's cells that hold text among numbers
    attributes: dict[str, Any] = field(default_factory=dict)  #: that say whether values wrap round
    rate: int | None = None  #: of a recording
    full_scale: float | None = None  #: the greatest sample that a recording's integers can hold
    packing: Packing | None = None  #: how the values are stored, if not simply in their type
    unfit: str = ""  #: why smoothing these values would be meaningless, if it would
    metadata: list[str] = field(default_factory=list)  #: what any other format would lose
    details: Any = None  #: whatever the format's own `rewrite` needs
    notes: list[str] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        shape, dtype = list(map(int, self.values.shape)), self.values.dtype.name
        notes = [f"the variable {self.variable}", *self.notes] if self.variable else self.notes
        return {"path": str(self.path), "shape": shape, "dtype": dtype, "notes": notes}

    def unpack(self, stored: np.ndarray, packing: Packing) -> None:
        """Set the values and the gaps from the `stored` numbers."""
        self.values, self.gaps = packing.values(stored), packing.gaps(packing.typed(stored))
        self.packing = packing
        if packing.is_scaled:
            note = f"applied the scale {packing.scale:g} and the offset {packing.offset:g}"
            self.notes.append(note)

    def choose(self, names: Sequence[str], likely: Collection[str] | None = None) -> str:
        """Set and return the variable that was asked for, or else the only `likely` one."""
        likely = list(likely or names)
        if self.variable is None and len(likely) == 1:
            self.variable = likely[0]
        if self.variable is not None and self.variable in names:
            return self.variable
        if not names:
            raise ValueError("it holds no numeric array")
        raise ValueError(f"it holds {', '.join(likely)}; pick one, as in {self.path}:{likely[0]}")


class Output(NamedTuple):
    """A result, and for a restored one the file that it came from."""

    values: np.ndarray
    source: Loaded | None = None
    mended: np.ndarray | None = None  #: the values that were damaged, and have been replaced
    may_clip: bool = False
    rate: float | None = None
    keeps_integers: bool = True  #: whether to round to the source's, in a format that has floats

    def restoration(self) -> tuple[Loaded, np.ndarray]:
        """Return `source` and `mended`, both of which a `rewrite` always has."""
        assert self.source is not None
        assert self.mended is not None
        return self.source, self.mended

    def repack(self, stored: np.ndarray, packing: Packing) -> tuple[np.ndarray, list[str]]:
        """Return `stored` with the mended values in place, and notes. Others keep their bits."""
        _, mended = self.restoration()
        values, notes = packing.pack(self.values[mended], self.may_clip)
        result = np.array(packing.typed(stored))
        result[mended] = values
        return result.astype(stored.dtype, copy=False), notes


def require_matrix(output: Output) -> None:
    if len(shape := output.values.shape) > 2:
        raise ValueError(f"it cannot hold an array of shape {shape}; write .npy instead")


def require_real(output: Output) -> None:
    if output.values.dtype.kind == "c":
        raise ValueError("it cannot hold complex values; write .npy instead")
