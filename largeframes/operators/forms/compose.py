"""Products, stacks and sums of forms, and the rewriting that simplifies them.

A simplified product has its mask first, then all real scalings and whatever else is pointwise on
that side, and no two neighbours that could be merged.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate, pairwise, takewhile
from typing import TypeGuard

import numpy as np
import scipy.sparse

from largeframes.kernels.transforms.fourier_plan import index_dtype
from largeframes.operators.forms.base import Field, Fields, Form, Gram, Reach, Stationary, count
from largeframes.operators.forms.foreign import Explicit
from largeframes.operators.forms.pointwise import (
    Mask,
    RealPart,
    Selection,
    diagonal,
    listed,
    scaling,
)
from largeframes.support import checks


class Table(Explicit):
    """A sparse matrix whose entries are `weights`, at `rows` and `columns`. Repeats add up."""

    transforms, obstacle = ("table",), ""

    def __init__(
        self, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray, weights: np.ndarray
    ) -> None:
        index = index_dtype(max(*shape, len(weights)))
        rows, columns = rows.astype(index, copy=False), columns.astype(index, copy=False)
        if (columns[1:] >= columns[:-1]).all():  # as a spreading is, which then needs no sorting
            every: np.ndarray = np.arange(shape[1] + 1, dtype=index)
            starts: np.ndarray = np.searchsorted(columns, every).astype(index)
            super().__init__(scipy.sparse.csc_array((weights, rows, starts), shape))
        else:
            super().__init__(scipy.sparse.csr_array((weights, (rows, columns)), shape))


class Product(Form):
    """Two or more factors. Make one with `product`."""

    def __init__(self, factors: Sequence[Form]) -> None:
        self._factors = tuple(factors)
        self.shape = factors[0].shape[0], factors[-1].shape[1]
        self.inherit(factors)
        self._outer = list(takewhile(_passes_weights, factors[:-1]))
        self._core, *self._inner = factors[len(self._outer) :]
        self.has_fast_normal = self._core.has_fast_normal

    @property
    def factors(self) -> tuple[Form, ...]:
        return self._factors

    @property
    def H(self) -> Form:
        return product(*(factor.H for factor in reversed(self._factors)))

    def forward(self, x: np.ndarray) -> np.ndarray:
        for factor in reversed(self._factors):
            x = factor.forward(x)
        return x

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        for factor in self._factors:
            c = factor.adjoint(c)
        return c

    def _core_weights(self, weights: np.ndarray) -> np.ndarray:
        for factor in self._outer:
            gram = factor.gram(weights)
            assert gram is not None
            weights = gram.diagonal
        return weights

    def normal(self, weights: np.ndarray) -> Form:
        normal = self._core.normal(self._core_weights(weights))
        for factor in self._inner:
            normal = normal.sandwiched(factor)
        return normal

    def stationary(self, weights: np.ndarray) -> Stationary | None:
        if not all(isinstance(factor, RealPart) for factor in self._inner):
            return None
        return self._core.stationary(self._core_weights(weights))

    def gram(self, weights: np.ndarray) -> Gram | None:
        gram, linear = Gram(weights, whole=True), True
        for factor in self._factors:
            # Entries off the diagonal reach the diagonal through all but a pointwise factor.
            inner = factor.gram(gram.diagonal) if gram.whole or factor.is_pointwise else None
            if inner is None or (factor.is_complex and not linear):
                return None
            gram = Gram(inner.diagonal, gram.whole and inner.whole)
            linear &= factor.is_complex_linear
        return gram

    def reach(self, kept: np.ndarray | None) -> Reach:
        rank = self.shape[1]
        for factor in self._factors:
            kept, own = factor.reach(kept)
            rank = min(rank, own)
        return Reach(kept, rank)

    def input_field(self, wanted: Fields) -> Fields:
        for factor in self._factors:
            wanted = factor.input_field(wanted)
        return wanted


class Blocks(Form):
    """Members that each have their own rows or share all, and likewise their columns.

    A union has its own rows for each member, a block diagonal also its own columns, and a sum
    neither. Make one with `blocks`.
    """

    def __init__(self, members: Sequence[Form], own_rows: bool, own_columns: bool) -> None:
        self.members, self.own_rows, self.own_columns = tuple(members), own_rows, own_columns
        heights, widths = ([member.shape[side] for member in members] for side in (0, 1))
        self.rows = consecutive(heights) if own_rows else [slice(0, n) for n in heights]
        self.columns = consecutive(widths) if own_columns else [slice(0, n) for n in widths]
        self.shape = self.rows[-1].stop, self.columns[-1].stop
        self.inherit(members)
        self.has_fast_normal = own_rows and any(member.has_fast_normal for member in members)

    @property
    def H(self) -> Form:
        return blocks([member.H for member in self.members], self.own_columns, self.own_rows)

    def scaled(self, factor: float) -> Form | None:
        members = [scaled for member in self.members if (scaled := member.scaled(factor))]
        complete = len(members) == len(self.members)
        return Blocks(members, self.own_rows, self.own_columns) if complete else None

    def forward(self, x: np.ndarray) -> np.ndarray:
        parts = (each.forward(x[:, own]) for each, own in self._with(self.columns))
        return self._assemble(x, parts, self.rows)

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        parts = (each.adjoint(c[:, own]) for each, own in self._with(self.rows))
        return self._assemble(c, parts, self.columns)

    def _with(self, spans: list[slice]) -> Iterator[tuple[Form, slice]]:
        return zip(self.members, spans, strict=True)

    def _assemble(
        self, source: np.ndarray, parts: Iterator[np.ndarray], spans: list[slice]
    ) -> np.ndarray:
        """Place or add each part before the next is computed, as they may share a buffer."""
        result, filled = None, 0
        for part, span in zip(parts, spans, strict=True):
            dtype = checks.working_dtype(source.dtype, part.dtype)
            if result is None:
                result = np.empty((len(source), spans[-1].stop), dtype)
            elif dtype.kind == "c" != result.dtype.kind:
                result = result.astype(dtype)
            if span.start < filled:
                result[:, span] += part
            else:
                result[:, span], filled = part, span.stop
        assert result is not None
        return result

    def normal(self, weights: np.ndarray) -> Form:
        if not self.own_rows:
            return super().normal(weights)
        normals = [each.normal(_part(weights, own)) for each, own in self._with(self.rows)]
        return blocks(normals, self.own_columns, self.own_columns)

    def sandwiched(self, inner: Form) -> Form:
        """A block diagonal between a union and its adjoint is a sum, if their blocks match."""
        is_union = isinstance(inner, Blocks) and inner.own_rows and not inner.own_columns
        if not (isinstance(inner, Blocks) and is_union and inner.rows == self.columns):
            return super().sandwiched(inner)
        pairs = zip(self.members, inner.members, strict=True)
        return blocks([own.sandwiched(member) for own, member in pairs], False, False)

    def stationary(self, weights: np.ndarray) -> Stationary | None:
        if self.own_columns or not self.own_rows:
            return None
        return stationary_sum([(each, _part(weights, own)) for each, own in self._with(self.rows)])

    def gram(self, weights: np.ndarray) -> Gram | None:
        grams = [each.gram(_part(weights, own)) for each, own in self._with(self.rows)]
        known = [gram for gram in grams if gram]
        if len(known) < len(grams) or not (self.own_rows or self.own_columns):
            return None
        diagonals = [gram.diagonal for gram in known]
        total = self._join(diagonals) if self.own_columns else np.asarray(sum(diagonals))
        return Gram(total, self.own_rows and all(gram.whole for gram in known))

    def reach(self, kept: np.ndarray | None) -> Reach:
        members = self._with(self.rows)
        reaches = [each.reach(None if kept is None else kept[own]) for each, own in members]
        read = [np.array(True) if reach.inputs is None else reach.inputs for reach in reaches]
        either = self._join(read) if self.own_columns else reduce(np.logical_or, read)
        inputs = None if np.all(either) else either
        rank = sum(reach.rank for reach in reaches)
        return Reach(inputs, min(rank, count(inputs, self.shape[1]), count(kept, self.shape[0])))

    def input_field(self, wanted: Fields) -> Fields:
        fields = [
            each.input_field(wanted if isinstance(wanted, Field) else wanted[own])
            for each, own in self._with(self.rows)
        ]
        return self._join(fields) if self.own_columns else agreed_field(fields)

    def _join(self, values: Sequence) -> np.ndarray:
        """Join the members' answers, each one number or one for each of its columns."""
        pairs = zip(values, self.members, strict=True)
        return np.concatenate([np.broadcast_to(own, member.shape[1]) for own, member in pairs])


def agreed_field(fields: Sequence[Fields]) -> Fields:
    """One member made for real signals makes them real, unless another needs imaginary parts."""
    strongest, weakest = reduce(np.maximum, fields), reduce(np.minimum, fields)
    agreed = np.where(strongest == Field.REAL_PART, weakest, strongest)
    return agreed if agreed.ndim else Field(int(agreed))


def product(*forms: Form) -> Form:
    """Return the simplified product of `forms`, outermost first."""
    given = [factor for form in forms for factor in form.factors]
    height = given[0].shape[0]
    gain, others = 1.0, []
    for factor in given:
        if isinstance(factor, Selection) and _is_real_scaling(factor):
            gain *= float(factor.gains)  # it commutes with every real-linear map
        else:
            others.append(factor)
    factors = _merge(_with_gain(others, gain, height))
    if any(map(_is_whole_mask, factors[1:])):  # one that cannot get out is just a diagonal
        inner = [diagonal(1.0 - f.dropped) if _is_whole_mask(f) else f for f in factors[1:]]
        factors = _merge([factors[0], *inner])
    return factors[0] if len(factors) == 1 else Product(factors)


def blocks(members: Sequence[Form], own_rows: bool, own_columns: bool) -> Form:
    """Return the simplified `Blocks` of `members`, whose masks move out if they can."""
    if len(members) == 1:
        return members[0]
    if not (own_rows or own_columns) and (total := _merged_sum(members)):
        return total
    split = [split_mask(member) for member in members]
    masks = [dropped for dropped, _ in split if dropped is not None]
    if not own_rows or not masks:
        return Blocks(members, own_rows, own_columns)
    core = Blocks([form for _, form in split], own_rows, own_columns)
    whole = np.zeros((core.shape[0], 2)[: max(mask.ndim for mask in masks)], bool)
    for (dropped, _), span in zip(split, core.rows, strict=True):
        if dropped is not None:
            whole[span].T[...] = dropped.T
    return product(Mask(whole), core)


def split_mask(form: Form) -> tuple[np.ndarray | None, Form]:
    """Return what a simplified form's mask drops, and the form without it."""
    first, *rest = form.factors
    if not isinstance(first, Mask):
        return None, form
    return first.dropped, product(*rest) if rest else scaling(form.shape[0])


def stationary_sum(terms: Sequence[tuple[Form, np.ndarray]]) -> Stationary | None:
    """Return the convolution that a sum of ``T* W T`` is close to, given each ``T`` and ``W``."""
    parts, level = [], 0.0
    for form, weights in terms:
        if part := form.stationary(weights):
            parts.append(part)
        elif (gram := form.gram(weights)) and gram.whole:
            level += float(gram.diagonal.mean())
        else:
            return None
    if len({part.grid for part in parts}) != 1:
        return None
    sides = np.max([part.lags.shape for part in parts], axis=0)
    margins = [(sides - part.lags.shape)[:, None] // 2 for part in parts]
    padded = (np.pad(part.lags, np.tile(m, 2)) for part, m in zip(parts, margins, strict=True))
    lags = np.asarray(sum(padded))
    lags[tuple(sides // 2)] += level
    return Stationary(parts[0].grid, lags)


def _with_gain(factors: list[Form], gain: float, height: int) -> list[Form]:
    """Return `factors` with a real `gain`: in one that can take it for nothing, or in front."""
    if gain == 1 and factors:
        return factors
    for place, factor in enumerate(factors):
        if scaled := factor.scaled(gain):
            return [*factors[:place], scaled, *factors[place + 1 :]]
    return [scaling(height, gain), *factors]


def _merged_sum(terms: Sequence[Form]) -> Form | None:
    selections = [each for each in terms if isinstance(each, Selection) and not each.is_complex]
    if len(selections) == len(terms) and not all(each.is_diagonal for each in selections):
        entries = (
            (listed(s.rows, s.entries), listed(s.columns, s.entries), s.gains + np.zeros(s.entries))
            for s in selections
        )
        return Table(terms[0].shape, *map(np.concatenate, zip(*entries, strict=True)))
    total: Form | None = terms[0]
    for term in terms[1:]:
        total = total and total.added(term)
    return total


def _passes_weights(form: Form) -> bool:
    """Return whether ``form* W form`` is diagonal."""
    return _is_whole_mask(form) or (isinstance(form, Selection) and form.distinct_rows)


def _merge(pending: list[Form]) -> list[Form]:
    """Rewrite pairs of neighbours until none can be."""
    done: list[Form] = []
    while pending:
        factor, *pending = pending
        if done and (simpler := done[-1].merged(factor)) is not None:
            done.pop()
            pending = [*simpler, *pending]
        else:
            done.append(factor)
    return done


def _is_real_scaling(form: Selection) -> bool:
    return form.is_diagonal and form.gains.ndim == 0 and not form.is_complex


def _is_whole_mask(form: Form) -> TypeGuard[Mask]:
    return isinstance(form, Mask) and form.is_complex_linear


def consecutive(sizes: list[int]) -> list[slice]:
    """Return the spans of parts that are laid end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _part(values: np.ndarray, span: slice) -> np.ndarray:
    return values[span] if values.ndim else values
