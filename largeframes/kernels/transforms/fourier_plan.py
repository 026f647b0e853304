"""Tables for the tiled FFT of `fourier.py`, and running its passes."""

import math
from functools import cached_property
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from largeframes.kernels.runtime.simd import aligned, lane_count
from largeframes.kernels.runtime.work_stealing import ThreadTeam
from largeframes.kernels.transforms import fft
from largeframes.kernels.transforms.fourier import (
    ACCUMULATE,
    BEGIN,
    CONJUGATE,
    FINISH,
    LOAD,
    MULTIPLY,
    STORE,
    Tables,
    run_pass,
)
from largeframes.kernels.transforms.lines import as_cells, make_lines
from largeframes.kernels.transforms.places import NO_PLACES, NOWHERE, Places, places_of

#: Cutting a transformed axis must shrink the larger tile by this much to repay its twiddles.
_COST_OF_A_CUT = 4

_plans: WeakValueDictionary[tuple, "FourierPlan"] = WeakValueDictionary()


def fourier_plan(grid: tuple[int, ...], axes: tuple[int, ...], real: np.dtype) -> "FourierPlan":
    """Return the plan of the FFT along `axes`, whose lengths `fft.factors` accepts."""
    key = grid, axes, real
    plan = _plans.get(key)
    if plan is None:
        plan = _plans[key] = FourierPlan(*key)
    return plan


class FourierPlan:
    """One transform in one precision. Each caller borrows a workspace, so threads can share it.

    An array's values are named by *places*: for each point of the grid, the index of its real
    and of its imaginary part in a flat real array.
    """

    def __init__(self, grid: tuple[int, ...], axes: tuple[int, ...], real: np.dtype) -> None:
        self.grid, self.real, self._lanes = grid, real, lane_count(real)
        cut, head = _best_cut(grid, axes)
        self._lengths = (*grid[:cut], head, grid[cut] // head, *grid[cut + 1 :])
        self._cut = cut
        self._idle: list[np.ndarray] = []  # work arrays, kept as fresh memory is slow to touch
        self._transformed = [axis - (axis > cut) in axes for axis in range(len(self._lengths))]
        self._rows = math.prod(self._lengths[: cut + 1])
        self._columns = math.prod(grid) // self._rows
        self._row_tiles = -(-self._rows // self._lanes)
        self._column_tiles = -(-self._columns // self._lanes)
        pairs = zip(self._lengths, self._transformed, strict=True)
        lines = make_lines([np.full(n, n**-0.5) if is_used else n for n, is_used in pairs], real)
        self._tables = Tables(
            lines,
            cut + 1,
            self._row_tiles * self._lanes,
            self._columns,
            self._column_tiles * self._lanes + 1,  # or all row tiles would share their cache sets
            self._twiddles() if cut in axes and 1 < head < grid[cut] else np.empty(0, real),
            math.prod(grid[cut + 1 :]),
        )

    def _frequencies(self, axis: int) -> np.ndarray:
        """Return what the FFT leaves at each position along one of `_lengths`."""
        length = self._lengths[axis]
        return np.argsort(fft.positions(length)) if self._transformed[axis] else np.arange(length)

    def _twiddles(self) -> np.ndarray:
        """Return ``exp(2πi k q / n)`` for frequency k of the cut's head and place q of its tail."""
        length, tail = self.grid[self._cut], self._lengths[self._cut + 1]
        k = np.resize(self._frequencies(self._cut), self._row_tiles * self._lanes)
        k = k.reshape(-1, 1, self._lanes)
        # A product of two small tables is much quicker than an exponential for every entry.
        digit = math.isqrt(tail) + 1
        coarse, fine = (
            np.exp(2j * np.pi / length * (k * step * np.arange(digit)[:, None] % length))
            for step in (digit, 1)
        )
        values = (coarse[:, :, None] * fine[:, None]).reshape(len(k), -1, self._lanes)[:, :tail]
        return as_cells(values, self.real).ravel()

    def _in_column_tiles(self, values: np.ndarray, padding: int) -> np.ndarray:
        """Return an array over the grid by tile, cell and lane."""
        shape = self._tables.rows, self._column_tiles * self._lanes
        matrix = _padded(values.reshape(self._rows, self._columns), shape, padding)
        return matrix.reshape(shape[0], -1, self._lanes).swapaxes(0, 1)

    def sample_places(self, real: np.ndarray, imag: np.ndarray) -> Places:
        """Return the table for samples whose parts lie at these indices."""
        return places_of(*(self._in_column_tiles(part, NOWHERE) for part in (real, imag)))

    def sample_factors(self, values: np.ndarray) -> np.ndarray:
        """Return one factor for each sample, in the order of the tiles."""
        return as_cells(self._in_column_tiles(values, 0), self.real)

    @cached_property
    def samples(self) -> Places:
        """The table for the samples of a complex array."""
        real = 2 * indices(self.grid)
        return self.sample_places(real, real + 1)

    @cached_property
    def real_samples(self) -> Places:
        """The table for the samples of a real array."""
        real = indices(self.grid)
        return self.sample_places(real, np.full_like(real, NOWHERE))

    @cached_property
    def _spectrum_order(self) -> np.ndarray:
        """The flat frequency in each lane of each cell of each row tile."""
        along = [self._frequencies(axis) for axis in range(len(self._lengths))]
        cut, head = self._cut, self._lengths[self._cut]
        if self._transformed[cut]:
            joined = np.add.outer(along[cut], head * along[cut + 1])
        else:
            joined = np.add.outer(self._lengths[cut + 1] * along[cut], along[cut + 1])
        along[cut : cut + 2] = [joined.ravel()]
        flat: np.ndarray = np.zeros(1, index_dtype(math.prod(self.grid)))
        for axis, (length, frequencies) in enumerate(zip(self.grid, along, strict=True)):
            # Our butterflies turn the other way than the usual forward transform.
            own = -frequencies % length if self._transformed[axis + (axis > cut)] else frequencies
            flat = np.add.outer(flat * length, own.astype(flat.dtype)).ravel()
        matrix = _padded(flat.reshape(self._rows, -1), (self._tables.rows, self._columns), NOWHERE)
        return matrix.reshape(-1, self._lanes, self._columns).swapaxes(1, 2)

    @cached_property
    def spectrum(self) -> Places:
        """The table for a complex spectrum in the usual order."""
        order = self._spectrum_order
        return places_of(2 * order, 2 * order + 1)

    def spectrum_factors(self, values: np.ndarray) -> np.ndarray:
        """Return one factor for each frequency, given in the usual order, in that of the tiles."""
        return as_cells(values.ravel().take(self._spectrum_order, mode="clip"), self.real)

    def symbol(self, kernel: np.ndarray, places: Places) -> np.ndarray:
        """Return the factors of the circular convolution with `kernel`, which lies at `places`."""
        passes = _Passes(self)
        passes.run(LOAD | BEGIN, False, kernel * math.sqrt(self._points), places)
        passes.run(FINISH, True)
        return passes.work.reshape(self._row_tiles, -1)

    @property
    def _points(self) -> int:
        pairs = zip(self._lengths, self._transformed, strict=True)
        return math.prod(length for length, transformed in pairs if transformed)

    def forward(self, source: np.ndarray, places: Places, spectrum: np.ndarray) -> None:
        """Write the spectrum of the samples at `places` of `source`."""
        passes = _Passes(self)
        passes.run(LOAD | BEGIN, False, source, places)
        passes.run(FINISH | STORE, True, spectrum, self.spectrum)
        self._idle.append(passes.work)

    def adjoint(self, spectrum: np.ndarray, target: np.ndarray) -> None:
        """Write the complex samples that have this spectrum."""
        passes = _Passes(self)
        passes.run(LOAD | BEGIN, True, spectrum, self.spectrum)
        passes.run(FINISH | STORE, False, target, self.samples)
        self._idle.append(passes.work)

    def filter(
        self, source: np.ndarray, target: np.ndarray, routes: list["Route"], adjoint: bool = False
    ) -> None:
        """Write the sum of ``G* F* diag(symbol) F G`` of `source`, with ``G`` a route's gains.

        The first route writes, and the others add.
        """
        passes, store = _Passes(self), STORE
        for route in routes:
            gains = MULTIPLY * (route.gains is not None)
            passes.run(LOAD | gains | BEGIN, False, source, route.inlet, route.gains)
            passes.run(FINISH | MULTIPLY | CONJUGATE * adjoint | BEGIN, True, factors=route.symbol)
            passes.run(FINISH | gains | CONJUGATE | store, False, target, route.outlet, route.gains)
            store = STORE | ACCUMULATE
        self._idle.append(passes.work)


class Route(NamedTuple):
    """The tables of one filter."""

    inlet: Places
    symbol: np.ndarray
    outlet: Places
    gains: np.ndarray | None = None


class _Passes:
    """The workspace of one transform."""

    def __init__(self, plan: FourierPlan) -> None:
        self._tables = tables = plan._tables
        self._tiles, size = (plan._column_tiles, plan._row_tiles), tables.lines.cell_size
        try:
            self.work = plan._idle.pop()
        except IndexError:
            self.work = aligned(plan._row_tiles * tables.row_tile_cells * size, plan.real)
        scratch = (tables.rows + max(plan._lengths)) * size
        self._team = ThreadTeam(2 * math.prod(plan.grid), scratch, plan.real)

    def run(
        self,
        actions: int,
        in_rows: bool,
        values: np.ndarray | None = None,
        places: Places | None = None,
        factors: np.ndarray | None = None,
    ) -> None:
        nothing = self.work[:0]
        values = nothing if values is None else values
        places = NO_PLACES if places is None else places
        factors = nothing[None] if factors is None else factors
        arguments = actions, in_rows, self._tables, self.work, values, places, factors
        self._team.run(run_pass, self._tiles[in_rows], *arguments)


def indices(shape: tuple[int, ...]) -> np.ndarray:
    """Return an array of its own flat indices, in a dtype that can also hold twice as many."""
    size = math.prod(shape)
    return np.arange(size, dtype=index_dtype(size)).reshape(shape)


def index_dtype(size: int) -> type:
    """Return the dtype for the places of the real and imaginary parts of `size` values."""
    return np.int32 if size < 2**30 else np.int64


def _padded(matrix: np.ndarray, shape: tuple[int, int], padding: int) -> np.ndarray:
    if matrix.shape == shape:
        return matrix
    result = np.full(shape, padding, matrix.dtype)
    result[: len(matrix), : matrix.shape[1]] = matrix
    return result


def _best_cut(grid: tuple[int, ...], axes: tuple[int, ...]) -> tuple[int, int]:
    """Return the axis, and how much of it, that ends the rows, so that both tiles are small."""
    size, choices = math.prod(grid), []
    for axis, length in enumerate(grid):
        small = [each for each in range(1, math.isqrt(length) + 1) if length % each == 0]
        for head in {*small, *(length // each for each in small)}:
            rows = math.prod(grid[:axis]) * head
            cost = _COST_OF_A_CUT if axis in axes and 1 < head < length else 1
            choices.append((cost * max(rows, size // rows), rows, axis, head))
    return min(choices)[2:]
