"""Units, offsets, huge values and thresholds leave an answer alone, or change its status."""

import convex
import numpy as np
import pylops
import pyproximal
import pytest
import scipy.sparse
import skimage
from helpers import frame_with_bounds, normal, quietly, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm

import largeframes as lf

PICTURE = skimage.data.camera()[100:400:7, 150:400:6] / 255 + 0.05
BLUR = lf.ConvolutionFrame(np.ones((3, 3)) / 9, np.subtract(PICTURE.shape, 2))
DCT = lf.DCTFrame.random(5001, 1400, rng=0)
EXPONENTS = st.integers(-12, 12)


def foreign(matrix):
    return pylops.FunctionOperator(matrix.__matmul__, matrix.T.__matmul__, *matrix.shape)


def tall_sparse(d, seed=0):
    return scipy.sparse.random_array((4 * d, d), density=min(12 / d, 1), rng=seed).tocsr()


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, foreign])
@pytest.mark.parametrize(("count", "step"), [(1000, 60), (40_001, 1), (37, 0.5)])
@pytest.mark.parametrize("offset", [0, 1.7e6])
def test_a_line_over_unix_times(wrap, count, step, offset):
    times = 1.7e9 + step * np.arange(count)
    matrix, line = np.column_stack([np.ones(count), times]), np.linspace(0, 50, count) + offset
    result = lf.reconstruct(wrap(matrix), line)
    assert np.abs(matrix @ result.x - line).max() < 1e-4


@pytest.mark.parametrize("method", ["cg", "greedy"])
def test_a_named_method_does_not_pass_that_line_off_as_solved(method):
    matrix, line = np.column_stack([np.ones(999), 1.7e9 + np.arange(999)]), np.arange(999.0)
    result = quietly(lf.reconstruct, matrix, line, method=method, maxiter=200)
    assert not result.converged or np.abs(matrix @ result.x - line).max() < 1e-2


@pytest.mark.parametrize("d", [10, 96, 97, 127, 128, 256, 257, 400])
@pytest.mark.parametrize("dtype", [float, complex])
def test_an_ill_conditioned_matrix_is_solved_on_both_sides_of_every_threshold(d, dtype):
    rng = np.random.default_rng(d)
    matrix, x = frame_with_bounds(rng, 250 + d, d, 1e-10, 1, dtype), normal(rng, d, dtype)
    result = lf.reconstruct(matrix, matrix @ x)
    assert relative_error(result.x, x) < 1e-8
    assert norm(result.x - x) <= result.error_estimate


@settings(max_examples=25)
@given(st.sampled_from([7, 150, 1300]), EXPONENTS, EXPONENTS, st.booleans(), st.booleans())
def test_a_column_or_the_data_may_be_in_any_unit(d, of_column, of_data, is_foreign, saturates):
    matrix, rng = tall_sparse(d), np.random.default_rng(d)
    c, units = matrix @ normal(rng, d) + 0.01 * normal(rng, 4 * d), np.ones(d)
    units[d // 2], factor = 10.0**of_column, 10.0**of_data
    limit = 0.9 * np.abs(c).max() if saturates else np.inf
    expected = lf.reconstruct(matrix, c.clip(-limit, limit), saturation=(-limit, limit)).x
    scaled, limit = matrix @ scipy.sparse.diags_array(units), factor * limit
    frame, c = foreign(scaled) if is_foreign else scaled, (factor * c).clip(-limit, limit)
    found = lf.reconstruct(frame, c, saturation=(-limit, limit)).x
    assert relative_error(found * units / factor, expected) < 1e-4


@pytest.mark.parametrize("d", [20, 1500])
@pytest.mark.parametrize("heavy", [1e3, 1e7])
def test_a_few_heavy_weights_do_not_hide_the_others(d, heavy):
    matrix, x = tall_sparse(d), normal(np.random.default_rng(0), d)
    weights = np.where(np.arange(4 * d) < 3, heavy, 1)
    result = quietly(lf.reconstruct, matrix, matrix @ x, weights=weights)
    assert result.converged or (d, heavy) == (1500, 1e7)
    assert relative_error(result.x, x) < 1e-5 or "unlike size" in result.message


def test_columns_that_repeat_are_reported_and_share_their_value():
    column = normal(np.random.default_rng(0), (300, 2))
    result = lf.reconstruct(column[:, [0, 0, 1]], column @ [2, 3])
    assert [note.code for note in result.notes] == ["null-space"]
    assert relative_error(result.x, np.array([1, 1, 3])) < 1e-8


@pytest.mark.parametrize("d", [127, 128])
def test_a_nan_is_refused_at_any_size(d):
    matrix = normal(np.random.default_rng(0), (200, d))
    with pytest.raises(ValueError, match="1 non-finite"):
        lf.reconstruct(matrix, np.where(np.arange(200) == 7, np.nan, 1.0))


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("prior", [None, lf.Sparsity(1e-3), lf.TotalVariation(1e-3)])
def test_under_hubers_loss_it_does_not_matter_how_wild_a_value_is(dtype, prior):
    rng = np.random.default_rng(0)
    c = (DCT @ normal(rng, 1400, dtype) + 0.01 * normal(rng, 5001, dtype)).astype(dtype)
    answers = []
    for wild in (100, 1e9, 1e20):
        c[5] = wild
        answers.append(lf.reconstruct(DCT, c, loss=lf.Huber(0.02), prior=prior).x)
    assert max(relative_error(each, answers[0]) for each in answers[1:]) < 2e-4


def test_a_huge_value_that_is_true_is_still_fitted():
    c = np.array([1, 1.1, 0.9, 1e9, 1e9, 1.0, 1.0])
    matrix = np.eye(2)[[0, 0, 0, 1, 1, 0, 0]]
    assert lf.reconstruct(matrix, c, loss=lf.Huber(0.5)).x == pytest.approx([1, 1e9], rel=1e-3)


@pytest.mark.filterwarnings("ignore::largeframes.ModelWarning")
@pytest.mark.parametrize("smoothing", [0, 0.01])
def test_a_hot_pixel_within_limits_does_not_end_the_solve_early(smoothing):
    c = BLUR @ PICTURE + 0.01 * normal(np.random.default_rng(0), BLUR.dimsd)
    options, answers = (
        {"prior": lf.TotalVariation(2e-3, smoothing=smoothing), "within": (0, 1.1)},
        [],
    )
    for hot in (100, 1e4, 1e9):
        c[20, 20] = hot
        answers.append(quietly(lf.reconstruct, BLUR, c, **options))
    assert relative_error(answers[1].x, answers[0].x) < 2e-3
    assert [each.converged for each in answers] == [True, True, False]
    assert "huge values" in answers[2].message


@settings(max_examples=12)
@given(st.integers(-10, 10), st.sampled_from(["f4", "f8"]), st.booleans())
def test_counts_may_have_any_gain(exponent, dtype, is_small):
    rng, gain = np.random.default_rng(0), 10.0**exponent
    frame = rng.random((60, 12)) if is_small else BLUR
    counts = rng.poisson(100 * (frame @ (rng.random(12) if is_small else PICTURE)))

    def solve(gain):
        prior = None if is_small else lf.TotalVariation(0.03 / gain)
        c = (gain * counts).astype(dtype)
        return lf.reconstruct(frame, c, loss=lf.Poisson(gain), prior=prior).x / gain

    assert relative_error(solve(gain), solve(1.0)) < 2e-3


@pytest.mark.parametrize(("loss", "weight"), [(None, 1.0), (lf.Poisson(), 1e-4)])
def test_an_offset_and_heavy_weights_are_not_round_off(loss, weight):
    c = 1e4 + 30 * PICTURE + normal(np.random.default_rng(0), PICTURE.shape)
    weights = np.where(np.arange(c.size).reshape(c.shape) % 700 == 5, 1e3, 1)
    options = {"weights": weights, "loss": loss, "prior": lf.TotalVariation(weight)}
    double, single = (
        lf.reconstruct(pylops.Identity(c.shape), c.astype(each), **options).x - 1e4
        for each in ("f8", "f4")
    )
    assert relative_error(single, double) < 2e-3


@settings(max_examples=8)
@given(st.integers(0, 6), st.sampled_from([0, 0.01]))
def test_an_offset_only_shifts_the_answer(exponent, smoothing):
    c = BLUR @ PICTURE + 0.01 * normal(np.random.default_rng(0), BLUR.dimsd)
    prior, offset = lf.TotalVariation(2e-3, smoothing=smoothing), 10.0**exponent
    plain, shifted = (lf.reconstruct(BLUR, c + each, prior=prior).x - each for each in (0, offset))
    assert relative_error(shifted[BLUR.window], plain[BLUR.window]) < 3e-3


@pytest.mark.parametrize("frame", [BLUR, pylops.Identity(PICTURE.shape), pylops.Identity(300)])
@pytest.mark.parametrize("factor", [1e6, 1e10])
def test_a_far_start_does_not_loosen_a_constraint(frame, factor):
    rng, x = np.random.default_rng(0), PICTURE.ravel()[: frame.shape[1]].reshape(frame.dims)
    errors = 0.02 * normal(rng, frame.dimsd)
    c, options = (frame @ x + errors).astype("f4"), {"noise": norm(errors), "x0": factor * x}
    result = quietly(lf.reconstruct, frame, c, prior=lf.TotalVariation(), **options)
    assert not result.converged or norm(frame @ result.x - c) < 1.001 * norm(errors)


def test_noise_is_honoured_beside_someone_elses_prior():
    rng = np.random.default_rng(0)
    matrix, x = normal(rng, (40, 80)), np.eye(80)[3] - np.eye(80)[50]
    c = matrix @ x + 0.05 * normal(rng, 40)
    theirs = lf.reconstruct(matrix, c, prior=pyproximal.L1(7.0), noise=0.4)
    assert (
        relative_error(theirs.x, lf.reconstruct(matrix, c, prior=lf.Sparsity(), noise=0.4).x) < 1e-2
    )
    with pytest.raises(ValueError, match="leave out noise"):
        lf.reconstruct(matrix, c, prior=pyproximal.L1(), noise=0.4, loss=lf.Huber(1))


def test_least_squares_against_lstsq():
    tally = convex.tally_squares(range(300, 360))
    assert (tally["false"], tally["unconverged"] <= 3) == (0, True), tally


@pytest.mark.parametrize(
    "make", [convex.with_counts, convex.with_heavy_weights, convex.with_wild_values]
)
def test_hard_mixes_against_cvxpy(make):
    tally = convex.tally(range(300, 325), make=make)
    assert (tally["false"], tally["judged"] >= 20, tally["unconverged"] <= 3) == (0, True, True), (
        tally
    )


@pytest.mark.parametrize(("dtype", "decades"), [("f8", 9), ("f8", 12), ("f4", 4)])
def test_a_tiny_column_is_no_round_off(dtype, decades):
    rng = np.random.default_rng(decades)
    matrix, units = normal(rng, (300, 20)), np.logspace(-decades, decades, 20)
    c = matrix.sum(axis=1) + 0.01 * normal(rng, 300)
    result = lf.reconstruct((matrix * units).astype(dtype), c.astype(dtype))
    assert np.abs(result.x * units - 1).max() < 0.01


@pytest.mark.parametrize("unit", [1e-3, 1e-6, 1e4])
def test_an_own_prior_under_a_known_noise_has_no_unit(unit):
    rng = np.random.default_rng(0)
    matrix, errors = normal(rng, (80, 200)), 0.05 * normal(rng, 80)
    c = unit * (matrix @ (normal(rng, 200) * (rng.random(200) < 0.05)) + errors)
    own, ours = (
        lf.reconstruct(matrix, c, prior=prior, noise=unit * norm(errors)).x
        for prior in (pyproximal.L1(), lf.Sparsity())
    )
    assert relative_error(own, ours) < 5e-3
