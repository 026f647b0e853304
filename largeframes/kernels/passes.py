"""The fused passes: a tile is fetched once, and all the work on it is done while it is in cache.

``S p`` is three passes: `SCATTER` on the signal's side, ``PULL | MASK | PUSH`` on the
coefficients' side, and `GATHER`. With saturation the step is not known until the whole of
``T p`` is, so the middle pass splits into ``PULL | TRY_STEP`` and ``UPDATE | PUSH``.
Each tile writes its own sums, which keeps totals independent of the number of threads.
"""

from typing import NamedTuple

import numpy as np

from largeframes.kernels import shrinkage, spans
from largeframes.kernels.runtime.claims import begin, claim, finish
from largeframes.kernels.runtime.jit import helper, kernel, reduction
from largeframes.kernels.runtime.simd import prefetch
from largeframes.kernels.transforms.dct import Tables, transform_columns, transform_rows
from largeframes.kernels.transforms.lines import Lines

# What a pass does to each tile, in this order.
PULL = 1  #: finish the transform that the other side began in the work array
LOAD = 2  #: take the tile from `change` instead
SCATTER = 4  #: update the direction, and spread it over a tile of zeros
GATHER = 8  #: collect the new gradient, and move the signal
MASK = 16
UPDATE = 32
STORE = 64  #: keep the tile in `change`
TRY_STEP = 128
PUSH = 256  #: begin the transform towards the other side

# What changes those actions.
RECUR = 512  #: what `GATHER` collects is ``S p``, by which the gradient changes
WEIGH = 1024  #: multiply by the weights after `PULL` and before `PUSH`

#: How many sums a tile can give: three about the direction, and then a proximal step's.
SUMS = 3 + shrinkage.PROGRESS

#: Signal values are handled this many at a time; the scratch array ends with room for them.
PIECE = 256


class Vectors(NamedTuple):
    """The state of one signal, in the order of the tiles."""

    signal: np.ndarray
    gradient: np.ndarray
    direction: np.ndarray
    starts: np.ndarray
    offsets: np.ndarray
    work: np.ndarray
    change: np.ndarray  #: ``T p``; the work array itself when coefficients lie in row tiles
    deviation: np.ndarray
    kinds: np.ndarray
    weights: np.ndarray
    widths: np.ndarray
    point: np.ndarray  #: the result of the last proximal step


class Diagonals(NamedTuple):
    """Factors on the signal's side, all empty if there are none.

    Each has one entry per signal value, or is a constant that is repeated `PIECE` times.
    """

    gains: np.ndarray  #: applied before the transform
    penalty: np.ndarray  #: ``R* R``
    inverse: np.ndarray  #: the preconditioner


@reduction
def _prefetch_vectors(vectors: Vectors, start: int, i: int, signal: bool) -> None:
    """Keep the next pieces coming from memory while a loop works within the cache."""
    if i % 8 == 0:
        ahead = start + i + 2 * PIECE
        prefetch(vectors.gradient, ahead)
        prefetch(vectors.direction, ahead)
        prefetch(vectors.offsets, ahead)
        if signal:
            prefetch(vectors.signal, ahead)


@reduction
def _piece(diagonals: Diagonals, vectors: Vectors, start: int) -> Diagonals:
    """Return the diagonals from `start` on."""
    (gains, penalty, inverse), size = diagonals, len(vectors.signal)
    return Diagonals(
        gains[shrinkage.span_start(gains, start, size) :],
        penalty[shrinkage.span_start(penalty, start, size) :],
        inverse[shrinkage.span_start(inverse, start, size) :],
    )


@reduction
def _scatter(
    vectors: Vectors,
    diagonals: Diagonals,
    index: int,
    tile: np.ndarray,
    scaled: np.ndarray,
    momentum: float,
    prox: shrinkage.Shrinkage,
    prox_factors: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Update and spread the direction, and sum ``<p, g>``, ``‖R p‖²`` and ``<R p, R y>``."""
    for i in range(len(tile)):
        tile[i] = 0
    slope, bend, pull, end = 0.0, 0.0, 0.0, vectors.starts[index + 1]
    plain = len(diagonals.gains) == 0
    for start in range(vectors.starts[index], end, PIECE):
        own = slice(start, min(start + PIECE, end))
        signal, gradient = vectors.signal[own], vectors.gradient[own]
        direction, offsets = vectors.direction[own], vectors.offsets[own]
        if len(prox_factors):
            state = signal, gradient, direction, vectors.point[own]
            shrinkage.aim(*state, prox, start, len(vectors.signal), prox_factors, sums[3:])
            slope += spans.dot(direction, gradient) if plain else 0.0
        elif plain:
            slope += spans.update_direction(direction, gradient, momentum)
        if not plain:
            gains, penalty, inverse = _piece(diagonals, vectors, start)
            if not len(prox_factors):
                for i in range(len(offsets)):
                    scaled[i] = inverse[i] * gradient[i]
                spans.update_direction(direction, scaled, momentum)
            for i in range(len(offsets)):
                value = np.float64(direction[i])
                slope += value * gradient[i]
                bend += penalty[i] * value * value
                pull += penalty[i] * value * signal[i]
                scaled[i] = gains[i] * value
        values = direction if plain else scaled
        for i in range(len(offsets)):
            tile[offsets[i]] = values[i]
            _prefetch_vectors(vectors, start, i, not plain or len(prox_factors) > 0)
    sums[0], sums[1], sums[2] = slope, bend, pull


@reduction
def _gather(
    vectors: Vectors,
    diagonals: Diagonals,
    index: int,
    tile: np.ndarray,
    found: np.ndarray,
    step: float,
    recur: bool,
    sums: np.ndarray,
) -> None:
    """Move the signal, and get the new gradient from the tile.

    The sums are ``‖g‖²``, ``<g, z>`` with the old ``z`` and the new, ``‖z‖²`` and ``‖R y‖²``.
    """
    squares = overlap = descent = length = energy = 0.0
    plain, end = len(diagonals.gains) == 0, vectors.starts[index + 1]
    for start in range(vectors.starts[index], end, PIECE):
        own = slice(start, min(start + PIECE, end))
        gradient, offsets = vectors.gradient[own], vectors.offsets[own]
        signal, direction = vectors.signal[own], vectors.direction[own]
        for i in range(len(offsets)):  # a loop of its own, so that the next ones vectorise
            found[i] = tile[offsets[i]]
            _prefetch_vectors(vectors, start, i, True)
        spans.move(signal, direction, step)
        if plain:
            for i in range(len(offsets)):
                old = np.float64(gradient[i])
                new = old - step * found[i] if recur else np.float64(found[i])
                gradient[i] = new
                squares += new * new
                overlap += new * old
            continue
        gains, penalty, inverse = _piece(diagonals, vectors, start)
        for i in range(len(offsets)):
            old, value = np.float64(gradient[i]), np.float64(signal[i])
            image = np.float64(gains[i]) * found[i]
            changed = old - step * (image + penalty[i] * np.float64(direction[i]))
            new = changed if recur else image - penalty[i] * value
            gradient[i] = new
            squares += new * new
            overlap += new * inverse[i] * old
            descent += new * inverse[i] * new
            length += (new * inverse[i]) ** 2
            energy += penalty[i] * value * value
    sums[0], sums[1], sums[2] = squares, overlap, squares if plain else descent
    sums[3], sums[4] = length, energy


@helper
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def run_pass(
    first: int,
    last: int,
    actions: int,
    in_rows: bool,
    tile_size: int,
    fields: tuple,
    factor: float,
    sums: np.ndarray,
    claims: np.ndarray,
    previous_claims: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Do `actions` to some row or column tiles. `factor` is the momentum or the step.

    `fields` holds those of the lines, the other tables, the vectors, the diagonals and the
    shrinkage, and then the factors of a proximal step if this is one. numba takes longer to
    recognise a named tuple than to run a small pass.
    """
    begin(previous_claims)
    tables = Tables(Lines(*fields[0]), *fields[1])
    vectors, diagonals = Vectors(*fields[2]), Diagonals(*fields[3])
    prox, piece, done = shrinkage.Shrinkage(*fields[4]), scratch[-PIECE:], 0
    for turn in range(len(sums)):
        index = claim(claims, first, last, turn)
        if index < 0:
            continue
        done += 1
        own = slice(index * tile_size, (index + 1) * tile_size)
        tile = vectors.work[own] if in_rows else scratch[:tile_size]
        if actions & PULL and in_rows:
            transform_rows(tables, index, vectors.work, scratch, np.bool_(False))
        elif actions & PULL:
            transform_columns(tables, index, scratch, vectors.work, np.bool_(True))
        if actions & PULL and actions & WEIGH:
            spans.multiply(tile, vectors.weights[own])
        if actions & LOAD and not in_rows:
            _copy(tile, vectors.change[own])
        if actions & SCATTER:
            _scatter(vectors, diagonals, index, tile, piece, factor, prox, fields[5], sums[index])
        if actions & GATHER:
            recur = actions & RECUR != 0
            _gather(vectors, diagonals, index, tile, piece, factor, recur, sums[index])
        if actions & MASK:
            sums[index, 0] = spans.mask(tile, vectors.kinds[own])
        if actions & UPDATE:
            sums[index, 0] = spans.update(
                vectors.deviation[own], tile, vectors.kinds[own], vectors.widths[own], factor
            )
        if actions & STORE and not in_rows:
            _copy(vectors.change[own], tile)
        if actions & TRY_STEP:
            deviation, change = vectors.deviation[own], vectors.change[own]
            spans.try_step(
                deviation, change, vectors.kinds[own], vectors.widths[own], factor, sums[index]
            )
        if actions & PUSH and actions & WEIGH:
            spans.multiply(tile, vectors.weights[own])
        if actions & PUSH and in_rows:
            transform_rows(tables, index, vectors.work, scratch, np.bool_(True))
        elif actions & PUSH:
            transform_columns(tables, index, scratch, vectors.work, np.bool_(False))
    finish(claims, done, first == 0)
