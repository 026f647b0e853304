"""Users' operators as real-linear maps between arrays with one signal per row.

The solvers see only real numbers: a complex vector is its real and imaginary parts, with the
real part of the inner product. That covers operators that are only real-linear, too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pylops
from pylops.linearoperator import _ProductLinearOperator, _ScaledLinearOperator

from largeframes import checks
from largeframes.kernels import rows
from largeframes.operators.convert import Matrix
from largeframes.operators.dct import DCTFrame

WRONG_ADJOINT = (
    "The adjoint of the frame (or of the regularizer) does not match its forward map. "
    "Check it with pylops.utils.dottest."
)


class Map(Protocol):
    """Writes the image of each row of `source` into that row of `target`."""

    def forward(self, source: np.ndarray, target: np.ndarray) -> None: ...

    def adjoint(self, source: np.ndarray, target: np.ndarray) -> None: ...


@dataclass(frozen=True)
class OperatorMap:
    """A PyLops operator, with the dtypes of what goes in and what comes out."""

    name: str
    operator: pylops.LinearOperator
    domain: np.dtype
    range: np.dtype
    by_parts: bool = False  #: a real operator, to be given real and imaginary parts in turn
    probes: int = 0  #: applications that were spent on finding the dtypes

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of real outputs and inputs."""
        height, width = map(int, self.operator.shape)
        return height << (self.range.kind == "c"), width << (self.domain.kind == "c")

    def forward(self, source: np.ndarray, target: np.ndarray) -> None:
        result = self._apply(self.operator.matvec, self.operator.matmat, source.view(self.domain))
        if result.dtype.kind == "c" != self.range.kind:
            if result.imag.any():
                raise TypeError(
                    f"{self.name} is declared real, but returns complex values; set its dtype"
                )
            result = result.real
        target.view(self.range)[...] = result

    def adjoint(self, source: np.ndarray, target: np.ndarray) -> None:
        result = self._apply(self.operator.rmatvec, self.operator.rmatmat, source.view(self.range))
        target.view(self.domain)[...] = result if self.domain.kind == "c" else result.real

    def check_adjoint(self) -> None:
        """Compare ``‖T v‖²`` with ``<v, T* T v>`` for a random ``v``, and refuse a mismatch."""
        real = checks.precision(self.domain)
        probe = np.random.default_rng(0).standard_normal((1, self.shape[1]), real)
        image, back = np.empty((1, self.shape[0]), real), np.empty_like(probe)
        self.forward(probe, image)
        self.adjoint(image, back)
        energy = rows.dot(image, image)[0]
        if abs(energy - rows.dot(probe, back)[0]) > adjoint_tolerance(real) * energy:
            raise ValueError(WRONG_ADJOINT)

    def _apply(self, one: Callable, many: Callable, source: np.ndarray) -> np.ndarray:
        def apply(batch: np.ndarray) -> np.ndarray:
            return np.asarray(one(batch[0]) if len(batch) == 1 else many(batch.T).T)

        try:
            if self.by_parts:
                return apply(source.real.copy()) + 1j * apply(source.imag.copy())
            return apply(source)
        except NotImplementedError as error:
            raise _no_adjoint(self.name) from error


def adjoint_tolerance(real: np.dtype) -> float:
    """Return by how much an adjoint may be off; operators may use single precision inside."""
    return 1e-3 if real.itemsize == 4 else 1e-5


def _no_adjoint(name: str) -> TypeError:
    return TypeError(f"{name} must implement both matvec and its adjoint, rmatvec")


def frame_map(frame: pylops.LinearOperator, data: np.dtype) -> OperatorMap:
    """Return the map for coefficients of dtype `data`, finding out whether the signal is real."""
    real = checks.precision(data)
    both = checks.with_field(real, True)
    frame = _widened(frame, real)
    declared_real = frame.dtype.kind != "c"
    if declared_real and data.kind != "c":
        return OperatorMap("frame", frame, real, real)
    if isinstance(frame, Matrix | DCTFrame):
        return OperatorMap("frame", frame, both, both, by_parts=declared_real)
    # PyLops does not enforce dtypes, and SciPy has no flag for real-linearity, so ask the operator.
    rng = np.random.default_rng(0)
    if declared_real and frame.clinear:
        image = frame.matvec(rng.standard_normal(frame.shape[1], real))
        if not np.iscomplexobj(image):
            return OperatorMap("frame", frame, both, both, by_parts=True, probes=1)
    domain = real if _has_real_signals(frame, rng, real) else both
    return OperatorMap("frame", frame, domain, both, probes=1 + (declared_real and frame.clinear))


def _has_real_signals(
    frame: pylops.LinearOperator, rng: np.random.Generator, real: np.dtype
) -> bool:
    """Return whether the frame, or any member of a union, synthesises only real signals."""
    if not frame.clinear:
        if isinstance(frame, pylops.VStack):
            members = [member for member in frame.ops if not getattr(member, "clinear", True)]
            return any(_has_real_signals(member, rng, real) for member in members)
        if isinstance(frame, _ProductLinearOperator | _ScaledLinearOperator):
            outer, inner = frame.args
            if not outer.clinear and not np.iscomplexobj(inner):
                return _has_real_signals(outer, rng, real)
    probe = rng.standard_normal(2 * frame.shape[0], real).view(checks.with_field(real, True))
    try:
        return not np.imag(frame.rmatvec(probe)).any()
    except NotImplementedError as error:
        raise _no_adjoint("frame") from error


def signal_map(
    name: str, operator: pylops.LinearOperator, frame: OperatorMap, square: bool
) -> OperatorMap:
    """Return the map of a regularizer or, if `square`, of a preconditioner."""
    d, signal = frame.operator.shape[1], frame.domain
    if operator.shape[1] != d or (square and operator.shape[0] != d):
        wanted = f"({d}, {d})" if square else f"(any, {d})"
        raise ValueError(f"{name} has shape {operator.shape}, but the signal needs {wanted}")
    real, declared_real = checks.precision(signal), operator.dtype.kind != "c"
    result = signal if square or declared_real else checks.with_field(real, True)
    by_parts = declared_real and signal.kind == "c" and operator.clinear
    return OperatorMap(name, _widened(operator, real), signal, result, by_parts)


def _widened(operator: pylops.LinearOperator, real: np.dtype) -> pylops.LinearOperator:
    """Convert a single-precision matrix once, where NumPy would do so in every product."""
    if isinstance(operator, Matrix) and not np.can_cast(real, operator.dtype):
        return Matrix(operator.entries.astype(np.result_type(real, operator.dtype)))
    return operator
