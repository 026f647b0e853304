"""Priors and constraints, against independent optima."""

import numpy as np
import pylops
import pyproximal
import pytest
import scipy.fft
import scipy.optimize
import scipy.sparse
import skimage
from helpers import intervals, iterates, misfit, normal, opaque, quietly, relative_error
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from pylops.signalprocessing import DCT, DWT, FFT

import largeframes as lf

pytestmark = pytest.mark.usefixtures("either_way")

REDUNDANT = normal(np.random.default_rng(2), (120, 100))


def sparse(rng, size, count, dtype=float):
    x = np.zeros(size, dtype)
    x[rng.choice(size, count, replace=False)] = normal(rng, count, dtype)
    return x


def sensing(seed, count=6, dtype=float, shape=(40, 100)):
    rng = np.random.default_rng(seed)
    T, x = normal(rng, shape, dtype) / shape[0] ** 0.5, sparse(rng, shape[1], count, dtype)
    return T, x, T @ x


def least_norm_by_linprog(T, low, high, W=None, within=(None, None)):
    """Return the least ``‖W y‖₁`` with ``T y`` in the intervals."""
    W = np.eye(T.shape[1]) if W is None else W
    (count, d), free = W.shape, np.zeros((len(T), len(W)))
    rows = np.block([[W, -np.eye(count)], [-W, -np.eye(count)], [T, free], [-T, free]])
    limits = np.concatenate([np.zeros(2 * count), high, -low])
    finite, cost = np.isfinite(limits), np.append(np.zeros(d), np.ones(count))
    bounds = [within] * d + [(0, None)] * count
    return scipy.optimize.linprog(cost, rows[finite], limits[finite], bounds=bounds).fun


def differences(y, axes=None):
    axes = range(y.ndim) if axes is None else axes
    return np.array([np.diff(y, axis=axis, append=y.take([-1], axis)) for axis in axes])


def variation(y, axes=None):
    return norm(differences(y, axes), axis=0).sum()


def long_primal_dual(T, low, high, weight, dims, axes=None, within=(None, None)):
    """Return the minimiser of misfit plus total variation, by 20,000 plain steps."""
    axes = range(len(dims)) if axes is None else axes
    D = np.array([differences(unit.reshape(dims), axes).ravel() for unit in np.eye(T.shape[1])]).T
    y, u, v = np.zeros(T.shape[1]), np.zeros(len(T)), np.zeros(len(D))
    step = 0.99 / norm(np.vstack([T, D]), 2)
    for _ in range(20_000):
        before, y = y, np.clip(y - step * (T.T @ u + D.T @ v), *within)
        image = u / step + T @ (2 * y - before)
        u = step / (1 + step) * (image - np.clip(image, low, high))
        v = (v + step * D @ (2 * y - before)).reshape(len(axes), -1)
        v = (v / np.maximum(norm(v, axis=0) / weight, 1)).ravel()
    return y.reshape(dims)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_signal_that_the_data_determine_is_found(dtype, seed):
    T, x, c = sensing(seed, dtype=dtype)
    result = lf.reconstruct(T, c, prior=lf.Sparsity(), verify=True)
    assert (result.x.dtype, result.weight, result.error_estimate) == (dtype, 0, np.inf)
    assert relative_error(result.x, x) < (1e-6 if dtype in ("f8", "c16") else 1e-5)


@pytest.mark.parametrize(
    "transform",
    [DCT(128), 3 * DWT(128, wavelet="db2", level=3), FFT(128), "tight", "differences"],
    ids=["DCT", "wavelets", "FFT", "tight", "differences"],
)
def test_and_so_is_one_that_is_sparse_through_a_transform(transform):
    rng = np.random.default_rng(0)
    x = sparse(rng, 128, 4)
    if transform == "tight":
        transform = pylops.VStack([pylops.Identity(128), pylops.Roll(128, shift=3)])
    elif transform == "differences":
        transform, x = pylops.FirstDerivative(128, kind="forward"), np.cumsum(x)
    else:
        x = transform.rmatvec(x).real
    T = normal(rng, (70, 128))
    assert relative_error(lf.reconstruct(T, T @ x, prior=lf.Sparsity(None, transform)).x, x) < 1e-6


@pytest.mark.parametrize("damage", ["none", "saturation", "quantization", "both", "within"])
@pytest.mark.parametrize("analysed", [False, True])
def test_sparsity_reaches_the_optimum_of_the_linear_program(damage, analysed):
    T, x, c = sensing(1, count=25)
    W = REDUNDANT if analysed else None
    step = 0.2 if damage in ("quantization", "both") else 0
    level = 0.85 if damage in ("saturation", "both") else np.inf
    within = (x.min() / 2, None) if damage == "within" else (None, None)
    seen = np.clip(np.round(c / step) * step if step else c, -level, level)
    low, high = intervals(seen, -level, level)
    low, high = np.where(low == high, (low - step / 2, high + step / 2), (low, high))
    options = {"saturation": level, "quantization": step, "within": within}
    y = lf.reconstruct(T, seen, prior=lf.Sparsity(transform=W), **options).x
    best = least_norm_by_linprog(T, low, high, W, within)
    assert np.abs(y if W is None else W @ y).sum() == pytest.approx(best, rel=1e-4)
    assert np.sqrt(2 * misfit(T, low, high, y)) < 1e-4 * norm(c)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("weight", [0.3, 0.003, np.linspace(0, 0.1, 100)], ids=["a", "b", "array"])
def test_the_lasso_meets_its_optimality_conditions(dtype, weight):
    T, _, c = sensing(0, dtype=dtype)
    rng = np.random.default_rng(1)
    c, w = c + 0.05 * normal(rng, 40, dtype), rng.uniform(0.5, 2, 40) * (np.arange(40) > 2)
    result = lf.reconstruct(T, c, weights=w, prior=lf.Sparsity(weight))
    y = result.x.astype(np.result_type(dtype, float))
    pull, slack = T.conj().T @ (w**2 * (c - T @ y)), 2e-3 * np.max(weight)
    assert (np.abs(pull) <= weight + slack).all()
    assert (np.abs(pull - weight * np.sign(y))[y != 0] < slack).all()
    assert_array_equal(result.weight, weight)


@pytest.mark.parametrize(
    "make", [lf.Sparsity, lf.TotalVariation, lf.Tikhonov, lambda w: lf.Sparsity(w, REDUNDANT)]
)
@pytest.mark.parametrize("shape", [(40, 100), (150, 100)], ids=str)
def test_the_weight_comes_from_the_noise(make, shape):
    T, _, c = sensing(0, shape=shape)
    noise = 0.03 * normal(np.random.default_rng(1), len(c))
    result = lf.reconstruct(T, c + noise, prior=make(None), noise=norm(noise))
    assert norm(c + noise - T @ result.x) == pytest.approx(norm(noise), rel=1e-4)
    again = lf.reconstruct(T, c + noise, prior=make(result.weight), noise=norm(noise))
    assert norm(c + noise - T @ again.x) == pytest.approx(norm(noise), rel=2e-3)
    assert relative_error(again.x, result.x) < 1e-2  # the root of the objective's tolerance


@pytest.mark.parametrize("prior", [lf.Sparsity(), lf.TotalVariation(), lf.Tikhonov()])
@pytest.mark.parametrize("scale", [0, 1])
def test_data_within_the_noise_give_zero(prior, scale):
    T, _, c = sensing(0)
    result = lf.reconstruct(T, scale * c, prior=prior, noise=2 * scale * norm(c))
    assert result.converged
    assert not result.x.any()


@pytest.mark.parametrize(
    "within", [(0, None), (-0.2, 0.3), (np.linspace(0.1, 1, 30), 1)], ids="abc"
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("height", [20, 60])
def test_a_box_agrees_with_lsq_linear(within, dtype, height):
    rng = np.random.default_rng(0)
    T, c = normal(rng, (height, 30)) + 1, 5 * normal(rng, height)
    lower, upper = within[0], np.inf if within[1] is None else within[1] + 1e-9
    best = scipy.optimize.lsq_linear(T, c, (lower, upper), "bvls")
    y = lf.reconstruct(T.astype(dtype), c.astype(dtype), within=within).x
    assert (np.asarray(lower, dtype) <= y).all()
    assert (y <= upper * (1 + 1e-7)).all()
    assert norm(T @ y - c) ** 2 / 2 == pytest.approx(best.cost, rel=1e-4)


@pytest.mark.parametrize(
    ("dims", "axes"),
    [((60,), None), ((9, 7), None), ((4, 5, 3), None), ((5, 4, 3), (0, 1))],
    ids=str,
)
@pytest.mark.parametrize("within", [(None, None), (0, 0.8)], ids=str)
def test_total_variation_agrees_with_a_long_run(dims, axes, within):
    rng, d = np.random.default_rng(0), int(np.prod(dims))
    T, x = normal(rng, (d - 9, d)) / d**0.5, np.arange(d) // 13 % 2
    c = np.minimum(T @ x + 0.05 * normal(rng, d - 9), 0.7)
    low, high = intervals(c, -np.inf, 0.7)

    def objective(y):
        return misfit(T, low, high, y.ravel()) + 0.03 * variation(y, axes)

    best = objective(long_primal_dual(T, low, high, 0.03, dims, axes, within))
    frame = pylops.MatrixMult(T)
    frame.dims = dims
    for dtype in ("f4", "f8"):
        prior = lf.TotalVariation(0.03, axes)
        y = lf.reconstruct(
            frame, c.astype(dtype), saturation=(None, 0.7), prior=prior, within=within
        ).x
        assert objective(y.astype(float)) == pytest.approx(best, rel=1e-4)


def test_complex_total_variation_counts_the_modulus():
    rng, turn = np.random.default_rng(0), np.exp(0.7j)
    c, options = normal(rng, (9, 600)), {"prior": lf.TotalVariation(0.5)}
    real, turned = (
        lf.reconstruct(pylops.Identity(c.shape), each, **options) for each in (c, turn * c)
    )
    assert relative_error(turned.x, turn * real.x) < 1e-3


def test_inpainting_keeps_the_known_pixels_and_is_optimal():
    image = skimage.data.camera()[100:148, 200:245] / 256
    lost = np.random.default_rng(0).random(image.shape) < 0.6
    frame, options = pylops.Identity(image.shape), {"erased": lost, "prior": lf.TotalVariation()}
    result = lf.reconstruct(frame, np.where(lost, np.nan, image), **options)
    slow = lf.reconstruct(opaque(frame), image, rtol=1e-6, maxiter=50_000, **options)
    assert result.path == "compiled: total variation"
    assert_array_equal(result.x[~lost], image[~lost])
    assert variation(result.x) == pytest.approx(variation(slow.x), rel=1e-4)


def test_priors_combine_and_pyproximal_is_one():
    T, _, c = sensing(3, shape=(50, 60))
    W = np.diff(np.eye(60), axis=0)

    def objective(y):
        priors = 0.02 * np.abs(y).sum() + 0.01 * variation(y) + 0.05 * norm(W @ y) ** 2
        return norm(T @ y - c) ** 2 / 2 + priors

    own = [lf.Sparsity(0.02), lf.TotalVariation(0.01), lf.Tikhonov(0.1, W)]
    ways = [
        {"prior": own, "within": (-0.3, 1)},
        {"prior": [own[0], lf.Sparsity(0.01, W)], "within": (-0.3, 1), "regularizer": 0.1**0.5 * W},
        {"prior": [pyproximal.L1(0.02), *own[1:]], "within": (-0.3, 1)},
    ]
    results = [lf.reconstruct(T, c, **options) for options in ways]
    lifted = scipy.optimize.minimize(  # with a variable for each absolute value
        lambda z: norm(T @ z[:60] - c) ** 2 / 2 + 0.05 * norm(W @ z[:60]) ** 2 + z[60:].sum(),
        np.zeros(179),
        jac=lambda z: np.append(T.T @ (T @ z[:60] - c) + 0.1 * W.T @ W @ z[:60], np.ones(119)),
        bounds=[(-0.3, 1)] * 60 + [(0, None)] * 119,
        constraints=[
            scipy.optimize.LinearConstraint(
                np.hstack([sign * np.vstack([0.02 * np.eye(60), 0.01 * W]), np.eye(119)]), 0
            )
            for sign in (1, -1)
        ],
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert_allclose([objective(result.x) for result in results], lifted.fun, rtol=1e-4)
    assert results[0].weight == (0.02, 0.01, 0.1)


@pytest.mark.parametrize("scale", [1, 1e6])
def test_a_pyproximal_operator_alone_sees_the_callers_units(scale):
    T, _, c = sensing(0)
    for theirs, ours in (
        (pyproximal.L1(0.05 * scale), {"prior": lf.Sparsity(0.05 * scale)}),
        (pyproximal.Box(0, 0.01 * scale), {"within": (0, 0.01 * scale)}),
    ):
        found, expected = (
            lf.reconstruct(T, scale * c, rtol=1e-10, **each) for each in ({"prior": theirs}, ours)
        )
        assert relative_error(found.x, expected.x) < 1e-5


@pytest.mark.parametrize("seed", range(8))
def test_a_box_alone_stops_at_the_noise_level(seed):
    rng = np.random.default_rng(seed)
    T, x, noise = rng.random((60, 80)), np.abs(sparse(rng, 80, 20)), 0.01 * normal(rng, 60)
    result = lf.reconstruct(T, T @ x + noise, within=(0, None), noise=norm(noise))
    assert result.status is lf.Status.NOISE_LEVEL
    assert norm(T @ (result.x - x) - noise) <= norm(noise)


def test_a_complex_threshold_gives_exact_zeros_beside_another_prior():
    T, _, c = sensing(0, dtype=complex)
    plain = lf.reconstruct(T, c, prior=lf.Sparsity(0.1)).x
    both = lf.reconstruct(T, c, prior=[lf.Sparsity(0.1), lf.TotalVariation(1e-9)]).x
    assert_array_equal(both == 0, plain == 0)
    assert relative_error(both, plain) < 1e-3


def test_the_iterations_are_counted_through_a_change_of_method(matrix_free):
    T, _, c = sensing(1, count=25)
    seen = []
    result = lf.reconstruct(T, c, prior=lf.Sparsity(), callback=lambda k, _: seen.append(k))
    assert seen == list(range(1, result.iterations + 1))
    assert len(result.residuals) - 1 == len(result.step_sizes) == result.iterations > 300
    assert quietly(lf.reconstruct, T, c, prior=lf.Sparsity(), maxiter=450).iterations == 450


def test_a_weighted_tikhonov_prior_is_a_regularizer():
    T, _, c = sensing(0)
    result = lf.reconstruct(T, c, prior=lf.Tikhonov(0.25), method="greedy")
    assert_array_equal(result.x, lf.reconstruct(T, c, regularizer=0.5, method="greedy").x)
    assert result.error_estimate < 1e-5


@pytest.mark.parametrize("prior", [lf.Sparsity, lf.TotalVariation])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("data", "gain"), [(2.0**40, 1), (1, 2.0**-20), (1e-7, 3e4)])
def test_scaling_the_data_or_the_frame_changes_nothing(prior, weighted, data, gain):
    T, _, c = sensing(0)

    def solve(data, gain):
        options = (
            {"prior": prior(0.05 * data * gain)}
            if weighted
            else {"prior": prior(), "noise": 0.1 * data}
        )
        return lf.reconstruct(gain * T, data * c, **options)

    plain, scaled = solve(1, 1), solve(data, gain)
    assert relative_error(scaled.x * gain / data, plain.x) < 1e-6
    assert scaled.weight == pytest.approx(plain.weight * data * gain, rel=1e-4)
    assert scaled.iterations == pytest.approx(plain.iterations, rel=0.1)


@pytest.mark.parametrize("prior", [lf.Sparsity(), lf.Sparsity(0.01), lf.TotalVariation()])
def test_each_signal_of_a_batch_gets_its_own_answer(prior):
    T, _, c = sensing(0)
    batch, noise = np.column_stack([c, 1e3 * c[::-1], 0 * c]), np.array([0.1, 300, 1])
    erased = np.random.default_rng(0).random(batch.shape) < 0.1
    prior = lf.Sparsity(10.0) if prior.weight else prior
    together = lf.reconstruct(T, batch, erased=erased, noise=noise, prior=prior)
    for k in range(3):
        alone = lf.reconstruct(T, batch[:, k], erased=erased[:, k], noise=noise[k], prior=prior)
        assert norm(together.x[:, k] - alone.x) <= 3e-3 * norm(alone.x)


@pytest.mark.parametrize("prior", [lf.Sparsity(), lf.TotalVariation(), lf.Tikhonov()])
@pytest.mark.parametrize("cause", ["noise", "exact", "within"])
def test_constraints_that_cannot_be_met_are_reported(prior, cause):
    T, _, c = sensing(0, shape=(60, 30))
    options = {"noise": {"noise": 0.05}, "exact": {}, "within": {"within": (0, 0.01)}}[cause]
    noisy = c + 0.1 * normal(np.random.default_rng(1), 60) * (cause != "within")
    with pytest.warns(lf.ConvergenceWarning, match="cannot be met"):
        result = lf.reconstruct(T, noisy, prior=prior, **options)
    best = scipy.optimize.lsq_linear(T, noisy, options.get("within", (-np.inf, np.inf)), "bvls")
    assert norm(T @ result.x - noisy) ** 2 / 2 == pytest.approx(best.cost, rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"prior": lf.Sparsity(0.1)},
        {"prior": lf.TotalVariation(0.1)},
        {"within": (0, None)},
        {"quantization": 0.3},
    ],
)
def test_only_true_bounds_give_an_error_estimate(options):
    T, x, c = sensing(0, shape=(90, 30))
    c = np.round(c / 0.3) * 0.3 if "quantization" in options else c
    assert lf.reconstruct(T, c, **options).error_estimate == np.inf
    result = lf.reconstruct(T, c, bounds=lf.frame_bounds(T, rng=0), **options)
    assert norm(result.x - x) < result.error_estimate < np.inf


@pytest.mark.parametrize("method", ["cg", "greedy", "classical"])
@pytest.mark.parametrize("n", [300, 4096])
def test_quantised_values_are_intervals(method, n):
    rng, frame = np.random.default_rng(0), lf.DCTFrame.random(n, n // 4, rng=0)
    steps, erased = rng.uniform(0.1, 0.3, n), rng.random(n) < 0.05
    c = np.clip(np.round(frame @ normal(rng, n // 4) / steps) * steps, -1, 1)
    options = {"quantization": steps, "saturation": 1, "erased": erased, "method": method}
    image = frame @ lf.reconstruct(frame, c, weights=1 / steps, rtol=1e-5, **options).x
    assert (np.abs(image - c) < 0.51 * steps)[~erased & (np.abs(c) < 1)].all()
    fast, slow = (
        iterates(T, c, 4, relaxation=1 if method == "classical" else None, **options)[0]
        for T in (frame, opaque(frame))
    )
    assert_allclose(fast, slow, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"prior": lf.Sparsity()},
        {"prior": lf.Sparsity(), "noise": 1.0, "within": (-1, None), "saturation": 0.5},
        {"prior": [lf.Sparsity(np.linspace(0, 0.1, 4500)), lf.Tikhonov(0.1)], "quantization": 0.1},
        {
            "prior": lf.Sparsity(0.01),
            "within": (np.linspace(-1, 0, 4500), 0.5),
            "x0": np.ones(4500),
        },
    ],
)
def test_thresholds_and_boxes_run_fused(options):
    rng = np.random.default_rng(0)
    frame = 2 * pylops.Restriction(4500, rng.permutation(4500)[:1500]) @ DCT(4500)
    c = frame @ np.column_stack([sparse(rng, 4500, 100), 3 * sparse(rng, 4500, 200)])
    (fast, result), (slow, _) = (iterates(T, c, 25, **options) for T in (frame, opaque(frame)))
    assert result.path == "fused"
    assert_allclose(fast, slow, atol=1e-10)


@pytest.mark.parametrize("saturation", [None, 0.8])
def test_a_box_alone_has_one_answer_on_the_fused_and_the_general_path(saturation):
    rng, frame = np.random.default_rng(0), lf.DCTFrame.random(4500, 1500, rng=0)
    c, lower = frame @ normal(rng, (1500, 2)), np.linspace(-1, 0, 1500)
    options = {"erased": rng.random(4500) < 0.3, "saturation": saturation, "regularizer": 0.1}
    options |= {"within": (lower, 0.5), "x0": np.ones(1500), "rtol": 1e-12}
    fast, slow = (lf.reconstruct(T, c, **options) for T in (frame, opaque(frame)))
    assert (fast.path, slow.path[:7]) == ("fused", "general")
    assert_allclose(fast.x, slow.x, atol=1e-7)


def test_a_box_with_a_fast_normal_operator_agrees_with_the_plain_one():
    rng, bell = np.random.default_rng(0), np.hanning(15)
    blur = pylops.signalprocessing.Convolve2D((70, 90), np.outer(bell, bell), (7, 7))
    c = blur.matvec(rng.random(6300)) + normal(rng, 6300)
    options = {"within": (0.4, 0.6), "regularizer": 3.0}
    fast, slow = (iterates(T, c, 12, **options)[0] for T in (blur, opaque(blur)))
    assert_allclose(fast, slow, atol=1e-9)


def test_non_negativity_on_a_large_sparse_matrix_takes_about_as_many_steps_as_l_bfgs_b():
    rng = np.random.default_rng(0)
    T = scipy.sparse.random_array((2500, 2100), density=0.21, format="csr", rng=rng)
    c = T @ np.maximum(normal(rng, 2100), 0) + normal(rng, 2500)

    def misfit(y):
        return norm(residual := T @ y - c) ** 2 / 2, T.T @ residual

    peer = scipy.optimize.minimize(misfit, np.zeros(2100), jac=True, bounds=[(0, None)] * 2100)
    for options in ({}, {"rtol": 0, "maxiter": int(1.5 * peer.nfev)}):
        assert (
            misfit(lf.reconstruct(T, c, within=(0, None), **options).x)[0] < (1 + 1e-4) * peer.fun
        )


def test_sparsity_in_the_dct_of_an_image_runs_fused():
    rng = np.random.default_rng(0)
    image = scipy.fft.idctn(sparse(rng, 64 * 75, 150).reshape(64, 75), norm="ortho")
    options = {
        "erased": rng.random(image.shape) < 0.7,
        "prior": lf.Sparsity(None, DCT(image.shape)),
    }
    result = lf.reconstruct(pylops.Identity(image.shape), image, **options)
    assert result.path == "fused"
    assert relative_error(result.x, image) < 1e-6


@pytest.mark.parametrize("prior", [lf.Sparsity(0.1), lf.TotalVariation(0.1)])
def test_the_bits_do_not_depend_on_the_threads(prior):
    c, results = normal(np.random.default_rng(0), (500, 540)), []
    for count in (1, 3):
        with lf.threads(count):
            frame = DCT(c.shape)
            results.append(lf.reconstruct(frame, c, prior=prior, rtol=0, maxiter=12).x)
    assert_array_equal(*results)


@pytest.mark.parametrize("prior", [lf.Sparsity(0.1), lf.TotalVariation(0.1)])
def test_a_wrong_adjoint_and_a_short_run_are_reported(prior):
    T, _, c = sensing(0)
    wrong = pylops.FunctionOperator(lambda x: T @ x, lambda r: 2 * T.T @ r, *T.shape)
    try:
        message = quietly(lf.reconstruct, wrong, c, prior=prior).message
    except ValueError as error:
        message = str(error)
    assert "dottest" in message
    for maxiter in (0, 3):
        result = quietly(lf.reconstruct, T, c, prior=prior, within=(1, 2), maxiter=maxiter)
        assert result.status is lf.Status.MAX_ITERATIONS
        assert (result.x >= 1).all()


@pytest.mark.parametrize(
    ("words", "make"),
    [
        ("weight", lambda: {"prior": lf.Sparsity(-1)}),
        ("weight", lambda: {"prior": lf.Sparsity([1, np.nan])}),
        ("weight", lambda: {"prior": lf.Sparsity(np.ones(7))}),
        ("weight", lambda: {"prior": lf.TotalVariation(-1)}),
        ("weight", lambda: {"prior": lf.Tikhonov(np.inf)}),
        ("weight=None", lambda: {"prior": [lf.Sparsity(), lf.Tikhonov(1)]}),
        ("weight=None", lambda: {"prior": lf.Sparsity(), "regularizer": 1}),
        ("axes", lambda: {"prior": lf.TotalVariation(1, 1)}),
        ("axes", lambda: {"prior": lf.TotalVariation(1, (0, -1))}),
        ("transform", lambda: {"prior": lf.Sparsity(1, np.eye(3))}),
        ("prior", lambda: {"prior": "sparse"}),
        ("prior", lambda: {"prior": lf.Sparsity}),
        ("within", lambda: {"within": (1, 0)}),
        ("within", lambda: {"within": (np.inf, None)}),
        ("within", lambda: {"within": 0}),
        ("within", lambda: {"within": (np.nan, 1)}),
        ("within", lambda: {"within": (np.zeros(7), 1)}),
        ("quantization", lambda: {"quantization": -1}),
        ("method", lambda: {"prior": lf.Sparsity(1), "method": "cg"}),
        ("method", lambda: {"within": (0, 1), "method": "greedy"}),
        ("quantization", lambda: {"quantization": 1, "method": "chebyshev"}),
        ("preconditioner", lambda: {"within": (0, 1), "preconditioner": "diagonal"}),
        ("accuracy", lambda: {"quantization": 1, "accuracy": 1e-3}),
        ("accuracy", lambda: {"within": (0, 1), "accuracy": 1e-3}),
    ],
)
def test_bad_arguments_are_named(words, make):
    T, _, c = sensing(0)
    with pytest.raises((ValueError, TypeError), match=words):
        lf.reconstruct(T, c, **make())
