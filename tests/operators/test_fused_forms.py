"""Every way to write a DCT problem runs fused, and takes the general backend's iterates."""

import os

import numpy as np
import pylops
import pytest
import scipy.fft
from helpers import iterates, normal, opaque, quietly, relative_error, run_python
from numpy.testing import assert_allclose, assert_array_equal
from pylops.signalprocessing import DCT

import largeframes as lf

N, D = 4500, 1500
RNG = np.random.default_rng(0)
SUPPORT, KEPT = RNG.permutation(N)[:D], RNG.permutation(N)[: N - 200]
LOST = RNG.random(N) < 0.05
F = lf.DCTFrame(N, SUPPORT)


def gains(size, dtype=float):
    rng = np.random.default_rng(size)
    values = normal(rng, size, dtype)
    return pylops.Diagonal(values / abs(values) * rng.uniform(0.7, 1.4, size), dtype=dtype)


def positive(size):
    return gains(size).H @ gains(size)


FRAMES = {
    "scaled": lambda: -2 * F,
    "scaled mask": lambda: 2 * (lf.ErasureMask(LOST) @ F),
    "restricted": lambda: pylops.Restriction(N, KEPT) @ F,
    "restricted mask": lambda: pylops.Restriction(N, KEPT) @ lf.ErasureMask(LOST) @ F,
    "PyLops' own": lambda: DCT(N) @ pylops.Restriction(N, SUPPORT).H,
    "type 3, padded": lambda: DCT(N, type=3) @ pylops.Pad(D, (3, N - D - 3)),
    "adjoint": lambda: (pylops.Restriction(N, SUPPORT) @ DCT(N) * 0.5).H,
    "transposed": lambda: (pylops.Restriction(N, SUPPORT) @ DCT(N)).T,
    "image": lambda: DCT((60, 75)) @ pylops.Identity((60, 75), (30, 50)),
    "whole": lambda: gains(N) @ DCT(N),
    "diagonals": lambda: gains(N) @ F @ gains(D) @ pylops.Identity(D),
    "permuted": lambda: F @ pylops.Restriction(D, np.argsort(SUPPORT)) @ gains(D),
    "padded data": lambda: pylops.Pad(N, (5, 7)) @ gains(N) @ F,
}
EXTRAS = {
    "plain": {},
    "weights": {"weights": RNG.uniform(0.5, 1.5, (1, 2))},
    "number": {"regularizer": 0.3},
    "diagonals": {"regularizer": gains, "preconditioner": positive},
    "noise": {"noise": 1e-9, "regularizer": lambda d: pylops.Restriction(d, [1, 5, 5])},
    "saturation": {"saturation": 0.8, "regularizer": gains, "preconditioner": positive},
}


def compare(frame, c, **options):
    """Check the fused backend's first iterates and all its scalars against the general one's."""
    fast, result = iterates(frame, c, 5, **options)
    slow, expected = iterates(opaque(frame), c, 5, **options)
    assert (result.path, expected.path[:8]) == ("fused", "general:")
    tolerance = 1e4 * np.finfo(c.dtype).eps
    assert_allclose(fast, slow, atol=tolerance)
    assert_allclose(result.residuals, expected.residuals, atol=tolerance)
    assert_allclose(result.step_sizes, expected.step_sizes, rtol=tolerance**0.5)


@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_a_form_takes_the_general_backends_steps(name, extra, dtype):
    frame, rng = FRAMES[name](), np.random.default_rng(1)
    n, d = frame.shape
    options = {key: each(d) if callable(each) else each for key, each in EXTRAS[extra].items()}
    c, erased = normal(rng, (n, 2), dtype), rng.random((n, 2)) < 0.05
    erased |= ~frame.matvec(np.cos(np.arange(d))).astype(bool)[:, None] & ("mask" in name)
    compare(frame, c, erased=erased, x0=normal(rng, d), **options)


@pytest.mark.parametrize("method", ["greedy", "classical", "chebyshev"])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
def test_the_other_methods_and_single_precision(method, dtype):
    rng = np.random.default_rng(2)
    options = {"regularizer": gains(D), "weights": rng.uniform(0.5, 1.5, N), "erased": LOST}
    options |= {"preconditioner": pylops.Diagonal(rng.uniform(0.5, 1, D)), "method": method}
    options["saturation"] = None if method == "chebyshev" else 1.0
    frame, c = FRAMES["diagonals"](), normal(rng, N, dtype)
    fast, slow = (lf.reconstruct(T, c, **options) for T in (frame, opaque(frame)))
    assert (fast.path, fast.x.dtype) == ("fused", dtype)
    assert abs(fast.iterations - slow.iterations) <= 2
    assert relative_error(fast.x, slow.x) < (1e-7 if dtype == "f8" else 1e-4)
    assert fast.error_estimate == pytest.approx(slow.error_estimate, rel=0.7)


@pytest.mark.parametrize("frame", [(1 - 2j) * F, gains(N, complex) @ F @ gains(D, complex)])
@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_complex_factors(frame, dtype):
    rng = np.random.default_rng(3)
    compare(frame, normal(rng, N, dtype), erased=LOST, x0=normal(rng, D, dtype), regularizer=0.1)


def test_coefficients_that_no_signal_reaches_count_in_the_misfit():
    frame, x = FRAMES["padded data"](), np.cos(np.arange(D))
    c = frame @ x
    c[:4] = 1
    assert lf.reconstruct(frame, c, noise=2.001).status is lf.Status.NOISE_LEVEL
    assert lf.reconstruct(frame, c, noise=1.999).status is lf.Status.CONVERGED


def test_a_mask_of_parts_marks_erasures():
    z = normal(np.random.default_rng(4), D, complex)
    clipped = np.clip((F @ z).view(float), -0.9, 0.9).view(complex)
    result = lf.reconstruct(3 * (lf.SaturationMask(clipped, 0.9) @ F), 3 * clipped)
    assert result.path == "fused"
    assert relative_error(result.x, z) < 1e-6


def test_the_diagonal_preconditioner_needs_no_probes():
    frame = F @ pylops.Diagonal(np.geomspace(1, 1e3, D))
    result = lf.reconstruct(frame, frame @ np.ones(D), erased=LOST, preconditioner="diagonal")
    assert (result.path, result.converged) == ("fused", True)
    assert result.applications < 40


class Doubled(lf.DCTFrame):
    def _matvec(self, x):
        return 2 * super()._matvec(x)

    def _rmatvec(self, x):
        return 2 * super()._rmatvec(x)


class Reversed(pylops.Restriction):
    def _matvec(self, x):
        return super()._matvec(x)[::-1]

    def _rmatvec(self, x):
        return super()._rmatvec(x[::-1])


def patched():
    operator = pylops.Identity(N)
    operator._matvec = operator._rmatvec = lambda x: 3 * x
    return operator


@pytest.mark.parametrize(
    ("frame", "options", "reason"),
    [
        (Doubled(N, SUPPORT), {}, "Doubled is not a type"),
        (Reversed(N, KEPT) @ F, {}, "Reversed is not a type"),
        (patched() @ F, {}, "methods replaced"),
        (DCT(N, type=4) @ pylops.Pad(D, (0, N - D)), {}, "type 4"),
        (DCT((60, 75), axes=1), {}, "leaves out some axes"),
        (pylops.Restriction(N, [*KEPT, *KEPT[:9]]) @ F, {}, "repeats an index"),
        (lf.DCTFrame(131 * 64, SUPPORT), {}, "prime factor above 127"),
        (lf.DCTFrame(100, [1, 2]), {"method": "cg"}, "fewer than 4096"),
        (F, {"regularizer": 1e-9 * pylops.CausalIntegration(D)}, "CausalIntegration"),
        (F, {"preconditioner": opaque(pylops.Identity(D))}, "preconditioner"),
        (1j * F, {"saturation": 1.2}, "saturate apart"),
    ],
)
def test_the_general_backend_says_why_it_ran(frame, options, reason):
    x = np.cos(np.arange(frame.shape[1]))
    result = lf.reconstruct(frame, frame.matvec(x), **options)
    assert result.path.startswith("general: ")
    assert reason in result.path
    assert relative_error(result.x.ravel(), x) < 1e-6


CHANGED_PYLOPS = """
import numpy as np, pylops
from pylops import linearoperator as module
class Renamed(pylops.LinearOperator):
    def __init__(self, A, B):
        super().__init__(dtype=A.dtype, shape=(A.shape[0], B.shape[1]))
        self.outer, self.inner = A, B
    def _matvec(self, x):
        return self.outer.matvec(self.inner.matvec(x))
    def _rmatvec(self, x):
        return self.inner.rmatvec(self.outer.rmatvec(x))
def dot(self, x, plain=pylops.LinearOperator.dot):
    return Renamed(self, x) if isinstance(x, pylops.LinearOperator) else plain(self, x)
pylops.LinearOperator.dot = dot
del module._ProductLinearOperator
import largeframes as lf
from largeframes.operators import simplify
x = np.cos(np.arange(4096))
frame = pylops.Diagonal(2 + x) @ pylops.signalprocessing.DCT(4096)
for Renamed.args in {layouts}:
    simplify._passes_example.cache_clear()
    result = lf.reconstruct(frame, frame @ x)
    print(np.allclose(result.x, x, atol=1e-6), result.path.split(":")[0])
"""


def test_a_change_inside_pylops_costs_speed_and_nothing_else():
    layouts = "None, *(property(lambda s, k=k: (s.outer, s.inner)[::k]) for k in (-1, 1))"
    lines = run_python(CHANGED_PYLOPS.format(layouts=layouts)).splitlines()
    assert lines == ["True general", "True general", "True fused"]


def test_without_the_compiler_everything_takes_the_general_path():
    code = """
        import numpy as np, scipy.sparse, largeframes as lf
        frames = [lf.DCTFrame.random(n, 20, rng=0) for n in (64, 4096)]
        for frame in (*frames, scipy.sparse.csr_array(frames[0].todense())):
            x = np.cos(np.arange(80.0)).reshape(20, 4)
            result = lf.reconstruct(frame, frame @ x, erased=[1, 2], saturation=0.9)
            print(np.allclose(result.x, x, atol=1e-6), result.path)
    """
    lines = run_python(code, env={**os.environ, "NUMBA_DISABLE_JIT": "1"}).splitlines()
    assert [line.split()[:2] for line in lines] == [["True", "general:"]] * 3
    assert "NUMBA_DISABLE_JIT" in lines[1]


@pytest.mark.parametrize("shape", [2**16, 3**11, (250, 270), (45, 50, 36)], ids=str)
@pytest.mark.parametrize("type", [2, 3])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16", "i4"])
def test_a_large_frame_applies_itself_as_scipy_does(shape, type, dtype):
    rng, n = np.random.default_rng(5), int(np.prod(shape))
    frame = lf.DCTFrame(shape, rng.permutation(n)[: n // 3], type=type)
    x, c = normal(rng, n // 3, dtype), normal(rng, frame.dimsd, dtype)
    x.flags.writeable = c.flags.writeable = False
    spread = np.zeros(n, x.dtype)
    spread[frame.support] = x
    image = scipy.fft.dctn(spread.reshape(c.shape), type, norm="ortho")
    back = scipy.fft.idctn(c, type, norm="ortho").ravel()[frame.support]
    for found, expected in ((frame @ x, image), (frame.H @ c, back)):
        assert found.dtype == expected.dtype
        assert relative_error(found, expected) < 10 * np.finfo(found.dtype).eps
    assert_array_equal(frame.matmat(np.column_stack([0 * x, x]))[:, 1], frame.matvec(x))


def test_the_bits_of_a_composed_solve_do_not_depend_on_the_threads():
    rng, n = np.random.default_rng(6), 2**18
    frame = gains(n) @ lf.DCTFrame.random(n, n // 2, rng=0) @ gains(n // 2)
    c, results = normal(rng, n, complex), []
    for count in (3, 1):
        with lf.threads(count):
            results.append(quietly(lf.reconstruct, frame, c, regularizer=0.1, maxiter=4).x)
    assert_array_equal(*results)
