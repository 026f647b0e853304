"""How PyLops' Fourier transforms, convolutions, wavelets and derivatives are read.

These have too many options for one example to vouch for, so each operator is compared with its
form on a random vector, which costs as much as one of PyLops' iterations.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pylops
from pylops import signalprocessing

from largeframes.kernels.runtime import jit
from largeframes.kernels.stencil import Taps
from largeframes.operators.convert import shape_of
from largeframes.operators.forms.base import ONE, Form
from largeframes.operators.forms.compose import blocks, product
from largeframes.operators.forms.convolution import Stencil, convolution, fourier
from largeframes.operators.forms.inverse_symbol import along
from largeframes.operators.forms.pointwise import RealPart, Selection, scaling
from largeframes.operators.forms.wavelets import Wavelets, wavelet_filters
from largeframes.operators.rules import Members, Rule, UnrecognisedError, agrees

#: A derivative on this many samples shows both its edges, and its middle between them.
_MODEL_LENGTH = 13

#: From this size, the planes of a stack are transformed one by one.
_SMALLEST_PLANE = 1 << 16

_NORM_EXPONENTS = {"ORTHO": 0.0, "NONE": 0.5, "ONE_OVER_N": -0.5}


def _checked(read: Callable[[Any, Members], Form], operator: Any, members: Members) -> Form:
    if not jit.ENABLED:
        raise UnrecognisedError(f"is not compiled, as {jit.DISABLED}")
    form = read(operator, members)
    kernel = getattr(getattr(operator, "Op", operator), "h", None)
    if not agrees(form, operator, None if kernel is None else kernel.dtype):
        raise UnrecognisedError("has options that are not recognised")
    return form


class _Axis(NamedTuple):
    """What an FFT does along one axis of its input."""

    length: int
    padded: int | None = None  #: the length of the transform, if there is one
    shifts_before: bool = False
    shifts_after: bool = False
    halved: bool = False


def _fourier(operator: Any, _members: Members) -> Form:
    dims, single = shape_of(operator.dims), hasattr(operator, "nfft")
    chosen = shape_of(operator.axis if single else operator.axes)
    if len(set(chosen)) < len(chosen):
        raise UnrecognisedError("repeats an axis")
    lengths = shape_of(operator.nfft if single else operator.nffts)
    before, after = map(np.atleast_1d, (operator.ifftshift_before, operator.fftshift_after))
    axes = [_Axis(length) for length in dims]
    for place, axis in enumerate(chosen):
        halved = operator.real and axis == chosen[-1]
        axes[axis] = _Axis(dims[axis], lengths[place], before[place], after[place], halved)
    gain = math.prod(lengths) ** _NORM_EXPONENTS[operator.norm.name]
    if 0 not in chosen and math.prod(dims[1:]) >= _SMALLEST_PLANE:
        # Apart, each plane stays in cache, and can take in the coil weights that precede it.
        return blocks([_fourier_form(axes[1:], gain, operator.clinear)] * dims[0], True, True)
    return _fourier_form(axes, gain, operator.clinear)


def _fourier_form(axes: list[_Axis], gain: float, takes_complex: bool) -> Form:
    """Return the plain FFT, between selections that shift, pad, cut and scale."""
    dims = tuple(each.length for each in axes)
    grid = tuple(each.padded or each.length for each in axes)
    chosen, before, after, halved = (
        [axis for axis, option in enumerate(options) if option]
        for options in list(zip(*axes, strict=True))[1:]
    )
    spectrum = _spectrum_selection(grid, halved[0] if halved else None, after)
    factors = [spectrum, fourier(grid, tuple(chosen)), _sample_selection(dims, grid, before)]
    if not takes_complex:
        factors.append(RealPart(math.prod(dims)))
    return product(scaling(spectrum.shape[0], gain), *factors)


def _sample_selection(dims: tuple[int, ...], grid: tuple[int, ...], shifted: list[int]) -> Form:
    shape = math.prod(grid), math.prod(dims)
    if dims == grid and not shifted:
        return scaling(shape[0])
    shared = tuple(map(slice, np.minimum(dims, grid)))
    columns = _shift(np.arange(shape[1]).reshape(dims), shifted, np.fft.ifftshift)
    rows = np.arange(shape[0]).reshape(grid)[shared].ravel()
    padded_rows = None if len(rows) == shape[0] else rows
    return Selection(shape, padded_rows, columns[shared].ravel(), distinct=True)


def _spectrum_selection(grid: tuple[int, ...], halved: int | None, shifted: list[int]) -> Form:
    size = math.prod(grid)
    if halved is None and not shifted:
        return scaling(size)
    columns = np.arange(size).reshape(grid)
    gains: np.ndarray = ONE
    if halved is not None:  # a frequency that stands for a conjugate pair has its energy
        k = np.arange(grid[halved] // 2 + 1)
        columns = columns.take(k, halved)
        energy = np.where(2 * k % grid[halved], math.sqrt(2), 1)
        gains = np.broadcast_to(along(energy, halved, len(grid)), columns.shape)
        gains = _shift(gains, shifted).ravel()
    return Selection((columns.size, size), None, _shift(columns, shifted).ravel(), gains, True)


def _shift(values: np.ndarray, axes: list[int], function: Callable = np.fft.fftshift) -> np.ndarray:
    return function(values, axes) if axes else values


def _convolution(operator: Any, _members: Members) -> Form:
    """PyLops keeps its kernel padded so that the offset lies in the middle."""
    dims = shape_of(operator.dims)
    kernel = np.asarray(getattr(operator, "Op", operator).h)
    if shape_of(operator.dimsd) != dims:
        raise UnrecognisedError("has a kernel that is longer than the signal")
    if kernel.ndim != len(dims) or not all(side % 2 for side in kernel.shape):
        raise UnrecognisedError("has a kernel that changes from place to place")
    if not np.isfinite(kernel).all():
        raise UnrecognisedError("has a kernel that is not finite")
    return convolution(dims, kernel.astype(np.result_type(kernel.dtype, float)))


def _derivative(operator: Any, _members: Members) -> Form:
    """Read the taps, those at the edges too, from the matrix of a short model of it."""
    dims, axis = shape_of(operator.dims), int(operator.axis)
    options = {name: getattr(operator, name) for name in ("sampling", "kind", "edge")}
    if hasattr(operator, "order"):
        options["order"] = operator.order
    length, size = dims[axis], min(dims[axis], _MODEL_LENGTH)
    if np.iscomplex(options["sampling"]):
        raise UnrecognisedError("has a complex sampling")
    model = type(operator)(size, **{**options, "sampling": float(np.real(options["sampling"]))})
    matrix = np.column_stack([model.matvec(unit) for unit in np.eye(size)])
    # The model's middle row stands for all the further rows of the operator.
    edges = [row + (length - size) * (row > size // 2) for row in range(size + 1)]
    taps = []
    for offset in range(1 - size, size):
        diagonal = np.pad(matrix.diagonal(offset), (max(-offset, 0), max(offset, 0)))
        changes = np.flatnonzero(np.diff(diagonal, prepend=np.nan, append=np.nan))
        for start, stop in pairwise(changes):
            if diagonal[start]:
                taps.append((diagonal[start], offset, edges[start], edges[stop]))
    weights, *along = np.reshape(taps, (-1, 4)).T
    offsets, starts = np.zeros((2, len(taps), len(dims)), int)
    stops = np.tile(dims, (len(taps), 1))
    offsets[:, axis], starts[:, axis], stops[:, axis] = along
    return Stencil(dims, Taps(weights.copy(), offsets, starts, stops))


def _wrapped(operator: Any, members: Members) -> Form:
    return members.whole(operator.Op)


def _wavelets(operator: Any, _members: Members) -> Form:
    """PyLops pads with zeros to powers of two."""
    dims, grid = shape_of(operator.dims), shape_of(operator.dimsd)
    axes = shape_of(operator.axis if hasattr(operator, "axis") else operator.axes)
    chosen, filters = tuple(axis % len(grid) for axis in axes), wavelet_filters(operator.wavelet)
    wavelets = Wavelets(grid, chosen, filters, operator.level)
    return product(wavelets, _sample_selection(dims, grid, []))


def checked_rule(example: Callable[[], Any], read: Callable[[Any, Members], Form]) -> Rule:
    return Rule(example, partial(_checked, read), checks_itself=True)


def blank(module: Any, name: str) -> Callable[[], Any]:
    """Return an example that has only its type, which is all that a `checked_rule` needs."""
    return lambda: getattr(module, name).__new__(getattr(module, name))


_UNIT_KERNEL = np.ones((1, 1))

IMAGING_RULES = [
    *(
        checked_rule(partial(make, (2, 2, 2), engine=engine), _fourier)
        for make in (signalprocessing.FFT, signalprocessing.FFT2D, signalprocessing.FFTND)
        for engine in ("numpy", "scipy")
    ),
    checked_rule(lambda: signalprocessing.Convolve1D(2, np.ones(1)), _convolution),
    checked_rule(lambda: signalprocessing.Convolve2D((2, 2), _UNIT_KERNEL), _convolution),
    checked_rule(lambda: signalprocessing.ConvolveND((2, 2), _UNIT_KERNEL), _convolution),
    checked_rule(lambda: pylops.Smoothing1D(1, 2), _convolution),
    checked_rule(lambda: pylops.Smoothing2D((1, 1), (2, 2)), _convolution),
    *(checked_rule(blank(signalprocessing, name), _wavelets) for name in ("DWT", "DWT2D", "DWTND")),
    checked_rule(lambda: pylops.FirstDerivative(3), _derivative),
    checked_rule(lambda: pylops.SecondDerivative(3), _derivative),
    Rule(lambda: pylops.Laplacian((3, 4), weights=(2, 3)), _wrapped),
    Rule(lambda: pylops.Gradient((3, 4), kind="forward"), _wrapped),
]
