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

_PIECE = 1024


class Stream(NamedTuple):
    """Sample ``i`` lies at ``first + (step · i + offset) % period`` along the middle axis."""

    values: np.ndarray  #: contiguous, with three axes
    first: int
    step: int
    offset: int
    period: int


@reduction
def _mix(
    low: np.ndarray, high: np.ndarray, a: np.ndarray, b: np.ndarray, matrix: np.ndarray, adds: bool
) -> None:
    aa, ab, ba, bb = matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]
    if adds:
        for i in range(len(low)):
            one, other = a[i], b[i]
            low[i] += aa * one + ab * other
            high[i] += ba * one + bb * other
    else:
        for i in range(len(low)):
            one, other = a[i], b[i]
            low[i] = aa * one + ab * other
            high[i] = ba * one + bb * other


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
            for i in range(count):
                far[2 * i] = near[i]
        else:
            for i in range(count):
                near[i] = far[2 * i]
        done += count


@kernel
def _across_rows(
    first: int,
    last: int,
    fields: tuple,
    count: int,
    matrices: np.ndarray,
    shifts: np.ndarray,
    scratch: np.ndarray,
) -> None:
    a, b, low, high = Stream(*fields[0]), Stream(*fields[1]), Stream(*fields[2]), Stream(*fields[3])
    width = a.values.shape[2]
    for unit in range(first, last):
        outer, i = unit // count, unit % count
        for start in range(0, width, _PIECE):
            one = low.values[outer, _place(low, i)][start : start + _PIECE]
            other = high.values[outer, _place(high, i)][start:] if high.step else scratch[0]
            for t in range(len(shifts)):
                of_a = a.values[outer, _place(a, i + shifts[t])][start:]
                of_b = b.values[outer, _place(b, i + shifts[t])][start:]
                _mix(one, other, of_a, of_b, matrices[t], t > 0)


@kernel
def _along_rows(
    first: int,
    last: int,
    fields: tuple,
    count: int,
    matrices: np.ndarray,
    shifts: np.ndarray,
    scratch: np.ndarray,
) -> None:
    a, b, low, high = Stream(*fields[0]), Stream(*fields[1]), Stream(*fields[2]), Stream(*fields[3])
    least, halo = min(shifts[0], shifts[-1]), abs(shifts[-1] - shifts[0])
    piece = scratch.shape[1] - halo
    pieces = -(-count // piece)
    for unit in range(first, last):
        outer, start = unit // pieces, unit % pieces * piece
        size = min(piece, count - start)
        of_a, of_b = scratch[0][: size + halo], scratch[1][: size + halo]
        one, other = scratch[2][:size], scratch[3][:size]
        _move(a, a.values[outer], start + least, of_a, False)
        _move(b, b.values[outer], start + least, of_b, False)
        for t in range(len(shifts)):
            skip = shifts[t] - least
            _mix(one, other, of_a[skip:], of_b[skip:], matrices[t], t > 0)
        _move(low, low.values[outer], start, one, True)
        if high.step:
            _move(high, high.values[outer], start, other, True)


def run(streams: list[Stream], count: int, matrices: np.ndarray, shifts: np.ndarray) -> None:
    """Write `count` samples of the last two `streams`. A last one with a step of 0 is dropped.

    The `shifts` must be in order.
    """
    values = streams[0].values
    halo, threads = int(np.ptp(shifts)), pool.threads_for(values.size)
    piece, loop, units = max(_PIECE, halo), _across_rows, len(values) * count
    if values.shape[2] == 1:
        streams = [each._replace(values=each.values[:, :, 0]) for each in streams]
        loop, units = _along_rows, len(values) * -(-count // piece)
    scratch = [np.zeros((4, piece + halo), values.dtype) for _ in range(threads)]
    arguments = tuple(map(tuple, streams)), count, matrices.astype(values.dtype, "C"), shifts
    pool.run(loop, units, threads, *arguments, scratch=scratch)
