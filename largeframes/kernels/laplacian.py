"""The Laplacian on an uneven grid with a domain, and the steps of a multigrid cycle on it.

Arrays are flat and span the whole grid, but only *runs* along the last axis are visited, so that
the cost follows the damage and not the size of the array.
"""

from typing import NamedTuple

import numpy as np

from largeframes.kernels.runtime.jit import helper, kernel, reduction

#: No run is longer, so that its values stay in the first-level cache.
LONGEST_RUN = 512

# The rows of `Mesh.cells`.
BEFORE = 0
AFTER = 1
WIDTH = 2

# The actions of `sweep`.
LAPLACIAN = 0
BEGIN = 1
RELAX = 2
RESIDUAL = 3


class Mesh(NamedTuple):
    """Tables that have one column for each position along the first axis, then the second, ..."""

    shape: np.ndarray
    cells: np.ndarray  #: the coupling of the cell `BEFORE` and `AFTER`, and the cell's own `WIDTH`
    inside: np.ndarray  #: flat, and 1 within the domain; empty if that is everywhere
    runs: np.ndarray  #: each row has a start and a length


@reduction
def _along(mesh: Mesh, source: np.ndarray, start: int, out: np.ndarray) -> None:
    """Write the couplings along the last axis. The very first and last cells have only one."""
    inside, is_open = mesh.inside, len(mesh.inside) == 0
    column = mesh.cells.shape[1] - mesh.shape[-1] + start % mesh.shape[-1]
    down, up = mesh.cells[BEFORE][column:], mesh.cells[AFTER][column:]
    skip, count = int(start == 0), min(len(out), len(source) - 1 - start)
    if skip:
        out[0] = up[0] * (is_open or inside[1] != 0) * (source[1] - source[0])
    if count < len(out):
        out[-1] = down[count] * (is_open or inside[-2] != 0) * (source[-2] - source[-1])
    start, out, down, up = start + skip, out[skip:count], down[skip:], up[skip:]
    low, here, high = source[start - 1 :], source[start:], source[start + 1 :]
    if is_open:
        for i in range(len(out)):
            out[i] = down[i] * (low[i] - here[i]) + up[i] * (high[i] - here[i])
        return
    below, above = inside[start - 1 :], inside[start + 1 :]
    for i in range(len(out)):
        out[i] = down[i] * below[i] * (low[i] - here[i]) + up[i] * above[i] * (high[i] - here[i])


@reduction
def _across(
    mesh: Mesh, source: np.ndarray, start: int, stride: int, place: int, out: np.ndarray
) -> None:
    """Add the couplings along another axis."""
    down, up = mesh.cells[BEFORE, place], mesh.cells[AFTER, place]
    before, after = start - stride * (down > 0), start + stride * (up > 0)
    low, here, high = source[before:], source[start:], source[after:]
    if len(mesh.inside) == 0:
        for i in range(len(out)):
            out[i] += down * (low[i] - here[i]) + up * (high[i] - here[i])
        return
    below, above = mesh.inside[before:], mesh.inside[after:]
    for i in range(len(out)):
        out[i] += down * below[i] * (low[i] - here[i]) + up * above[i] * (high[i] - here[i])


@reduction
def _laplacian(mesh: Mesh, source: np.ndarray, start: int, out: np.ndarray) -> float:
    """Write the Laplacian along one run, and return the run's cross-section."""
    _along(mesh, source, start, out)
    stride, section = mesh.shape[-1], 1.0
    table = mesh.cells.shape[1] - stride
    for axis in range(len(mesh.shape) - 2, -1, -1):
        table -= mesh.shape[axis]
        place = table + start // stride % mesh.shape[axis]
        _across(mesh, source, start, stride, place, out)
        section *= mesh.cells[WIDTH, place]
        stride *= mesh.shape[axis]
    return section


@kernel
def sweep(
    first: int,
    last: int,
    action: int,
    fields: tuple,
    tension: float,
    step: float,
    scales: np.ndarray,
    rhs: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Do `action` on some runs.

    `LAPLACIAN` writes that of `source`. `BEGIN` writes ``step * scales * rhs``. For the others
    `source` is the Laplacian of a correction: `RESIDUAL` writes the rhs that this leaves, and
    `RELAX` adds ``step * scales`` times that.
    """
    mesh = Mesh(*fields)
    widths = mesh.cells[WIDTH][-mesh.shape[-1] :]
    for run in range(first, last):
        start, count = mesh.runs[run, 0], mesh.runs[run, 1]
        out, given, scale = target[start : start + count], rhs[start:], scales[start:]
        if action == BEGIN:
            for i in range(count):
                out[i] = step * scale[i] * given[i]
            continue
        section = _laplacian(mesh, source, start, out if action == LAPLACIAN else scratch[:count])
        if action == LAPLACIAN:
            continue
        width, once = widths[start % mesh.shape[-1] :], source[start:]
        bending, stretching = section * (1 - tension), section * tension
        if action == RESIDUAL:
            for i in range(count):
                out[i] = given[i] - width[i] * (bending * scratch[i] - stretching * once[i])
            continue
        for i in range(count):
            left = given[i] - width[i] * (bending * scratch[i] - stretching * once[i])
            out[i] += step * scale[i] * left


class Parents(NamedTuple):
    """For each column of a `Mesh`'s tables, the two coarse cells that it is interpolated from."""

    places: np.ndarray  #: along their axis, times its stride
    shares: np.ndarray
    gains: np.ndarray  #: flat; 0 unless a cell is free, and more than 1 if it lacks a parent


@helper
def _parent_line(shape: np.ndarray, parents: Parents, start: int, corner: int) -> tuple[int, float]:
    """Return where one of the coarse lines around a run begins, and its share."""
    stride, base, share = shape[-1], 0, 1.0
    table = parents.places.shape[1] - stride
    for axis in range(len(shape) - 2, -1, -1):
        table -= shape[axis]
        side, place = corner >> axis & 1, table + start // stride % shape[axis]
        base += parents.places[side, place]
        share *= parents.shares[side, place]
        stride *= shape[axis]
    return base, share


@kernel
def transfer(
    first: int,
    last: int,
    downwards: bool,
    shape: np.ndarray,
    runs: np.ndarray,
    fields: tuple,
    fine: np.ndarray,
    coarse: np.ndarray,
) -> None:
    """Add the interpolation of `coarse` to `fine`; or, `downwards`, add its adjoint to `coarse`."""
    parents = Parents(*fields)
    for run in range(first, last):
        start, count = runs[run, 0], runs[run, 1]
        column = parents.places.shape[1] - shape[-1] + start % shape[-1]
        values, gains = fine[start:], parents.gains[start:]
        for corner in range(1 << len(shape)):
            base, share = _parent_line(shape, parents, start, corner)
            if share == 0:
                continue
            side, line = corner >> (len(shape) - 1), coarse[base:]
            places, shares = parents.places[side][column:], parents.shares[side][column:]
            if downwards:
                for i in range(count):
                    line[np.uint64(places[i])] += share * shares[i] * gains[i] * values[i]
            else:
                for i in range(count):
                    values[i] += share * shares[i] * gains[i] * line[np.uint64(places[i])]
