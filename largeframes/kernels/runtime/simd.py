"""Vector arithmetic written as ordinary Python, for numba to compile.

A *cell* is one complex number from each of `lanes` independent transforms: their real parts,
then their imaginary parts, by default 64 bytes of each. A function decorated with `codelet` runs
once, at compile time, on symbolic arguments that emit LLVM's generic vector instructions. LLVM
maps those onto whatever the processor has, so no instruction set is assumed. Python loops in a
codelet are unrolled; `Index.range` makes a loop that runs in the compiled code.

A codelet that holds many cells at once works on one `Strip` of them after another, or its values
would not fit in the registers.
"""

from __future__ import annotations

import inspect
import platform
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from llvmlite.binding import get_host_cpu_features
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

VECTOR_BYTES = 64

#: Processors shuffle most cheaply within groups of this many bytes, or in whole groups.
_GROUP_BYTES = 16

_INT32 = ir.IntType(32)


def _register_bytes() -> int:
    """Return the width of the vector registers of the processor that numba compiles for."""
    listed = numba.config.CPU_FEATURES
    if listed is None:
        try:
            listed = get_host_cpu_features().flatten() if numba.config.ENABLE_AVX else ""
        except RuntimeError:  # LLVM does not know this processor
            listed = ""
    features = set(listed.split(","))
    return 64 if "+avx512f" in features else 32 if features & {"+avx", "+avx2"} else 16


REGISTER_BYTES = _register_bytes()
REGISTERS = 32 if REGISTER_BYTES == 64 or platform.machine() in ("arm64", "aarch64") else 16


def lane_count(dtype: Any) -> int:
    """Return how many numbers of a real `dtype` one vector holds."""
    return VECTOR_BYTES // np.dtype(dtype).itemsize


def aligned(size: int, dtype: Any, allocate: Callable[..., np.ndarray] = np.zeros) -> np.ndarray:
    """Return an array that starts on a cache line, so that no vector straddles two."""
    raw = allocate(size + lane_count(dtype), dtype)
    skip = -raw.ctypes.data % VECTOR_BYTES // raw.itemsize
    return raw[skip : skip + size]


@dataclass
class Index:
    """An integer that is known only at run time."""

    builder: Any
    value: Any

    def _apply(self, operation: Any, other: Index | int) -> Index:
        return Index(self.builder, operation(self.value, _integer(other)))

    def __add__(self, other: Index | int) -> Index:
        return self._apply(self.builder.add, other)

    def __sub__(self, other: Index | int) -> Index:
        return self._apply(self.builder.sub, other)

    def __mul__(self, other: Index | int) -> Index:
        return self._apply(self.builder.mul, other)

    def __divmod__(self, other: int) -> tuple[Index, Index]:
        return self._apply(self.builder.udiv, other), self._apply(self.builder.urem, other)

    def at_most(self, other: Index) -> Index:
        is_less = self.builder.icmp_signed("<", self.value, other.value)
        return Index(self.builder, self.builder.select(is_less, self.value, other.value))

    def range(self) -> Iterator[Index]:
        """Emit a loop from 0 up to this integer."""
        with cgutils.for_range(self.builder, self.value) as loop:
            yield Index(self.builder, loop.index)

    def cases(self, values: tuple[int, ...]) -> Iterator[int]:
        """Emit the loop's body once per value, to run when this integer equals that value."""
        for value in values:
            with self.builder.if_then(self.builder.icmp_signed("==", self.value, _integer(value))):
                yield value


def _integer(value: Index | int) -> Any:
    return value.value if isinstance(value, Index) else cgutils.intp_t(value)


@dataclass
class Cell:
    """One complex number per lane, held in registers."""

    builder: Any
    real: Any
    imag: Any

    def __add__(self, other: Cell) -> Cell:
        add = self.builder.fadd
        return Cell(self.builder, add(self.real, other.real), add(self.imag, other.imag))

    def __sub__(self, other: Cell) -> Cell:
        subtract = self.builder.fsub
        return Cell(self.builder, subtract(self.real, other.real), subtract(self.imag, other.imag))

    def __mul__(self, other: Cell | complex) -> Cell:
        if isinstance(other, Cell) or other.imag:
            return self.scaled(other.real, plus=self.times_i().scaled(other.imag))
        return self.scaled(other.real)

    def scaled(self, factor: Any, plus: Cell | None = None) -> Cell:
        """Multiply by a real number or vector, and add `plus`, fused if the processor can."""
        builder, vector = self.builder, self.real.type
        if isinstance(factor, float):
            factor = ir.Constant(vector, [factor] * vector.count)
        if plus is None:
            return Cell(builder, builder.fmul(self.real, factor), builder.fmul(self.imag, factor))
        name = f"llvm.fmuladd.v{vector.count}{vector.element.intrinsic_name}"
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), name
        )
        real = builder.call(fused, [self.real, factor, plus.real])
        return Cell(builder, real, builder.call(fused, [self.imag, factor, plus.imag]))

    def squared_modulus(self) -> Any:
        """Return a real vector."""
        multiply = self.builder.fmul
        return self.builder.fadd(multiply(self.real, self.real), multiply(self.imag, self.imag))

    def share_beside(self, other: Any) -> Cell:
        """Return ``part / (part + other)`` for each part, given a real vector."""
        add, divide = self.builder.fadd, self.builder.fdiv
        return Cell(
            self.builder, *(divide(part, add(part, other)) for part in (self.real, self.imag))
        )

    def zero(self) -> Cell:
        nothing = ir.Constant(self.real.type, None)
        return Cell(self.builder, nothing, nothing)

    def conj(self) -> Cell:
        return Cell(self.builder, self.real, self.builder.fneg(self.imag))

    def times_i(self) -> Cell:
        return Cell(self.builder, self.builder.fneg(self.imag), self.real)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INT32, len(order)), order)
    return builder.shuffle_vector(first, second, mask)


def transpose(cells: list[Cell]) -> list[Cell]:
    """Exchange the lane index with the list index: first within groups of lanes, then of groups."""
    count = len(cells)
    group = _GROUP_BYTES // (8 if cells[0].real.type.element == ir.DoubleType() else 4)
    cells = [
        cell
        for first in range(0, count, group)
        for cell in _transposed(cells[first : first + group], 1, group)
    ]
    for first in range(group):
        cells[first::group] = _transposed(cells[first::group], group, count)
    return cells


def _transposed(cells: list[Cell], unit: int, span: int) -> list[Cell]:
    """Transpose the units of lanes that lie in each `span`, by repeated interleaving."""
    builder, lanes, half = cells[0].builder, cells[0].real.type.count, len(cells) // 2
    orders = [
        [
            start + upper + place + side + lane
            for start in range(0, lanes, span)
            for place in range(0, span // 2, unit)
            for side in (0, lanes)
            for lane in range(unit)
        ]
        for upper in (0, span // 2)
    ]
    for _ in range(half.bit_length()):
        cells = [
            Cell(
                builder,
                _shuffle(builder, a.real, b.real, order),
                _shuffle(builder, a.imag, b.imag, order),
            )
            for a, b in zip(cells[:half], cells[half:], strict=True)
            for order in orders
        ]
    return cells


def split(builder: Any, first: Any, second: Any) -> Cell:
    """Return the cell whose real and imaginary parts alternate in two vectors."""
    count = 2 * first.type.count
    real, imag = (_shuffle(builder, first, second, list(range(k, count, 2))) for k in (0, 1))
    return Cell(builder, real, imag)


def interleave(cell: Cell) -> list[Any]:
    """The inverse of `split`."""
    lanes = cell.real.type.count
    order = [lane + side * lanes for lane in range(lanes) for side in (0, 1)]
    return [
        _shuffle(cell.builder, cell.real, cell.imag, own) for own in (order[:lanes], order[lanes:])
    ]


def _prefetch(builder: Any, address: Any) -> None:
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
    hint = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(hint, [builder.bitcast(address, cgutils.voidptr_t), *map(_INT32, (0, 2, 1))])


@dataclass
class Memory:
    """A contiguous array: cells if it is real, and one number per index otherwise."""

    builder: Any
    pointer: Any
    dtype: Any
    per_part: int = 1  #: the vectors in a cell's real part, and in its imaginary one

    @property
    def lanes(self) -> int:
        return lane_count(str(getattr(self.dtype, "underlying_float", self.dtype)))

    def __getitem__(self, index: Index | int) -> Any:
        builder = self.builder
        if isinstance(self.dtype, types.Float):
            return Cell(builder, *(builder.load(at, align=4) for at in self._vectors(index)))
        item = builder.load(builder.gep(self.pointer, [_integer(index)]))
        if isinstance(self.dtype, types.Integer):
            return Index(builder, item)
        return Cell(builder, *(self._spread(builder.extract_value(item, k)) for k in (0, 1)))

    def __setitem__(self, index: Index | int, cell: Cell) -> None:
        for part, address in zip((cell.real, cell.imag), self._vectors(index), strict=True):
            self.builder.store(part, address, align=4)

    def spread(self, index: Index | int) -> Any:
        """Return one number of a real array, repeated in every lane."""
        return self._spread(self.builder.load(self.builder.gep(self.pointer, [_integer(index)])))

    def vector(self, index: Index) -> Any:
        """Return `lanes` numbers of a real array, from any index on."""
        return self.builder.load(self._vector_at(index), align=4)

    def set_vector(self, index: Index, vector: Any, add: bool = False) -> None:
        """Set, or `add` to, `lanes` numbers of a real array, from any index on."""
        vector = self.builder.fadd(self.vector(index), vector) if add else vector
        self.builder.store(vector, self._vector_at(index), align=4)

    def _vector_at(self, index: Index) -> Any:
        address = self.builder.gep(self.pointer, [index.value])
        return self.builder.bitcast(address, self._vector_type().as_pointer())

    def _vector_type(self) -> Any:
        number = ir.DoubleType() if self.dtype == types.float64 else ir.FloatType()
        return ir.VectorType(number, self.lanes)

    def prefetch(self, index: Index) -> None:
        """Ask for a cell to be brought into the second-level cache. Any index is safe."""
        for address in self._vectors(index):
            _prefetch(self.builder, address)

    def prefetch_number(self, index: Index) -> None:
        """Likewise for the cache line of one number."""
        _prefetch(self.builder, self.builder.gep(self.pointer, [index.value]))

    def after(self, numbers: Index | int) -> Memory:
        """Return the array without its leading numbers."""
        return replace(self, pointer=self.builder.gep(self.pointer, [_integer(numbers)]))

    def on_stack(self, cells: int) -> Memory:
        """Return room for so many cells, or strips of them, which lasts as long as the kernel."""
        room = cgutils.alloca_once(self.builder, ir.ArrayType(self._vector_type(), 2 * cells))
        room.align = VECTOR_BYTES
        return replace(self, pointer=self.builder.bitcast(room, self.pointer.type), per_part=1)

    def variable(self) -> Memory:
        """Return room for one cell or strip, which the compiler keeps in registers."""
        return self.on_stack(1)

    def strip(self, strips: int, number: Index | int = 0) -> Memory:
        """Return one strip of cells that have so many `strips`."""
        first = Strip(self.builder, self.pointer, self.dtype, strips)
        return first.after(number * first.lanes)

    def strips(self, strips: int) -> list[Memory]:
        return [self.strip(strips, number) for number in range(strips)]

    def _vectors(self, index: Index | int) -> list[Any]:
        cell = ir.ArrayType(self._vector_type(), 2 * self.per_part)
        cells = self.builder.bitcast(self.pointer, cell.as_pointer())
        parts = (0, self.per_part)
        return [self.builder.gep(cells, [_integer(index), _INT32(part)]) for part in parts]

    def _spread(self, number: Any) -> Any:
        vector = ir.Constant(ir.VectorType(number.type, self.lanes), ir.Undefined)
        vector = self.builder.insert_element(vector, number, _INT32(0))
        return _shuffle(self.builder, vector, vector, [0] * self.lanes)


class Strip(Memory):
    """Those lanes of each cell that fill one register."""

    @property
    def lanes(self) -> int:
        return super().lanes * REGISTER_BYTES // VECTOR_BYTES


def strips_of(lanes: int, dtype: Any) -> tuple[int, ...]:
    """Number the strips of a cell. A tuple's length is a constant in the compiled code."""
    return tuple(range(lanes * np.dtype(dtype).itemsize // REGISTER_BYTES))


def loop(builder: Any, count: int) -> Iterator[Index]:
    """Emit a loop whose body is too long to be unrolled."""
    return Index(builder, _integer(count)).range()


def intrinsic_like(function: Callable[..., None], define: Any) -> Callable[..., None]:
    """Return an intrinsic with the arguments of `function`; numba reads them from `define`."""
    leading = inspect.Parameter("_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    parameters = inspect.signature(function).parameters.values()
    define.__signature__ = inspect.Signature([leading, *parameters])
    define.__name__ = function.__name__
    return intrinsic(define)


def codelet(function: Callable[..., None]) -> Callable[..., None]:
    """Make `function`, which takes `Memory` and `Index` arguments, callable from a kernel.

    For a tuple it gets the length, as an ordinary integer.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def symbol(kind: Any, value: Any) -> Memory | Index | int:
            if isinstance(kind, types.BaseTuple):
                return len(kind)
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, value)
                return Memory(builder, array.data, kind.dtype)
            return Index(builder, context.cast(builder, value, kind, types.intp))

        function(*map(symbol, signature.args, values))
        return context.get_dummy_value()

    def define(_context: Any, *kinds: Any) -> Any:
        return types.void(*kinds), emit

    return intrinsic_like(function, define)


@codelet
def prefetch(array: Memory, index: Index) -> None:
    """Ask for ``array[index]`` to be brought into cache. Any index is safe."""
    array.prefetch_number(index)
