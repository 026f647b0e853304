"""`SplitFrame`, a union of operators that live on a cluster's workers."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from largeframes.operators.base import FormOperator
from largeframes.operators.convert import as_operator, shape_of
from largeframes.operators.forms.base import Form
from largeframes.operators.forms.compose import blocks as union
from largeframes.operators.forms.split import Split
from largeframes.operators.simplify import simplify
from largeframes.support.workers.residents import Call, Lazy, Residents, Slots


class SplitFrame(FormOperator):
    r"""A union of operators that are spread over dask workers, for one large reconstruction.

    .. math:: T y = (T_1 y, \dots, T_k y), \qquad T^* c = \sum_i T_i^* c_i

    Each thread of each worker holds some consecutive blocks. `reconstruct` puts their coefficients
    beside them, and from then on only vectors of the signal's size, and scalars, travel. If a
    worker is lost, its blocks are built again on another, and the solve goes on.

    Parameters
    ----------
    blocks : sequence
        Operators or matrices with the same number of columns. A ``dask.delayed`` one is built on
        its worker, and never seen by the client. Building it again must give the same operator.
    client : distributed.Client or str, optional
        A client or a scheduler's address. By default the active client if there is one; without
        any, the blocks stay in this process. Only the workers that it has now are used.

    Notes
    -----
    The coefficients are flat, block after block, as those of ``pylops.VStack`` are. The workers
    let go of the blocks when the frame is deleted.

    Examples
    --------
    >>> import dask, numpy as np, largeframes as lf
    >>> frame = lf.SplitFrame([dask.delayed(np.eye)(2), [[1.0, 1.0]]])
    >>> lf.reconstruct(frame, [1.0, 2.0, 3.0]).x.round(6)
    array([1., 2.])
    """

    def __init__(self, blocks: Iterable[Any], *, client: Any = None) -> None:
        if not np.iterable(blocks) or hasattr(blocks, "dask") or getattr(blocks, "ndim", 0) == 2:
            raise TypeError(f"blocks must be a list of operators, got {type(blocks).__name__}")
        if not (blocks := list(blocks)):
            raise ValueError("blocks is empty")
        slots = Slots(client, most=len(blocks))
        built = Residents(slots, partial(_recipe, blocks, slots))
        outlines = [outline for share in built.each(_outlines) for outline in share]
        _check_columns(outlines)
        self._form = Split(built.derive(_union_form))
        alike = len({each.dims for each in outlines}) == 1
        dtype = np.result_type(*(each.dtype for each in outlines))
        dims = outlines[0].dims if alike else self._form.shape[1:]
        super().__init__(dtype=dtype, dims=dims, dimsd=self._form.shape[:1])

    @property
    def form(self) -> Split:
        return self._form

    def __getstate__(self) -> NoReturn:
        raise TypeError("a SplitFrame lives on its workers, and cannot be pickled or copied")


class _Outline(NamedTuple):
    columns: int
    dims: tuple[int, ...]
    dtype: np.dtype


def _recipe(blocks: list[Any], slots: Slots, slot: int) -> Call:
    first, last = (each * len(blocks) // len(slots) for each in (slot, slot + 1))
    return _build, first, Lazy(blocks[first:last])


def _build(first: int, blocks: Lazy, *held: Any) -> list[Any]:
    numbered = enumerate(blocks.compute(*held), first)
    return [as_operator(f"block {number}", block) for number, block in numbered]


def _outlines(operators: list[Any]) -> list[_Outline]:
    return [_Outline(int(each.shape[1]), shape_of(each.dims), each.dtype) for each in operators]


def _union_form(operators: list[Any]) -> Form:
    return union([simplify(each) for each in operators], True, False)


def _check_columns(outlines: list[_Outline]) -> None:
    for number, outline in enumerate(outlines):
        if outline.columns != outlines[0].columns:
            raise ValueError(
                f"block {number} has {outline.columns} columns, but block 0 has "
                f"{outlines[0].columns}; all blocks must take the same signal"
            )
