"""How PyLops' tables of weights, and its windowed operators, are read. See `simplify.py`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pylops
from pylops import signalprocessing

from largeframes.kernels.transforms.fourier_plan import index_dtype
from largeframes.operators.convert import shape_of
from largeframes.operators.forms.base import Form, Repeated
from largeframes.operators.forms.compose import Table, product
from largeframes.operators.imaging_rules import blank, checked_rule
from largeframes.operators.rules import Members, UnrecognisedError
from largeframes.support import checks, memory

#: The rows, the columns and the weights of an operator's entries.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]

#: About how many bytes each entry of PyLops' table takes while it is being read.
_BYTES_PER_ENTRY = 120


def _table(entries_of: Callable[[Any], Entries], operator: Any, _members: Members) -> Form:
    rows, columns, weights = (each.ravel() for each in np.broadcast_arrays(*entries_of(operator)))
    height, width = shape_of(operator.shape)
    if np.iscomplexobj(weights):
        weights = weights.real
    return Table((height, width), rows, columns, weights.astype(_real(operator), copy=False))


def _real(operator: Any) -> np.dtype:
    return checks.precision(checks.working_dtype(operator.dtype))


def _spread_entries(operator: Any) -> Entries:
    """`Radon2D` and `Radon3D` are such operators too."""
    if not operator.usetable:
        raise UnrecognisedError("computes its table on the fly")
    if not memory.fits(_BYTES_PER_ENTRY * operator.table.size):
        raise UnrecognisedError("has a table that is too large to copy")
    table = operator.table.reshape(operator.shape[1], -1)
    places = np.flatnonzero(~np.isnan(table))
    index = index_dtype(max(table.size, operator.shape[0]))
    columns, traces = np.divmod(places.astype(index), index(table.shape[1]))
    rows = traces * index(operator.nt) + table.take(places).astype(index)
    if not operator.interp:
        return rows, columns, np.ones(())
    shares = operator.dtable.take(places).astype(_real(operator))
    rows, columns = np.column_stack([rows, rows + 1]), columns.repeat(2).reshape(-1, 2)
    return rows, columns, np.column_stack([1 - shares, shares])


def _bilinear_entries(operator: Any) -> Entries:
    dims = shape_of(operator.dims)
    numbers = np.arange(math.prod(dims)).reshape(*dims[:2], -1)
    down, right = (each.reshape(-1, 1) for each in (operator.weights_tb, operator.weights_lr))
    vertical = (operator.iava_t, 1 - down), (operator.iava_b, down)
    horizontal = (operator.iava_l, 1 - right), (operator.iava_r, right)
    corners = [(numbers[i, j], u * v) for i, u in vertical for j, v in horizontal]
    columns, weights = map(np.array, zip(*corners, strict=True))
    return np.arange(operator.shape[0]).reshape(columns.shape[1:]), columns, weights


def _windowed(operator: Any, members: Members) -> Form:
    """Return the inner operator on every window, and then the tapered sum of the windows."""
    dimsd, inner = shape_of(operator.dimsd), members.whole(operator.Op)
    bounds = getattr(operator, "dwins_inends", None) or [operator.dwin_inends]
    places = np.arange(math.prod(dimsd)).reshape(dimsd)
    lengths = [ends[0] - starts[0] for starts, ends in bounds] + list(dimsd[len(bounds) :])
    windows = np.lib.stride_tricks.sliding_window_view(places, lengths)
    rows = windows[np.ix_(*(starts for starts, _ in bounds))]
    counts, tapers = rows.shape[: len(bounds)], np.ones(())
    if operator.tapertype is not None:
        tapers = np.real(operator.taps)
        if not operator.savetaper:  # it has only the first, a middle and the last along each axis
            kept = (np.sign(np.arange(n)) + (np.arange(n) == n - 1) for n in counts)
            tapers = tapers[np.ix_(*kept)]
        others = [1] * (len(dimsd) - len(bounds))
        tapers = tapers.reshape(*counts, *others, *tapers.shape[len(bounds) :])
    weights = np.broadcast_to(tapers, rows.shape).astype(_real(operator)).ravel()
    summed = Table((places.size, rows.size), rows.ravel(), np.arange(rows.size), weights)
    if operator.simOp:
        return product(summed, inner)
    count = math.prod(counts)
    repeated = (each.repeated(count) or Repeated(each, count) for each in inner.factors)
    return product(summed, *repeated)


TABLE_RULES = [
    checked_rule(blank(pylops, "Spread"), partial(_table, _spread_entries)),
    checked_rule(blank(signalprocessing, "Bilinear"), partial(_table, _bilinear_entries)),
    *(
        checked_rule(blank(signalprocessing, name), _windowed)
        for name in ("Sliding1D", "Sliding2D", "Sliding3D", "Patch2D", "Patch3D")
    ),
]
