"""Random compositions of operators, against the dense real matrices of what PyLops computes."""

import numpy as np
import pylops
import pytest
from helpers import normal, quietly, real_matrix, stacked
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pylops import signalprocessing as signals

import largeframes as lf


class Composer:
    """Draws operators on `width` values, all of whose members are declared as `dtype`."""

    def __init__(self, draw, dtype):
        self.draw, self.dtype = draw, dtype
        self.rng = np.random.default_rng(draw(st.integers(0, 2**16)))

    def choose(self, *options):
        return self.draw(st.sampled_from(options))

    def gains(self, size):
        values = self.rng.uniform(0.5, 2, size) * self.rng.choice([-1, 1], size)
        if self.dtype is complex and self.choose(False, True):
            return values * np.exp(2j * np.pi * self.rng.random(size))
        return values

    def pointwise(self, width):
        rng, typed = self.rng, {"dtype": self.dtype}
        lost = rng.random(width) < 0.15
        return self.choose(
            lambda: self.gains(1)[0].item() * pylops.Identity(width, **typed),
            lambda: pylops.Identity(width + 2, width, **typed),
            lambda: pylops.Diagonal(self.gains(width), **typed),
            lambda: pylops.Diagonal(self.gains(width) * ~lost, **typed),
            lambda: pylops.Pad(width, (1, 2), **typed),
            lambda: pylops.Restriction(width, rng.permutation(width)[: max(1, width - 1)], **typed),
            lambda: pylops.Restriction(width, rng.integers(width, size=2 * width), **typed),
            lambda: pylops.Restriction(2 * width, rng.permutation(2 * width)[:width], **typed).H,
            lambda: pylops.Restriction(2 * width, rng.integers(2 * width, size=width), **typed).H,
            lambda: lf.ErasureMask(lost, **typed),
        )()

    def transform(self, width):
        rng, typed = self.rng, {"dtype": self.dtype}
        matrix = pylops.MatrixMult(
            normal(rng, (2 * width, width), self.dtype) / width**0.5, **typed
        )
        return self.choose(
            lambda: lf.DCTFrame(2 * width, rng.permutation(2 * width)[:width], **typed),
            lambda: signals.DCT(width, type=self.choose(2, 3, 4), **typed),
            lambda: matrix,
            lambda: pylops.LinearOperator(matrix),
            lambda: signals.FFT(width, nfft=2 * width) if self.dtype is complex else matrix,
        )()

    def operator(self, width, depth):
        if depth == 0 or width > 40:
            return self.choose(self.pointwise, self.transform)(width)
        inner = self.operator(width, depth - 1)
        cut = max(1, width // 2)
        return self.choose(
            lambda: self.operator(int(inner.shape[0]), depth - 1) @ inner,
            lambda: self.pointwise(int(inner.shape[0])) @ inner,
            lambda: self.gains(1)[0].item() * inner,
            lambda: (inner.H @ self.pointwise(int(inner.shape[0])).H).H,
            lambda: pylops.VStack([inner, self.operator(width, depth - 1)]),
            lambda: pylops.BlockDiag(
                [self.operator(size, depth - 1) for size in (cut, width - cut) if size]
            ),
        )()


@st.composite
def frames(draw):
    """Return an operator, and whether its signals and its coefficients are complex."""
    field = draw(st.sampled_from(["real", "complex", "real-linear"]))
    width, depth = draw(st.integers(2, 7)), draw(st.integers(1, 3))
    composer = Composer(draw, complex if field == "complex" else float)
    frame = composer.operator(width, depth)
    if field != "real-linear":
        return frame, field == "complex", field == "complex"
    height, outer = int(frame.shape[0]), Composer(draw, complex)
    spectrum = outer.choose(
        lambda: signals.FFT(height, nfft=height + 3, real=True),
        lambda: lf.GaborFrame(height, "hamming", 2, channels=4),
    )()
    frame = outer.pointwise(int(spectrum.shape[0])) @ spectrum @ frame
    other = outer.choose(None, composer, outer)
    return pylops.VStack([frame, other.transform(width)]) if other else frame, False, True


class Dense:
    """A drawn frame, less some erasures, as a real matrix."""

    def __init__(self, drawn, share=0.0):
        self.frame, self.complex_signal, complex_data = drawn
        self.rng, n = np.random.default_rng(0), self.frame.shape[0]
        self.erased = self.rng.random(n) < share
        self.whole = real_matrix(self.frame, self.complex_signal, complex_data)
        self.kept = np.resize(~self.erased, len(self.whole))
        self.matrix = self.whole[self.kept]
        values = np.linalg.eigvalsh(self.matrix.T @ self.matrix)
        self.lower, self.upper = values[0], values[-1]
        self.is_frame = self.lower > 1e-5 * self.upper
        assume(self.upper > 0 and (self.is_frame or self.lower < 1e-14 * self.upper))

    def signal(self):
        return normal(self.rng, self.frame.shape[1], complex if self.complex_signal else float)


@settings(max_examples=150)
@given(frames(), st.sampled_from([0, 0.2]), st.booleans(), st.booleans())
def test_the_solution_and_the_status(drawn, share, weighted, batched):
    dense = Dense(drawn, share)
    frame, rng = dense.frame, dense.rng
    c = np.column_stack([frame.matvec(dense.signal()) for _ in range(1 + batched)])
    c = c.astype(frame.dtype) + 0.01 * normal(rng, c.shape, frame.dtype)
    weights = rng.uniform(0.5, 2, len(c)) if weighted else None
    options = {"erased": dense.erased, "weights": weights, "rtol": 1e-12, "verify": True}
    result = quietly(lf.reconstruct, frame, c if batched else c[:, 0], **options)
    if not dense.is_frame:
        assert result.status is lf.Status.NOT_A_FRAME
        return
    assert result.converged
    scaling = np.resize(weights if weighted else 1, len(dense.whole))[dense.kept]
    for found, data in zip(result.x.reshape(-1, c.shape[1]).T, c.T, strict=True):
        best = np.linalg.lstsq(dense.matrix * scaling[:, None], stacked(data)[dense.kept] * scaling)
        assert_allclose(stacked(found), best[0], atol=1e-6)


@settings(max_examples=100)
@given(frames(), st.sampled_from([0, 0.3]))
def test_counting_alone_never_condemns_a_frame(drawn, share):
    dense = Dense(drawn, share)
    assume(dense.is_frame)
    x = dense.signal()
    result = lf.reconstruct(dense.frame, dense.frame.matvec(x), erased=dense.erased, rtol=1e-12)
    assert_allclose(result.x.ravel(), x, atol=1e-6)


@settings(max_examples=100)
@given(frames())
def test_the_bounds_and_the_dual(drawn):
    dense = Dense(drawn)
    bounds = lf.frame_bounds(dense.frame, rng=0)
    assert bounds.upper == pytest.approx(dense.upper, rel=2e-3)
    assert bounds.lower == pytest.approx(dense.lower * dense.is_frame, rel=2e-3, abs=0)
    if not dense.is_frame:
        with pytest.raises(ValueError, match="not a frame"):
            lf.dual_frame(dense.frame)
        return
    c = normal(dense.rng, (dense.frame.shape[0], 2), dense.frame.dtype)
    found = lf.dual_frame(dense.frame).rmatmat(c)
    assert_allclose(
        stacked(found[:, 1]), np.linalg.pinv(dense.matrix) @ stacked(c[:, 1]), atol=1e-7
    )


@pytest.mark.parametrize("kept", [[0, 1, 2], [5, 0, 0, 3], [4]])
@pytest.mark.parametrize("mixes", [False, True])
def test_a_real_member_keeps_a_union_real_though_it_drops_entries(kept, mixes):
    rng, size = np.random.default_rng(0), len(kept)
    blocks = pylops.BlockDiag([pylops.MatrixMult(normal(rng, (3, 1))) for _ in range(size)])
    member = signals.FFT(3 * size, real=True) @ blocks @ pylops.Restriction(6, kept)
    frame = pylops.VStack([member @ signals.DCT(6) if mixes else member, signals.FFT(6)])
    c = normal(rng, frame.shape[0], complex)
    best = np.linalg.lstsq(real_matrix(frame, False, True), stacked(c))[0]
    assert_allclose(lf.reconstruct(frame, c).x.ravel(), best, atol=1e-6)
