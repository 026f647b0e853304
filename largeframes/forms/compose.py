"""Products, stacks and sums of forms, and the rewriting that simplifies them.

A simplified product has its mask first, then all real scalings and whatever else is pointwise on
that side, and no two neighbours that could be merged.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import TypeGuard

import numpy as np

from largeframes import checks
from largeframes.forms.base import Field, Fields, Form, Gram, Reach, count
from largeframes.forms.pointwise import Mask, Selection, diagonal, scaling


class Product(Form):
    """Two or more factors. Make one with `product`."""

    def __init__(self, factors: Sequence[Form]) -> None:
        self._factors = tuple(factors)
        self.shape = factors[0].shape[0], factors[-1].shape[1]
        _inherit(self, factors)

    @property
    def factors(self) -> tuple[Form, ...]:
        return self._factors

    @property
    def H(self) -> Form:
        return product(*(factor.H for factor in reversed(self._factors)))

    @property
    def obstacle(self) -> str:
        return _first_obstacle(self._factors)

    def forward(self, x: np.ndarray) -> np.ndarray:
        for factor in reversed(self._factors):
            x = factor.forward(x)
        return x

    def adjoint(self, c: np.ndarray) -> np.ndarray:
        for factor in self._factors:
            c = factor.adjoint(c)
        return c

    def gram(self, weights: np.ndarray) -> Gram | None:
        gram, linear = Gram(weights, whole=True), True
        for factor in self._factors:
            # Entries off the diagonal reach the diagonal through all but a plain selection.
            plain = isinstance(factor, Selection) and factor.distinct_columns
            inner = factor.gram(gram.diagonal) if gram.whole or plain else None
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
        self.rows = _spans([member.shape[0] for member in members], own_rows)
        self.columns = _spans([member.shape[1] for member in members], own_columns)
        self.shape = self.rows[-1].stop, self.columns[-1].stop
        _inherit(self, members)

    @property
    def H(self) -> Form:
        return blocks([member.H for member in self.members], self.own_columns, self.own_rows)

    @property
    def obstacle(self) -> str:
        return _first_obstacle(self.members)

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

    def gram(self, weights: np.ndarray) -> Gram | None:
        grams = [each.gram(_part(weights, own)) for each, own in self._with(self.rows)]
        known = [gram for gram in grams if gram]
        if len(known) < len(grams) or not (self.own_rows or self.own_columns):
            return None
        diagonals = [gram.diagonal for gram in known]
        total = self._join(diagonals) if self.own_columns else np.asarray(sum(diagonals))
        return Gram(total, self.own_rows and all(gram.whole for gram in known))

    def reach(self, kept: np.ndarray | None) -> Reach:
        reaches = [
            each.reach(None if kept is None else kept[own]) for each, own in self._with(self.rows)
        ]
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
        if self.own_columns:
            return self._join(fields)
        # One member made for real signals makes them real, unless another would then be blind.
        strongest, weakest = reduce(np.maximum, fields), reduce(np.minimum, fields)
        agreed = np.where(strongest == Field.REAL_PART, weakest, strongest)
        return agreed if agreed.ndim else Field(int(agreed))

    def _join(self, values: Sequence) -> np.ndarray:
        """Join the members' answers, each one number or one for each of its columns."""
        pairs = zip(values, self.members, strict=True)
        return np.concatenate([np.broadcast_to(own, member.shape[1]) for own, member in pairs])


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
    factors = _merge(others if gain == 1 and others else [scaling(height, gain), *others])
    if any(map(_is_whole_mask, factors[1:])):  # one that cannot get out is just a diagonal
        inner = [diagonal(1.0 - f.dropped) if _is_whole_mask(f) else f for f in factors[1:]]
        factors = _merge([factors[0], *inner])
    return factors[0] if len(factors) == 1 else Product(factors)


def blocks(members: Sequence[Form], own_rows: bool, own_columns: bool) -> Form:
    """Return the simplified `Blocks` of `members`, whose masks move out if they can."""
    if len(members) == 1:
        return members[0]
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


def _inherit(composition: Form, parts: Sequence[Form]) -> None:
    composition.is_complex = any(part.is_complex for part in parts)
    composition.is_complex_linear = all(part.is_complex_linear for part in parts)
    names = [name for part in parts for name in part.name.split(", ")]
    composition.name = ", ".join(dict.fromkeys(names))


def _first_obstacle(parts: Sequence[Form]) -> str:
    return next(filter(None, (part.obstacle for part in parts)), "")


def _spans(sizes: list[int], own: bool) -> list[slice]:
    if not own:
        return [slice(0, size) for size in sizes]
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _part(values: np.ndarray, span: slice) -> np.ndarray:
    return values[span] if values.ndim else values
