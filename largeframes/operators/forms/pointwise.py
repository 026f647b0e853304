"""Forms that only move, scale or drop entries."""

from functools import cached_property

import numpy as np

from largeframes.kernels.indexing import gather, scatter
from largeframes.operators.forms.base import (
    ONE,
    Field,
    Fields,
    Form,
    Gram,
    Reach,
    SelfAdjoint,
    count,
    uniform,
)
from largeframes.support import checks

#: Where a selection's entries lie along one side; None stands for 0, 1, 2 and so on to the end.
Indices = np.ndarray | None


class Selection(Form):
    """A sparse matrix whose k-th entry is ``gains[k]``, at ``rows[k]`` and ``columns[k]``.

    Identities, scalings, diagonals, restrictions, paddings and their adjoints all have this form.
    `gains` may be one number for all. `distinct` vouches that no row and no column is repeated.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        rows: Indices = None,
        columns: Indices = None,
        gains: np.ndarray = ONE,
        distinct: bool = False,
    ) -> None:
        self.shape, self.rows, self.columns, self.gains = shape, rows, columns, gains
        self.is_complex, self._distinct = gains.dtype.kind == "c", distinct
        self.entries = shape[0] if rows is None else len(rows)

    @cached_property
    def distinct_rows(self) -> bool:
        return self._distinct or _is_distinct(self.rows, self.shape[0])

    @cached_property
    def distinct_columns(self) -> bool:
        return self._distinct or _is_distinct(self.columns, self.shape[1])

    @property
    def is_one_to_one(self) -> bool:
        return self.distinct_rows and self.distinct_columns

    @property
    def is_pointwise(self) -> bool:  # type: ignore[override]
        return self.is_one_to_one

    @property
    def is_diagonal(self) -> bool:
        return self.rows is None and self.columns is None

    @property
    def is_unscaled(self) -> bool:
        return self.gains.ndim == 0 and self.gains == 1 and not self.is_complex

    @cached_property
    def H(self) -> "Selection":
        gains = np.asarray(self.gains.conj())
        return Selection(self.shape[::-1], self.columns, self.rows, gains, self._distinct)

    def has_places_of(self, other: "Selection") -> bool:
        pairs = (self.rows, other.rows), (self.columns, other.columns)
        return all(a is b or np.array_equal(np.asarray(a), np.asarray(b)) for a, b in pairs)

    def gains_by_row(self) -> np.ndarray:
        """Return the gain in each of its distinct rows, and 0 in those that are empty."""
        gains = np.broadcast_to(self.gains, self.entries)
        return gains if self.rows is None else scatter(gains[None], self.rows, self.shape[0])[0]

    def forward(self, x: np.ndarray) -> np.ndarray:
        values = x if self.columns is None else gather(x, self.columns)
        if not self.is_unscaled:
            dtype = checks.working_dtype(x.dtype, self.gains.dtype)
            values = np.multiply(values, self.gains, dtype=dtype)
        if self.rows is None:
            return values
        if self.distinct_rows:
            return scatter(values, self.rows, self.shape[0])
        result = np.zeros((len(x), self.shape[0]), values.dtype)
        for row, own in zip(result, values, strict=True):
            np.add.at(row, self.rows, own)
        return result

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        return self.H.forward(c)

    def merged(self, inner: Form) -> list[Form] | None:
        if isinstance(inner, Mask):
            return self._past_mask(inner)
        if not isinstance(inner, Selection):
            return None
        if inner.distinct_rows:
            return [self.after(inner)]
        return [inner.H.after(self.H).H] if self.distinct_columns else None

    def repeated(self, count: int) -> "Selection":
        rows, columns = (
            None if places is None else np.add.outer(np.arange(count) * size, places).ravel()
            for places, size in zip((self.rows, self.columns), self.shape, strict=True)
        )
        gains = np.tile(self.gains, count) if self.gains.ndim else self.gains
        shape = count * self.shape[0], count * self.shape[1]
        return Selection(shape, rows, columns, gains, self.is_one_to_one)

    def after(self, inner: "Selection") -> "Selection":
        """Return the product with a selection that has at most one entry in each row."""
        rows, gains, found = self.rows, self.gains, self.columns  # `found`: entries of `inner`
        if inner.rows is not None:
            entry_in_row = np.full(inner.shape[0], -1)
            entry_in_row[inner.rows] = np.arange(inner.entries)
            found = at(entry_in_row, found)
            if (found < 0).any():
                met = np.flatnonzero(found >= 0)
                rows, gains, found = pick(rows, met), at(gains, met), found[met]
        gains = np.asarray(gains * at(inner.gains, found))
        distinct = all(each._distinct or each.is_diagonal for each in (self, inner))
        shape = self.shape[0], inner.shape[1]
        return Selection(shape, rows, pick(inner.columns, found), gains, distinct)

    def _past_mask(self, mask: "Mask") -> list[Form] | None:
        """Move a mask outwards, where a solve takes it for erasures."""
        if not self.distinct_rows or (self.is_complex and not mask.is_complex_linear):
            return None
        dropped = np.zeros((self.shape[0], *mask.dropped.shape[1:]), bool)
        dropped[slice(None) if self.rows is None else self.rows] = at(mask.dropped, self.columns)
        return [Mask(dropped), self]

    def gram(self, weights: np.ndarray) -> Gram | None:
        if not self.distinct_rows:
            return None
        values = np.asarray(at(weights, self.rows) * np.abs(self.gains).astype(float) ** 2)
        if self.columns is not None:
            values = np.bincount(self.columns, np.broadcast_to(values, self.entries), self.shape[1])
        return Gram(values, whole=True)

    def reach(self, kept: np.ndarray | None) -> Reach:
        live = None if kept is None else at(kept, self.rows)
        if not self.gains.all():
            live = np.broadcast_to(self.gains != 0, self.entries) & (True if live is None else live)
        inputs = live
        if self.columns is not None and self.distinct_columns:
            live = np.ones(self.entries, bool) if live is None else live
            inputs = scatter(live[None], self.columns, self.shape[1])[0]
        elif self.columns is not None:
            inputs = np.zeros(self.shape[1], bool)
            inputs[self.columns if live is None else self.columns[live]] = True
        return Reach(inputs, min(count(inputs, self.shape[1]), count(kept, self.shape[0])))

    def input_field(self, wanted: Fields) -> Fields:
        if isinstance(wanted, Field) or self.is_complex:
            return super().input_field(wanted)
        fields = np.full(self.shape[1], uniform(wanted), np.int8)  # also of what is dropped
        np.maximum.at(fields, listed(self.columns, self.entries), at(wanted, self.rows))
        return fields


class Mask(SelfAdjoint):
    """Zeroes the `dropped` entries. With two columns, it drops real and imaginary parts apart."""

    is_pointwise = True

    def __init__(self, dropped: np.ndarray) -> None:
        self.dropped, self.shape = dropped, (len(dropped), len(dropped))
        self.is_complex_linear = dropped.ndim == 1

    def forward(self, x: np.ndarray) -> np.ndarray:
        # Selecting, unlike multiplying, also removes NaN.
        if self.is_complex_linear:
            return np.where(self.dropped, 0, x)
        real, imag = self.dropped.T
        return np.where(real, 0, x.real) + 1j * np.where(imag, 0, x.imag)

    def merged(self, inner: Form) -> list[Form] | None:
        return [Mask((self.dropped.T | inner.dropped.T).T)] if isinstance(inner, Mask) else None

    def gram(self, weights: np.ndarray) -> Gram | None:
        return Gram(weights * ~self.dropped, whole=True) if self.is_complex_linear else None

    def reach(self, kept: np.ndarray | None) -> Reach:
        gone = self.dropped if self.is_complex_linear else np.logical_and(*self.dropped.T)
        return diagonal(~gone).reach(kept)

    def input_field(self, wanted: Fields) -> Fields:
        return wanted


class RealPart(SelfAdjoint):
    """Drops imaginary parts, on the way into a transform that was made for real signals."""

    is_complex_linear = False
    is_pointwise = True

    def __init__(self, size: int) -> None:
        self.shape = size, size

    def forward(self, x: np.ndarray) -> np.ndarray:
        return x.real

    def gram(self, weights: np.ndarray) -> Gram:
        return Gram(weights, whole=True)

    def reach(self, kept: np.ndarray | None) -> Reach:
        return Reach(kept, count(kept, self.shape[0]))

    def input_field(self, wanted: Fields) -> Fields:
        return Field.REAL


def diagonal(gains: np.ndarray) -> Selection:
    """Return the diagonal matrix with these entries."""
    return Selection((len(gains), len(gains)), gains=gains)


def scaling(size: int, factor: complex = 1.0) -> Selection:
    """Return a multiple of the identity."""
    gain = np.asarray(factor, complex if np.iscomplexobj(factor) else float)
    return Selection((size, size), gains=gain)


def at(values: np.ndarray, places: Indices) -> np.ndarray:
    """Return the `values` at `places`; a single number stands for the same everywhere."""
    return values if places is None or values.ndim == 0 else values.take(places, axis=0)


def pick(places: Indices, chosen: Indices) -> Indices:
    """Return the `chosen` ones of some `places`."""
    return chosen if places is None else at(places, chosen)


def listed(places: Indices, size: int) -> np.ndarray:
    """Return `places` as an array."""
    return np.arange(size) if places is None else places


def _is_distinct(places: Indices, size: int) -> bool:
    if places is None or (places[1:] > places[:-1]).all():
        return True
    seen = np.zeros(size, bool)
    seen[places] = True
    return np.count_nonzero(seen) == len(places)
