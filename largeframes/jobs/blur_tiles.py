"""One blurred signal in overlapping tiles, which share a prior.

A blur is local. So each tile is solved from the data around it, with free margins that take up the
light from further out, and only its core is kept.
"""

import gc
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from largeframes.jobs.tiling import Region, Tiling, label, lengths, relative
from largeframes.operators.convolution import ConvolutionFrame, shortened
from largeframes.operators.forms.convolution import core_margins
from largeframes.problem.call import Call
from largeframes.problem.model.merging import merged
from largeframes.problem.model.result import Reconstruction, silently
from largeframes.problem.objective.statement import Statement
from largeframes.problem.request import read_operators
from largeframes.solvers.iterative import solve_iteratively
from largeframes.solvers.tuning.search import RTOL_AFTER_SEARCH

_LARGEST_TILE = 1 << 23

#: The halo is this multiple of the reach of the kernel's core, and at least so many samples.
_HALO_PER_REACH = 2
_MIN_HALO = 16

#: The prior is chosen on the tile of most contrast among so many.
_SAMPLED_TILES = 5

#: An untuned call goes by tiles from so many unknowns,
_LARGE_SIGNAL = 3_000_000
#: if tiles with this share of them
_TILE_SHARE = 0.4
#: have at most this multiple of them together,
_MAX_OVERLAP = 1.7
#: and it has no other arguments than these.
_PLAIN_ARGUMENTS = {"frame", "coefficients", "loss", "prior", "within", "maxiter", "progress"}


def plan(frame: ConvolutionFrame, budget: float) -> Tiling:
    """Return even tiles that have at most `budget` unknowns with their halos, if that can be."""
    margins, dims = core_margins(frame.kernel), [int(length) for length in frame.dims]
    reach = max(map(max, margins))
    halo, counts = max(_HALO_PER_REACH * reach, _MIN_HALO), [1] * len(dims)
    while True:
        core = [-(-length // count) for length, count in zip(dims, counts, strict=True)]
        sides = [
            min(own + (halo + reach) * min(count - 1, 2), data + sum(margin))
            for own, count, data, margin in zip(core, counts, frame.dimsd, margins, strict=True)
        ]
        longest = int(np.argmax(sides))
        if math.prod(sides) <= min(budget, _LARGEST_TILE) or core[longest] < 2 * halo:
            return Tiling(dims, core, [a for a, count in enumerate(counts) if count > 1], halo)
        counts[longest] += 1


class TiledBlur(NamedTuple):
    """What all tiles share."""

    frame: ConvolutionFrame
    arguments: dict[str, Any]
    tiles: Tiling

    def data_region(self, tile: Region) -> Region:
        """Return the data from which a tile of the signal is solved."""
        spans, halo = [], self.tiles.halo
        for axis, (own, window) in enumerate(zip(tile, self.frame.window, strict=True)):
            length = window.stop - window.start
            start = min(own.start - window.start, length - 1) - halo
            stop = max(own.stop - window.start, 1) + halo
            is_cut = axis in self.tiles.cut
            spans.append(slice(max(start, 0), min(stop, length)) if is_cut else slice(0, length))
        return tuple(spans)

    def local_frame(self, tile: Region) -> ConvolutionFrame:
        shape, boundary = lengths(self.data_region(tile)), self.frame.boundary
        return shortened(ConvolutionFrame(self.frame.kernel, shape, boundary=boundary))  # type: ignore[arg-type]

    def typical_tile(self, read: Callable[[Region], np.ndarray]) -> Region:
        """Return one of much contrast, given how to `read` a region of the data."""
        tiles = list(self.tiles.tiles())
        places = np.linspace(0, len(tiles), _SAMPLED_TILES + 2)[1:-1].astype(int)

        def contrast(tile: Region) -> float:
            values = np.ma.masked_invalid(read(self.data_region(tile)))
            return float(np.ma.filled(values.std(), 0)) * values.count()

        return max((tiles[each] for each in np.unique(places)), key=contrast)

    def searched(
        self, tile: Region, arrays: dict[str, Any], statement: Statement
    ) -> Reconstruction:
        """Solve a tile with the prior left open. The result's `noise` is that of one value."""
        result = self.solved(tile, arrays)
        if getattr(result.prior, "transform", None) is not None:  # which suits only one shape
            result = self.solved(tile, arrays | {"prior": statement.candidates[0][0]})
        count = math.prod(lengths(self.data_region(tile)))
        return replace(result, noise=np.array(result.noise) / math.sqrt(count))

    def with_prior(self, prior: Any) -> "TiledBlur":
        arguments = {"rtol": RTOL_AFTER_SEARCH} | self.arguments | {"prior": prior}
        return self._replace(arguments=arguments)

    def solved(self, tile: Region, arrays: dict[str, Any]) -> Reconstruction:
        """Return the result for a tile's core, from the `arrays` of its `data_region`."""
        gc.collect()  # the last tile's workspace is held in cycles
        region, frame = self.data_region(tile), self.local_frame(tile)
        try:
            with silently():
                result = solve_iteratively(Call(frame, **self.arguments | arrays))
        except ValueError as error:
            raise ValueError(f"in the tile of the data at {label(region)}: {error}") from error
        windows = zip(region, self.frame.window, frame.window, strict=True)
        starts = [data.start + whole.start - own.start for data, whole, own in windows]
        held = tuple(slice(start, start + n) for start, n in zip(starts, frame.dims, strict=True))
        common = tuple(
            slice(max(one.start, other.start), max(one.start, min(one.stop, other.stop)))
            for one, other in zip(tile, held, strict=True)
        )
        core = np.zeros(lengths(tile), result.x.dtype)
        if all(span.stop > span.start for span in common):
            core[relative(common, tile)] = result.x.reshape(frame.dims)[relative(common, held)]
        return replace(result, x=core)


def as_one(parts: list[Reconstruction], x: Any) -> Reconstruction:
    """No tile's estimate of its error knows of the seams."""
    result = merged(parts, x)
    return replace(result, statuses=(result.status,), error_estimate=math.inf)


def solve_large_blur(call: Call) -> Reconstruction | None:
    """Solve an untuned call tile by tile, if that saves much memory at little cost."""
    frame, values = call.frame, call.coefficients
    if not _is_large_and_plain(call):
        return None
    if not (statement := read_operators(call).statement).may_drop_margins:
        return None
    arguments = {k: v for k, v in call.given().items() if k not in ("frame", "coefficients")}
    job = TiledBlur(frame, arguments, plan(frame, _TILE_SHARE * frame.shape[1]))
    tiles = list(job.tiles.tiles())
    has_haze = max(frame.kernel.shape) // 2 > job.tiles.halo
    if has_haze or sum(job.local_frame(t).shape[1] for t in tiles) > _MAX_OVERLAP * frame.shape[1]:
        return None
    typical = job.typical_tile(values.__getitem__)
    first = job.searched(typical, {"coefficients": values[job.data_region(typical)]}, statement)
    job, parts, x = job.with_prior(first.prior), [], np.empty(frame.dims, first.x.dtype)
    for tile in tiles:
        own = {"coefficients": values[job.data_region(tile)]}
        part = first if tile == typical else job.solved(tile, own)
        x[tile] = part.x
        parts.append(replace(part, x=x[:0]))
    result = as_one(parts, x)
    message = f"Solved in {len(tiles)} tiles. {(first if result.converged else result).message}"
    noise = float(np.array(first.noise)) * math.sqrt(frame.shape[0])
    return replace(result, message=message, prior=first.prior, weight=first.weight, noise=noise)


def _is_large_and_plain(call: Call) -> bool:
    frame, values = call.frame, call.coefficients
    if type(frame) is not ConvolutionFrame or frame.shape[1] < _LARGE_SIGNAL:
        return False
    is_one = type(values) is np.ndarray and values.shape == tuple(frame.dimsd)
    return is_one and frame.boundary != "periodic" and call.given().keys() <= _PLAIN_ARGUMENTS
