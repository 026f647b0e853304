"""The short-time Fourier transform, with one window in each vector lane.

A tile holds a group of neighbouring windows, and is cut from the signal, windowed, transformed,
worked on, transformed back and added to the result while it is in cache. The imaginary parts of
its cells hold those of a complex signal, or a second group of windows of a real one.
"""

from typing import NamedTuple

import numpy as np

from largeframes.kernels.runtime.jit import helper, kernel
from largeframes.kernels.runtime.simd import (
    Cell,
    Index,
    Memory,
    aligned,
    codelet,
    lane_count,
    prefetch,
    transpose,
)
from largeframes.kernels.runtime.work_stealing import ThreadTeam, begin, finish, take_tile
from largeframes.kernels.transforms import fft
from largeframes.kernels.transforms.lines import Lines, fft_along, make_lines

# What a pass does to each tile, in this order.
ANALYSE = 1
LOAD = 2  #: take the tile from the coefficients instead
WEIGH = 4
STORE = 8
SYNTHESISE = 16


class Tables(NamedTuple):
    lines: Lines
    window: np.ndarray  #: complex, and padded with zeros to whole vectors beyond the channels
    hop: int
    group: int  #: how many windows a tile holds
    paired: bool  #: whether the signal is real
    imaginary: int  #: how far from their real parts the cells' imaginary parts lie in the signal
    slots: np.ndarray  #: for each frequency, where in a tile it and its negative lie
    scales: np.ndarray  #: for each frequency of a real signal, half its factor


@codelet
def cut_windows(
    tile: Memory,
    signal: Memory,
    window: Memory,
    blocks: Index,
    hop: Index,
    imaginary: Index,
    adjoint: Index,
) -> None:
    """Cut windowed pieces of `signal` into the lanes of `tile`, or add them back."""
    lanes = range(tile.lanes)
    for backwards in adjoint.cases((0, 1)):
        for block in blocks.range():
            times = [block * tile.lanes + lane for lane in lanes]
            starts = [hop * lane + times[0] for lane in lanes]
            if backwards:
                pieces = transpose([tile[time] * window[time] for time in times])
                for start, piece in zip(starts, pieces, strict=True):
                    signal.set_vector(start, piece.real, add=True)
                    signal.set_vector(start + imaginary, piece.imag, add=True)
            else:
                pieces = [
                    Cell(tile.builder, signal.vector(start), signal.vector(start + imaginary))
                    for start in starts
                ]
                for time, cell in zip(times, transpose(pieces), strict=True):
                    tile[time] = cell * window[time].conj()


@helper
def _store(tables: Tables, tile: np.ndarray, coefficients: np.ndarray, first: int) -> None:
    """Write the tile's windows, from `first` on, into rows of interleaved complex coefficients."""
    lanes = tables.lines.cell_size // 2
    for k in range(len(coefficients)):
        own, mirror = tile[tables.slots[k, 0] :], tile[tables.slots[k, 1] :]
        row, scale = coefficients[k][2 * first : 2 * (first + tables.group)], tables.scales[k]
        _prefetch_row(coefficients, k, first, tables.group)
        for lane in range(min(lanes, len(row) // 2)):
            real, imag = own[lane], own[lanes + lane]
            if tables.paired:
                real, imag = scale * (real + mirror[lane]), scale * (imag - mirror[lanes + lane])
            row[2 * lane], row[2 * lane + 1] = real, imag
        second = row[2 * lanes :]
        for lane in range(len(second) // 2):
            second[2 * lane] = scale * (own[lanes + lane] + mirror[lanes + lane])
            second[2 * lane + 1] = scale * (mirror[lane] - own[lane])


@helper
def _load(tables: Tables, tile: np.ndarray, coefficients: np.ndarray, first: int) -> None:
    """The adjoint of `_store`."""
    lanes = tables.lines.cell_size // 2
    for i in range(len(tables.window) * 2 * lanes):
        tile[i] = 0
    for k in range(len(coefficients)):
        own, mirror = tile[tables.slots[k, 0] :], tile[tables.slots[k, 1] :]
        row, scale = coefficients[k][2 * first : 2 * (first + tables.group)], tables.scales[k]
        _prefetch_row(coefficients, k, first, tables.group)
        for lane in range(min(lanes, len(row) // 2)):
            real, imag = scale * row[2 * lane], scale * row[2 * lane + 1]
            own[lane] += real
            own[lanes + lane] += imag
            if tables.paired:
                mirror[lane] += real
                mirror[lanes + lane] -= imag
        second = row[2 * lanes :]
        for lane in range(len(second) // 2):
            real, imag = scale * second[2 * lane], scale * second[2 * lane + 1]
            own[lane] -= imag
            own[lanes + lane] += real
            mirror[lane] += imag
            mirror[lanes + lane] += real


@helper
def _prefetch_row(coefficients: np.ndarray, k: int, first: int, group: int) -> None:
    """Rows are too far apart for the processor to foresee."""
    later = coefficients[min(k + 6, len(coefficients) - 1)]
    for i in range(0, 2 * group + 1, 64 // coefficients.itemsize):
        prefetch(later, 2 * first + i)


def unpair(tile: Memory, own: Index, mirror: Index) -> tuple[Cell, Cell]:
    """Return one frequency of a real signal's two groups of windows, the second times ``i``."""
    a, b = tile[own] * 0.5, tile[mirror].conj() * 0.5
    return a + b, a - b


def weigh_pair(tile: Memory, own: Index, mirror: Index, weight: Cell) -> None:
    """Multiply one frequency of the two groups by the two parts of `weight`."""
    first, second = unpair(tile, own, mirror)
    first, second = first.scaled(weight.real), second.scaled(weight.imag)
    tile[own], tile[mirror] = first + second, (first - second).conj()


@codelet
def _weigh(tile: Memory, weights: Memory, slots: Memory, count: Index, paired: Index) -> None:
    """Multiply by real weights: for each frequency, a cell with one for each window."""
    for pairs in paired.cases((0, 1)):
        for k in count.range():
            weights.prefetch(k + 16)
            own, mirror, weight = slots[k * 2], slots[k * 2 + 1], weights[k]
            if not pairs:
                tile[own] = tile[own].scaled(weight.real)
                continue
            weigh_pair(tile, own, mirror, weight)


@kernel
def _run_pass(
    first: int,
    last: int,
    actions: int,
    phase: int,
    phases: int,
    tables: Tables,
    cells: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    coefficients: np.ndarray,
    counters: np.ndarray,
    previous_counters: np.ndarray,
    tile: np.ndarray,
) -> None:
    """Do `actions` to every `phases`-th tile. To `WEIGH`, `coefficients` holds tiles of weights."""
    begin(previous_counters)
    done, lines, nothing = 0, tables.lines, fft.Upcoming(tile, 0, 0)
    blocks, hop = len(tables.window) // (lines.cell_size // 2), tables.hop
    for turn in range(len(counters) - 2):
        index = take_tile(counters, first, last, turn)
        if index < 0:
            continue
        done += 1
        index = index * phases + phase
        window = index * tables.group
        start = window * hop
        if actions & ANALYSE:
            cut_windows(tile, source[start:], tables.window, blocks, hop, tables.imaginary, 0)
            fft_along(lines, 0, tile, np.bool_(False), nothing)
        if actions & LOAD:
            _load(tables, tile, coefficients, window)
        if actions & WEIGH:
            _weigh(tile, coefficients[index], cells, len(tables.slots), tables.paired)
        if actions & STORE:
            _store(tables, tile, coefficients, window)
        if actions & SYNTHESISE:
            fft_along(lines, 0, tile, np.bool_(True), nothing)
            cut_windows(tile, target[start:], tables.window, blocks, hop, tables.imaginary, 1)
    finish(counters, done, first == 0)


class ShortTimePlan:
    """The transform of `windows` windows, the first of which begins `lead` before the signal."""

    def __init__(
        self, window: np.ndarray, hop: int, channels: int, windows: int, lead: int, dtype: np.dtype
    ) -> None:
        self._lead, self._windows = lead, windows
        self._real = real = np.finfo(dtype).dtype
        paired, lanes = dtype.kind == "f", lane_count(real)
        group, width = lanes << paired, -(-channels // lanes) * lanes
        self.tiles = -(-windows // group)
        self.length = self.tiles * group * hop + width  # of the padded signal
        # Tiles that add to the same samples must not run at once, nor in a changing order.
        self._phases = -(-((group - 1) * hop + width) // (group * hop))
        lines = make_lines([np.full(channels, channels**-0.5)], real)
        k = np.arange(channels // 2 + 1 if paired else channels)
        # Our butterflies turn the other way than the usual forward transform.
        self.cells = np.column_stack([lines.positions[-k], lines.positions[k]])
        scales = np.where(2 * k % channels, 0.5**0.5, 0.5) if paired else np.ones(channels)
        self.tables = Tables(
            lines,
            np.pad(window, (0, width - len(window))).astype(np.result_type(real, np.complex64)),
            *(hop, group, paired, lanes * hop if paired else self.length),
            self.cells * lines.cell_size,
            scales.astype(real),
        )

    def tiled_weights(self, weights: np.ndarray) -> np.ndarray:
        """Return one weight per frequency and window, in the order of the tiles."""
        group, size = self.tables.group, self.tables.lines.cell_size
        padded = np.pad(weights, ((0, 0), (0, self.tiles * group - self._windows)))
        tiles = aligned(self.tiles * len(weights) * size, self._real)
        tiles = tiles.reshape(self.tiles, len(weights), size)
        tiles[..., :group] = padded.reshape(len(weights), -1, group).swapaxes(0, 1)
        return tiles.reshape(self.tiles, -1)

    def analyse(self, signal: np.ndarray, coefficients: np.ndarray) -> None:
        """Write the coefficients of `signal`."""
        self._run(ANALYSE | STORE, signal, self._as_rows(coefficients), None)

    def synthesise(self, coefficients: np.ndarray, signal: np.ndarray) -> None:
        """Write the adjoint's image of `coefficients`."""
        self._run(LOAD | SYNTHESISE, None, self._as_rows(coefficients), signal)

    def filter(self, source: np.ndarray, weights: np.ndarray, target: np.ndarray) -> None:
        """Write ``T* W T`` of `source`, for `tiled_weights`."""
        self._run(ANALYSE | WEIGH | SYNTHESISE, source, weights, target)

    def _as_rows(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients.view(self._real).reshape(-1, 2 * self._windows)

    def _padded(self, signal: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return room for the parts of a padded signal, and the view of the signal in it."""
        parts = 1 if self.tables.paired else 2
        padded = np.zeros((parts, 0 if signal is None else self.length), self._real)
        size = 0 if signal is None else len(signal)
        return padded.reshape(-1), padded[:, self._lead : self._lead + size]

    def _run(
        self, actions: int, source: np.ndarray | None, middle: np.ndarray, target: np.ndarray | None
    ) -> None:
        (padded_source, inlet), (padded_target, outlet) = map(self._padded, (source, target))
        if source is not None:
            inlet[...] = source.view(self._real).reshape(len(source), -1).T
        tables, phases = self.tables, 1 if target is None else self._phases
        size = len(tables.window) * tables.lines.cell_size
        team = ThreadTeam(self.tiles * size, size, self._real)
        for phase in range(min(phases, self.tiles)):
            arrays = self.cells, padded_source, padded_target, middle
            count = len(range(phase, self.tiles, phases))
            team.run(_run_pass, count, actions, phase, phases, tables, *arrays)
        if target is not None:
            target.view(self._real).reshape(len(target), -1).T[...] = outlet
