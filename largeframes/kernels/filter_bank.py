"""Two-channel periodic filter banks along one axis: wavelet analysis and synthesis alike.

Two input *streams* give two output streams, each of which is every sample along the axis or every
other one. With one 2 × 2 matrix for each shift,

    out[i] = Σ_t matrix[t] · in[i + shift[t]]

Analysis takes the even and the odd samples to the two bands, and its adjoint goes back with the
matrices transposed and the shifts negated.
"""

from typing import NamedTuple

import numpy as np

from largeframes.kernels.runtime import pool
from largeframes.kernels.runtime.jit import kernel, reduction
from largeframes.kernels.runtime.simd import VECTOR_BYTES, Cell, Index, Memory, codelet

_PIECE_SIZE = 1024


class Stream(NamedTuple):
    """Sample ``i`` lies at ``first + (step · i + offset) % period`` along the middle axis."""

    values: np.ndarray  #: contiguous, with three axes
    first: int
    step: int
    offset: int
    period: int


@codelet
def _mix_vectors(
    low: Memory,
    high: Memory,
    a: Memory,
    b: Memory,
    starts: Memory,
    matrices: Memory,
    terms: Index,
    count: Index,
) -> None:
    """A cell holds a vector of each output, and stays in registers through all the terms."""
    total = low.variable()
    for vector in count.range():
        here = vector * low.lanes
        total[0] = Cell(low.builder, low.vector(here), low.vector(here)).zero()
        for t in terms.range():
            for side, source in enumerate((a, b)):
                gains = Cell(low.builder, *(matrices.spread(t * 4 + side + k) for k in (0, 2)))
                total[0] = gains.scaled(source.vector(starts[t * 2 + side] + here), plus=total[0])
        low.set_vector(here, total[0].real)
        high.set_vector(here, total[0].imag)


@reduction
def _mix(
    low: np.ndarray,
    high: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    starts: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """Fill `low` and `high`. Term ``t`` reads from its two `starts` past `a` and `b`.

    Those may be the first rows of larger arrays, and the reads then go on into the other rows.
    """
    lanes = VECTOR_BYTES // low.itemsize
    _mix_vectors(low, high, a, b, starts, matrices, len(matrices), len(low) // lanes)
    for i in range(len(low) // lanes * lanes, len(low)):
        one = other = 0.0
        for t in range(len(matrices)):
            of_a, of_b = a[starts[2 * t] + i], b[starts[2 * t + 1] + i]
            one += matrices[t, 0, 0] * of_a + matrices[t, 0, 1] * of_b
            other += matrices[t, 1, 0] * of_a + matrices[t, 1, 1] * of_b
        low[i], high[i] = one, other


@reduction
def _place(stream: Stream, i: int) -> int:
    return stream.first + (stream.step * i + stream.offset) % stream.period


@reduction
def _move(stream: Stream, line: np.ndarray, start: int, run: np.ndarray, writes: bool) -> None:
    """Copy a stream's samples from `start` on, which lie in `line`, into `run`; or back."""
    done = 0
    while done < len(run):
        place = _place(stream, start + done)
        count = min(len(run) - done, -((place - stream.first - stream.period) // stream.step))
        far, near = line[place:], run[done : done + count]
        if stream.step == 1:
            source, target = (near, far) if writes else (far, near)
            for i in range(count):
                target[i] = source[i]
        elif writes:
            for k in range(np.uint64(count)):  # unsigned, or it would not be vectorised
                far[k + k] = near[k]
        else:
            for k in range(np.uint64(count)):
                near[k] = far[k + k]
        done += count


@kernel
def _across_rows(
    first: int,
    last: int,
    fields: tuple,
    count: int,
    matrices: np.ndarray,
    shifts: np.ndarray,
    workspace: tuple,
) -> None:
    scratch, starts = workspace
    a, b, low, high = Stream(*fields[0]), Stream(*fields[1]), Stream(*fields[2]), Stream(*fields[3])
    width = a.values.shape[2]
    for unit in range(first, last):
        outer, i = unit // count, unit % count
        for t in range(len(shifts)):
            starts[2 * t] = _place(a, i + shifts[t]) * width
            starts[2 * t + 1] = _place(b, i + shifts[t]) * width
        other = high.values[outer, _place(high, i)] if high.step else scratch[0]
        one = low.values[outer, _place(low, i)]
        _mix(one, other, a.values[outer, 0], b.values[outer, 0], starts, matrices)


@kernel
def _along_rows(
    first: int,
    last: int,
    fields: tuple,
    count: int,
    matrices: np.ndarray,
    shifts: np.ndarray,
    workspace: tuple,
) -> None:
    scratch, starts = workspace
    a, b, low, high = Stream(*fields[0]), Stream(*fields[1]), Stream(*fields[2]), Stream(*fields[3])
    least, halo = min(shifts[0], shifts[-1]), abs(shifts[-1] - shifts[0])
    piece = scratch.shape[1] - halo
    pieces = -(-count // piece)
    for t in range(len(shifts)):
        starts[2 * t] = starts[2 * t + 1] = shifts[t] - least
    for unit in range(first, last):
        outer, start = unit // pieces, unit % pieces * piece
        size = min(piece, count - start)
        of_a, of_b = scratch[0][: size + halo], scratch[1][: size + halo]
        one, other = scratch[2][:size], scratch[3][:size]
        _move(a, a.values[outer], start + least, of_a, False)
        _move(b, b.values[outer], start + least, of_b, False)
        _mix(one, other, of_a, of_b, starts, matrices)
        _move(low, low.values[outer], start, one, True)
        if high.step:
            _move(high, high.values[outer], start, other, True)


def run(streams: list[Stream], count: int, matrices: np.ndarray, shifts: np.ndarray) -> None:
    """Write `count` samples of the last two `streams`. A last one with a step of 0 is dropped.

    The `shifts` must be in order.
    """
    values = streams[0].values
    halo, threads = abs(int(shifts[-1] - shifts[0])), pool.threads_for(values.size)
    loop, units, shape = _across_rows, len(values) * count, (1, values.shape[2])
    if values.shape[2] == 1:
        piece = max(_PIECE_SIZE, halo)
        streams = [Stream(each.values[:, :, 0], *each[1:]) for each in streams]
        loop, units, shape = _along_rows, len(values) * -(-count // piece), (4, piece + halo)
    starts = 2 * len(shifts) + 16  # which keeps those of two threads a cache line apart
    scratch = [(np.empty(shape, values.dtype), np.empty(starts, int)) for _ in range(threads)]
    arguments = tuple(map(tuple, streams)), count, matrices.astype(values.dtype, "C"), shifts
    pool.run(loop, units, threads, *arguments, scratch=scratch)
